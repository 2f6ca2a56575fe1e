//! `status`: the fleet view.

use std::time::{Duration, Instant};

use clap::Args;
use indexmap::IndexMap;

use super::{
    Failure, Result,
    client::Server,
    flags::{Json, Kafka, WorkspaceFlag, labels_of},
    output::{self, Tone},
    trials::print_trial,
};
use crate::{
    fleet::{Health, IncidentKind, IncidentView, ReplicaView},
    kafka::{ConfigPublisher, KafkaSettings},
    service::model::{FleetStatus, InstanceRole, InstanceView, Names, Nothing},
    support::{text::per_second, timers},
};

/// The service tells of a new revision sooner than this, and that wait needs no explanation.
const EXPLAIN_AFTER: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(super) struct StatusArgs {
    /// Only the replicas that have this label; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    label: Vec<String>,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    kafka: Kafka,
}

impl StatusArgs {
    pub fn run(self) -> Result {
        let workspace = self.workspace.workspace.as_deref();
        let labels = labels_of(&self.label)?;
        let mut fleet: FleetStatus = if self.server.is_chosen(self.kafka.brokers.as_ref())? {
            self.server.client(workspace)?.get("/fleet", &Nothing {})?
        } else {
            let settings = self.kafka.over(KafkaSettings::default(), workspace)?;
            watch_fleet(&mut ConfigPublisher::connect(&settings)?)?
        };
        fleet
            .replicas
            .retain(|replica| replica.labels.include(&labels));
        if let Some(problem) = &fleet.problem {
            output::to_stderr("warning", format_args!("this view may be old: {problem}"));
        }
        if self.format.json {
            return output::json(&fleet);
        }
        if let Some(revision) = fleet.revision {
            output::line(format_args!("revision {revision}"))?;
        }
        for instance in &fleet.instances {
            print_instance(instance)?;
        }
        for warning in &fleet.service_warnings {
            output::toned(Tone::Waiting, warning)?;
        }
        for trial in &fleet.trials {
            print_trial(trial)?;
        }
        for replica in &fleet.replicas {
            print_replica(replica)?;
        }
        if fleet
            .replicas
            .iter()
            .all(|replica| replica.state == Health::Gone)
        {
            let which = if labels.is_empty() {
                String::new()
            } else {
                format!(" with the label {labels}")
            };
            let known = if fleet.problem.is_some() {
                " known to be"
            } else {
                ""
            };
            return output::toned(
                Tone::Waiting,
                format_args!("no replica{which} is{known} alive"),
            );
        }
        for warning in &fleet.baseline_warnings {
            output::toned(Tone::Waiting, warning)?;
        }
        print_ill_health(&fleet.replicas)
    }
}

/// Sums up what a long list of current replicas could hide.
fn print_ill_health(replicas: &[ReplicaView]) -> Result {
    let stalls = replicas.iter().map(|replica| replica.stalls().len() as u64);
    let counts = [
        (stalls.sum(), "stall", ""),
        (
            IncidentKind::Death.count_in(replicas),
            "death",
            " in the last 10 minutes",
        ),
        (
            IncidentKind::Trouble.count_in(replicas),
            "trouble",
            " in the last 10 minutes",
        ),
    ];
    let found = counts.into_iter().filter(|(count, ..)| *count > 0);
    let found =
        Vec::from_iter(found.map(|(count, noun, when)| output::counted(count, noun) + when));
    if found.is_empty() {
        return Ok(());
    }
    output::toned(Tone::Bad, format_args!("not healthy: {}", found.join("; ")))
}

/// Reads the topic until more of it would not change what can be said of the fleet.
fn watch_fleet(publisher: &mut ConfigPublisher) -> Result<FleetStatus> {
    let started = Instant::now();
    let mut has_explained = false;
    loop {
        let fleet = read_fleet(publisher)?;
        if !publisher.is_worth_watching() || started.elapsed() >= timers::LONGEST_WATCH.get() {
            return Ok(fleet);
        }
        if !has_explained && started.elapsed() >= EXPLAIN_AFTER {
            has_explained = true;
            output::to_stderr(
                "note",
                format_args!(
                    "the last heartbeat of a replica or the service may be old; listening for \
                     up to {} s",
                    timers::LONGEST_WATCH.get().as_secs()
                ),
            );
        }
    }
}

/// Reads on for a moment, and gives the fleet as the topic shows it.
pub(super) fn read_fleet(publisher: &mut ConfigPublisher) -> Result<FleetStatus> {
    let replicas = publisher.fleet().replicas;
    match publisher.problem() {
        Some(problem) => Err(Failure::failed(problem)),
        None => Ok(FleetStatus {
            revision: None,
            problem: None,
            baseline_differences: Vec::new(),
            instances: Vec::new(),
            service_warnings: Vec::new(),
            trials: Vec::new(),
            baseline_warnings: compare_baselines(&replicas),
            replicas,
        }),
    }
}

/// Without the service there are only digests to compare.
fn compare_baselines(replicas: &[ReplicaView]) -> Vec<String> {
    let mut groups = IndexMap::<&str, Names>::new();
    for replica in replicas
        .iter()
        .filter(|replica| replica.state != Health::Gone)
    {
        if let Some(digest) = &replica.baseline {
            groups.entry(digest).or_default().push(&replica.id);
        }
    }
    if groups.len() < 2 {
        return Vec::new();
    }
    vec![format!(
        "baselines differ between {}; the service can say in which keys",
        Names::groups(groups.values())
    )]
}

pub(super) fn describe_health(health: Health, unknown: &Option<String>) -> String {
    unknown
        .as_ref()
        .map_or(health.to_string(), |why| format!("not known ({why})"))
}

fn describe_stall(stalled_ms: Option<u64>) -> String {
    stalled_ms.map_or(String::new(), |stalled_ms| {
        let time = humantime::format_duration(Duration::from_secs(stalled_ms / 1_000));
        format!(", stalled for {time}")
    })
}

fn describe_incident(incident: &IncidentView) -> String {
    let who = incident.worker.as_ref();
    let who = who.map_or("its main process".into(), ToString::to_string);
    let times = match incident.count {
        0 | 1 => String::new(),
        count => format!("{count} times, last "),
    };
    format!("{times}at {}, {who}: {}", incident.time, incident.cause)
}

fn tone(state: Health, stalled_ms: Option<u64>) -> Tone {
    match state {
        _ if stalled_ms.is_some() => Tone::Bad,
        Health::Current => Tone::Good,
        Health::Behind | Health::Gone => Tone::Waiting,
        Health::Refusing | Health::Drifted => Tone::Bad,
    }
}

fn print_instance(instance: &InstanceView) -> Result {
    let InstanceView {
        host,
        address,
        role,
        problem,
        ..
    } = instance;
    let tone = match role {
        _ if problem.is_some() => Tone::Bad,
        InstanceRole::Leader | InstanceRole::Standby => Tone::Good,
        InstanceRole::Alone | InstanceRole::Gone => Tone::Waiting,
    };
    output::toned(
        tone,
        format_args!("service {address} on {host}: {}", role.as_str()),
    )?;
    match problem {
        Some(problem) => output::toned(Tone::Bad, format_args!("  {problem}")),
        None => Ok(()),
    }
}

pub(super) fn print_replica(replica: &ReplicaView) -> Result {
    let keys: Vec<String> = replica.drift.iter().map(ToString::to_string).collect();
    let detail = match (
        replica.state,
        replica.drift_count.saturating_sub(keys.len()),
    ) {
        (Health::Gone, _) => format!(", last seen {}", replica.last_seen),

        _ if keys.is_empty() => String::new(),
        (_, 0) => format!(" in {}", keys.join(", ")),
        (_, more) => format!(" in {} and {more} more", keys.join(", ")),
    };
    let workers = if replica.workers.is_none() {
        ", workers unknown"
    } else {
        ""
    };
    let work = match replica.progress {
        Some(rate) if replica.stalled_ms.is_none() => format!(", progress {}", per_second(rate)),
        _ => describe_stall(replica.stalled_ms),
    };
    let labels = if replica.labels.is_empty() {
        String::new()
    } else {
        format!(" ({})", replica.labels)
    };
    let trials = String::from_iter(replica.trials.iter().map(|id| format!(", in trial {id}")));
    output::toned(
        tone(replica.state, replica.stalled_ms),
        format_args!(
            "replica {}{labels}: {}{detail}{trials}{workers}{work}",
            replica.id,
            describe_health(replica.state, &replica.unknown)
        ),
    )?;
    if let Some(problem) = &replica.problem {
        output::toned(Tone::Bad, format_args!("  {problem}"))?;
    }
    for worker in replica.workers() {
        output::toned(
            tone(worker.state, worker.stalled_ms),
            format_args!(
                "  {}: {}{}",
                worker.process(),
                describe_health(worker.state, &worker.unknown),
                describe_stall(worker.stalled_ms)
            ),
        )?;
        if let Some(problem) = &worker.problem {
            output::toned(Tone::Bad, format_args!("    {problem}"))?;
        }
        for refused in &worker.refused {
            output::line(format_args!("    {}: {}", refused.key, refused.reason))?;
        }
    }
    for incident in &replica.incidents {
        output::toned(Tone::Bad, format_args!("  {}", describe_incident(incident)))?;
    }
    Ok(())
}
