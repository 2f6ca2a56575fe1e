//! When an instance that does not lead tries to. No I/O and no clock.
//!
//! A claim at the wrong time cannot give two leaders: whoever claims last has fenced all others,
//! and reads the topic to its end before it writes.

use std::time::Duration;

use super::roster::Roster;
use crate::{
    kafka::Membership,
    service::state_topic::{Verdict, Version},
    support::timers,
};

pub(super) struct Outlook<'a> {
    pub verdict: Verdict,
    /// How long that has been the verdict.
    pub verdict_age: Duration,
    /// The last commit in our file.
    pub version: Version,
    /// There has been a state in Kafka, and neither the topic nor our file has it.
    pub lacks_earlier_state: bool,
    /// See [`Roster::vacant_for`].
    pub vacant_for: Duration,
    /// See [`Roster::is_leader_silent`].
    pub is_leader_silent: bool,
    pub membership: &'a Membership,
    pub roster: &'a Roster,
}

impl Outlook<'_> {
    pub fn should_claim(&self) -> bool {
        let roster = self.roster;
        match (self.verdict, self.membership) {
            (Verdict::Current, _) if roster.has_later_file(self.version) => false,
            (Verdict::Current, Membership::Chosen) => true,
            // A leader that died within a transaction still seems alive. One that is merely in a
            // long one would not hold up its group.
            (Verdict::Current, Membership::Stalled | Membership::Refused(_))
                if self.is_leader_silent =>
            {
                roster.is_first_in_line()
            }
            (Verdict::Current, _) if roster.is_led_by_another() => false,
            // A service that is the only one waits for no election.
            (Verdict::Current, Membership::NotChosen) => {
                !roster.has_live_others()
                    || (self.vacant_for > timers::WAIT_FOR_GROUP.get() && roster.is_first_in_line())
            }
            (Verdict::Current, _) => roster.is_head_ours() || roster.is_first_in_line(),
            // The best file fills the topic, whoever is chosen, once all have said what they have.
            (Verdict::TopicLacks, _) => {
                self.verdict_age >= self.wait_for_others()
                    && roster.has_best_file(self.version)
                    && (!roster.is_led_by_another() || self.is_leader_silent)
            }
            (
                Verdict::MustRebuild | Verdict::Incomplete | Verdict::Unrelated | Verdict::Diverged,
                _,
            ) => false,
        }
    }

    fn wait_for_others(&self) -> Duration {
        if self.lacks_earlier_state {
            timers::WAIT_FOR_LOST_STATE.get()
        } else if self.roster.has_live_others() || self.version.term > 0 {
            timers::WAIT_FOR_HEARTBEATS.get()
        } else {
            Duration::ZERO
        }
    }
}

/// A claim that has fenced all others.
pub(super) struct Fence {
    pub at: Duration,
    /// The topic has been read as far as a heartbeat that we sent at this time.
    pub read_until: Duration,
    /// When one was last found to have been delivered.
    pub delivered_at: Duration,
}

#[derive(Debug, PartialEq)]
pub(super) enum ClaimStep {
    Wait,
    /// Heartbeats reach the topic and do not come back, though no transaction can be going on.
    Unblock,
    /// The topic has lost commits that another still has, and that one is to fill it.
    GiveWay,
    Lead,
}

impl Fence {
    /// `version` is that of the last commit in our file.
    pub fn next_step(&self, roster: &Roster, version: Version) -> ClaimStep {
        let is_read = self.read_until > self.at;
        if !is_read && self.delivered_at > self.at + timers::LEASE.get() {
            ClaimStep::Unblock
        } else if is_read && roster.has_later_file(version) {
            ClaimStep::GiveWay
        } else if is_read && roster.has_heard_all() {
            ClaimStep::Lead
        } else {
            ClaimStep::Wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::state_topic::{Head, Heartbeat, Member};

    fn member(id: &str) -> Member {
        Member {
            id: id.into(),
            process: id.into(),
            host: id.into(),
            address: id.into(),
        }
    }

    /// Those of the files, each an id, a commit and a problem, that would fill an empty topic.
    fn fillers<'a>(files: &[(&'a str, u64, Option<&str>)]) -> Vec<&'a str> {
        let version = |commit| Version { term: 1, commit };
        let claims = |(id, commit, _): &&(&str, u64, Option<&str>)| {
            let mut roster = Roster::new(member(id));
            for (other, commit, problem) in files {
                let heartbeat = Heartbeat {
                    member: member(other),
                    version: version(*commit),
                    problem: problem.map(Into::into),
                    ..Heartbeat::default()
                };
                roster.on_heartbeat(heartbeat, 0, Duration::ZERO);
            }
            let outlook = Outlook {
                verdict: Verdict::TopicLacks,
                verdict_age: Duration::from_secs(60),
                version: version(*commit),
                lacks_earlier_state: false,
                is_leader_silent: false,
                vacant_for: Duration::ZERO,
                membership: &Membership::Chosen,
                roster: &roster,
            };
            outlook.should_claim()
        };
        files.iter().filter(claims).map(|(id, ..)| *id).collect()
    }

    #[test]
    fn one_instance_goes_ahead_when_the_group_is_slow_to_replace_a_leader_that_has_stopped() {
        let version = Version { term: 1, commit: 1 };
        let claims = |id: &str, other: &str, vacant_ms| {
            let mut roster = Roster::new(member(id));
            let heartbeat = Heartbeat {
                member: member(other),
                version,
                ..Heartbeat::default()
            };
            roster.on_heartbeat(heartbeat, 0, Duration::ZERO);
            let outlook = Outlook {
                verdict: Verdict::Current,
                verdict_age: Duration::ZERO,
                version,
                lacks_earlier_state: false,
                is_leader_silent: false,
                vacant_for: Duration::from_millis(vacant_ms),
                membership: &Membership::NotChosen,
                roster: &roster,
            };
            outlook.should_claim()
        };
        assert_eq!(
            [
                claims("a", "b", 500),
                claims("a", "b", 1_500),
                claims("b", "a", 1_500)
            ],
            [false, true, false]
        );
    }

    #[test]
    fn a_silent_leader_that_seems_alive_is_replaced_once_the_group_has_been_slow() {
        let version = Version { term: 1, commit: 1 };
        let head = Head {
            state: "state".into(),
            is_migrated: false,
            version,
            digest: 0,
            refills: Vec::new(),
            takeovers: Vec::new(),
            leader: member("leader"),
        };
        let mut roster = Roster::new(member("standby"));
        roster.on_head(&head, 0, Duration::ZERO);
        for (membership, claims) in [
            (Membership::Joining, false),
            (Membership::Refused(String::new()), true),
            (Membership::Stalled, true),
        ] {
            let outlook = Outlook {
                verdict: Verdict::Current,
                verdict_age: Duration::ZERO,
                version,
                lacks_earlier_state: false,
                is_leader_silent: true,
                vacant_for: Duration::ZERO,
                membership: &membership,
                roster: &roster,
            };
            assert_eq!(outlook.should_claim(), claims, "{membership:?}");
        }
    }

    #[test]
    fn a_claim_ends_only_once_the_topic_is_read_and_no_other_is_heard_to_have_more() {
        let version = |commit| Version { term: 1, commit };
        let step = |roster: &Roster, read_until, delivered_at| {
            let fence = Fence {
                at: Duration::from_secs(10),
                read_until: Duration::from_secs(read_until),
                delivered_at: Duration::from_secs(delivered_at),
            };
            fence.next_step(roster, version(5))
        };
        let hear = |roster: &mut Roster, commit| {
            let heartbeat = Heartbeat {
                member: member("other"),
                version: version(commit),
                problem: Some("Kafka was away".into()),
                ..Heartbeat::default()
            };
            roster.on_heartbeat(heartbeat, 0, Duration::ZERO);
        };
        let mut roster = Roster::new(member("me"));
        hear(&mut roster, 5);
        assert_eq!(step(&roster, 9, 14), ClaimStep::Wait);
        assert_eq!(step(&roster, 9, 15), ClaimStep::Unblock);
        assert_eq!(step(&roster, 11, 15), ClaimStep::Lead);
        roster.note_in_touch(Duration::from_secs(11));
        assert_eq!(step(&roster, 11, 15), ClaimStep::Wait);
        hear(&mut roster, 6);
        assert_eq!(step(&roster, 11, 15), ClaimStep::GiveWay);
    }

    #[test]
    fn one_instance_fills_an_empty_topic_and_never_from_an_older_file() {
        assert_eq!(
            fillers(&[("a", 4, None), ("b", 5, None), ("c", 5, None)]),
            ["b"]
        );
        assert_eq!(
            fillers(&[("a", 4, None), ("b", 5, Some("disk full"))]),
            ["b"]
        );
    }
}
