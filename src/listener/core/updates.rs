//! What a replica does with an `upsert` or an `edit`: it applies it, and prepares its ack.

use super::{Core, acks::Staged};
use crate::{
    stamps::Stamp,
    support::clock::{Now, SendTime},
    topic::position::Offset,
    validation::{Outcome, Verdict},
    wire::{self, AckConfig, AckKey, Kind, Message, PendingAck, Record},
};

impl Core {
    pub(super) fn on_update(&mut self, record: &Record, update: &Message, stamp: Stamp, now: Now) {
        if self.options.upstream_ids_only && !has_upstream_id(update) {
            self.claims.on_failure(record.at);
            return;
        }
        let was_disabled = self.staging.is_disabled();
        let send_time = self.send_time(record, now);
        let is_workspace = self.options.is_workspace;
        let verdict =
            self.staging
                .apply(record, update, stamp, send_time.is_guess, is_workspace, now);
        if was_disabled && !self.staging.is_disabled() {
            self.requests.ask_now(now.steady);
        }
        let has_ended_on_arrival =
            self.time_temporary_overrides(record.at, &verdict, send_time, now);
        if record.backlog && self.acks.is_first_backlog() {
            if verdict.outcome() != Outcome::Success {
                self.claims.on_failure(record.at);
            }
            return;
        }
        let is_awaited = record.is_awaited(self.read_status.last_caught_up_at(), now);
        self.stage_ack(
            record,
            update,
            &verdict,
            is_awaited && !has_ended_on_arrival,
            now,
        );
    }

    pub(super) fn send_time(&self, record: &Record, now: Now) -> SendTime {
        let send_time = record.send_time(self.read_status.last_caught_up_at(), now);
        match self.lag.wait_of(record, send_time.sent_ms, now) {
            Some(age) => SendTime {
                age,
                is_guess: true,
                ..send_time
            },
            None => send_time,
        }
    }

    /// Starts their timers. Returns whether one was read too late to run at all.
    fn time_temporary_overrides(
        &mut self,
        at: Offset,
        verdict: &Verdict,
        send_time: SendTime,
        now: Now,
    ) -> bool {
        let first_end = self.staging.start_timers(verdict, send_time, now);
        let mut has_ended_on_arrival = false;
        // The service may know better.
        if send_time.is_guess
            && let Some(until) = first_end
        {
            has_ended_on_arrival = !self.staging.is_timer_running(until, now);
            self.claims.on_guessed_end(at, until);
            if self.staging.provenance().has_heard_service {
                self.requests.ask_for_repair(now.steady);
            }
        }
        self.expire(now);
        has_ended_on_arrival
    }

    fn stage_ack(
        &mut self,
        record: &Record,
        update: &Message,
        verdict: &Verdict,
        is_awaited: bool,
        now: Now,
    ) {
        let ack_key = self.ack_key(update);
        let reference = wire::ack_reference(update, record.time_ms, now.wall_ms);
        let has_copy = ack_key == Some(AckKey::Once) && is_awaited;
        if has_copy {
            let send_time = record.send_time(self.read_status.last_caught_up_at(), now);
            self.single_ack
                .on_upsert(&reference, record.at, send_time, now);
        }
        // An ack that will not be sent must not keep its state alive.
        let is_whole = ack_key.is_none() && !update.wants_brief_ack() && is_awaited;
        // If upstream's API is there to store a whole ack, it is there to be asked.
        if (is_whole || has_copy) && has_upstream_id(update) && self.requests.wants_a_reply() {
            let is_held = self.acks.hold(now.steady);
            if is_held && self.requests.bootstrap().is_some() {
                self.requests.ask_now(now.steady);
            }
        }
        let config = if is_whole {
            AckConfig::Whole(self.staging.state().clone())
        } else {
            AckConfig::Brief(verdict.accepted())
        };
        let ack = PendingAck {
            kind: if ack_key.is_some() {
                Kind::FleetAck
            } else {
                Kind::Ack
            },
            reference,
            acked_offset: record.at,
            outcome: verdict.outcome(),
            error: verdict.error(),
            config,
        };
        self.acks.stage(Staged {
            ack,
            has_items: verdict.has_items(),
            is_awaited,
        });
    }

    /// `None` if this replica is to ack under the config key, as upstream's do.
    fn ack_key(&self, update: &Message) -> Option<AckKey> {
        if update.kind == Kind::Edit {
            return Some(AckKey::Fleet);
        }
        if update.ack_key().is_some() || !self.options.single_ack {
            return update.ack_key();
        }
        // The service of release 0.1.0 uses ids like the API's, and asks for brief acks.
        let is_filed = (has_upstream_id(update) || update.reference.starts_with("kafka-"))
            && !update.wants_brief_ack();
        Some(if is_filed {
            AckKey::Once
        } else {
            AckKey::Fleet
        })
    }
}

fn has_upstream_id(update: &Message) -> bool {
    update.reference.starts_with(wire::API_PREFIX) || update.reference == wire::DIRECT_REFERENCE
}
