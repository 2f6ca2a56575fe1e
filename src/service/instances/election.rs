//! When an instance that does not lead tries to. No I/O and no clock.
//!
//! Nothing here bears on safety: whoever claims last has fenced all others, and reads the topic to
//! its end before it writes.

use std::time::Duration;

use super::{HEARTBEAT, roster::Roster};
use crate::{
    kafka::Membership,
    service::state_topic::{Verdict, Version},
};

pub(super) struct Outlook<'a> {
    pub verdict: Verdict,
    /// How long that has been the verdict.
    pub verdict_age: Duration,
    /// The last commit in our file.
    pub version: Version,
    pub membership: &'a Membership,
    pub roster: &'a Roster,
}

impl Outlook<'_> {
    pub fn should_claim(&self) -> bool {
        let roster = self.roster;
        if roster.has_later_file(self.version) {
            return false;
        }
        match (self.verdict, self.membership) {
            (Verdict::Current, Membership::Chosen) => true,
            // A service that is the only one waits for no election.
            (Verdict::Current, Membership::NotChosen) => !roster.has_live_others(),
            (Verdict::Current, _) => !roster.is_led_by_another(),
            // Until the group has answered, this file may yet have to run alone.
            (Verdict::TopicLacks, Membership::Unknown) if self.version.term == 0 => false,
            // The best file fills the topic, whoever is chosen, once all have said what they have.
            (Verdict::TopicLacks, _) => {
                !roster.has_live_others()
                    || (self.verdict_age > HEARTBEAT * 5 / 2 && !roster.is_led_by_another())
            }
            (Verdict::MustRebuild | Verdict::Incomplete | Verdict::Unrelated, _) => false,
        }
    }
}
