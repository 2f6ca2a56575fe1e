//! When to look at the workers' reports, and when to tell the fleet.

use std::{path::Path, time::Duration};

use crate::{
    journal::Roll,
    position::Position,
    wire::{Status, WorkerStatus},
};

/// Reports are read soon after a change, and then ever less often.
const FIRST_LOOK: Duration = Duration::from_millis(15);
const IDLE_LOOK: Duration = Duration::from_millis(500);
/// A status waits this long for workers that are behind, so that one record usually says it all.
const PATIENCE: Duration = Duration::from_millis(150);
const SPACING: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Reporter {
    roll: Roll,
    pub next_look: Duration,
    interval: Duration,
    /// Since when there has been something to tell.
    news_since: Option<Duration>,
    sent: Option<(Status, Duration)>,
}

impl Reporter {
    pub fn on_change(&mut self, now: Duration) {
        self.interval = FIRST_LOOK;
        let spaced = self.sent.as_ref().map_or(now, |(_, at)| *at + SPACING);
        self.next_look = self.next_look.min(spaced.max(now + FIRST_LOOK));
    }

    /// Makes the next look send a status, news or not.
    pub fn repeat(&mut self, now: Duration) {
        self.sent = None;
        self.on_change(now);
    }

    pub fn look(&mut self, dir: &Path, epoch: &str, version: u64, now: Duration) -> Vec<WorkerStatus> {
        self.roll.call(dir);
        self.next_look = now + self.interval.max(FIRST_LOOK);
        self.interval = (self.interval.max(FIRST_LOOK) * 3 / 2).min(IDLE_LOOK);
        let workers = self.roll.members().map(|(id, member)| {
            let report = member.report.clone();
            let behind_at = match (report.epoch == epoch, report.version >= version) {
                (true, true) => None,
                (true, false) => Some(report.position),
                (false, _) => Some(Position::default()),
            };
            WorkerStatus {
                id: id.into(),
                pid: report.pid,
                program: report.program,
                dead: member.died.is_some(),
                behind_at,
                refused: report.refused,
                refused_count: report.refused_count,
            }
        });
        workers.collect()
    }

    /// Whether to send this status now.
    pub fn should_send(&mut self, status: &Status, now: Duration) -> bool {
        // Every record moves the position, other replicas' statuses too. That alone is no news.
        let mut gist = status.clone();
        gist.standing.position = Position::default();
        let due = self.sent.as_ref().is_none_or(|(sent, at)| {
            let is_behind = |worker: &WorkerStatus| !worker.dead && worker.behind_at.is_some();
            let patience = if status.workers.iter().any(is_behind) { PATIENCE } else { Duration::ZERO };
            now >= *at + Duration::from_millis(sent.heartbeat_ms)
                || *sent != gist && now >= *self.news_since.get_or_insert(now) + patience
        });
        if due {
            (self.sent, self.news_since) = (Some((gist, now)), None);
        }
        due
    }
}
