//! Where a workspace's trials meet its clock and its fleet.

use super::{Workspace, trials::Watch};
use crate::{
    service::{
        guards::Answer,
        model::Names,
        store::{self, Store},
    },
    support::clock::Now,
};

impl Workspace {
    /// Ends the temporary overrides whose time has come.
    pub(super) fn expire(&mut self, store: &Store, now: Now) -> store::Result<()> {
        let lapsed = self
            .trials
            .running()
            .filter(|run| now.steady >= run.deadline);
        let lapsed = Names::from_iter(lapsed.map(|run| run.id.to_string()));
        let message = if lapsed.count == 0 {
            "a temporary override ended".into()
        } else {
            format!("the temporary override of trial {lapsed} ended")
        };
        let baselines = || self.baselines.of(self.replicas.fleet());
        self.revisions.expire(store, baselines, message, now)
    }

    /// See [`Trials::lapse`](super::Trials::lapse).
    pub fn lapse_trial(&mut self, id: u64) {
        self.trials.lapse(id);
    }

    /// The trial acts on it with the next commit.
    pub fn on_guard_answer(&mut self, answer: Answer, now: Now) {
        self.trials.on_guard_answer(answer, now);
    }

    pub(super) fn judge_trials(&mut self, store: &Store, now: Now) -> store::Result<()> {
        if self.trials.running().len() == 0 {
            return Ok(());
        }
        let watch = Watch {
            overrides: self.revisions.state(),
            fleet: self.replicas.fleet(),
            listeners: self.replicas.listeners(),
            reader: self.reader_state(),
            is_caught_up: self.read_status.is_caught_up(),
            now: now.steady,
        };
        let needs_statuses = self.trials.judge(store, &watch, now.wall_ms)?;
        if needs_statuses {
            self.notifier.ask_for_statuses();
        }
        Ok(())
    }
}
