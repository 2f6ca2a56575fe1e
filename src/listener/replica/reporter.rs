//! When to look at the workers' reports, and when to tell the fleet.

use std::time::Duration;

use crate::{
    journal::{Report, UNREPORTED, Worker, WorkerList, Writer},
    listener::core::Bootstrap,
    topic::position::Position,
    wire::{Pulse, Status, WorkerStatus},
};

/// Reports are read soon after a change, and then ever less often.
const FIRST_LOOK: Duration = Duration::from_millis(15);
const IDLE_LOOK: Duration = Duration::from_millis(500);
/// A status waits this long for workers that are behind, so that one record usually says it all.
const WAIT_FOR_WORKERS: Duration = Duration::from_millis(150);
const SPACING: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct Reporter {
    worker_list: WorkerList,
    /// The directory's epoch at the last look.
    epoch: Option<String>,
    version_at_cut: u64,
    /// As of the last look.
    workers: Vec<WorkerStatus>,
    /// See [`expect`](Self::expect).
    expected: Vec<WorkerStatus>,
    /// As last told to [`on_progress`](Self::on_progress).
    progress: ReplicaProgress,
    next_look: Duration,
    interval: Duration,
    /// Since when there has been something to tell.
    news_since: Option<Duration>,
    sent: Option<(Status, Duration)>,
}

#[derive(Default)]
struct ReplicaProgress {
    after_last_update: Position,
    version: u64,
    bootstrap: Option<Bootstrap>,
}

impl Reporter {
    pub fn workers(&self) -> &[WorkerStatus] {
        &self.workers
    }

    /// As of the last look, with those that have just stopped.
    pub fn reports(&self) -> impl Iterator<Item = (&str, &Worker)> {
        self.worker_list.workers()
    }

    pub fn next_look(&self) -> Duration {
        self.next_look
    }

    /// Takes the workers that follow every workspace. One that has not got to this one is behind.
    pub fn expect(&mut self, workers: &[WorkerStatus]) {
        if self.expected != workers {
            self.expected = workers.to_vec();
        }
    }

    /// Looks soon if the replica has moved on since the last call. Returns whether it has.
    pub fn on_progress(
        &mut self,
        after_last_update: &Position,
        version: u64,
        bootstrap: Option<Bootstrap>,
        now: Duration,
    ) -> bool {
        let known = &self.progress;
        if known.after_last_update == *after_last_update
            && known.version == version
            && known.bootstrap == bootstrap
        {
            return false;
        }
        self.progress = ReplicaProgress {
            after_last_update: after_last_update.clone(),
            version,
            bootstrap,
        };
        self.on_change(now);
        true
    }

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

    /// Workers at this version or before may hold positions in a log that has been cut since.
    pub fn on_cut(&mut self, version: u64) {
        self.version_at_cut = version;
    }

    /// Reads the workers' reports.
    pub fn look(&mut self, writer: &Writer, now: Duration) {
        let expected = &self.expected;
        self.next_look = now + self.interval.max(FIRST_LOOK);
        self.interval = (self.interval.max(FIRST_LOOK) * 3 / 2).min(IDLE_LOOK);
        // Each start begins an epoch, and so does a directory that is deleted or replaced.
        if self.epoch.as_deref() != Some(writer.epoch()) && expected.is_empty() {
            self.worker_list
                .find_workers_of_lost_directory(writer.path());
        }
        self.epoch = Some(writer.epoch().into());
        self.worker_list.refresh(writer.path(), writer.epoch());
        let mut workers: Vec<WorkerStatus> = self
            .worker_list
            .workers()
            .filter(|(_, worker)| !worker.report.has_stopped)
            .map(|(id, worker)| WorkerStatus {
                id: id.into(),
                pid: worker.report.pid,
                program: worker.report.program.clone(),
                dead: worker.died.is_some(),
                cannot_report: id == UNREPORTED,
                behind_at: self.behind_at(&worker.report, writer),
                refused: worker.report.refused.clone(),
                refused_count: worker.report.refused_count,
                problem: worker.report.problem.clone(),
                is_pooled: worker.report.is_pooled,
                is_short_lived: worker.report.is_short_lived,
                ..WorkerStatus::default()
            })
            .collect();

        // Workers in different containers can have one pid, so each report answers for only one.
        let mut reported: Vec<u32> = workers
            .iter()
            .filter(|worker| !worker.dead)
            .map(|worker| worker.pid)
            .collect();
        for worker in expected.iter().filter(|worker| !worker.dead) {
            match reported.iter().position(|pid| *pid == worker.pid) {
                Some(index) => {
                    reported.swap_remove(index);
                }
                None => workers.push(WorkerStatus {
                    behind_at: Some(Position::default()),
                    ..worker.clone()
                }),
            }
        }
        self.worker_list
            .close_reports(|report| expected.iter().any(|worker| worker.pid == report.pid));
        self.workers = workers;
    }

    /// Drops the workers that have ended since the last look, or whose pids are among the `ending`.
    /// Returns whether there were any.
    pub fn forget_ended(&mut self, writer: &Writer, ending: &[u32]) -> bool {
        let count = self.workers.len();
        let has_ended = |worker: &WorkerStatus| {
            ending.contains(&worker.pid) || self.worker_list.has_ended(writer.path(), &worker.id)
        };
        self.workers
            .retain(|worker| worker.dead || !has_ended(worker));
        self.workers.len() < count
    }

    fn behind_at(&self, report: &Report, writer: &Writer) -> Option<Position> {
        let is_this_epoch = report.epoch == writer.epoch() && !report.epoch.is_empty();
        if is_this_epoch && report.version >= writer.state().version {
            None
        } else if is_this_epoch && report.version > self.version_at_cut {
            Some(report.position.clone())
        } else {
            Some(Position::default())
        }
    }

    /// Whether to send this status now. If it is news that waits for workers, the wait begins here.
    pub fn is_due(&mut self, status: &Status, now: Duration) -> bool {
        let Some((sent, sent_at)) = &self.sent else {
            return true;
        };
        if now >= *sent_at + Duration::from_millis(sent.heartbeat_ms) {
            return true;
        }
        if *sent == news_in(status) {
            return false;
        }
        let is_behind = |worker: &WorkerStatus| !worker.dead && worker.behind_at.is_some();
        let news_since = *self.news_since.get_or_insert(now);
        !status.workers.iter().any(is_behind) || now >= news_since + WAIT_FOR_WORKERS
    }

    pub fn on_sent(&mut self, status: &Status, now: Duration) {
        self.sent = Some((news_in(status), now));
        self.news_since = None;
    }
}

/// The status without the fields that change all the time. A change to any other is sent at once.
fn news_in(status: &Status) -> Status {
    let mut news = status.clone();
    // Every record moves the position, other replicas' statuses too.
    news.reader.position = Position::default();
    // Of progress, only that it has begun, has stalled or goes on again.
    let pulses = news.workers.iter_mut().map(|worker| &mut worker.pulse);
    for pulse in pulses.chain([&mut news.pulse]).flatten() {
        *pulse = Pulse {
            quiet_ms: pulse.has_stalled().into(),
            ..Pulse::default()
        };
    }
    if let Some(rate) = &mut news.rate {
        rate.per_second = 0.0;
        rate.over_ms = 0;
        rate.gap_ms = 0;
    }
    // A worker may report trouble at every frame.
    for incident in &mut news.recent {
        incident.ago_ms = 0;
        if !incident.is_death {
            incident.count = 0;
            incident.cause.clear();
            if let Some(worker) = &mut incident.worker {
                worker.id.clear();
                worker.pid = 0;
            }
        }
    }
    // A mark comes with its update, and with the workers that it counts.
    news.trials.clear();
    news
}
