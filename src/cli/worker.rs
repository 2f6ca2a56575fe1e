//! `watch` and `get`: commands that read a config directory.

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    flags::{CatalogFlag, Dir, Json, Workspace},
    output,
    stop::Stop,
};
use crate::{
    AppConfig, Change, ConfigFileMonitor, Entry, Filter, Snapshot,
    journal::{self, Base},
    validation::Address,
};

#[derive(Args)]
pub(super) struct Source {
    #[command(flatten)]
    dir: Dir,
    #[command(flatten)]
    workspace: Workspace,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
}

#[derive(Args)]
pub(super) struct Watch {
    #[command(flatten)]
    source: Source,
}

impl Watch {
    pub fn run(self) -> Result {
        let Source { dir, workspace, catalog, format } = self.source;
        let (stop, config) = (Stop::on_signals()?, AppConfig::new(catalog.load()?));
        let _monitor = ConfigFileMonitor::start(&config, dir.of(&workspace)?)?;
        let trigger = stop.trigger.clone();
        let _guard = config.on_change(Filter::any_text(), move |now, changes| {
            if let Err(failure) = print_step(now.version(), changes, format.json) {
                let _ = trigger.send(Err(failure));
            }
        });
        stop.wait()
    }
}

fn print_step(version: u64, changes: &[Change], json: bool) -> Result {
    #[derive(Serialize)]
    struct Step<'a> {
        version: u64,
        changes: &'a [Change<'a>],
    }
    if json {
        return output::json(&Step { version, changes });
    }
    if changes.is_empty() {
        return output::line(format_args!("version {version}: nothing is set"));
    }
    changes.iter().try_for_each(|change| {
        let key = Address::new(change.sensor, change.name);
        match change.value {
            Some(value) => output::line(format_args!("version {version}: {key} = {value}")),
            None => output::line(format_args!("version {version}: {key} is no longer set")),
        }
    })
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
}

impl Get {
    pub fn run(self) -> Result {
        #[derive(Serialize)]
        struct Listing<'a> {
            version: u64,
            values: &'a [Entry<'a>],
        }
        let Source { dir, workspace, catalog, format } = self.source;
        let (dir, config) = (dir.of(&workspace)?, AppConfig::new(catalog.load()?));
        let (image, faults) = journal::load(&dir, Base::Stored(config.initial()));
        let Some(image) = image else {
            let cause = faults.first().map(ToString::to_string);
            return Err(Failure::usage(
                cause.unwrap_or_else(|| format!("no listener has written to {}", dir.display())),
            ));
        };
        faults
            .iter()
            .for_each(|fault| output::aside("warning", format_args!("{fault}; these values may be old")));
        for (key, refusal) in &image.refused {
            output::aside("warning", format_args!("skipping {key}: {}", refusal.reason));
        }
        let (now, prefix) = (Snapshot::of(image.state), self.prefix.unwrap_or_default());
        let values = self.sensor.map_or_else(|| now.list(&prefix), |id| now.sensor(&id).list(&prefix));
        if format.json {
            return output::json(&Listing { version: now.version(), values: &values });
        }
        let row = |it: &Entry| {
            [Address::new(it.sensor, it.name).to_string(), it.layer.to_string(), it.value.into()]
        };
        output::table(["KEY", "LAYER", "VALUE"], values.iter().map(row))
    }
}
