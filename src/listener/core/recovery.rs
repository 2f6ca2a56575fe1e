//! How a replica gets back to the latest config after a start, missed records or a cut log.
//!
//! Take a replica that returns after the topic's retention has passed:
//!
//! 1. It starts on the overrides in its directory, as [`Recovery::Resuming`].
//! 2. The reader finds that the topic now begins after the stored position, and reports
//!    [`Gap::Trimmed`]. [`Core::on_gap`] notes that records were missed.
//! 3. The replica applies what the topic still has. It then sends `request-config`, and is
//!    [`Recovery::AwaitingReply`].
//! 4. From the reply, `merge.rs` takes each value and each deletion that is known to be later than
//!    the replica's own. A key that still differs shows as drift. The replica is
//!    [`Recovery::UpToDate`].
//!
//! Without a reply it keeps the values that it has, and keeps asking:
//!
//! - If it has never heard our service, it is [`Recovery::MissingRecords`] once bootstrap has timed
//!   out, and at least 2 s after it has caught up. A reply of upstream's API counts for it.
//! - If it has, only the service can know what it lacks. It ignores upstream's API, and stays in
//!   `AwaitingReply` until the service replies or shows the same digest.
//!
//! Meanwhile `status` calls it current only if it agrees with the service, or with a replica that
//! has missed nothing (`fleet/assessment.rs`). Its workers follow the directory all along, and no
//! step takes a value back.
//!
//! Three stored facts say that records were missed:
//!
//! | Field | Set by | Decides |
//! |---|---|---|
//! | `Progress::needs_reply` | a gap, a failed write, a first start | which replies count |
//! | `Provenance::missed_before` | the same; no reply clears it | what an unstamped value may replace |
//! | `Provenance::has_lost_records` | a hole, a failed write, skipped updates | what `status` says |

use std::time::Duration;

use super::{Core, claims::Claims, handover::Handover};
use crate::{
    kafka::{Gap, ReadPhase},
    support::clock::Now,
    topic::position::{Bookmark, Position},
};

/// How long a replica that lacks records gives a replier to show itself.
pub(super) const REPLY_WAIT: Duration = Duration::from_secs(2);

/// How far a replica is from having the latest config.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Recovery {
    /// The directory had no config. Nothing is written until the topic has been read and the config
    /// asked for, or until bootstrap can wait no longer.
    Rebuilding,
    /// The topic is being read from its beginning, because it was cut or the directory had no
    /// position. What it holds is written once, at the end.
    Rereading,
    /// The topic is being read on from the stored position.
    Resuming,
    /// The topic has been read, but records were missed. A reply to `request-config` may have them.
    AwaitingReply { caught_up_at: Duration },
    /// Records were missed, and no reply has come. The replica goes on with what it has, and keeps
    /// asking.
    MissingRecords,
    /// No later value is to be had, from the topic or from a replier.
    UpToDate,
}

/// What the state of recovery depends on.
struct Situation {
    is_caught_up: bool,
    /// Bootstrap is over, or an ack or a reply waits for a write.
    is_write_due: bool,
    /// Bootstrap is over.
    has_bootstrapped: bool,
    /// Records were missed, and no reply has made up for them.
    needs_reply: bool,
    /// A service has been heard, and has not shown that it holds the same overrides as the replica.
    needs_the_service: bool,
}

impl Recovery {
    pub fn at_start(is_fresh: bool, is_written: bool, has_position: bool) -> Self {
        if is_fresh {
            Self::UpToDate
        } else if !is_written {
            Self::Rebuilding
        } else if !has_position {
            Self::Rereading
        } else {
            Self::Resuming
        }
    }

    /// The state that follows this one, if one does by `now`. The only other change is a cut, in
    /// [`Core::on_gap`].
    fn next(self, situation: &Situation, now: Duration) -> Option<Self> {
        let Situation {
            is_caught_up,
            is_write_due,
            has_bootstrapped,
            needs_reply,
            needs_the_service,
        } = *situation;
        match self {
            Self::Rebuilding => is_write_due.then_some(Self::Rereading),
            Self::Rereading | Self::Resuming => {
                is_caught_up.then_some(Self::AwaitingReply { caught_up_at: now })
            }
            Self::AwaitingReply { .. } if !is_caught_up => None,
            Self::AwaitingReply { .. } if !needs_reply => Some(Self::UpToDate),
            Self::AwaitingReply { caught_up_at } => {
                let has_waited = has_bootstrapped && now >= caught_up_at + REPLY_WAIT;
                (has_waited && !needs_the_service).then_some(Self::MissingRecords)
            }
            Self::MissingRecords => (!needs_reply).then_some(Self::UpToDate),
            Self::UpToDate => needs_reply.then_some(Self::MissingRecords),
        }
    }

    /// Whether what has been read stays in memory for now. While the broker is away it does not,
    /// since temporary overrides must still end.
    pub fn defers_writes(self, phase: ReadPhase) -> bool {
        match self {
            Self::Rebuilding => true,
            Self::Rereading => phase == ReadPhase::Backlog,
            _ => false,
        }
    }
}

impl Core {
    /// The reader starts, or goes on, from `bookmark`.
    pub(super) fn on_assigned(&mut self, bookmark: &Bookmark, now: Now) {
        let is_first_position = self.staging.seek(bookmark);
        if is_first_position {
            self.claims = Claims::starting_at(&bookmark.position);
            self.staging.note_missed();
            self.repliers.on_missed_records();
        }
        // A request or its reply may have been lost while the topic was out of reach.
        if self.read_status.phase() == ReadPhase::Failing && self.requests.wants_a_reply() {
            self.requests.ask_now(now.steady);
        }
    }

    /// What was read does not lead up to `bookmark`, from which the reader goes on.
    pub(super) fn on_gap(&mut self, gap: Gap, bookmark: &Bookmark, now: Now) {
        // With no position of its own, a replica has nothing for a gap to break.
        if !self.has_position() {
            return;
        }
        match gap {
            Gap::Trimmed | Gap::Compacted | Gap::Undecodable => {
                self.staging.resume_after_hole(bookmark);
            }
            Gap::Cut => {
                self.staging.resume_after_cut(bookmark);
                if self.recovery != Recovery::Rebuilding {
                    self.recovery = Recovery::Rereading;
                }
            }
        }
        self.claims = Claims::starting_at(&bookmark.position);
        self.staging.note_missed();
        self.repliers.forget_recent_records();
        self.repliers.on_missed_records();
        self.acks.allow_hold();
        self.requests.ask_now(now.steady);
    }

    /// An update that could not be written counts as missed.
    pub(super) fn on_failed_write(&mut self, now: Now) {
        let lost_replies = self.repliers.take_staged();
        let has_lost_a_reply = !lost_replies.is_empty();
        let has_lost_changes = self.staging.roll_back(now);
        if has_lost_changes {
            self.repliers.on_missed_records();
            self.claims.on_failed_write();
        }
        if has_lost_a_reply || has_lost_changes {
            self.requests.ask_for_repair(now.steady);
        }
    }

    pub(super) fn update_recovery(&mut self, now: Now) {
        let phase = self.read_status.phase();
        let is_reply_waiting =
            self.repliers.has_staged() && self.requests.has_waited_for_backlog(phase, now.steady);
        let may_end_bootstrap = self.requests.may_end_bootstrap(phase, now.steady);
        let is_ack_waiting = phase != ReadPhase::Backlog && self.acks.has_staged();
        let situation = Situation {
            is_caught_up: phase == ReadPhase::CaughtUp,
            is_write_due: may_end_bootstrap || is_reply_waiting || is_ack_waiting,
            has_bootstrapped: self.requests.bootstrap().is_some(),
            needs_reply: self.staging.needs_written_reply(),
            needs_the_service: self.may_lack_what_the_service_has(),
        };
        while let Some(next) = self.recovery.next(&situation, now.steady) {
            self.recovery = next;
        }
    }

    /// A replica that has read the topic from its very first record can lack nothing.
    pub(super) fn has_read_only_a_part(&self) -> bool {
        let generation = self.staging.provenance().log.generation();
        generation.number > 0 || !Position::default().covers(&generation.read_since)
    }

    fn may_lack_what_the_service_has(&self) -> bool {
        self.has_read_only_a_part()
            && self.staging.provenance().has_heard_service
            && !self.repliers.agrees_with_service()
    }

    /// Until this first holds, the checkpoint is provisional: a worker that got its values from
    /// another directory, such as one that was deleted, keeps those.
    pub fn is_safe_for_workers(&self) -> bool {
        self.handover == Handover::Open
            && matches!(self.recovery, Recovery::MissingRecords | Recovery::UpToDate)
    }

    /// Whether only the service's reply can make it [safe for workers](Self::is_safe_for_workers).
    pub fn waits_for_service(&self) -> bool {
        !matches!(self.recovery, Recovery::MissingRecords | Recovery::UpToDate)
            && self.staging.needs_reply()
            && self.may_lack_what_the_service_has()
    }
}
