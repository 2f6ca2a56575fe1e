//! How a replica's program is doing: its progress, its troubles and its deaths. Each is placed among
//! the updates, so that the service can tell whether it came under a change that is on trial. No I/O
//! and no clock.

mod incidents;
mod marks;
mod pulses;
mod rate;
mod timeline;

use std::time::Duration;

use self::{incidents::Incidents, marks::Marks, pulses::Pulses, timeline::Timeline};
use crate::{
    config::{Tally, Trouble},
    journal::Worker,
    support::{clock::Now, timers},
    topic::position::{Offset, Position},
    wire::{Headcount, Notify, Status, WorkerStatus},
};

pub(super) struct Vitals {
    timeline: Timeline,
    pulses: Pulses,
    incidents: Incidents,
    marks: Marks,
    /// When the main process got its first values, and just past the last update in them.
    handed_over: Option<(Duration, Position)>,
}

/// What the main process has reported of itself.
#[derive(Default)]
pub(super) struct MainProcess {
    pub trouble: Option<Trouble>,
    pub tally: Option<Tally>,
}

/// What a listener's own metrics count.
#[derive(Clone, Copy, Default)]
pub(in crate::listener) struct Totals {
    pub progress: u64,
    pub deaths: u64,
    pub troubles: u64,
}

impl Vitals {
    /// `version` is the one that the last listener left, at `position`. `has_died` is whether that
    /// ended without stopping.
    pub fn new(version: u64, position: &Position, has_died: bool, now: Now) -> Self {
        let mut incidents = Incidents::default();
        if has_died {
            incidents.on_death_of_main_process(position, now);
        }
        Self {
            timeline: Timeline::new(version, position),
            pulses: Pulses::new(now.steady),
            incidents,
            marks: Marks::default(),
            handed_over: None,
        }
    }

    /// The directory holds this version, and all the updates up to that position.
    pub fn on_written(&mut self, version: u64, after_last_update: &Position) {
        self.timeline.on_written(version, after_last_update);
    }

    pub fn on_handover(&mut self, now: Now) {
        self.handed_over = Some((now.steady, self.timeline.present().clone()));
    }

    /// Positions in the old log mean nothing in the new one.
    pub fn on_cut(&mut self) {
        self.timeline.on_cut();
        self.pulses.on_cut();
        self.incidents.on_cut();
        self.marks = Marks::default();
        self.handed_over = None;
    }

    /// Takes in what is new of the workers, those that have just ended among them.
    pub fn look(&mut self, workers: &[(&str, &Worker)], main: MainProcess, now: Now) {
        self.incidents
            .look(workers, main.trouble, &self.timeline, now);
        self.pulses
            .look(workers, main.tally, &self.timeline, now.steady);
        self.marks.look(workers, &self.timeline);
    }

    /// For just after a [look](Self::look), and before the update is applied.
    pub fn on_start_of_trial(&mut self, at: Offset, workers: &[WorkerStatus], now: Now) {
        let rate = self.pulses.rates().since(Duration::ZERO);
        let mut workers = workers.to_vec();
        self.complete_workers(&mut workers);
        self.marks
            .add(at, Headcount::of(&workers), rate, now.steady);
    }

    pub fn on_notify(&mut self, notify: &Notify) {
        self.marks.drop_ended(notify);
    }

    pub fn on_panic(&mut self, now: Now) {
        self.incidents
            .on_trouble_of_main_process(self.timeline.present(), "it panicked", now);
    }

    /// The program stops in good order, but unasked. It may have given up on its first
    /// values, so an early stop counts against those.
    pub fn on_stop(&mut self, now: Now) {
        let Some((at, position)) = &self.handed_over else {
            return;
        };
        let has_run = now.steady - *at;
        if has_run < timers::FAILED_START.get() {
            let seconds = has_run.as_secs_f32();
            let cause = format!("it stopped {seconds:.1} s after it had started with the change");
            self.incidents.place(position, None, &cause);
        }
    }

    pub fn totals(&self) -> Totals {
        Totals {
            progress: self.pulses.rates().total(),
            deaths: self.incidents.deaths,
            troubles: self.incidents.troubles,
        }
    }

    pub fn stalled_workers(&self) -> usize {
        self.pulses.stalled_workers()
    }

    fn complete_workers(&self, workers: &mut [WorkerStatus]) {
        for worker in workers {
            worker.pulse = self.pulses.of_worker(&worker.id);
            worker.new_since = self.pulses.new_since(&worker.id);
        }
    }

    /// Adds its fields to a status that has its workers.
    pub fn complete(&self, mut status: Status, now: Now) -> Status {
        self.complete_workers(&mut status.workers);
        Status {
            reports_incidents: true,
            incident: self.incidents.latest().cloned(),
            recent: self.incidents.recent(now),
            pulse: self.pulses.of_replica(),
            rate: self.pulses.rates().since(Duration::ZERO),
            trials: self.marks.list(self.pulses.rates()),
            ..status
        }
    }
}

#[cfg(test)]
mod tests;
