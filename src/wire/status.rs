//! `status` and `notify`: where replicas and the service stand. Neither carries a value.

use std::fmt;
#[cfg(feature = "service")]
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[cfg(feature = "service")]
use super::{Kind, Outgoing};
use super::{Labels, Pulse, Rate, RecentIncident, TrialMark};
#[cfg(feature = "service")]
use crate::support::{text::to_json, timers};
use crate::{
    catalog::Scope,
    journal::Refused,
    topic::position::{Offset, Position},
    validation::Address,
};

/// The service reads every status, and with no fleet topic so does each replica. A large fleet
/// therefore beats slower, to stay near 20 records a second. Doubling keeps the answer from changing
/// with each replica that comes or goes.
#[cfg(feature = "service")]
pub(crate) fn heartbeat_for(replicas: usize) -> Duration {
    (timers::HEARTBEAT.get() * replicas.div_ceil(100).clamp(1, 1 << 10).next_power_of_two() as u32)
        .min(timers::SLOWEST_HEARTBEAT.get())
}

/// How far a replica or the service has read the topic, and what that has made of its overrides.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Standing")]
pub(crate) struct ReaderState {
    pub position: Position,
    /// Just past the last update that was read: none lies between here and `position`.
    #[serde(rename = "settled")]
    pub after_last_update: Position,
    /// Of the overrides and temporary overrides, in hex.
    pub digest: String,
    /// From the service, while a temporary override has an audience: the digest of a replica that
    /// knows no audiences, and so lacks those.
    #[serde(
        default,
        rename = "unaimedDigest",
        skip_serializing_if = "Option::is_none"
    )]
    pub unaimed_digest: Option<String>,
}

impl ReaderState {
    pub fn new(position: Position, after_last_update: Position, digest: u64) -> Self {
        Self {
            position,
            after_last_update,
            digest: format!("{digest:016x}"),
            unaimed_digest: None,
        }
    }

    /// Whether a replica that has read the same updates holds all that it should.
    pub fn agrees_with(&self, replica: &Status) -> bool {
        let expected = match &self.unaimed_digest {
            Some(unaimed) if !replica.knows_audiences => unaimed,
            _ => &self.digest,
        };
        *expected == replica.reader.digest
    }

    /// Whether both reflect the same updates, so that their digests ought to be equal.
    pub fn is_comparable_to(&self, other: &Self) -> bool {
        self.position.covers(&other.after_last_update)
            && other.position.covers(&self.after_last_update)
    }
}

/// The body of a `status` record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
// Filled in `listener/core/status.rs` and `listener/replica/status.rs`, and shown through
// `fleet::ReplicaView`. A change to any field is sent at once, unless `news_in` in
// `listener/replica/reporter.rs` leaves it out.
pub(crate) struct Status {
    pub replica: String,
    /// Tells apart listeners that were given one id. A listener that restarts on its directory
    /// keeps it.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub instance: String,
    #[serde(skip_serializing_if = "Labels::is_empty")]
    pub labels: Labels,
    /// It gives a temporary override that has an audience to its workers only if it is in that.
    /// Releases up to 0.2.0 refuse such a one.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub knows_audiences: bool,
    #[serde(rename = "standing")]
    pub reader: ReaderState,
    /// The replica has read every record from here on.
    #[serde(rename = "since")]
    pub read_since: Position,
    /// It has applied every update from here on in full, except those in `failed`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub applied_since: Option<Position>,
    /// It has missed records, and nobody has sent it the config since.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_lost_records: bool,
    /// The digest of its baseline's `app` and `sensors`. Release 0.1.0 sends none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<String>,
    /// The number of the replica's last commit.
    pub version: u64,
    /// Bootstrap has ended.
    pub ready: bool,
    /// The replica is shutting down.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub leaving: bool,
    /// Its program has not said that it does so on purpose, so it may have given up.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub leaves_unasked: bool,
    /// The next status comes within this time.
    pub heartbeat_ms: u64,
    /// The latest updates that the replica did not apply in full.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub failed: Vec<Offset>,
    /// The latest updates whose temporary overrides it read late and has ended, perhaps before
    /// their time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ended_early: Vec<Offset>,
    /// The first few keys in which the replica still differed after the service's last reply.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub drift: Vec<Address>,
    #[serde(skip_serializing_if = "is_zero")]
    pub drift_count: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    pub workers: Vec<WorkerStatus>,
    /// It fills in `incident`, and so can vouch for a trial. Release 0.1.0 does not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reports_incidents: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub incident: Option<Incident>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recent: Vec<RecentIncident>,
    /// Of all its processes together, once any has reported progress. So is the rate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pulse: Option<Pulse>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    /// For each running trial that began while this listener ran.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trials: Vec<TrialMark>,
}

/// A death or a trouble in a replica: the first since the last update that was followed by any.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Incident {
    /// Just past that update.
    pub after: Position,
    /// Null for the main process.
    pub worker: Option<Process>,
    pub cause: String,
}

/// What tells a worker from the others.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Process {
    pub id: String,
    pub pid: u32,
    pub program: String,
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.pid {
            0 => write!(f, "worker {}", self.id),
            pid => write!(f, "worker {} (pid {pid}, {})", self.id, self.program),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct WorkerStatus {
    pub id: String,
    pub pid: u32,
    pub program: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dead: bool,
    /// This entry stands for all the workers that cannot write a report.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cannot_report: bool,
    /// Absent if the worker has all that its replica has; else the position that it reflects.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub behind_at: Option<Position>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub refused: Vec<Refused>,
    #[serde(skip_serializing_if = "is_zero")]
    pub refused_count: usize,
    /// Keys that its program uses and its catalog lacks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    /// As in its report.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_pooled: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_short_lived: bool,
    /// Once it has reported progress, unless it is one of those two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pulse: Option<Pulse>,
    /// For its first 5 s: just past the last update from before it came.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new_since: Option<Position>,
}

#[cfg(feature = "service")]
impl WorkerStatus {
    pub fn process(&self) -> Process {
        Process {
            id: self.id.clone(),
            pid: self.pid,
            program: self.program.clone(),
        }
    }
}

/// The body of a `notify` record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Notify {
    pub revision: u64,
    #[serde(rename = "standing")]
    pub reader: ReaderState,
    /// The service would like every replica's status, as after its start and at a trial's end.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub started: bool,
    /// How often each replica should send its status.
    pub heartbeat_ms: u64,
    /// The sections that changed since the last `notify`.
    pub sections: Vec<Scope>,
    /// On the topic of `__workspaces__`: those created and deleted since the last `notify`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub created: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deleted: Vec<String>,
    /// Present while replicas are to write to the fleet topic.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet_topic: Option<FleetTopicUse>,
    /// How many live replicas have sent their last status there. A reader that finds fewer does not
    /// see the whole fleet.
    #[serde(skip_serializing_if = "is_zero")]
    pub in_fleet_topic: usize,
    /// The updates that began the running trials, and their stages.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub trials: Vec<Offset>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub(crate) struct FleetTopicUse {
    /// The instances of the few replicas that ack on the config topic when one must send upstream's
    /// API a copy. With none here, all do.
    pub ackers: Vec<String>,
}

/// The body of a `resync` record, which makes a replica take the service's overrides in place of
/// its own.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Resync {
    /// Null for every replica.
    pub replica: Option<String>,
}

#[cfg(feature = "service")]
impl Resync {
    pub fn to_record(&self) -> Outgoing {
        Outgoing::new(Kind::Resync, "resync", to_json(self))
    }
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}
