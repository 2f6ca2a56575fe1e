//! Every decision of a replica, with no I/O and no clock: records in, commits and records out.
//!
//! A turn is: any number of [`Core::on_event`], then [`Core::stage`] for what to write, then
//! [`Core::finish_write`] with the result, then [`Core::next_record`] until it gives `None`.
//!
//! | To see | Read |
//! |---|---|
//! | what an `upsert` or an `edit` does | `updates.rs` |
//! | which replica acks for upstream's API | `single_ack.rs` |
//! | what is held back at a start and after a pause | `handover.rs`, `lag.rs` |
//! | what follows a restart, missed records or a cut log | `recovery.rs` |
//! | which replies count, and what they may replace | `replies.rs`, `merge.rs` |
//! | what `notify` and `resync` do | `service_records.rs` |
//! | when `request-config` goes out, and when bootstrap ends | `requests.rs` |
//! | which records go to the fleet topic | `routing.rs` |
//! | what the replica says in `status` | `status.rs` |

mod acks;
mod claims;
mod handover;
pub(crate) mod lag;
mod merge;
mod recovery;
mod replier_state;
mod replies;
mod requests;
mod routing;
mod service_delay;
mod service_records;
mod single_ack;
mod staging;
mod status;
mod updates;

use std::{sync::Arc, time::Duration};

pub use self::requests::Bootstrap;
pub(crate) use self::staging::Stored;
use self::{
    acks::Acks, claims::Claims, handover::Handover, lag::Lag, recovery::Recovery,
    replier_state::ReplierState, requests::RequestSchedule, routing::Routing,
    single_ack::SingleAck, staging::Staging, status::StatusRequests,
};
use crate::{
    config::State,
    kafka::{Event, ReadStatus},
    support::clock::Now,
    validation::Outcome,
    wire::{Header, Kind, Labels, Notify, Outgoing, Record},
};

pub(crate) struct Options {
    pub replica: String,
    /// See [`Status::instance`](crate::wire::Status::instance).
    pub instance: String,
    pub labels: Labels,
    /// This process's first id in `request-config`.
    pub reference: String,
    pub bootstrap_timeout: Duration,
    pub upstream_ids_only: bool,
    pub single_ack: bool,
    pub is_workspace: bool,
    /// It starts at the end of the topic, on its baseline.
    pub fresh: bool,
    /// For the jitter of requests.
    pub seed: u64,
}

pub(crate) struct Core {
    options: Options,
    read_status: ReadStatus,
    lag: Lag,
    handover: Handover,
    staging: Staging,
    recovery: Recovery,
    requests: RequestSchedule,
    repliers: ReplierState,
    acks: Acks,
    single_ack: SingleAck,
    claims: Claims,
    status_requests: StatusRequests,
    routing: Routing,
    /// The service's last, unless there has been a gap since.
    notify: Option<Notify>,
}

/// What could not be written, without which the replica must not start.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum CannotStart {
    #[error("cannot write the bootstrap reply")]
    Reply,
    #[error("cannot write the config")]
    Config,
}

/// What a turn has to write.
pub(crate) enum Write<'a> {
    /// Nothing yet, and [`Core::finish_write`] is not to be called.
    Deferred,
    Nothing,
    This(&'a Stored),
}

impl Core {
    /// `is_written` says whether the directory holds `stored` already.
    pub fn new(options: Options, mut stored: Stored, is_written: bool, now: Now) -> Self {
        let has_position = stored.progress.bookmark.is_some();
        if !has_position {
            stored.progress.needs_reply = true;
        }
        if options.fresh {
            stored.provenance.log.ask_for_recall(now.wall_ms);
        } else if options.is_workspace && !has_position {
            // It may start after an earlier incarnation of the workspace.
            stored.provenance.log.ask_for_recall(i64::MIN);
        }
        let mut acks = Acks::new(!is_written);
        if stored.progress.needs_reply {
            acks.allow_hold();
        }
        Self {
            read_status: ReadStatus::default(),
            lag: Lag::new(options.fresh, now.steady),
            handover: Handover::Starting { caught_up_at: None },
            recovery: Recovery::at_start(options.fresh, is_written, has_position),
            requests: RequestSchedule::new(now.steady, options.bootstrap_timeout, options.seed),
            repliers: ReplierState::new(&options.reference),
            acks,
            single_ack: SingleAck::new(now.steady),
            claims: Claims::starting_at(&stored.progress.position()),
            status_requests: StatusRequests::new(),
            routing: Routing::default(),
            notify: None,
            staging: Staging::new(stored, is_written, now),
            options,
        }
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        self.lag.observe(&event, &self.read_status, now);
        match &event {
            Event::Gap(gap, bookmark) => {
                self.notify = None;
                self.on_gap(*gap, bookmark, now);
            }
            Event::Assigned(bookmark) => self.on_assigned(bookmark, now),
            Event::EarlierUpdate(update) => self.staging.recall(update),
            Event::Record(record) => self.on_record(record, now),
            Event::Passed(_) => {}
            Event::CaughtUp => {
                self.staging.on_caught_up();
                self.acks.end_first_backlog();
            }
            // What is sent from now on cannot be told from what was there before.
            Event::TopicError(_) => self.acks.end_first_backlog(),
        }
        self.read_status.observe(&event, now);
    }

    fn on_record(&mut self, record: &Record, now: Now) {
        self.staging.advance_past(record);
        self.repliers.remember(record);
        let Some(message) = &record.message else {
            return;
        };
        match message.kind {
            Kind::Upsert | Kind::Edit => {
                self.claims.on_update(record.at);
                let Some(stamp) = self.staging.admit(record) else {
                    // A repeat is not applied, and what it says of the service is as old as its
                    // original.
                    self.claims.stop_claiming_through(record.at);
                    return;
                };
                self.on_update(record, message, stamp, now);
            }
            Kind::UpsertAll => self.on_reply(record, message, now),
            Kind::Notify => self.on_notify(record, message, now),
            Kind::Resync => self.on_resync(record, message, now),
            Kind::Ack => self.single_ack.on_config_ack(message, now.steady),
            Kind::FleetAck => {
                let is_ours = message.header(Header::Replica) == Some(&self.options.replica)
                    && message.header(Header::Instance) == Some(&self.options.instance);
                self.single_ack.on_fleet_ack(message.reference, is_ours);
            }
            Kind::RequestConfig if message.is_anonymous() => {
                self.single_ack.on_outsider(now.steady);
            }
            Kind::RequestConfig | Kind::Status | Kind::Leader => {}
            // The baseline decides nothing here; `replica/baseline.rs` answers for it.
            Kind::RequestBaseline | Kind::Baseline => {}
        }
        self.listen_for_service(record, message);
    }

    /// Ends the temporary overrides whose time has come.
    fn expire(&mut self, now: Now) {
        self.claims
            .update_guesses(|until| self.staging.is_timer_running(until, now));
        self.staging.expire(now);
    }

    /// What must be durable before [`finish_write`](Self::finish_write) is called.
    pub fn stage(&mut self, now: Now) -> Write<'_> {
        self.expire(now);
        self.update_recovery(now);
        self.update_handover(now);
        if self.handover != Handover::Open {
            return Write::Deferred;
        }
        let phase = self.read_status.phase();
        let is_first = !self.staging.has_written() && self.recovery != Recovery::Rebuilding;
        let ends_bootstrap = self.requests.bootstrap().is_none()
            && self.requests.may_end_bootstrap(phase, now.steady);
        if self.recovery.defers_writes(phase) && !is_first && !ends_bootstrap {
            return Write::Deferred;
        }
        if !is_first && !self.staging.has_changed() {
            return Write::Nothing;
        }
        Write::This(self.staging.storable(now))
    }

    /// Takes the state as it was written, or why it was not. Gives the outcome of each update of
    /// the turn.
    pub fn finish_write(
        &mut self,
        written: Result<Arc<State>, String>,
        now: Now,
    ) -> Result<Vec<Outcome>, CannotStart> {
        match &written {
            Ok(state) => self.staging.on_written(state.clone()),
            Err(_) if self.repliers.has_staged() && self.requests.bootstrap().is_none() => {
                return Err(CannotStart::Reply);
            }
            Err(_) if !self.staging.has_written() => return Err(CannotStart::Config),
            Err(_) => self.on_failed_write(now),
        }
        let failure = written.err();
        let mut outcomes = Vec::new();
        for (at, outcome) in self.acks.release(failure.as_deref(), self.staging.state()) {
            if outcome != Outcome::Success {
                self.claims.on_failure(at);
            }
            outcomes.push(outcome);
        }
        self.finish_staged_replies();
        self.requests
            .end_bootstrap_if_due(self.read_status.phase(), now.steady);
        self.update_recovery(now);
        Ok(outcomes)
    }

    /// The next record to send. `is_stopping` lets go of acks that are being held.
    pub fn next_record(&mut self, now: Now, is_stopping: bool) -> Option<Outgoing> {
        if !is_stopping && self.has_caught_up() && self.requests.is_due(now.steady) {
            return Some(self.request(now));
        }
        let Options {
            replica, instance, ..
        } = &self.options;
        if let Some(ack) = self.acks.next(now.steady, is_stopping) {
            self.single_ack.on_sent(&ack);
            return Some(self.record_of(ack, now));
        }
        // The rest of the backlog may show that the API has had its ack.
        if !self.has_caught_up() {
            return None;
        }
        let copy = self
            .single_ack
            .next(self.staging.written_state(), now.steady, is_stopping)?;
        Some(copy.to_copy(replica, instance))
    }

    fn request(&mut self, now: Now) -> Outgoing {
        let is_shared = self.uses_fleet_topic();
        self.requests.on_request(now.steady, is_shared);
        if is_shared {
            self.repliers
                .await_shared_reply(self.staging.progress().position());
        }
        let request = self.repliers.request(&self.options.replica);
        self.route(request)
    }

    /// Whether it must read on to learn if upstream's API is to get its ack from this replica.
    pub fn may_owe_the_api_an_ack(&self) -> bool {
        self.has_caught_up() && self.single_ack.is_undecided()
    }

    pub fn waiting_acks(&self) -> usize {
        self.acks.waiting()
    }

    pub fn bootstrap(&self) -> Option<Bootstrap> {
        self.requests.bootstrap()
    }

    pub fn read_status(&self) -> &ReadStatus {
        &self.read_status
    }

    pub fn has_caught_up(&self) -> bool {
        self.read_status.is_caught_up()
    }

    /// Whether the directory has ever held this replica's config.
    pub fn has_written(&self) -> bool {
        self.staging.has_written()
    }

    /// Whether all that has been read is on disk, so that the position may be stored too.
    pub fn is_written(&self) -> bool {
        self.staging.has_written() && !self.staging.has_changed() && !self.acks.has_staged()
    }

    pub fn storable(&mut self, now: Now) -> &Stored {
        self.staging.storable(now)
    }

    /// Whether it wants [`Event::EarlierUpdate`].
    pub fn must_recall(&self) -> bool {
        self.staging.provenance().log.must_recall()
    }

    pub fn has_temporary_overrides(&self, now: Now) -> bool {
        self.staging.has_timers(now)
    }

    pub fn has_position(&self) -> bool {
        self.staging.progress().bookmark.is_some()
    }

    pub fn options(&self) -> &Options {
        &self.options
    }
}

#[cfg(all(test, feature = "cli"))]
pub(crate) mod tests;
