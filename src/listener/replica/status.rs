//! A replica's `status`, for the fleet, and its `ListenerStatus`, for the host.

use std::time::Duration;

use super::{Replica, vitals::MainProcess};
use crate::{
    kafka::Sender,
    support::{clock::Now, sync::lock, text::to_json},
    topic::position::Position,
    wire::{Header, Kind, Outgoing, Status, WorkerStatus},
};

const WAITS_FOR_SERVICE: &str = "it may lack values that the service has, so workers that were \
    already running keep theirs; start the service, or restart the listener with --fresh";
/// For the status that goes before the main process has any value.
const FIRST_WORD: Duration = Duration::from_secs(1);

impl Replica {
    /// Looks at the workers' reports if that is due, and sends a status if there is news.
    pub(super) fn report(&mut self, sender: &Sender, now: Now, at_once: bool) {
        let version = self.storage.version();
        let has_moved = self.reporter.on_progress(
            self.core.after_last_update(),
            version,
            self.core.bootstrap(),
            now.steady,
        );
        if has_moved {
            lock(&self.gauges.status).version = version;
        }
        if self.core.take_status_request() {
            self.reporter.repeat(now.steady);
        }
        if now.steady < self.reporter.next_look() && !at_once {
            return;
        }
        self.look_at_workers(now);
        self.show_to_host(self.problem(sender));
        if !self.core.has_caught_up() || self.core.is_holding_back() || !sender.has_room() {
            return;
        }
        let status = self.status(sender);
        if self.reporter.is_due(&status, now.steady) {
            self.reporter.on_sent(&status, now.steady);
            self.send_status(sender, &status);
        }
    }

    pub(super) fn look_at_workers(&mut self, now: Now) {
        self.reporter.look(self.storage.writer(), now.steady);
        if let Some(notify) = self.core.last_notify() {
            self.vitals.on_notify(notify);
        }
        let main = MainProcess {
            trouble: self.config.trouble(),
            tally: self.config.tally(),
        };
        let workers = Vec::from_iter(self.reporter.reports());
        self.vitals.look(&workers, main, now);
    }

    /// A temporary override may be on trial, and may end the main process the moment that it gets it.
    /// So the fleet hears of this start, and of how the last one ended, before that.
    pub(super) fn report_start(&mut self, sender: &Sender, now: Now) {
        if !self.core.has_caught_up() || !self.core.has_temporary_overrides(now) {
            return;
        }
        self.look_at_workers(now);
        let status = Status {
            ready: false,
            ..self.status(sender)
        };
        self.send_status(sender, &status);
        sender.flush(FIRST_WORD);
    }

    /// Tells the fleet that this replica stops, so that nobody waits for it.
    pub(super) fn report_leaving(&mut self, sender: &Sender) {
        let now = Now::read();
        self.look_at_workers(now);
        if self.leaves_unasked {
            self.vitals.on_stop(now);
        }
        self.send_last_status(sender);
    }

    /// For after [`close`](Self::close). Takes back what that has said of workers that have ended
    /// since, or whose pids are among the `ending`. Returns whether any other still runs.
    pub fn see_workers_off(&mut self, ending: &[u32], sender: &Sender) -> bool {
        if !self.core.has_caught_up() {
            return false;
        }
        if self.reporter.forget_ended(self.storage.writer(), ending) {
            self.send_last_status(sender);
        }
        self.workers().iter().any(|worker| !worker.dead)
    }

    fn send_last_status(&self, sender: &Sender) {
        self.send_status(
            sender,
            &Status {
                leaving: true,
                leaves_unasked: self.leaves_unasked,
                ..self.status(sender)
            },
        );
    }

    fn status(&self, sender: &Sender) -> Status {
        let workers = self.workers().to_vec();
        let has_nothing_of_ours =
            |worker: &WorkerStatus| !worker.dead && worker.behind_at == Some(Position::default());
        let mut problem = self.problem(sender);
        if problem.is_none()
            && self.core.waits_for_service()
            && workers.iter().any(has_nothing_of_ours)
        {
            problem = Some(WAITS_FOR_SERVICE.into());
        }
        let status = Status {
            workers,
            problem,
            baseline: Some(self.baseline.digest().into()),
            ..self.core.status()
        };
        self.vitals.complete(status, Now::read())
    }

    fn problem(&self, sender: &Sender) -> Option<String> {
        let read_error = self.core.read_status().error().map(|error| &error.message);
        read_error
            .or(self.storage.problem())
            .or(self.core.reply_problem())
            .cloned()
            .or_else(|| lock(&self.gauges.ack_problem).clone())
            .or_else(|| sender.problem(&self.topics.config))
            .or_else(|| self.fleet_topic_problem(sender))
    }

    fn fleet_topic_problem(&self, sender: &Sender) -> Option<String> {
        if !self.core.has_fleet_topic() {
            return None;
        }
        let cause = sender.problem(&self.topics.fleet)?;
        Some(format!("{cause}; it writes to the config topic instead"))
    }

    fn send_status(&self, sender: &Sender, status: &Status) {
        let record = Outgoing::new(Kind::Status, &status.replica, to_json(status))
            .with(Header::Instance, Some(&status.instance));
        let record = self.core.route(record);
        sender.post(self.topics.of(&record), &record);
        // This copy finds out when the fleet topic takes records again.
        if self.core.has_fleet_topic() && !record.is_for_fleet_topic && !status.leaving {
            let copy = self.core.for_fleet_topic(record);
            sender.post(&self.topics.fleet, &copy);
        }
    }

    pub(super) fn show_to_host(&self, problem: Option<String>) {
        let live = || self.workers().iter().filter(|worker| !worker.dead);
        let mut status = lock(&self.gauges.status);
        status.replica.clone_from(&self.core.options().replica);
        status.problem = problem;
        status.ready = self.core.bootstrap().is_some();
        status.broker_up = self.core.has_caught_up();
        status.version = self.storage.version();
        status.workers = live().count();
        status.workers_behind = live().filter(|worker| worker.behind_at.is_some()).count();
        status.workers_stalled = self.vitals.stalled_workers();
        *lock(&self.gauges.totals) = self.vitals.totals();
    }
}
