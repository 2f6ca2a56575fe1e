//! What a standby's checks of its way to the leader add up to. No I/O and no clock.

use std::time::Duration;

use crate::support::timers;

#[derive(Clone, Default)]
pub(in crate::service) struct LeaderLink {
    /// It has reached a leader, or has led.
    has_reached: bool,
    failing_since: Option<Duration>,
    /// Checks have failed for longer than a dead leader seems alive.
    is_broken: bool,
    /// The last check got no answer at all.
    pub is_silent: bool,
}

impl LeaderLink {
    /// `is_led` is whether the leader's heartbeats still come.
    pub(super) fn on_check(&mut self, was_reached: bool, is_led: bool, now: Duration) {
        self.has_reached |= was_reached;
        self.failing_since = (!was_reached).then(|| self.failing_since.unwrap_or(now));
        let is_overdue = |since| now >= since + timers::OVERDUE_AFTER.get();
        self.is_broken = is_led && self.failing_since.is_some_and(is_overdue);
    }

    pub fn was_checked(&self) -> bool {
        self.has_reached || self.failing_since.is_some()
    }

    pub fn works(&self) -> bool {
        self.has_reached && !self.is_broken
    }

    pub(super) fn is_broken(&self) -> bool {
        self.is_broken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_works_once_the_leader_was_reached_and_until_one_that_lives_has_long_been_out_of_reach() {
        let mut link = LeaderLink::default();
        let checks = [
            (false, true, 0),
            (true, true, 1),
            (false, true, 2),
            (false, true, 9),
            (false, true, 10),
            (false, false, 11),
        ];
        let works = checks.map(|(was_reached, is_led, at)| {
            link.on_check(was_reached, is_led, Duration::from_secs(at));
            link.works()
        });
        assert_eq!(works, [false, true, true, true, false, true]);
    }
}
