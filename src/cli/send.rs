//! `set`, `apply`, `delete` and `rollback`: sending a change.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use serde_json::value::RawValue;
use ureq::http::{Method, StatusCode};

use super::{
    Failure, Result,
    client::{Client, Remote, Server, escaped},
    flags::{CatalogFlag, Json, Kafka, WorkspaceFlag, read_input, variable},
    output,
    rollout::{ChangeReport, Waiting},
};
use crate::{
    config::State,
    kafka::{ConfigPublisher, KafkaSettings},
    service::model::{
        ChangeRequest, ChangeResult, LATEST, Nothing, RollbackRequest, ValueChange, WriteOptions,
    },
    support::{clock, text::to_json},
    validation::{Address, Patch, read_patch_file},
    wire::Author,
};

const POLL: Duration = Duration::from_millis(40);

#[derive(Args)]
pub(super) struct Set {
    /// The keys to set
    #[arg(value_name = "NAME=VALUE", required = true, value_parser = pair)]
    pairs: Vec<(String, String)>,
    /// Set them on this sensor; `default` stands for all that have no value of their own
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    #[command(flatten)]
    setting: Setting,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("expected NAME=VALUE")
}

impl Set {
    pub fn run(self) -> Result {
        let mut patch = Patch::new();
        for (name, value) in &self.pairs {
            patch.push(self.sensor.as_deref(), name, value);
        }
        self.setting.send(patch.to_wire())
    }
}

#[derive(Args)]
pub(super) struct Apply {
    /// A patch in JSON, or - for stdin
    #[arg(value_name = "FILE")]
    file: PathBuf,
    #[command(flatten)]
    setting: Setting,
}

impl Apply {
    pub fn run(self) -> Result {
        let (bytes, name) = read_input(&self.file)?;
        let patch = read_patch_file(&bytes).map_err(|error| error.at(name))?;
        self.setting.send(patch)
    }
}

#[derive(Args)]
struct Setting {
    /// Make it temporary: after this long the value beneath returns
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    ttl: Option<Duration>,
    /// Send the patch even if the check refuses some of it
    #[arg(long, conflicts_with = "ttl")]
    force: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Setting {
    fn send(self, patch: String) -> Result {
        let set = Some(RawValue::from_string(patch).map_err(Failure::usage)?);
        let ttl_ms = self.ttl.map(|ttl| clock::millis(ttl).unsigned_abs());
        self.sending.send(&ChangeRequest {
            set,
            ttl_ms,
            force: self.force,
            ..ChangeRequest::default()
        })
    }
}

#[derive(Args)]
pub(super) struct Delete {
    /// The keys whose overrides are to go, temporary ones too
    #[arg(value_name = "NAME", required_unless_present = "all")]
    names: Vec<String>,
    /// Delete them on this sensor
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    /// Delete all of the sensor's overrides
    #[arg(long, requires = "sensor", conflicts_with = "names")]
    all: bool,
    #[command(flatten)]
    sending: Sending,
}

impl Delete {
    pub fn run(self) -> Result {
        let delete = self
            .names
            .iter()
            .map(|name| Address::new(self.sensor.as_deref(), name))
            .collect();
        let drop_sensors = match self.sensor {
            Some(sensor) if self.all => vec![sensor],
            _ => Vec::new(),
        };
        self.sending.send(&ChangeRequest {
            delete,
            drop_sensors,
            ..ChangeRequest::default()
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
            to_json(&request),
            self.remote.json,
        )
    }
}

/// What every change takes.
#[derive(Args)]
struct Writing {
    /// Show the verdict and the diff, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse unless the config is still at this revision
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    /// Why, for the history
    #[arg(long, short, value_name = "TEXT")]
    message: Option<String>,
    /// Who, for the history; a token's name takes its place [default: $USER]
    #[arg(long, value_name = "NAME")]
    author: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

impl Writing {
    fn options(&self) -> WriteOptions {
        WriteOptions {
            dry_run: self.dry_run,
            message: self.message.clone(),
            author: self.author.clone().or_else(|| variable("USER")),
        }
    }

    fn through(&self, client: &Client, path: &str, body: String, json: bool) -> Result {
        let condition = self
            .if_revision
            .map(|revision| ("if-match", format!("\"{revision}\"")));
        let response = client.send(Method::POST, path, &self.options(), body, condition)?;
        let is_refusal = response.status == StatusCode::UNPROCESSABLE_ENTITY;
        let result: ChangeResult = if is_refusal {
            response.read()?
        } else {
            response.succeeded()?.read()?
        };
        // With nothing left to change, as on a second try, what is awaited is the change before.
        let is_a_repeat = self.waiting.wait
            && !self.dry_run
            && result.error.is_none()
            && result.revision > Some(0);
        let reference = result
            .reference
            .as_deref()
            .or(is_a_repeat.then_some(LATEST));
        let Some(path) = reference.map(|reference| format!("/updates/{}", escaped(reference)))
        else {
            return ChangeReport::new(&result, json).unsent(self.dry_run);
        };
        ChangeReport::new(&result, json).follow(&self.waiting, || {
            std::thread::sleep(POLL);
            client.get(&path, &Nothing {})
        })
    }
}

/// What a change takes that can also go straight to the brokers.
#[derive(Args)]
struct Sending {
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    kafka: Kafka,
}

impl Sending {
    fn send(self, request: &ChangeRequest) -> Result {
        let workspace = self.workspace.workspace.as_deref();
        let json = self.format.json;
        if self.server.is_chosen(self.kafka.brokers.as_ref())? {
            return self.writing.through(
                &self.server.client(workspace)?,
                "/changes",
                to_json(request),
                json,
            );
        }
        if self.writing.if_revision.is_some() {
            return Err(Failure::usage(
                "--if-revision needs --server: only the service counts revisions",
            ));
        }
        let empty = State::empty(&self.catalog.load()?);
        let (mut verdict, update) = request.plan(&empty, clock::wall_ms())?;
        let mut result = ChangeResult::unsent(&verdict, &empty.catalog);
        let WriteOptions {
            dry_run,
            message,
            author,
        } = self.writing.options();
        if dry_run {
            output::to_stderr(
                "note",
                "only the service knows the values that this would replace or delete; give \
                 --server to see them",
            );
            result.changes = empty
                .differences(&empty.after(&mut verdict))
                .iter()
                .map(ValueChange::of)
                .collect();
        }
        let mut update = match update {
            Some(update) if !dry_run => update,
            _ => return ChangeReport::new(&result, json).unsent(dry_run),
        };
        let mut publisher =
            ConfigPublisher::connect(&self.kafka.over(KafkaSettings::default(), workspace)?)?;
        // A time to live counts from now, however long connecting took.
        if request.ttl_ms.is_some()
            && let (timed_verdict, Some(timed)) = request.plan(&empty, publisher.now_ms())?
        {
            verdict = timed_verdict;
            update = timed;
        }
        let (at, reference) = publisher.send(
            &update,
            &Author {
                name: author,
                message,
            },
        )?;
        result.reference = Some(reference);
        ChangeReport::new(&result, json).follow(&self.writing.waiting, || {
            let rollout = publisher.rollout(at, Some(&verdict));
            match publisher.problem() {
                Some(problem) => Err(Failure::failed(format_args!(
                    "the update is on the topic, but {problem}"
                ))),
                None => Ok(rollout),
            }
        })
    }
}
