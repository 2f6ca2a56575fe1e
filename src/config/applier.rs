//! The writing side of a config.

use std::sync::{Arc, atomic::Ordering};

use super::{AppConfig, State};
use crate::{
    support::{error::Result, sync::lock},
    validation::{Patch, Verdict},
};

/// Puts new values into an [`AppConfig`]: swaps the snapshot, then runs the handlers.
///
/// A monitor or a listener has its own. Make one yourself to test a worker with no Kafka and no
/// directory:
///
/// ```
/// use mdx_config::{AppConfig, Catalog, ConfigApplier, Patch, keys};
///
/// let config = AppConfig::new(Catalog::behavior_analytics());
/// let verdict = ConfigApplier::new(&config).apply(&Patch::new().set(&keys::BEHAVIOR_MAX_POINTS, 50));
///
/// assert_eq!(verdict.error(), None);
/// assert_eq!(*config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS), 50);
/// ```
///
/// If a monitor or a listener feeds the same config, its next step replaces what you applied.
#[derive(Debug)]
pub struct ConfigApplier(AppConfig);

impl ConfigApplier {
    /// An applier for `config`.
    pub fn new(config: &AppConfig) -> Self {
        Self(config.clone())
    }

    /// Runs the ladder, and applies what it accepts as one step.
    pub fn apply(&self, patch: &Patch) -> Verdict {
        self.step(Verdict::of(patch, self.0.catalog()))
    }

    /// As [`apply`](Self::apply), for a patch in JSON.
    ///
    /// # Errors
    /// The bytes are not JSON.
    pub fn apply_json(&self, patch: &[u8]) -> Result<Verdict> {
        Ok(self.step(Verdict::of_json(patch, self.0.catalog())?))
    }

    fn step(&self, mut verdict: Verdict) -> Verdict {
        self.0.0.current.rcu(|now| {
            let next = now.after(&mut verdict);
            if verdict.ops.is_empty() {
                next
            } else {
                next.with_version(now.version + 1)
            }
        });
        self.announce();
        verdict
    }

    pub(crate) fn publish(&self, state: Arc<State>) {
        self.0.0.current.store(state);
        self.announce();
    }

    /// Gives the state with this version and digest its revision, if the config is still at it. No
    /// value changes, so nobody is told.
    pub(crate) fn add_revision(&self, state: (u64, u64), revision: u64) {
        let current = self.0.state();
        let is_at_state = (current.version, current.digest) == state;
        if is_at_state && current.revision != Some(revision) {
            let numbered = current.clone().with_revision(revision);
            self.0.0.current.compare_and_swap(&current, numbered);
        }
    }

    fn announce(&self) {
        self.0.0.applied.notify(usize::MAX);
        // A copy, so that a handler can add or remove handlers.
        let handlers = lock(&self.0.0.handlers).clone();
        let running_steps = &self.0.0.reads.running_steps;
        running_steps.fetch_add(1, Ordering::Relaxed);
        for handler in handlers.iter() {
            handler.catch_up(&self.0);
        }
        running_steps.fetch_sub(1, Ordering::Relaxed);
    }
}
