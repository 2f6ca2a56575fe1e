//! The core's part of a replica's `status`. `listener/replica/status.rs` adds the workers and any
//! problem, and sends it.

use std::{mem, time::Duration};

use super::Core;
use crate::{
    support::timers,
    topic::position::Position,
    wire::{Notify, ReaderState, Status},
};

/// What the service has asked of replicas' statuses.
pub(super) struct StatusRequests {
    heartbeat: Duration,
    is_wanted_now: bool,
}

impl StatusRequests {
    pub fn new() -> Self {
        Self {
            heartbeat: timers::HEARTBEAT.get(),
            is_wanted_now: false,
        }
    }

    pub fn send_now(&mut self) {
        self.is_wanted_now = true;
    }

    pub fn on_notify(&mut self, notify: &Notify) {
        self.is_wanted_now |= notify.started;
        self.heartbeat = Duration::from_millis(notify.heartbeat_ms)
            .clamp(timers::HEARTBEAT.get(), timers::SLOWEST_HEARTBEAT.get());
    }
}

impl Core {
    /// What it says of single updates and of drift comes from `claims.rs`.
    pub fn status(&self) -> Status {
        let provenance = self.staging.provenance();
        Status {
            replica: self.options.replica.clone(),
            instance: self.options.instance.clone(),
            labels: self.options.labels.clone(),
            knows_audiences: true,
            reader: self.reader_state(),
            read_since: provenance.log.generation().read_since.clone(),
            has_lost_records: provenance.has_lost_records,
            version: self.staging.state().version,
            heartbeat_ms: self.status_requests.heartbeat.as_millis() as u64,
            ready: self.requests.bootstrap().is_some() && !self.is_holding_back(),
            ..self.claims.status()
        }
    }

    /// Whether the service has asked for a status since the last call.
    pub fn take_status_request(&mut self) -> bool {
        mem::take(&mut self.status_requests.is_wanted_now)
    }

    /// Changes whenever an update has been read.
    pub fn after_last_update(&self) -> &Position {
        self.claims.after_last_update()
    }

    pub(super) fn reader_state(&self) -> ReaderState {
        ReaderState::new(
            self.staging.progress().position(),
            self.after_last_update().clone(),
            self.staging.state().digest,
        )
    }
}
