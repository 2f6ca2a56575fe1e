//! `demo`: two replicas and their workers on an embedded broker.

use std::{collections::BTreeMap, path::Path, process::Command, time::Duration};

use clap::Args;

use super::{
    Failure, Result,
    children::{Background, this_program},
    output::{self, Tone},
    stop::Stop,
};
use crate::{
    KafkaSettings, Patch,
    kafka::{EmbeddedBroker, Event, Reader, Sender, Start},
    validation::Address,
    wire::{Kind, Outgoing},
};

const TOPIC: &str = "mdx-notification";
const REPLICAS: [&str; 2] = ["east", "west"];
const WORKERS_EACH: usize = 2;
const SHOWN: [&str; 2] = ["behaviorMaxPoints", "objectConfidenceThreshold"];

#[derive(Args)]
pub(super) struct Demo {
    /// Stay up afterwards, and print commands to try from another terminal
    #[arg(long)]
    keep: bool,
}

struct Worker {
    process: Background,
    reads: BTreeMap<String, String>,
}

impl Demo {
    pub fn run(self) -> Result {
        let stop = Stop::on_signals()?;
        let folder = tempfile::Builder::new().prefix("mdx-config-demo-").tempdir();
        let folder =
            folder.map_err(|cause| Failure::failed(format_args!("cannot make a folder: {cause}")))?;
        let baseline = folder.path().join("baseline.json");
        let values =
            Patch::new().set(SHOWN[0], 200).set(SHOWN[1], 0.5).set_sensor("default", "tripwireMinPoints", 5);
        std::fs::write(&baseline, values.to_wire()).map_err(Failure::failed)?;
        let broker = EmbeddedBroker::start(TOPIC)?;
        let brokers = broker.address();

        heading("1. Bootstrap: two replicas start from a baseline and ask for the latest config")?;
        answer_requests(&brokers)?;
        let (mut listeners, mut workers) = (Vec::new(), Vec::new());
        for replica in REPLICAS {
            let dir = folder.path().join(replica);
            let mut listen = with_broker("listen", &brokers)?;
            listen.arg("--config").arg(&baseline).arg("--dir").arg(&dir).args(["--replica-id", replica]);
            let listener = Background::start(format!("replica {replica}"), &mut listen)?;
            output::line(format_args!("   {}", listener.next_line()?))?;
            listeners.push(listener);
            for number in 1..=WORKERS_EACH {
                let mut watch = this_program()?;
                let process = Background::start(
                    format!("{replica} worker {number}"),
                    watch.args(["watch", "--json", "--dir"]).arg(&dir),
                )?;
                workers.push(Worker { process, reads: BTreeMap::new() });
            }
        }
        show(&mut workers, ["250", "0.5"])?;

        let steps: [(&str, &[&str], _, _); 3] = [
            ("2. Success", &["behaviorMaxPoints=300"], 0, ["300", "0.5"]),
            (
                "3. Partial success: one value is out of range",
                &["--force", "behaviorMaxPoints=0", "objectConfidenceThreshold=0.7"],
                1,
                ["300", "0.7"],
            ),
            ("4. Failure: the key is restart-only", &["--force", "sourceType=mqtt"], 1, ["300", "0.7"]),
        ];
        for (title, arguments, status, values) in steps {
            if let Some(ending) = stop.within(Duration::ZERO) {
                return ending;
            }
            heading(title)?;
            run_shown(with_broker("set", &brokers)?, arguments, status)?;
            show(&mut workers, values)?;
        }
        if self.keep {
            invite(&brokers, &folder.path().join(REPLICAS[0]))?;
            stop.wait()?;
        }
        Ok(())
    }
}

fn answer_requests(brokers: &str) -> Result {
    let settings =
        KafkaSettings::new(brokers).set(EmbeddedBroker::SHORT_FETCH.0, EmbeddedBroker::SHORT_FETCH.1);
    let sender = Sender::new(&settings, Duration::from_secs(5))?;
    let mut reader = Reader::new(&settings, &sender)?;
    reader.follow(TOPIC, Start::Beginning);
    let body = format!(
        r#"{{"status":"success","config":{},"error":null}}"#,
        Patch::new().set(SHOWN[0], 250).to_wire()
    );
    crate::sync::spawn("mdx-demo", move || {
        loop {
            reader.poll(Duration::from_millis(50), &mut |_, event| {
                if let Event::Record(record) = event
                    && let Some(request) = record.message.filter(|it| it.kind == Kind::RequestConfig)
                {
                    sender.send(
                        TOPIC,
                        &Outgoing::new(Kind::UpsertAll, request.reference, body.clone()),
                        drop,
                    );
                }
            });
        }
    })?;
    Ok(())
}

fn heading(text: &str) -> Result {
    output::raw("")?;
    output::toned(Tone::Heading, text)
}

fn with_broker(subcommand: &str, brokers: &str) -> Result<Command> {
    let (name, value) = EmbeddedBroker::SHORT_FETCH;
    let mut command = this_program()?;
    command.args([subcommand, "--brokers", brokers, "-X", &format!("{name}={value}")]);
    Ok(command)
}

fn run_shown(mut command: Command, arguments: &[&str], expected_status: i32) -> Result {
    let subcommand = command.get_args().next().unwrap_or_default().to_string_lossy().into_owned();
    output::line(format_args!("   $ mdx-config {subcommand} {}", arguments.join(" ")))?;
    let result = command.args(arguments).output().map_err(Failure::failed)?;
    let printed = [result.stderr, result.stdout].concat();
    String::from_utf8_lossy(&printed).lines().try_for_each(|line| output::line(format_args!("   {line}")))?;
    if result.status.code() == Some(expected_status) {
        Ok(())
    } else {
        Err(Failure::failed(format_args!("that ended with {}", result.status)))
    }
}

/// Waits until each worker has said that it reads `expected`, and prints what it said.
fn show(workers: &mut [Worker], expected: [&str; 2]) -> Result {
    #[derive(serde::Deserialize)]
    struct Step {
        changes: Vec<Change>,
    }
    #[derive(serde::Deserialize)]
    struct Change {
        sensor: Option<String>,
        name: String,
        value: Option<String>,
    }
    for Worker { process, reads } in workers {
        while SHOWN.map(|key| reads.get(key).map(String::as_str)) != expected.map(Some) {
            let step: Step = serde_json::from_str(&process.next_line()?).map_err(Failure::failed)?;
            for Change { sensor, name, value } in step.changes {
                reads.insert(Address { sensor, name }.to_string(), value.unwrap_or_default());
            }
        }
        let values = SHOWN.map(|key| format!("{key}={}", reads[key]));
        output::line(format_args!("   {} reads {}", process.name, values.join(" ")))?;
    }
    Ok(())
}

fn invite(brokers: &str, dir: &Path) -> Result {
    let program = std::env::current_exe().map_err(Failure::failed)?;
    let (program, dir) = (program.display(), dir.display());
    heading("Still running; Ctrl-C ends it. Try these in another terminal:")?;
    output::line(format_args!("   {program} watch --dir {dir}"))?;
    output::line(format_args!("   {program} set --brokers {brokers} --sensor cam-7 tripwireMinPoints=8"))?;
    output::line(format_args!("   {program} get --dir {dir} trip"))
}
