//! What a replica can tell the fleet of the updates that it has applied, and of how it differs from
//! the service.

use std::collections::{BTreeSet, VecDeque};

use crate::{
    support::limits,
    topic::position::{Offset, Position},
    validation::Address,
    wire::Status,
};

const LISTED_FAILURES: usize = 16;
/// More services than this on one topic are asked again and again.
const TRACKED_SERVICES: usize = 4;

#[derive(Default)]
pub(super) struct Claims {
    /// See [`ReaderState::after_last_update`](crate::wire::ReaderState::after_last_update).
    after_last_update: Position,
    /// See [`Status::applied_since`].
    applied_since: Position,
    failed: VecDeque<Offset>,
    /// Updates that were read late, with a temporary override, each with the end that it names.
    guessed_ends: Vec<(Offset, i64)>,
    /// See [`Status::ended_early`].
    ended_early: VecDeque<Offset>,
    /// The first few keys that differed after the last reply.
    drift: Vec<Address>,
    /// The number of all that did.
    drift_count: usize,
    /// For each service, by how much our digest was off after its last reply. Asking again would
    /// not change that.
    known_differences: VecDeque<(String, u64)>,
}

impl Claims {
    /// Nothing is claimed of what lies before this position.
    pub fn starting_at(position: &Position) -> Self {
        Self {
            after_last_update: position.clone(),
            applied_since: position.clone(),
            ..Self::default()
        }
    }

    pub fn after_last_update(&self) -> &Position {
        &self.after_last_update
    }

    pub fn on_update(&mut self, at: Offset) {
        self.after_last_update.pass(at);
    }

    /// For an update that may or may not be in force here.
    pub fn stop_claiming_through(&mut self, at: Offset) {
        if !self.applied_since.includes(at) {
            self.applied_since.pass(at);
        }
    }

    pub fn on_failure(&mut self, at: Offset) {
        if self.failed.len() == LISTED_FAILURES {
            self.stop_claiming_through(self.failed[0]);
            self.failed.pop_front();
        }
        self.failed.push_back(at);
    }

    pub fn on_guessed_end(&mut self, at: Offset, until: i64) {
        if self.guessed_ends.len() < LISTED_FAILURES {
            self.guessed_ends.push((at, until));
        } else {
            self.end_early(at);
        }
    }

    pub fn has_guessed_ends(&self) -> bool {
        !self.guessed_ends.is_empty() || !self.ended_early.is_empty()
    }

    pub fn update_guesses(&mut self, is_running: impl Fn(i64) -> bool) {
        while let Some(index) = self
            .guessed_ends
            .iter()
            .position(|(_, until)| !is_running(*until))
        {
            let (at, _) = self.guessed_ends.remove(index);
            self.end_early(at);
        }
    }

    fn end_early(&mut self, at: Offset) {
        if self.ended_early.len() == LISTED_FAILURES {
            self.stop_claiming_through(self.ended_early[0]);
            self.ended_early.pop_front();
        }
        self.ended_early.push_back(at);
    }

    /// `difference` is `None` if the service and the replica had not read the same updates.
    pub fn on_reply(&mut self, service: &str, drift: &BTreeSet<Address>, difference: Option<u64>) {
        self.drift = drift.iter().take(limits::LISTED_KEYS).cloned().collect();
        self.drift_count = drift.len();
        self.forget(service);
        self.known_differences.truncate(TRACKED_SERVICES - 1);
        if let Some(difference) = difference {
            self.known_differences
                .push_front((service.into(), difference));
        }
    }

    /// Takes the difference from a service's digest. Returns whether a reply might mend it.
    pub fn on_notify(&mut self, service: &str, difference: u64) -> bool {
        if difference == 0 {
            self.forget_drift();
            self.forget(service);
            return false;
        }
        !self
            .known_differences
            .iter()
            .any(|(known, by)| known == service && *by == difference)
    }

    fn forget_drift(&mut self) {
        self.drift.clear();
        self.drift_count = 0;
    }

    fn forget(&mut self, service: &str) {
        self.known_differences.retain(|(known, _)| known != service);
    }

    /// Any update so far may be among those that were not written, and what was found about drift
    /// no longer holds.
    pub fn on_failed_write(&mut self) {
        self.applied_since.clone_from(&self.after_last_update);
        self.forget_drift();
        self.known_differences.clear();
    }

    /// A status with only these claims in it.
    pub fn status(&self) -> Status {
        Status {
            applied_since: Some(self.applied_since.clone()),
            failed: self.failed.iter().copied().collect(),
            ended_early: self.ended_early.iter().copied().collect(),
            drift: self.drift.clone(),
            drift_count: self.drift_count,
            ..Status::default()
        }
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;
    use crate::listener::core::tests::rig::{at, position};

    #[test]
    fn nothing_is_claimed_of_updates_before_the_start_or_before_a_failed_write() {
        let mut claims = Claims::starting_at(&position(5));
        claims.on_update(at(7));
        claims.on_reply("service", &[Address::new(None, "key")].into(), Some(1));
        assert_eq!(
            (claims.status().applied_since, claims.status().drift_count),
            (Some(position(5)), 1)
        );
        claims.on_failed_write();
        assert_eq!(
            (claims.status().applied_since, claims.status().drift_count),
            (Some(position(8)), 0)
        );
        assert!(claims.on_notify("service", 1), "a reply may mend it now");
    }

    #[test]
    fn a_guessed_end_that_cannot_be_listed_is_not_claimed() {
        let mut claims = Claims::default();
        for offset in 0..=LISTED_FAILURES as i64 {
            claims.on_guessed_end(at(offset), 0);
        }
        assert_eq!(claims.status().ended_early, [at(16)]);
        claims.update_guesses(|_| false);
        let status = claims.status();
        assert_eq!(status.ended_early, Vec::from_iter((0..16).map(at)));
        assert_eq!(status.applied_since, Some(position(17)));
    }

    #[test]
    fn the_difference_from_each_of_the_last_few_services_is_known_until_it_agrees_or_replies_again()
    {
        let mut claims = Claims::default();
        let services = ["a", "b", "c", "d", "e"];
        for service in services {
            claims.on_reply(service, &BTreeSet::new(), Some(1));
        }
        assert_eq!(
            services.map(|service| claims.on_notify(service, 1)),
            [true, false, false, false, false]
        );
        claims.on_notify("b", 0);
        claims.on_reply("c", &BTreeSet::new(), None);
        assert_eq!(
            services.map(|service| claims.on_notify(service, 1)),
            [true, true, true, false, false]
        );
    }
}
