//! What a replica does with an `upsert` or an `edit`: it applies it, and prepares its ack.

use super::{Core, acks::Staged};
use crate::{
    stamps::Stamp,
    support::clock::Now,
    validation::{Outcome, Verdict},
    wire::{self, AckConfig, Kind, Message, PendingAck, Record},
};

impl Core {
    pub(super) fn on_update(&mut self, record: &Record, update: &Message, stamp: Stamp, now: Now) {
        if self.options.upstream_ids_only && !has_upstream_id(update) {
            self.claims.on_failure(record.at);
            return;
        }
        let was_disabled = self.staging.is_disabled();
        let verdict = self
            .staging
            .apply(record, update, stamp, self.options.is_workspace, now);
        if was_disabled && !self.staging.is_disabled() {
            self.requests.ask_now(now.steady);
        }
        let has_ended_on_arrival = self.time_temporary_overrides(record, &verdict, now);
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

    /// Starts their timers. Returns whether one was read from the backlog too late to run at all.
    fn time_temporary_overrides(&mut self, record: &Record, verdict: &Verdict, now: Now) -> bool {
        let send_time = record.send_time(self.read_status.last_caught_up_at(), now);
        let first_end = self.staging.start_timers(verdict, send_time, now);
        let mut has_ended_on_arrival = false;
        // How old a record in the backlog is rests on its sender's clock. The service may know
        // better.
        if record.backlog
            && let Some(until) = first_end
        {
            has_ended_on_arrival = !self.staging.is_timer_running(until, now);
            self.claims.on_guessed_end(record.at, until);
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
        // An ack that will not be sent must not keep its state alive.
        let is_whole = update.kind == Kind::Upsert && !update.wants_brief_ack() && is_awaited;
        // If upstream's API is there to store a whole ack, it is there to be asked.
        if is_whole && has_upstream_id(update) && self.requests.wants_a_reply() {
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
            kind: if update.kind == Kind::Edit {
                Kind::EditAck
            } else {
                Kind::Ack
            },
            reference: wire::ack_reference(update, record.time_ms, now.wall_ms),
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
}

fn has_upstream_id(update: &Message) -> bool {
    update.reference.starts_with(wire::API_PREFIX) || update.reference == wire::DIRECT_REFERENCE
}
