//! What a `status` says of the work that a replica and its workers do, and of what has gone wrong.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Process, WorkerStatus};
use crate::topic::position::{Offset, Position};

/// A worker's report of progress can take this long to reach its listener.
pub(crate) const PROGRESS_DELAY: Duration = Duration::from_secs(1);

/// The rhythm in which a worker, or a replica as a whole, reports progress.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Pulse {
    /// Since the listener last saw any.
    pub quiet_ms: u64,
    /// Its longest recent silence.
    pub gap_ms: u64,
    /// After this it has stalled, unless a trial says otherwise.
    pub stalled_after_ms: u64,
    /// While it has stalled: just past the last update that came before that, or that the program has
    /// read since.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stalled_since: Option<Position>,
}

impl Pulse {
    pub fn has_stalled(&self) -> bool {
        self.quiet_ms >= self.stalled_after_ms
    }
}

/// How fast a replica works, in whatever its program counts.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rate {
    pub per_second: f64,
    /// The stretch of time that was measured, which ends now.
    pub over_ms: u64,
    /// The longest recent time in which no work was finished.
    pub gap_ms: u64,
}

#[cfg(feature = "service")]
impl Rate {
    /// Whether the stretch is long enough for work that comes in bursts.
    pub fn spans_its_gaps(&self) -> bool {
        self.over_ms / 3 >= self.gap_ms
    }
}

/// A replica before and after the start of a trial.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct TrialMark {
    /// The update that began the trial.
    pub at: Offset,
    /// Just before that, as is the rate.
    pub workers_before: Headcount,
    pub rate_before: Option<f64>,
    /// Of work under the change only.
    pub rate_after: Option<Rate>,
    /// How many workers have had the change, with those that have ended since.
    pub workers_reached: usize,
}

/// The deaths, or the troubles, of the workers of one name in the last 10 minutes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RecentIncident {
    pub is_death: bool,
    /// That of the last one, as is the cause. Null for the main process.
    pub worker: Option<Process>,
    pub cause: String,
    pub count: u64,
    pub ago_ms: u64,
}

impl RecentIncident {
    /// What tells it from the replica's others.
    pub fn key(&self) -> (bool, Option<&str>) {
        let name = self.worker.as_ref().map(|worker| &*worker.program);
        (self.is_death, name)
    }
}

/// How many workers a trial expects to stay. A server sizes its pool as it likes, so that counts as
/// one, and a short-lived child does not count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Headcount {
    pub all: usize,
    /// Those of them that each report progress.
    pub reporting: usize,
}

impl Headcount {
    pub fn of<'a>(workers: impl IntoIterator<Item = &'a WorkerStatus>) -> Self {
        let mut count = Self::default();
        let mut has_pool = false;
        for worker in workers {
            if !worker.dead && !worker.is_short_lived {
                has_pool |= worker.is_pooled;
                count.all += usize::from(!worker.is_pooled);
                count.reporting += usize::from(worker.pulse.is_some());
            }
        }
        count.all += usize::from(has_pool);
        count
    }
}
