//! What a standby's checks of its way to the leader add up to. No I/O and no clock.

use std::time::Duration;

use crate::support::timers;

#[derive(Clone, Default)]
pub(in crate::service) struct LeaderLink {
    /// When a leader was last reached, or this instance led.
    reached_at: Option<Duration>,
    /// Checks have failed for longer than a dead leader seems alive.
    is_broken: bool,
}

impl LeaderLink {
    /// `is_led` is whether the leader's heartbeats still come.
    pub(super) fn on_check(&mut self, was_reached: bool, is_led: bool, now: Duration) {
        if was_reached {
            self.reached_at = Some(now);
        }
        let is_overdue = |at| now > at + timers::OVERDUE_AFTER.get();
        self.is_broken = is_led && self.reached_at.is_none_or(is_overdue);
    }

    pub fn works(&self) -> bool {
        self.reached_at.is_some() && !self.is_broken
    }

    pub fn is_broken(&self) -> bool {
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
            (false, true, 9),
            (false, true, 10),
            (false, false, 11),
        ];
        let works = checks.map(|(was_reached, is_led, at)| {
            link.on_check(was_reached, is_led, Duration::from_secs(at));
            link.works()
        });
        assert_eq!(works, [false, true, true, false, true]);
    }
}
