//! One ack for upstream's API, however many replicas there are.
//!
//! Each replica acks under the fleet key, which the API ignores. The one whose ack comes first in
//! the topic then sends a whole copy under the config key. All read the same order, so they agree
//! without knowing each other.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use crate::{
    config::State,
    support::clock::{Now, SendTime},
    topic::position::Offset,
    validation::Outcome,
    wire::{AckConfig, Kind, Message, PendingAck},
};

/// The API gives an update up after 30 s, and stalls on an ack that comes later.
const WINDOW: Duration = Duration::from_secs(25);
/// How long a copy waits for an ack that another replica may be about to send.
const PATIENCE: Duration = Duration::from_secs(2);
/// A longer time between two turns is a pause of the process.
const PAUSE: Duration = Duration::from_secs(1);
/// Upstream's replicas leave some updates unanswered, so one counts as gone only after this long.
const OUTSIDER_LASTS: Duration = Duration::from_secs(600);
const MAX_AWAITED: usize = 2048;

/// An upsert of which the API has had no ack yet.
struct Awaited {
    reference: String,
    at: Offset,
    read_at: Duration,
    deadline: Duration,
    /// What this replica has acked.
    verdict: Option<(Outcome, Option<String>)>,
    /// Whether the first ack was this replica's, once one has been read.
    is_ours: Option<bool>,
    /// The API has had the ack of a later update, so nobody waits for this one.
    is_overtaken: bool,
}

pub(super) struct SingleAck {
    awaited: VecDeque<Awaited>,
    /// A replica may be there that acks under the config key by itself, as upstream's do.
    may_have_outsider: bool,
    outsider_seen_at: Option<Duration>,
    /// When an ack under the config key was last read.
    last_ack_at: Duration,
    last_turn: Duration,
    last_pause: Pause,
}

#[derive(Default)]
struct Pause {
    ended_at: Duration,
    length: Duration,
    /// Until then the replica may not have read what was sent during the pause.
    is_behind_until: Duration,
}

impl SingleAck {
    pub fn new(now: Duration) -> Self {
        Self {
            awaited: VecDeque::new(),
            may_have_outsider: true,
            outsider_seen_at: None,
            last_ack_at: now,
            last_turn: now,
            last_pause: Pause::default(),
        }
    }

    /// `reference` is the id that the upsert's acks carry.
    pub fn on_upsert(&mut self, reference: &str, at: Offset, send_time: SendTime, now: Now) {
        self.pass_time(now.steady);
        // What is read just after a pause seems to be new, and may be as old as the pause is long.
        let mut age = send_time.age;
        if now.steady < self.last_pause.ended_at + WINDOW {
            age = age.max(now.age_of(send_time.sent_ms).min(self.last_pause.length));
        }
        // Two senders can make the same id within one millisecond.
        if self.find(reference).is_some() {
            return;
        }
        if self.awaited.len() == MAX_AWAITED {
            self.awaited.pop_front();
        }
        self.awaited.push_back(Awaited {
            reference: reference.into(),
            at,
            read_at: now.steady,
            deadline: now.steady + WINDOW.saturating_sub(age),
            verdict: None,
            is_ours: None,
            is_overtaken: false,
        });
    }

    /// Whether the API has yet to get its ack of this update.
    pub fn awaits(&self, reference: &str) -> bool {
        self.awaited
            .iter()
            .any(|awaited| awaited.reference == reference)
    }

    /// This replica sends an ack.
    pub fn on_sent(&mut self, ack: &PendingAck) {
        if let Some(awaited) = self.find(&ack.reference) {
            awaited
                .verdict
                .get_or_insert_with(|| (ack.outcome, ack.error.clone()));
        }
    }

    pub fn on_fleet_ack(&mut self, reference: &str, is_ours: bool) {
        let Some(awaited) = self.find(reference) else {
            return;
        };
        awaited.is_ours.get_or_insert(is_ours);
        // This ack was sent after the pause, so all from before it has been read.
        let read_at = awaited.read_at;
        if is_ours && read_at >= self.last_pause.ended_at {
            self.last_pause.is_behind_until = Duration::ZERO;
        }
    }

    pub fn on_config_ack(&mut self, ack: &Message, now: Duration) {
        let is_answered = |awaited: &Awaited| awaited.reference == ack.reference;
        if let Some(index) = self.awaited.iter().position(is_answered) {
            self.awaited.remove(index);
            for earlier in self.awaited.range_mut(..index) {
                earlier.is_overtaken = true;
            }
        }
        self.last_ack_at = now;
        if ack.is_copy_of_ack() {
            self.may_have_outsider = self
                .outsider_seen_at
                .is_some_and(|at| now < at + OUTSIDER_LASTS);
        } else {
            self.on_outsider(now);
        }
    }

    pub fn on_outsider(&mut self, now: Duration) {
        self.may_have_outsider = true;
        self.outsider_seen_at = Some(now);
    }

    /// Whether reading on will tell if this replica has a copy to send.
    pub fn is_undecided(&self) -> bool {
        self.awaited.iter().any(|awaited| awaited.is_ours.is_none())
    }

    /// The next copy that this replica is to send. `is_stopping` ends the waits that it safely can.
    pub fn next(
        &mut self,
        state: &Arc<State>,
        now: Duration,
        is_stopping: bool,
    ) -> Option<PendingAck> {
        self.pass_time(now);
        // Others may have answered later updates meanwhile, and `state` must have those too.
        if now < self.last_pause.is_behind_until {
            return None;
        }

        for (index, awaited) in self.awaited.iter().enumerate() {
            if awaited.is_ours == Some(true) && awaited.verdict.is_some() {
                // A time-out does the API less harm than a second ack.
                let waits_for_outsider =
                    self.may_have_outsider && (self.outsider_seen_at.is_some() || !is_stopping);
                if waits_for_outsider && now < awaited.read_at + PATIENCE {
                    return None;
                }
                let awaited = self.awaited.remove(index)?;
                let (outcome, error) = awaited.verdict?;
                // The API's schema refuses an empty config, which a deletion may have left.
                if outcome != Outcome::Failure
                    && state.cells().all(|(_, layers)| layers.lasting().is_none())
                {
                    return None;
                }
                return Some(PendingAck {
                    kind: Kind::Ack,
                    reference: awaited.reference,
                    acked_offset: awaited.at,
                    outcome,
                    error,
                    config: AckConfig::Whole(state.clone()),
                });
            }
            // The API stores each ack over the last, so those of earlier updates go first.
            let is_expected =
                !awaited.is_overtaken && now < awaited.read_at.max(self.last_ack_at) + PATIENCE;
            if is_expected && !is_stopping {
                return None;
            }
        }
        None
    }

    fn pass_time(&mut self, now: Duration) {
        let since_last_turn = now.saturating_sub(self.last_turn);
        if since_last_turn > PAUSE {
            self.last_pause = Pause {
                ended_at: now,
                length: since_last_turn,
                is_behind_until: now + PATIENCE,
            };
        }
        self.last_turn = now;
        self.awaited.retain(|awaited| now < awaited.deadline);
    }

    fn find(&mut self, reference: &str) -> Option<&mut Awaited> {
        self.awaited
            .iter_mut()
            .find(|awaited| awaited.reference == reference)
    }
}
