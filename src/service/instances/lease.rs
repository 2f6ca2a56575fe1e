//! A leader's right to answer, which its own heartbeats renew. No I/O and no clock.

use std::time::Duration;

use crate::support::timers;

pub(super) struct Lease {
    /// When the last heartbeat of this term that has been read back was sent, until that is used.
    read_back: Option<Duration>,
    has_begun: bool,
    /// Since when nothing has shown that this instance still leads.
    proved_at: Duration,
}

impl Lease {
    pub fn new(now: Duration) -> Self {
        Self {
            read_back: None,
            has_begun: false,
            proved_at: now,
        }
    }

    pub fn on_read_back(&mut self, sent: Duration) {
        self.read_back = Some(sent);
        self.proved_at = self.proved_at.max(sent);
    }

    /// The lease's new end, if it has one. It begins only when no former leader may still hold one.
    pub fn renew(&mut self, may_another_hold_one: bool) -> Option<Duration> {
        if may_another_hold_one && !self.has_begun {
            return None;
        }
        let sent = self.read_back.take()?;
        self.has_begun = true;
        Some(sent + timers::LEASE.get())
    }

    /// Whether heartbeats reach the topic and do not come back. They may wait behind the
    /// transaction of one that has fenced us and then died, and only a commit of ours would show
    /// that.
    pub fn is_check_due(&mut self, delivered_at: Duration, now: Duration) -> bool {
        let is_due = delivered_at > self.proved_at + timers::LEASE.get();
        if is_due {
            self.proved_at = now;
        }
        is_due
    }
}
