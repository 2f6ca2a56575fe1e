//! How each subscription's deliveries have gone, since this instance started.

use std::{collections::BTreeMap, sync::Mutex};

use crate::support::sync::lock;

/// By workspace and subscription.
#[derive(Default)]
pub(super) struct Deliveries(Mutex<BTreeMap<(String, String), DeliveryCounts>>);

#[derive(Clone, Default)]
pub(super) struct DeliveryCounts {
    pub events: u64,
    pub failures: u64,
    /// Why the last attempt has failed, if it has.
    pub problem: Option<String>,
}

impl Deliveries {
    pub fn of(&self, workspace: &str, id: &str) -> DeliveryCounts {
        let all = lock(&self.0);
        let counts = all.get(&(workspace.into(), id.into()));
        counts.cloned().unwrap_or_default()
    }

    pub fn on_success(&self, workspace: &str, id: &str, events: usize) {
        let mut all = lock(&self.0);
        let counts = all.entry((workspace.into(), id.into())).or_default();
        counts.events += events as u64;
        counts.problem = None;
    }

    /// Returns whether the cause is another than the last attempt's.
    pub fn on_failure(&self, workspace: &str, id: &str, cause: &str) -> bool {
        let mut all = lock(&self.0);
        let counts = all.entry((workspace.into(), id.into())).or_default();
        counts.failures += 1;
        counts.problem.replace(cause.into()).as_deref() != Some(cause)
    }

    /// Forgets each subscription for whose workspace and id `exists` is false.
    pub fn retain(&self, exists: impl Fn(&str, &str) -> bool) {
        lock(&self.0).retain(|(workspace, id), _| exists(workspace, id));
    }
}
