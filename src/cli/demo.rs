//! `demo`: the service, three replicas and their workers on an embedded broker.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use clap::Args;

use super::{
    Failure, Result,
    children::{Background, this_program},
    output::{self, Tone},
    stop::Stop,
};
use crate::{
    catalog::{Catalog, keys},
    config::{AppConfig, Filter},
    kafka::EmbeddedBroker,
    monitor::ConfigFileMonitor,
    validation::{Address, Patch},
};

const TOPIC: &str = "mdx-notification";
const REPLICAS: [&str; 3] = ["east", "north", "west"];
const CANARY: &str = "west";
const WORKERS_EACH: usize = 2;
const SHOWN: [&str; 2] = ["behaviorMaxPoints", "objectConfidenceThreshold"];
const FRAGILE_WORKERS_ROOM: u64 = 1_000;

#[derive(Args)]
pub(super) struct Demo {
    /// Stay up afterwards, and print commands to try from another terminal
    #[arg(long)]
    keep: bool,
    /// Be the worker that the demo's trial kills, on this directory
    #[arg(long, value_name = "DIR", hide = true)]
    as_fragile_worker: Option<PathBuf>,
}

struct Worker {
    process: Background,
    reads: BTreeMap<String, String>,
    /// Each value that it has read for the first key that is shown.
    history: Vec<String>,
}

impl Demo {
    pub fn run(self) -> Result {
        let stop = Stop::on_signals()?;
        if let Some(dir) = &self.as_fragile_worker {
            return be_fragile_worker(dir, &stop);
        }
        let folder = tempfile::Builder::new()
            .prefix("mdx-config-demo-")
            .tempdir();
        let folder = folder
            .map_err(|cause| Failure::failed(format_args!("cannot make a folder: {cause}")))?;
        let baseline = folder.path().join("baseline.json");
        let values = Patch::new()
            .set(SHOWN[0], 200)
            .set(SHOWN[1], 0.5)
            .set_sensor("default", "tripwireMinPoints", 5)
            .set_sensor("cam-7", "tripwireMinPoints", 6);
        std::fs::write(&baseline, values.to_wire()).map_err(Failure::failed)?;
        let broker = EmbeddedBroker::start(TOPIC)?;
        let brokers = broker.address();

        let mut serve = with_broker("serve", &brokers)?;
        let service = Background::start(
            "the service".into(),
            serve
                .args(["--http", "127.0.0.1:0", "--data"])
                .arg(folder.path().join("service")),
        )?;
        let url = service.next_line()?.trim_start_matches("ready ").to_owned();

        heading(
            "1. Bootstrap: the baseline says 200, the service holds 250, and three replicas start",
        )?;
        run_shown(&url, &["set", "behaviorMaxPoints=250"], 0)?;
        let mut listeners = Vec::new();
        let mut workers = Vec::new();
        for replica in REPLICAS {
            let dir = folder.path().join(replica);
            let mut listen = with_broker("listen", &brokers)?;
            listen
                .arg("--config")
                .arg(&baseline)
                .arg("--dir")
                .arg(&dir)
                .args(["--replica-id", replica]);
            if replica == CANARY {
                listen.args(["--label", "ring=canary"]);
            }
            let listener = Background::start(format!("replica {replica}"), &mut listen)?;
            output::line(format_args!("   {}", listener.next_line()?))?;
            listeners.push(listener);
            for number in 1..=WORKERS_EACH {
                let mut watch = this_program()?;
                let process = Background::start(
                    format!("{replica} worker {number}"),
                    watch.args(["watch", "--json", "--dir"]).arg(&dir),
                )?;
                workers.push(Worker {
                    process,
                    reads: BTreeMap::new(),
                    history: Vec::new(),
                });
            }
        }
        show(&mut workers, ["250", "0.5"])?;

        let steps: [(&str, &[&str], _, _); 4] = [
            (
                "2. Success",
                &["set", "--wait", "behaviorMaxPoints=300"],
                0,
                ["300", "0.5"],
            ),
            (
                "3. Partial success: one value is out of range",
                &[
                    "set",
                    "--force",
                    "behaviorMaxPoints=0",
                    "objectConfidenceThreshold=0.7",
                ],
                1,
                ["300", "0.7"],
            ),
            (
                "4. Failure: the key is restart-only",
                &["set", "--force", "sourceType=mqtt"],
                1,
                ["300", "0.7"],
            ),
            (
                "5. Rollback",
                &["rollback", "--wait", "1"],
                0,
                ["250", "0.5"],
            ),
        ];
        for (title, arguments, status, values) in steps {
            if let Some(ending) = stop.within(Duration::ZERO) {
                return ending;
            }
            heading(title)?;
            run_shown(&url, arguments, status)?;
            show(&mut workers, values)?;
        }
        show_stages(&url, folder.path(), &mut workers)?;
        if self.keep {
            invite(&brokers, &url, &folder.path().join(REPLICAS[0]))?;
            stop.wait()?;
        }
        Ok(())
    }
}

fn show_stages(url: &str, folder: &Path, workers: &mut [Worker]) -> Result {
    heading(&format!(
        "6. Stages: each replica gets a worker with room for only {FRAGILE_WORKERS_ROOM} points, \
         and a valid value kills the canary's"
    ))?;
    let mut fragile = Vec::new();
    for replica in REPLICAS {
        let mut command = this_program()?;
        command
            .args(["demo", "--as-fragile-worker"])
            .arg(folder.join(replica));
        let worker = Background::start(format!("{replica}'s fragile worker"), &mut command)?;
        worker.next_line()?;
        fragile.push(worker);
    }
    let staged = |time, item| {
        [
            "set",
            "--trial",
            time,
            "--stage",
            "ring=canary",
            "--wait",
            item,
        ]
    };
    run_shown(url, &staged("2m", "behaviorMaxPoints=5000"), 1)?;
    heading("7. A value that does no harm passes each stage, and is kept")?;
    run_shown(url, &staged("1s", "behaviorMaxPoints=900"), 0)?;
    heading("8. Only the canary's workers have ever read the harmful value")?;
    for worker in workers {
        worker.await_values(["900", "0.5"])?;
        let values = worker.history.join(", ");
        output::line(format_args!("   {} has read {values}", worker.process.name))?;
    }
    Ok(())
}

/// It crashes on a value that the key's rule allows.
fn be_fragile_worker(dir: &Path, stop: &Stop) -> Result {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, dir)?;
    let _guard = config.on_change(Filter::key(&keys::BEHAVIOR_MAX_POINTS), |now, _| {
        if *now.get(&keys::BEHAVIOR_MAX_POINTS) > FRAGILE_WORKERS_ROOM {
            std::process::exit(1);
        }
    });
    output::line("ready")?;
    stop.wait()
}

fn heading(text: &str) -> Result {
    output::raw("")?;
    output::toned(Tone::Heading, text)
}

fn with_broker(subcommand: &str, brokers: &str) -> Result<Command> {
    let (name, value) = EmbeddedBroker::SHORT_FETCH;
    let mut command = this_program()?;
    command.args([
        subcommand,
        "--brokers",
        brokers,
        "-X",
        &format!("{name}={value}"),
    ]);
    Ok(command)
}

fn run_shown(url: &str, arguments: &[&str], expected_status: i32) -> Result {
    output::line(format_args!("   $ mdx-config {}", arguments.join(" ")))?;
    let result = this_program()?
        .args(arguments)
        .args(["--server", url])
        .env("USER", "demo")
        .output()
        .map_err(Failure::failed)?;
    let printed = [result.stderr, result.stdout].concat();
    for line in String::from_utf8_lossy(&printed).lines() {
        output::line(format_args!("   {line}"))?;
    }
    if result.status.code() == Some(expected_status) {
        Ok(())
    } else {
        Err(Failure::failed(format_args!(
            "that ended with {}",
            result.status
        )))
    }
}

impl Worker {
    /// Waits until it has said that it reads `expected`.
    fn await_values(&mut self, expected: [&str; 2]) -> Result {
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
        while SHOWN.map(|key| self.reads.get(key).map(String::as_str)) != expected.map(Some) {
            let step: Step =
                serde_json::from_str(&self.process.next_line()?).map_err(Failure::failed)?;
            for Change {
                sensor,
                name,
                value,
            } in step.changes
            {
                let (key, value) = (
                    Address { sensor, name }.to_string(),
                    value.unwrap_or_default(),
                );
                if key == SHOWN[0] {
                    self.history.push(value.clone());
                }
                self.reads.insert(key, value);
            }
        }
        Ok(())
    }
}

/// Prints what each worker reads, once that is what is `expected`.
fn show(workers: &mut [Worker], expected: [&str; 2]) -> Result {
    for worker in workers {
        worker.await_values(expected)?;
        let values = SHOWN.map(|key| format!("{key}={}", worker.reads[key]));
        output::line(format_args!(
            "   {} reads {}",
            worker.process.name,
            values.join(" ")
        ))?;
    }
    Ok(())
}

fn invite(brokers: &str, url: &str, dir: &Path) -> Result {
    let program = std::env::current_exe().map_err(Failure::failed)?;
    heading(&format!(
        "Still running, with the console at {url}/ until Ctrl-C. The broker is {brokers}."
    ))?;
    output::line("   Try these in another terminal:")?;
    let dir = format!("--dir {}", shell_word(dir));
    let server = format!("--server {url}");
    for arguments in &[
        format!("set {server} --wait --sensor cam-7 tripwireMinPoints=8"),
        format!("set {server} --ttl 30s objectConfidenceThreshold=0.9"),
        format!("set {server} --trial 30s --stage ring=canary --wait behaviorMaxPoints=350"),
        format!("get {dir} trip"),
        format!("status {server}"),
        format!("history {server}"),
        format!("set --brokers {brokers} behaviorMaxPoints=400"),
        format!("watch {dir}"),
    ] {
        output::line(format_args!("   {} {arguments}", shell_word(&program)))?;
    }
    Ok(())
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
