//! Reading from queues.

use std::time::{Duration, Instant};

use event_listener::Listener;

use super::subscriptions::{find, find_of_kind};
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::{Batch, Caller, Delivery, Subscription, Take, page_size},
        shared::Service,
        store::Store,
    },
    support::clock,
};

const DEFAULT_LEASE_MS: u64 = 30_000;
/// How long a request waits for queues to match the events that came before it.
const MATCH_WAIT: Duration = Duration::from_secs(2);

impl Service {
    /// A reader that is no older than this one, once one queue, or each, has matched the events
    /// that this one shows. So a client finds its own change there, unless the queue is far behind.
    pub(super) fn once_matched(
        &self,
        mut reader: Store,
        workspace: &str,
        queue: Option<&str>,
    ) -> ApiResult<Store> {
        let deadline = Instant::now() + MATCH_WAIT;
        let last_event = reader.last_event(workspace)?;
        let mut dispatched = None;
        loop {
            let behind = reader.queues_behind(workspace, last_event)?;
            let is_behind = behind
                .iter()
                .any(|(id, _)| queue.is_none_or(|queue| queue == id));
            if !is_behind || Instant::now() >= deadline || !self.instances.view().decides() {
                return Ok(reader);
            }
            drop(reader);
            // Only a look that began after the listening can be waited on without missing a turn.
            if let Some(dispatched) = dispatched.take() {
                Listener::wait_deadline(dispatched, deadline);
            }
            dispatched = Some(self.dispatched.listen());
            reader = self.read(workspace)?;
        }
    }

    pub fn peek(&self, workspace: &str, id: &str, limit: Option<usize>) -> ApiResult<Batch> {
        let reader = self.once_matched(self.read(workspace)?, workspace, Some(id))?;
        find(&reader, workspace, id)?;
        Ok(reader.peek(workspace, id, page_size(limit), clock::wall_ms())?)
    }

    /// One batch is out at a time, so that events are dealt with in order even by several readers.
    pub fn take(
        &self,
        workspace: &str,
        id: &str,
        take: &Take,
        caller: &Caller,
    ) -> ApiResult<Batch> {
        let reader = self.read(workspace)?;
        check_reader(&reader, workspace, id, caller)?;
        self.once_matched(reader, workspace, Some(id))?;
        self.pacer.in_turn(workspace, || {
            let reader = self.read(workspace)?;
            let now_ms = clock::wall_ms();
            let no_events = reader.peek(workspace, id, 0, now_ms)?;
            if no_events.leased_until.is_some() {
                return Ok(no_events);
            }
            let mut batch = reader.peek(workspace, id, page_size(take.limit), now_ms)?;
            drop(reader);
            if let Some(last) = batch.events.last() {
                let until_ms =
                    now_ms.saturating_add_unsigned(take.lease_ms.unwrap_or(DEFAULT_LEASE_MS));
                self.repository()
                    .write(|store| store.lease(workspace, id, last.id, until_ms))?;
                batch.leased_until = Some(clock::iso(until_ms));
            }
            Ok(batch)
        })
    }

    pub fn confirm(
        &self,
        workspace: &str,
        id: &str,
        through: u64,
        caller: &Caller,
    ) -> ApiResult<Subscription> {
        check_reader(&self.read(workspace)?, workspace, id, caller)?;
        let removed = self.pacer.in_turn(workspace, || {
            self.repository()
                .write(|store| store.confirm(workspace, id, through))
        })?;
        let removed = removed.ok_or_else(|| {
            ApiError::conflict(format_args!(
                "event {through} has not been taken, so it cannot be confirmed"
            ))
        })?;
        self.deliveries.on_success(workspace, id, removed);
        find(&self.read(workspace)?, workspace, id)
    }
}

/// Taking and confirming change a queue, so they need a write token or the queue's own reader.
fn check_reader(store: &Store, workspace: &str, id: &str, caller: &Caller) -> ApiResult<()> {
    let queue = find_of_kind(store, workspace, id, Delivery::Queue)?;
    if caller.may_write || queue.spec.reader == caller.name {
        return Ok(());
    }
    Err(ApiError::forbidden(
        "this token may only read, and is not this queue's reader",
    ))
}
