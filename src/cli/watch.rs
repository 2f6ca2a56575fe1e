//! `watch`: a worker that prints what it applies.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, mpsc::Sender},
};

use clap::Args;
use serde::Serialize;

use super::{Result, flags::Source, output, stop::Stop};
use crate::{
    config::{AppConfig, Change, Filter, HandlerGuard, Workspaces},
    monitor::ConfigFileMonitor,
    support::{sync::lock, text::delimited},
    validation::Address,
};

#[derive(Args)]
pub(super) struct Watch {
    /// Only keys whose name starts with this
    prefix: Option<String>,
    #[command(flatten)]
    source: Source,
    /// Follow every workspace, as they come and go
    #[arg(long, conflicts_with = "workspace")]
    all_workspaces: bool,
    /// This worker's name in the fleet view [default: mdx-config]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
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
        config.set_worker_name(self.name.unwrap_or_default());
        let printer = Printer {
            is_filtered: self.prefix.is_some(),
            filter: self
                .prefix
                .map_or_else(Filter::all, Filter::prefix)
                .by_text(),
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
    filter: Filter,
    is_filtered: bool,
    json: bool,
    stop: Sender<Result>,
}

impl Printer {
    fn follow(&self, workspace: Option<String>, config: &AppConfig) -> HandlerGuard {
        let printer = self.clone();
        config.on_change(self.filter.clone(), move |now, changes| {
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
            let what = if self.is_filtered {
                "nothing that matches"
            } else {
                "nothing"
            };
            return output::line(format_args!("{step}: {what} is set"));
        }
        for change in changes {
            let key = Address::new(change.sensor, change.name);
            match change.value {
                Some(value) => output::line(format_args!("{step}: {key} = {}", delimited(value))),
                None => output::line(format_args!("{step}: {key} is no longer set")),
            }?;
        }
        Ok(())
    }
}
