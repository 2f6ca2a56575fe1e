//! What a workspace proposes by itself: its trials' steps, and undoing a change of its life that
//! was cut short.

use std::{collections::BTreeMap, time::Duration};

use super::{life::There, view::View};
use crate::{journal::Tenancy, service::workspace::Due, support::text::plain, wire::TrialStep};

/// After a record of these that was refused.
const RETRY: Duration = Duration::from_millis(500);

pub(super) enum Chore {
    Repair(Tenancy),
    Step(u64, TrialStep),
    Lapse(u64),
}

#[derive(Default)]
pub(super) struct Upkeep {
    /// For what has failed, when to try it again. By trial, and under `None` for a repair.
    retry_at: BTreeMap<Option<u64>, Duration>,
}

impl Upkeep {
    /// The most urgent. While a repair is due, the topic's readers would refuse all else.
    pub fn due(&self, view: &View, now: Duration) -> Option<Chore> {
        let trials = view.own?.trials();
        if let Some(tenancy) = There::of(view).repair() {
            return Some(Chore::Repair(tenancy));
        }
        let mut runs = Vec::from_iter(trials.running());
        runs.sort_by_key(|run| run.harm().is_none());
        runs.into_iter().find_map(|run| match run.due(now)? {
            Due::Lapse => Some(Chore::Lapse(run.id)),
            Due::Step(_) if view.is_listed_as_disabled() || self.must_pause(Some(run.id), now) => {
                None
            }
            Due::Step(step) => Some(Chore::Step(run.id, step)),
        })
    }

    pub fn must_pause(&self, trial: Option<u64>, now: Duration) -> bool {
        self.retry_at.get(&trial).is_some_and(|time| now < *time)
    }

    pub fn on_failure(&mut self, trial: Option<u64>, cause: &str, now: Duration) {
        if self.retry_at.insert(trial, now + RETRY).is_none() {
            let what = trial.map_or("a workspace's topic".into(), |id| format!("trial {id}"));
            tracing::warn!("{what} cannot go on: {}; trying again", plain(cause));
        }
    }

    pub fn forget_what_has_ended(&mut self, view: &View) {
        self.retry_at.retain(|trial, _| match (trial, view.own) {
            (Some(id), Some(own)) => own.trials().run(*id).is_some(),
            (None, Some(_)) => There::of(view).repair().is_some(),
            (_, None) => false,
        });
    }
}
