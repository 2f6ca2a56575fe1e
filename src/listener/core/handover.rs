//! When a replica first hands its values out, and when it holds later ones back.

use std::{sync::Arc, time::Duration};

use super::{Core, recovery::REPLY_WAIT};
use crate::{
    config::State,
    kafka::ReadPhase,
    support::{clock::Now, timers},
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Handover {
    /// Nobody has had anything from this process yet.
    Starting {
        caught_up_at: Option<Duration>,
    },
    /// What it has read waits for the rest of the topic.
    HeldBack,
    Open,
}

impl Core {
    pub(super) fn update_handover(&mut self, now: Now) {
        let phase = self.read_status.phase();
        let Handover::Starting { caught_up_at } = self.handover else {
            let has_news =
                self.staging.has_changed() || self.acks.has_staged() || self.repliers.has_staged();
            self.handover = if self.lag.holds_back(has_news, phase, now.steady) {
                Handover::HeldBack
            } else {
                Handover::Open
            };
            return;
        };
        let is_behind = self.lag.holds_back(true, phase, now.steady);
        let caught_up_at = caught_up_at.or((phase == ReadPhase::CaughtUp).then_some(now.steady));
        let is_reading = is_behind && matches!(phase, ReadPhase::Backlog | ReadPhase::CaughtUp);
        let may_wait = is_behind || caught_up_at.is_some_and(|at| self.awaits_reply(at, now));
        self.handover =
            if is_reading || may_wait && !self.requests.may_end_bootstrap(phase, now.steady) {
                Handover::Starting { caught_up_at }
            } else {
                Handover::Open
            };
    }

    /// Whether a reply may yet show that a value has been replaced: by a record that the topic no
    /// longer has, or by a temporary override whose end was only guessed.
    fn awaits_reply(&self, caught_up_at: Duration, now: Now) -> bool {
        let has_heard_service = self.staging.provenance().has_heard_service;
        let has_missed_records = self.staging.needs_reply()
            && self.has_read_only_a_part()
            && !self.repliers.agrees_with_service();
        let wait = match (has_missed_records, has_heard_service) {
            (true, true) => timers::CATCH_UP_PATIENCE.get(),
            (true, false) => REPLY_WAIT,
            (false, true) if self.claims.has_guessed_ends() => REPLY_WAIT,
            (false, _) => return false,
        };
        !self.options.fresh && !self.repliers.has_staged() && now.steady < caught_up_at + wait
    }

    /// Whether the main process may be given values.
    pub fn has_started(&self) -> bool {
        !matches!(self.handover, Handover::Starting { .. })
    }

    /// What the main process is to read while the directory has no config.
    pub fn unwritten_state(&self) -> Option<&Arc<State>> {
        let is_due = self.handover == Handover::Open && !self.staging.has_written();
        is_due.then(|| self.staging.state())
    }

    /// Whether a status would name records whose values nobody has been given.
    pub fn is_holding_back(&self) -> bool {
        self.handover == Handover::HeldBack
    }

    /// See [`Lag::take_end_request`](super::lag::Lag::take_end_request).
    pub fn take_end_request(&mut self) -> bool {
        self.lag.take_end_request()
    }
}
