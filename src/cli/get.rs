//! `get`: the values in a directory, those that the fleet runs, or the service's overrides.

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    client::{Client, Server},
    diffs::describe_overrides,
    flags::Source,
    output,
};
use crate::{
    config::{AppConfig, DEFAULT_SENSOR, Entry, Snapshot},
    journal::{self, Base},
    service::model::{
        ConfigQuery, EffectiveQuery, EffectiveValue, EffectiveValues, Override, Overrides,
    },
    support::text::{delimited, quote},
    validation::{Address, sensor_order},
};

#[derive(Args)]
pub(super) struct Get {
    /// Only keys whose name starts with this
    prefix: Option<String>,
    /// What this sensor reads, inherited values included
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    /// Ask the service what workers read, with baselines and defaults, and not only for its
    /// overrides
    #[arg(long)]
    effective: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    server: Server,
}

impl Get {
    pub fn run(self) -> Result {
        // Only the flags: with the variable set, `get` must still show the directory.
        let asks_service =
            self.server.server.is_some() || self.effective && !self.source.dir.is_given();
        if !asks_service {
            return self.directory();
        }
        let client = self
            .server
            .client(self.source.workspace.workspace.as_deref())?;
        if self.effective {
            self.effective_values(&client)
        } else {
            self.overrides(&client)
        }
    }

    fn overrides(&self, client: &Client) -> Result {
        let query = ConfigQuery {
            prefix: self.prefix.clone(),
            sensor: self.sensor.clone(),
            scope: None,
        };
        let overrides: Overrides = client.get("/config", &query)?;
        if overrides.values.is_empty() {
            output::to_stderr(
                "note",
                format_args!(
                    "there is no override{}; --effective shows what workers read",
                    self.selection()
                ),
            );
        }
        if self.source.format.json {
            return output::json(&overrides);
        }
        output::line(format_args!("revision {}", overrides.revision))?;
        let row = |value: &Override| {
            [
                Address::new(value.sensor.as_deref(), &value.name).to_string(),
                describe_overrides(&value.layers),
            ]
        };
        output::table(["KEY", "OVERRIDE"], overrides.values.iter().map(row))
    }

    fn effective_values(&self, client: &Client) -> Result {
        let query = EffectiveQuery {
            prefix: self.prefix.clone(),
            sensor: self.sensor.clone(),
            ..EffectiveQuery::default()
        };
        let effective: EffectiveValues = client.get("/effective", &query)?;
        for warning in &effective.warnings {
            output::to_stderr("warning", warning);
        }
        self.note_if_none(effective.values.len());
        if self.source.format.json {
            return output::json(&effective);
        }
        let row = |EffectiveValue { name, reading }: &EffectiveValue| {
            [
                Address::new(reading.sensor.as_deref(), name).to_string(),
                reading
                    .layer
                    .map_or("not known".into(), |layer| layer.to_string()),
                reading
                    .replicas
                    .as_ref()
                    .map_or("all".into(), ToString::to_string),
                reading
                    .value
                    .as_deref()
                    .map_or("-".into(), |value| delimited(value).into()),
            ]
        };
        let rows = effective.values.iter().map(row);
        if effective
            .values
            .iter()
            .any(|value| value.reading.replicas.is_some())
        {
            output::table(["KEY", "LAYER", "REPLICAS", "VALUE"], rows)
        } else {
            output::table(
                ["KEY", "LAYER", "VALUE"],
                rows.map(|[key, layer, _, value]| [key, layer, value]),
            )
        }
    }

    fn directory(&self) -> Result {
        #[derive(Serialize)]
        struct Listing<'a> {
            version: u64,
            values: &'a [Entry<'a>],
        }
        let now = self.load()?;
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let values = match &self.sensor {
            Some(id) => {
                if id != DEFAULT_SENSOR && !now.state().has_sensor(id) {
                    output::to_stderr(
                        "note",
                        format_args!(
                            "the sensor {} has no value of its own here, so it reads those of \
                             'default'",
                            quote(id)
                        ),
                    );
                }
                now.sensor(id).list(prefix)
            }
            None => {
                let mut values = now.list(prefix);
                values.sort_by_cached_key(|entry| (entry.sensor.map(sensor_order), entry.name));
                values
            }
        };
        self.note_if_none(values.len());
        if self.source.format.json {
            return output::json(&Listing {
                version: now.version(),
                values: &values,
            });
        }
        let row = |entry: &Entry| {
            [
                Address::new(entry.sensor, entry.name).to_string(),
                entry.layer.to_string(),
                delimited(entry.value).into(),
            ]
        };
        output::table(["KEY", "LAYER", "VALUE"], values.iter().map(row))
    }

    fn load(&self) -> Result<Snapshot> {
        let dir = self.source.dir.of(&self.source.workspace)?;
        let config = AppConfig::new(self.source.catalog.load()?);
        let (image, bad_files) = journal::load(&dir, Base::Stored(config.initial()));
        let Some(image) = image else {
            let cause = bad_files.first().map(ToString::to_string);
            return Err(Failure::usage(cause.unwrap_or_else(|| {
                format!(
                    "{}; give --dir or --workspace, or --server to ask the service",
                    journal::explain_absence(&dir)
                )
            })));
        };
        for bad_file in &bad_files {
            output::to_stderr(
                "warning",
                format_args!("{bad_file}; these values may be old"),
            );
        }
        for (key, refusal) in &image.refused {
            output::to_stderr(
                "warning",
                format_args!("skipping {key}: {}", refusal.reason),
            );
        }
        Ok(Snapshot::of(image.state))
    }

    fn note_if_none(&self, count: usize) {
        if count == 0 {
            output::to_stderr(
                "note",
                format_args!(
                    "there is no value{}; `mdx-config keys WORD` finds a key",
                    self.selection()
                ),
            );
        }
    }

    fn selection(&self) -> String {
        let sensor = self
            .sensor
            .as_ref()
            .map(|id| format!(" of the sensor {}", quote(id)));
        let prefix = self
            .prefix
            .as_ref()
            .map(|prefix| format!(" whose key starts with {}", quote(prefix)));
        sensor.into_iter().chain(prefix).collect()
    }
}
