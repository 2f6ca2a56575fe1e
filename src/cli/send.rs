//! `set` and `apply`: sending a change and showing the acks.

use std::{path::PathBuf, time::Duration};

use clap::Args;

use super::{
    Failure, Result,
    flags::{CatalogFlag, Json, Kafka, Workspace, read_input},
    offline::{print_verdict, tone_of, warn},
    output,
};
use crate::{
    ConfigPublisher, KafkaSettings, Outcome, Patch, Verdict,
    kafka::AckWait,
    text,
    wire::{Author, Update},
};

#[derive(Args)]
pub(super) struct Set {
    /// The keys to set
    #[arg(value_name = "NAME=VALUE", required = true, value_parser = pair)]
    pairs: Vec<(String, String)>,
    /// Set them on this sensor; `default` stands for all that have no value of their own
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    #[command(flatten)]
    sending: Sending,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

#[derive(Args)]
pub(super) struct Apply {
    /// A patch in JSON, or - for stdin
    #[arg(value_name = "FILE")]
    file: PathBuf,
    #[command(flatten)]
    sending: Sending,
}

#[derive(Args)]
struct Sending {
    /// Send the patch even if the check here refuses some of it
    #[arg(long)]
    force: bool,
    /// How long to wait for acks
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    workspace: Workspace,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    kafka: Kafka,
}

impl Set {
    pub fn run(self) -> Result {
        let mut patch = Patch::new();
        self.pairs.iter().for_each(|(name, value)| patch.push(self.sensor.as_deref(), name, value));
        self.sending.send(patch.to_wire().as_bytes(), "the arguments".as_ref())
    }
}

impl Apply {
    pub fn run(self) -> Result {
        let (bytes, name) = read_input(&self.file)?;
        self.sending.send(&bytes, name)
    }
}

impl Sending {
    fn send(self, patch: &[u8], name: &std::path::Path) -> Result {
        let catalog = self.catalog.load()?;
        let verdict = Verdict::of_json(patch, &catalog).map_err(|error| error.at(name))?;
        warn(&verdict, &catalog);
        let patch = match verdict.outcome() {
            Outcome::Success => verdict.accepted().to_wire(),
            _ if self.force => text::decode(patch)?.into_owned(),
            _ => {
                print_verdict(&verdict, self.format.json)?;
                return Err(Failure::failed("nothing was sent; --force sends it anyway"));
            }
        };
        let settings = self.kafka.over(KafkaSettings::default(), self.workspace.workspace.as_deref())?;
        let mut publisher = ConfigPublisher::connect(&settings)?;
        let at = publisher.send(&Update::Upsert(patch), &Author::default())?;
        let mut wait = AckWait::new(self.timeout);
        let acks = loop {
            let rollout = publisher.rollout(at, None);
            if wait.is_over(&rollout) {
                break rollout.acks;
            }
        };
        for ack in &acks {
            let (replica, error) =
                (ack.replica.as_deref().unwrap_or("an upstream replica"), ack.error.as_deref().unwrap_or(""));
            output::toned(tone_of(ack.outcome), format!("{replica}: {} {error}", ack.outcome).trim_end())?;
        }
        if acks.is_empty() {
            return Err(Failure::failed("the update is on the topic, but no ack came"));
        }
        Failure::unless(acks.iter().all(|ack| ack.outcome == Outcome::Success))
    }
}
