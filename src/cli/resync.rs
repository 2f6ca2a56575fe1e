//! `resync`: the way out of drift.

use std::time::{Duration, Instant};

use clap::Args;
use ureq::http::Method;

use super::{
    Failure, Result,
    client::Server,
    flags::{Json, Kafka, WorkspaceFlag},
    output,
    rollout::Outage,
    status::{print_replica, read_fleet},
};
use crate::{
    fleet::{Health, ReplicaView},
    kafka::{ConfigPublisher, KafkaSettings},
    service::model::{FleetStatus, Nothing},
    support::{
        text::{quote, to_json},
        timers,
    },
    wire,
};

const POLL: Duration = Duration::from_millis(100);
const STAYS_DRIFTED: &str = "; one that stays drifted has a catalog that refuses a value, or is \
    of release 0.1.0 and needs a restart with --fresh";

#[derive(Args)]
pub(super) struct ResyncArgs {
    /// Only this replica [default: all]
    #[arg(long, value_name = "ID")]
    replica: Option<String>,
    /// Succeed only when the replicas' workers have the service's values too
    #[arg(long)]
    wait: bool,
    /// How long to wait
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "30s",
        value_parser = humantime::parse_duration
    )]
    timeout: Duration,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    kafka: Kafka,
}

impl ResyncArgs {
    pub fn run(self) -> Result {
        let workspace = self.workspace.workspace.as_deref();
        let request = wire::Resync {
            replica: self.replica.clone(),
        };
        if self.server.is_chosen(self.kafka.brokers.as_ref())? {
            let client = self.server.client(workspace)?.within(self.timeout);
            client
                .send(
                    Method::POST,
                    "/resync",
                    &Nothing {},
                    &to_json(&request),
                    &[],
                )?
                .succeeded()?;
            return self.follow(|| {
                std::thread::sleep(POLL);
                client.get("/fleet", &Nothing {}).map(Some)
            });
        }
        let mut publisher =
            ConfigPublisher::connect(&self.kafka.over(KafkaSettings::default(), workspace)?)?;
        let started = Instant::now();
        while !publisher.hears_the_service() {
            read_fleet(&mut publisher)?;
            if started.elapsed() > timers::SERVICE_HEARTBEAT.get() {
                return Err(Failure::failed(
                    "nothing was sent: no service runs on this topic",
                ));
            }
        }
        publisher.resync(&request)?;
        // Without the service to compare with, replicas that agree with each other would pass.
        self.follow(|| {
            let fleet = read_fleet(&mut publisher)?;
            Ok(publisher.hears_the_service().then_some(fleet))
        })
    }

    /// `look` waits a moment, and says how the fleet compares with the service, if it can.
    fn follow(&self, mut look: impl FnMut() -> Result<Option<FleetStatus>>) -> Result {
        let started = Instant::now();
        let mut outage = Outage::default();
        loop {
            let is_late = started.elapsed() >= self.timeout;
            let mut fleet = match outage.bear(look(), is_late)?.flatten() {
                Some(fleet) => fleet,
                None if is_late => {
                    return Err(Failure::failed("timed out: the service has fallen silent"));
                }
                None => continue,
            };
            // Upstream's replicas, whose workers are unknown, take no part.
            fleet.replicas.retain(|replica| {
                let is_named = self.replica.as_ref().is_none_or(|id| *id == replica.id);
                is_named && replica.state != Health::Gone && replica.workers.is_some()
            });
            let is_done = |replica: &&ReplicaView| {
                if self.wait {
                    replica.is_current_with_its_workers()
                } else {
                    replica.state == Health::Current
                }
            };
            let done = fleet.replicas.iter().filter(is_done).count();
            if done == fleet.replicas.len() || is_late {
                return self.finish(&fleet, done);
            }
        }
    }

    fn finish(&self, fleet: &FleetStatus, done: usize) -> Result {
        let printed = if self.format.json {
            output::json(fleet)
        } else {
            for replica in &fleet.replicas {
                print_replica(replica)?;
            }
            Ok(())
        };
        printed.or_else(Failure::unless_closed_pipe)?;
        match (fleet.replicas.len(), &self.replica) {
            (0, Some(id)) => Err(Failure::failed(format_args!(
                "no live replica has the id {}",
                quote(id)
            ))),
            (0, None) => Err(Failure::failed("no replica is alive")),
            (all, _) if done < all => {
                let has_drift = fleet
                    .replicas
                    .iter()
                    .any(|replica| replica.state == Health::Drifted);
                let hint = if has_drift { STAYS_DRIFTED } else { "" };
                Err(Failure::failed(format_args!(
                    "timed out at {done} of {all} replicas{hint}"
                )))
            }
            _ => Ok(()),
        }
    }
}
