//! Where a workspace's trials meet its clock and its fleet.

use super::{Workspace, trials::Watch};
use crate::{
    service::{
        model::Names,
        store::{self, Store},
    },
    support::clock::Now,
};

impl Workspace {
    /// Ends the temporary overrides whose time has come, and with them any trial that nobody has
    /// ended.
    pub(super) fn expire(&mut self, store: &Store, now: Now) -> store::Result<()> {
        let lapsed = self
            .trials
            .lapsed(|until| self.revisions.time_left(until, now));
        let message = if lapsed.is_empty() {
            "a temporary override ended".into()
        } else {
            let ids = Names::from_iter(lapsed.iter().map(u64::to_string));
            format!("the temporary override of trial {ids} ended")
        };
        let baselines = || self.baselines.of(self.replicas.fleet());
        self.revisions.expire(store, baselines, message, now)?;
        // Until then the topic may still have the record with which an earlier leader has ended it.
        if self.read_status.is_caught_up() {
            for id in lapsed {
                self.trials.on_lapse(store, id, now.wall_ms)?;
            }
        }
        Ok(())
    }

    pub(super) fn judge_trials(&mut self, store: &Store, now: Now) -> store::Result<()> {
        if self.trials.running_count() == 0 {
            return Ok(());
        }
        let watch = Watch {
            fleet: self.replicas.fleet(),
            listeners: self.replicas.listeners(),
            reader: self.reader_state(),
            is_caught_up: self.read_status.is_caught_up(),
            time_left: &|until| self.revisions.time_left(until, now),
        };
        let needs_statuses = self.trials.judge(store, &watch)?;
        if needs_statuses {
            self.notifier.ask_for_statuses();
        }
        Ok(())
    }
}
