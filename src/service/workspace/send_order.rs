//! The order and the times of the service's records, for upstream's replicas. Those drop a record
//! that is no newer than the last, and lay any reply over what they hold.

use std::{
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

use crate::{
    kafka::{SendError, Sender},
    support::{clock::Now, sync::lock},
    topic::position::{Offset, Position},
    wire::Outgoing,
};

/// How far ahead of our clock another sender's may be, and our records still follow its own.
const FOLLOWED_SKEW_MS: i64 = 60_000;
/// A reply is dated up to this much before the present. An update that someone else sends meanwhile
/// is then newer, so a replica that reads that first drops the reply.
const REPLY_AGE_MS: i64 = 2_000;
/// The longest that an update waits for a reply to go first.
const LONGEST_YIELD: Duration = Duration::from_millis(500);
/// The longest that a reply waits for our updates. A log that has lost its end may never give them.
const LONGEST_REPLY_WAIT: Duration = Duration::from_secs(2);

/// One topic's. Requests' threads send updates through it, and the reader's thread replies.
#[derive(Default)]
pub(in crate::service) struct SendOrder {
    state: Mutex<State>,
    reply_sent: Condvar,
}

#[derive(Default)]
struct State {
    /// The newest time on any update or reply that has been sent or read.
    newest_ms: i64,
    /// The same, as it was just after the last record that was not a reply of ours. Replies in a
    /// row have the same values, and so need not be newer than each other.
    before_replies_ms: i64,
    /// Our updates that the broker has not confirmed yet.
    unconfirmed: usize,
    /// Just past those that it has.
    confirmed: Position,
    reply_waits_since: Option<Duration>,
}

impl SendOrder {
    /// Sends an update, newer than every record before it, and waits for the broker.
    pub fn deliver(
        &self,
        sender: &Sender,
        topic: &str,
        mut update: Outgoing,
    ) -> Result<Offset, SendError> {
        let (mut state, _) = self
            .reply_sent
            .wait_timeout_while(lock(&self.state), LONGEST_YIELD, |state| {
                state.reply_waits_since.is_some()
            })
            .unwrap_or_else(PoisonError::into_inner);
        let time_ms = update.time_ms.unwrap_or_default().max(state.newest_ms + 1);
        update.time_ms = Some(time_ms);
        state.pass(time_ms);
        state.unconfirmed += 1;
        // Under the lock, so that no record with a later time gets ahead of it.
        let delivery = sender.enqueue(topic, &update);
        drop(state);

        let outcome = sender.await_delivery(topic, &delivery);
        let mut state = lock(&self.state);
        state.unconfirmed -= 1;
        if let Ok(at) = outcome
            && !state.confirmed.includes(at)
        {
            state.confirmed.pass(at);
        }
        outcome
    }

    /// Calls `send` with the time for a reply, if all of our updates have been read back. Otherwise
    /// it holds further ones back until the next call.
    pub(super) fn reply<T>(
        &self,
        has_read: impl FnOnce(&Position) -> bool,
        now: Now,
        send: impl FnOnce(i64) -> T,
    ) -> Option<T> {
        let mut state = lock(&self.state);
        let since = *state.reply_waits_since.get_or_insert(now.steady);
        let lacks_an_update = state.unconfirmed > 0 || !has_read(&state.confirmed);
        if lacks_an_update && now.steady < since + LONGEST_REPLY_WAIT {
            return None;
        }
        state.reply_waits_since = None;
        state.confirmed = Position::default();
        self.reply_sent.notify_all();
        let time_ms = (now.wall_ms - REPLY_AGE_MS).max(state.before_replies_ms + 1);
        state.newest_ms = state.newest_ms.max(time_ms);
        Some(send(time_ms))
    }

    /// The newest time on any update or reply that has been sent or read.
    pub(super) fn newest_ms(&self) -> i64 {
        lock(&self.state).newest_ms
    }

    /// An update, or a reply of upstream's API, has been read.
    pub(super) fn follow(&self, time_ms: Option<i64>, now: Now) {
        if let Some(time_ms) = time_ms.filter(|time_ms| *time_ms <= now.wall_ms + FOLLOWED_SKEW_MS)
        {
            lock(&self.state).pass(time_ms);
        }
    }
}

impl State {
    fn pass(&mut self, time_ms: i64) {
        self.newest_ms = self.newest_ms.max(time_ms);
        self.before_replies_ms = self.newest_ms;
    }
}
