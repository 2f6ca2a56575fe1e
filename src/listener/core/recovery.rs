//! How far a replica is on its way back to a config that running workers can safely take.

use std::time::Duration;

use super::asking::Link;

/// How long a replica that lacks records gives a replier to show itself.
const REPLY_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    /// The directory had no position. Nothing is written until the topic has been read and the config
    /// asked for, or until start-up can wait no longer.
    Rebuilding,
    /// The topic is being read from its beginning. What it holds is written once, at the end.
    Rereading,
    /// The directory is kept up to date, but may lack values that workers got from an earlier one.
    /// Those workers keep what they have.
    Provisional { caught_up_at: Option<Duration> },
    /// No later value is to be had, from the topic or from a replier.
    Complete,
}

/// What the state of recovery depends on.
pub(super) struct Situation {
    pub link: Link,
    /// Start-up is over, or an ack or a reply waits for a write.
    pub is_write_due: bool,
    pub is_ready: bool,
    /// Records were missed, and no reply has made up for them.
    pub has_gap: bool,
    /// A service has been heard, and has not shown that it holds the same overrides as the replica.
    pub needs_the_service: bool,
}

impl Recovery {
    pub const PROVISIONAL: Self = Self::Provisional { caught_up_at: None };

    pub fn after_cut(self) -> Self {
        if self == Self::Rebuilding { self } else { Self::Rereading }
    }

    /// The state that this one has led to by `now`.
    pub fn next(self, situation: &Situation, now: Duration) -> Self {
        let next = match self {
            Self::Rebuilding if situation.is_write_due => Self::Rereading,
            Self::Rereading if situation.link == Link::CaughtUp => Self::PROVISIONAL,
            Self::Provisional { caught_up_at } if situation.link == Link::CaughtUp => {
                let caught_up_at = caught_up_at.unwrap_or(now);
                let has_waited = situation.is_ready && now >= caught_up_at + REPLY_WAIT;
                if !situation.has_gap || has_waited && !situation.needs_the_service {
                    return Self::Complete;
                }
                return Self::Provisional { caught_up_at: Some(caught_up_at) };
            }
            _ => return self,
        };
        next.next(situation, now)
    }

    /// Whether what has been read stays in memory for now. While the broker is away it does not, since
    /// temporary overrides must still end.
    pub fn defers_writes(self, link: Link) -> bool {
        self == Self::Rebuilding || self == Self::Rereading && link == Link::Placed
    }
}
