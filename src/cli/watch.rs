//! `watch` and `get`: commands that read a config directory.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, mpsc::Sender},
};

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    client::Server,
    flags::{CatalogFlag, Dir, Json, WorkspaceFlag},
    history::describe,
    output,
    stop::Stop,
};
use crate::{
    config::{AppConfig, Change, Entry, Filter, HandlerGuard, Snapshot, Workspaces},
    journal::{self, Base},
    monitor::ConfigFileMonitor,
    service::model::{ConfigQuery, Override, Overrides},
    support::sync::lock,
    validation::Address,
};

#[derive(Args)]
pub(super) struct Source {
    #[command(flatten)]
    dir: Dir,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
}

#[derive(Args)]
pub(super) struct Watch {
    #[command(flatten)]
    source: Source,
    /// Follow every workspace, as they come and go
    #[arg(long, conflicts_with = "workspace")]
    all_workspaces: bool,
}

impl Watch {
    pub fn run(self) -> Result {
        let Source {
            dir,
            workspace,
            catalog,
            format,
        } = self.source;
        let stop = Stop::on_signals()?;
        let config = AppConfig::new(catalog.load()?);
        let printer = Printer {
            json: format.json,
            stop: stop.trigger.clone(),
        };
        if !self.all_workspaces {
            let _monitor = ConfigFileMonitor::start(&config, dir.of(&workspace)?)?;
            let _guard = printer.follow(None, &config);
            return stop.wait();
        }
        let guards = Arc::new(Mutex::new(HashMap::new()));
        let opening = printer.clone();
        let opened = guards.clone();
        let workspaces = Workspaces::new(&config)
            .on_open(move |name, config| {
                lock(&opened).insert(name.to_owned(), opening.follow(Some(name.into()), config));
            })
            .on_close(move |name, _| {
                lock(&guards).remove(name);
                printer.closed(name);
            });
        let _monitor = ConfigFileMonitor::start_all(&workspaces, dir.root())?;
        stop.wait()
    }
}

#[derive(Clone)]
struct Printer {
    json: bool,
    stop: Sender<Result>,
}

impl Printer {
    fn follow(&self, workspace: Option<String>, config: &AppConfig) -> HandlerGuard {
        let printer = self.clone();
        config.on_change(Filter::any_text(), move |now, changes| {
            printer.check(printer.step(workspace.as_deref(), now.version(), changes));
        })
    }

    fn closed(&self, workspace: &str) {
        let line = serde_json::json!({"workspace": workspace, "closed": true});
        self.check(if self.json {
            output::json(&line)
        } else {
            output::line(format_args!("{workspace}: closed"))
        });
    }

    fn check(&self, printed: Result) {
        if printed.is_err() {
            let _ = self.stop.send(printed);
        }
    }

    fn step(&self, workspace: Option<&str>, version: u64, changes: &[Change]) -> Result {
        #[derive(Serialize)]
        struct Step<'a> {
            #[serde(skip_serializing_if = "Option::is_none")]
            workspace: Option<&'a str>,
            version: u64,
            changes: &'a [Change<'a>],
        }
        if self.json {
            return output::json(&Step {
                workspace,
                version,
                changes,
            });
        }
        let step = format!(
            "{}version {version}",
            workspace.map_or(String::new(), |name| format!("{name}: "))
        );
        if changes.is_empty() {
            return output::line(format_args!("{step}: nothing is set"));
        }
        for change in changes {
            let key = Address::new(change.sensor, change.name);
            match change.value {
                Some(value) => output::line(format_args!("{step}: {key} = {value}")),
                None => output::line(format_args!("{step}: {key} is no longer set")),
            }?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Get {
    /// Only keys whose name starts with this
    prefix: Option<String>,
    /// What this sensor reads, inherited values included
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    server: Server,
}

impl Get {
    fn overrides(self) -> Result {
        let client = self
            .server
            .client(self.source.workspace.workspace.as_deref())?;
        let overrides: Overrides = client.get(
            "/config",
            &ConfigQuery {
                prefix: self.prefix,
                sensor: self.sensor,
                scope: None,
            },
        )?;
        if self.source.format.json {
            return output::json(&overrides);
        }
        output::line(format_args!("revision {}", overrides.revision))?;
        let row = |value: &Override| {
            [
                Address::new(value.sensor.as_deref(), &value.name).to_string(),
                describe(&value.layers),
            ]
        };
        output::table(["KEY", "OVERRIDE"], overrides.values.iter().map(row))
    }

    pub fn run(self) -> Result {
        #[derive(Serialize)]
        struct Listing<'a> {
            version: u64,
            values: &'a [Entry<'a>],
        }
        // Only the flag: with the variable set, `get` must still show the directory.
        if self.server.server.is_some() {
            return self.overrides();
        }
        let Source {
            dir,
            workspace,
            catalog,
            format,
        } = self.source;
        let dir = dir.of(&workspace)?;
        let config = AppConfig::new(catalog.load()?);
        let (image, bad_files) = journal::load(&dir, Base::Stored(config.initial()));
        let Some(image) = image else {
            let cause = bad_files.first().map(ToString::to_string);
            return Err(Failure::usage(cause.unwrap_or_else(|| {
                format!(
                    "no listener has written to {}; give --dir, or --server for the service's \
                     overrides",
                    dir.display()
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
        let now = Snapshot::of(image.state);
        let prefix = self.prefix.unwrap_or_default();
        let values = self
            .sensor
            .map_or_else(|| now.list(&prefix), |id| now.sensor(&id).list(&prefix));
        if format.json {
            return output::json(&Listing {
                version: now.version(),
                values: &values,
            });
        }
        let row = |entry: &Entry| {
            [
                Address::new(entry.sensor, entry.name).to_string(),
                entry.layer.to_string(),
                entry.value.into(),
            ]
        };
        output::table(["KEY", "LAYER", "VALUE"], values.iter().map(row))
    }
}
