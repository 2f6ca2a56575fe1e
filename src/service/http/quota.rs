//! An amount that workspaces share, such that no one of them can take it all.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use crate::support::sync::lock;

/// A claim may grow by any amount while the other claims are below both limits, so a single request
/// always fits. What a workspace has beyond its own limit is not held against the others.
pub(super) struct Quota {
    total_limit: usize,
    workspace_limit: usize,
    usage: Mutex<Usage>,
}

/// By workspace.
type Usage = HashMap<Arc<str>, usize>;

/// It is given back when dropped.
pub(super) struct Claim {
    quota: Arc<Quota>,
    workspace: Arc<str>,
    amount: usize,
}

impl Quota {
    pub fn new(total_limit: usize, workspace_limit: usize) -> Arc<Self> {
        Arc::new(Self {
            total_limit,
            workspace_limit,
            usage: Mutex::default(),
        })
    }

    /// Of nothing, so far.
    pub fn claim(self: &Arc<Self>, workspace: &Arc<str>) -> Claim {
        Claim {
            quota: self.clone(),
            workspace: workspace.clone(),
            amount: 0,
        }
    }
}

impl Claim {
    pub fn has_room(&self) -> bool {
        self.has_room_in(&lock(&self.quota.usage))
    }

    fn has_room_in(&self, usage: &Usage) -> bool {
        let Quota {
            total_limit,
            workspace_limit,
            ..
        } = *self.quota;
        let in_workspace = usage.get(&self.workspace).unwrap_or(&0) - self.amount;
        let others = usage.iter().filter(|(name, _)| **name != self.workspace);
        let elsewhere: usize = others.map(|(_, used)| workspace_limit.min(*used)).sum();
        in_workspace < workspace_limit && in_workspace + elsewhere < total_limit
    }

    /// Makes it at least `amount`, if there is room.
    pub fn try_grow_to(&mut self, amount: usize) -> bool {
        let quota = self.quota.clone();
        let mut usage = lock(&quota.usage);
        if amount > self.amount && !self.has_room_in(&usage) {
            return false;
        }
        self.grow_in(&mut usage, amount);
        true
    }

    /// For what is in memory already.
    pub fn grow_to(mut self, amount: usize) -> Self {
        let quota = self.quota.clone();
        self.grow_in(&mut lock(&quota.usage), amount);
        self
    }

    fn grow_in(&mut self, usage: &mut Usage, amount: usize) {
        if amount > self.amount {
            *usage.entry(self.workspace.clone()).or_default() += amount - self.amount;
            self.amount = amount;
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut usage = lock(&self.quota.usage);

        if let Some(in_workspace) = usage.get_mut(&self.workspace) {
            *in_workspace -= self.amount;
            if *in_workspace == 0 {
                usage.remove(&self.workspace);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workspace_that_has_its_share_leaves_the_rest_to_others() {
        let quota = Quota::new(10, 4);
        let take = |workspace: &str, amount| {
            let mut claim = quota.claim(&workspace.into());
            claim.try_grow_to(amount).then_some(claim)
        };
        let mut large = take("a", 5).unwrap();
        assert!(take("a", 1).is_none() && large.try_grow_to(600));
        let _others = [take("b", 4).unwrap(), take("c", 2).unwrap()];
        assert!(take("d", 1).is_none());
        drop(large);
        assert!(take("a", 1).is_some() && take("d", 1).is_some() && take("b", 1).is_none());
    }
}
