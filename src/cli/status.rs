//! `status`: the fleet view.

use clap::Args;

use super::{
    Result,
    client::Server,
    flags::{Json, Kafka, Workspace},
    output::{self, Tone},
};
use crate::{
    ConfigPublisher, KafkaSettings,
    fleet::{Health, ReplicaView},
    service::model::{FleetStatus, Nothing},
};

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    workspace: Workspace,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    kafka: Kafka,
}

impl Status {
    pub fn run(self) -> Result {
        let workspace = self.workspace.workspace.as_deref();
        let fleet = if self.server.is_chosen(self.kafka.brokers.as_ref())? {
            self.server.client(workspace)?.get("/fleet", &Nothing {})?
        } else {
            let replicas = ConfigPublisher::connect(&self.kafka.over(KafkaSettings::default(), workspace)?)?
                .fleet()
                .replicas;
            FleetStatus { revision: None, problem: None, replicas }
        };
        fleet
            .problem
            .as_ref()
            .inspect(|problem| output::aside("warning", format_args!("this view is old: {problem}")));
        if self.format.json {
            return output::json(&fleet);
        }
        fleet.revision.iter().try_for_each(|revision| output::line(format_args!("revision {revision}")))?;
        fleet.replicas.iter().try_for_each(print_replica)?;
        if fleet.replicas.iter().all(|replica| replica.state == Health::Gone) {
            output::toned(Tone::Waiting, "no replica is alive")?;
        }
        Ok(())
    }
}

fn tone(state: Health) -> Tone {
    match state {
        Health::Current => Tone::Good,
        Health::Behind | Health::Gone => Tone::Waiting,
        Health::Refusing | Health::Drifted => Tone::Bad,
    }
}

fn print_replica(replica: &ReplicaView) -> Result {
    let keys: Vec<String> = replica.drift.iter().map(ToString::to_string).collect();
    let detail = match (replica.state, replica.drift_count.saturating_sub(keys.len())) {
        (Health::Gone, _) => format!(", last seen {}", replica.last_seen),
        _ if replica.workers.is_none() => ", workers unknown".into(),
        _ if keys.is_empty() => String::new(),
        (_, 0) => format!(" in {}", keys.join(", ")),
        (_, more) => format!(" in {} and {more} more", keys.join(", ")),
    };
    output::toned(tone(replica.state), format_args!("replica {}: {}{detail}", replica.id, replica.state))?;
    replica.problem.iter().try_for_each(|problem| output::toned(Tone::Bad, format_args!("  {problem}")))?;
    for worker in replica.workers() {
        output::toned(
            tone(worker.state),
            format_args!("  worker {} (pid {}, {}): {}", worker.id, worker.pid, worker.program, worker.state),
        )?;
        worker
            .refused
            .iter()
            .try_for_each(|it| output::line(format_args!("    {}: {}", it.key, it.reason)))?;
    }
    Ok(())
}
