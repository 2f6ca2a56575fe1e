//! Acks on their way out: each waits for the write, and the first few may wait for a bootstrap
//! reply.

use std::{collections::VecDeque, mem, sync::Arc, time::Duration};

use crate::{
    config::State,
    support::text::{clip, plain},
    topic::position::Offset,
    validation::Outcome,
    wire::{AckConfig, PendingAck},
};

/// How long the first whole acks wait for a bootstrap reply.
const HOLD: Duration = Duration::from_millis(500);
/// Each whole ack keeps a state alive. Past this many in one write, they share the last.
const MOST_STATES: usize = 2048;

/// An update that waits for the write.
pub(super) struct Staged {
    pub ack: PendingAck,
    pub has_items: bool,
    pub is_awaited: bool,
}

#[derive(Default)]
pub(super) struct Acks {
    staged: Vec<Staged>,
    /// Takes the place of the state in each ack past [`MOST_STATES`], until the write.
    stand_in: Option<Arc<State>>,
    outbox: VecDeque<PendingAck>,
    /// The replica has never had a config, or has missed records, and has held no ack for that yet.
    may_hold: bool,
    held_until: Option<Duration>,
    /// The backlog is from before this replica existed, so nobody waits for its acks.
    is_first_backlog: bool,
}

impl Acks {
    pub fn new(is_new_replica: bool) -> Self {
        Self {
            is_first_backlog: is_new_replica,
            ..Self::default()
        }
    }

    pub fn is_first_backlog(&self) -> bool {
        self.is_first_backlog
    }

    pub fn end_first_backlog(&mut self) {
        self.is_first_backlog = false;
    }

    pub fn stage(&mut self, mut update: Staged) {
        if self.staged.len() >= MOST_STATES
            && let AckConfig::Whole(state) = &mut update.ack.config
        {
            *state = self.stand_in.get_or_insert(state.clone()).clone();
        }
        self.staged.push(update);
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Takes the outcome of the write, and `state` as it is on disk. Gives each update's offset and
    /// outcome.
    pub fn release(&mut self, failure: Option<&str>, state: &Arc<State>) -> Vec<(Offset, Outcome)> {
        let mut outcomes = Vec::with_capacity(self.staged.len());
        self.stand_in = None;
        for Staged {
            mut ack,
            has_items,
            is_awaited,
        } in mem::take(&mut self.staged)
        {
            match (failure, &mut ack.config) {
                (Some(cause), _) if has_items => {
                    ack.outcome = Outcome::Failure;
                    ack.error = Some(format!("failed to persist: {cause}"));
                }
                (_, AckConfig::Whole(acked))
                    if failure.is_some() || outcomes.len() >= MOST_STATES =>
                {
                    acked.clone_from(state);
                }
                _ => {}
            }
            if let Some(error) = &ack.error {
                let reference = clip(&ack.reference, 200);
                tracing::warn!(
                    "update {}: {}: {}",
                    plain(&reference),
                    ack.outcome,
                    plain(&clip(error, 1000))
                );
            }
            outcomes.push((ack.acked_offset, ack.outcome));
            if is_awaited {
                self.outbox.push_back(ack);
            }
        }
        outcomes
    }

    pub fn allow_hold(&mut self) {
        self.may_hold = true;
    }

    /// Upstream's API stores a whole ack over its config, so one from a replica that lacks that
    /// config would wipe it. This holds acks back for a reply, once. Returns whether it did.
    pub fn hold(&mut self, now: Duration) -> bool {
        let holds = mem::take(&mut self.may_hold);
        if holds {
            self.held_until = Some(now + HOLD);
        }
        holds
    }

    /// Lets go of the acks that were held, with the state that the reply has led to.
    pub fn on_reply(&mut self, state: &Arc<State>) {
        if self.held_until.take().is_none() {
            return;
        }
        for ack in &mut self.outbox {
            if let AckConfig::Whole(acked) = &mut ack.config {
                acked.clone_from(state);
            }
        }
    }

    /// `is_stopping` lets go of acks that are being held.
    pub fn next(&mut self, now: Duration, is_stopping: bool) -> Option<PendingAck> {
        if self.held_until.is_some_and(|until| now < until) && !is_stopping {
            return None;
        }
        self.held_until = None;
        self.outbox.pop_front()
    }

    pub fn waiting(&self) -> usize {
        self.outbox.len()
    }
}
