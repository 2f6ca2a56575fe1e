//! The order and the times of the service's records, for upstream's replicas. Those drop a record
//! that is no newer than the last, and lay any reply over what they hold.

use std::time::Duration;

use crate::{support::clock::Now, wire::Outgoing};

/// How far ahead of our clock another sender's may be, and our records still follow its own.
const FOLLOWED_SKEW_MS: i64 = 60_000;
/// A reply is dated up to this much before the present. An update that someone else sends meanwhile
/// is then newer, so a replica that reads that first drops the reply.
const REPLY_AGE_MS: i64 = 2_000;
/// The longest that an update waits for a reply to go first.
const LONGEST_YIELD: Duration = Duration::from_millis(500);
/// The longest that a reply waits for our updates. A log that has lost its end may never give them.
const LONGEST_REPLY_WAIT: Duration = Duration::from_secs(2);

/// One topic's.
#[derive(Default)]
pub(in crate::service) struct SendOrder {
    /// The newest time on any update or reply that has been sent or read.
    newest_ms: i64,
    /// The same, as it was just after the last record that was not a reply of ours. Replies in a
    /// row have the same values, and so need not be newer than each other.
    before_replies_ms: i64,
    /// The `timestamp` header of our last update. It does not follow a clock that steps back.
    last_update_ms: i64,
    /// Some of our updates have not been read back, so a reply would lack them.
    pub has_updates_on_their_way: bool,
    reply_waits_since: Option<Duration>,
}

impl SendOrder {
    pub(super) fn next_update_ms(&self) -> i64 {
        self.last_update_ms + 1
    }

    /// Makes an update that is about to be sent newer than every record before it.
    pub fn date_update(&mut self, update: Outgoing, now: Now) -> Outgoing {
        self.last_update_ms = now.wall_ms.max(self.next_update_ms());
        self.pass(self.last_update_ms.max(self.newest_ms + 1));
        Outgoing {
            time_ms: Some(self.newest_ms),
            ..update.dated(self.last_update_ms)
        }
    }

    /// Whether updates are to wait, so that a reply can go first.
    pub(super) fn yields_to_reply(&self, now: Now) -> bool {
        self.reply_waits_since
            .is_some_and(|since| now.steady < since + LONGEST_YIELD)
    }

    /// The time for a reply that is about to be sent, or `None` if it is to wait for our updates.
    pub(super) fn date_reply(&mut self, now: Now) -> Option<i64> {
        let since = *self.reply_waits_since.get_or_insert(now.steady);
        if self.has_updates_on_their_way && now.steady < since + LONGEST_REPLY_WAIT {
            return None;
        }
        self.reply_waits_since = None;
        let time_ms = (now.wall_ms - REPLY_AGE_MS).max(self.before_replies_ms + 1);
        self.newest_ms = self.newest_ms.max(time_ms);
        Some(time_ms)
    }

    /// The newest time on any update or reply that has been sent or read.
    pub(super) fn newest_ms(&self) -> i64 {
        self.newest_ms
    }

    /// An update, or a reply of upstream's API, has been read.
    pub(super) fn follow(&mut self, time_ms: Option<i64>, now: Now) {
        if let Some(time_ms) = time_ms.filter(|time_ms| *time_ms <= now.wall_ms + FOLLOWED_SKEW_MS)
        {
            self.pass(time_ms);
        }
    }

    fn pass(&mut self, time_ms: i64) {
        self.newest_ms = self.newest_ms.max(time_ms);
        self.before_replies_ms = self.newest_ms;
    }
}
