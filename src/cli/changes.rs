//! `set`, `apply`, `delete`, `rollback` and `revert`: what each asks for.

use std::{path::PathBuf, time::Duration};

use clap::Args;

use super::{
    Result,
    client::Remote,
    flags::read_input,
    send::{Sending, Writing},
    sensors::Selection,
    trials::TrialFlags,
};
use crate::{
    service::model::{ChangeRequest, RevertRequest, RollbackRequest, ValuesRequest},
    support::clock,
    validation::Item,
};

#[derive(Args)]
pub(super) struct Set {
    /// The keys to set. KEY.FIELD=VALUE changes one field of a structured value, and keeps the
    /// others as each sensor runs them
    #[arg(value_name = "NAME=VALUE", required = true, value_parser = item)]
    items: Vec<Item>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    setting: Setting,
}

fn item(text: &str) -> Result<Item, &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok(Item {
        name: name.into(),
        value: value.into(),
    })
}

impl Set {
    pub fn run(self) -> Result {
        let request = ValuesRequest {
            set: self.items,
            ttl_ms: self.setting.ttl_ms(),
            force: self.setting.force,
            ..self.selection.into_request()?
        };
        self.setting.into_sending().send_values(&request)
    }
}

#[derive(Args)]
pub(super) struct Apply {
    /// A patch in JSON, or - for stdin
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Also delete each lasting override that the file lacks, and send only what differs. It needs
    /// the service
    #[arg(long, conflicts_with_all = ["ttl", "only", "trial", "stage", "guard", "force"])]
    prune: bool,
    #[command(flatten)]
    setting: Setting,
}

impl Apply {
    pub fn run(self) -> Result {
        let (bytes, name) = read_input(&self.file)?;
        let request = ChangeRequest::of_file(&bytes).map_err(|error| error.at(name))?;
        if self.prune {
            return self.setting.sending.replace_overrides(&request.set);
        }
        let request = ChangeRequest {
            ttl_ms: self.setting.ttl_ms(),
            force: self.setting.force,
            ..request
        };
        self.setting.into_sending().send(&request)
    }
}

#[derive(Args)]
struct Setting {
    /// Make it temporary: after this long the value beneath returns
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Give the temporary override only to these live replicas: a label such as site=east, a count, or
    /// a share such as 25%
    #[arg(long, value_name = "WHO", requires = "ttl", conflicts_with_all = ["trial", "force"])]
    only: Option<String>,
    #[command(flatten)]
    trial: TrialFlags,
    /// Send the patch even if the check refuses some of it
    #[arg(long, conflicts_with = "ttl")]
    force: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Setting {
    fn into_sending(mut self) -> Sending {
        self.sending.put_on_trial(self.trial);
        self.sending.aim_at(self.only);
        self.sending
    }

    fn ttl_ms(&self) -> Option<u64> {
        self.ttl.map(|ttl| clock::millis(ttl).unsigned_abs())
    }
}

#[derive(Args)]
pub(super) struct Delete {
    /// The keys whose overrides are to go, temporary ones too
    #[arg(value_name = "NAME", required_unless_present = "all")]
    names: Vec<String>,
    #[command(flatten)]
    selection: Selection,
    /// Delete all of the sensors' overrides
    #[arg(long, requires = "selection", conflicts_with = "names")]
    all: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Delete {
    pub fn run(self) -> Result {
        self.sending.send_values(&ValuesRequest {
            delete: self.names,
            delete_all: self.all,
            ..self.selection.into_request()?
        })
    }
}

#[derive(Args)]
pub(super) struct Rollback {
    /// The revision whose overrides are to hold again; 0 is before any
    revision: u64,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    remote: Remote,
}

impl Rollback {
    pub fn run(self) -> Result {
        let request = RollbackRequest {
            revision: self.revision,
        };
        self.writing.through(
            &self.remote.client()?,
            "/rollback",
            &request,
            self.remote.json,
        )
    }
}

#[derive(Args)]
pub(super) struct Revert {
    /// The revision whose changes are to be taken back
    revision: u64,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    remote: Remote,
}

impl Revert {
    pub fn run(self) -> Result {
        let request = RevertRequest {
            revision: self.revision,
        };
        self.writing.through(
            &self.remote.client()?,
            "/revert",
            &request,
            self.remote.json,
        )
    }
}
