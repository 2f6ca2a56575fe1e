//! One topic and its directory: carries out what the core decides.

mod acks;
mod baseline;
mod head_start;
mod identity;
pub(crate) mod reporter;
mod revision;
mod status;
mod storage;
mod topics;
pub(super) mod vitals;

use std::{sync::Arc, time::Duration};

use self::{
    acks::AckSender,
    baseline::BaselineSender,
    head_start::HeadStart,
    identity::{ClashWarning, instance_id},
    reporter::Reporter,
    revision::RevisionSender,
    storage::Storage,
    topics::Topics,
    vitals::Vitals,
};
use super::{
    core::{Core, Options, Stored, Write},
    host_status::Gauges,
    settings::ListenerSettings,
};
use crate::{
    config::{AppConfig, ConfigApplier, State},
    journal,
    kafka::{Event, Gap, Sender, Start},
    support::{
        clock::Now,
        error::{Error, Result},
    },
    wire::{self, WorkerStatus},
};

pub(super) struct Replica {
    topics: Topics,
    core: Core,
    storage: Storage,
    /// The main process's own.
    config: AppConfig,
    applier: ConfigApplier,
    /// The last state that it was given its part of.
    published: Option<Arc<State>>,
    /// The digest of that part.
    published_digest: u64,
    head_start: HeadStart,
    acks: AckSender,
    baseline: BaselineSender,
    reporter: Reporter,
    vitals: Vitals,
    revision: RevisionSender,
    clash_warning: ClashWarning,
    gauges: Arc<Gauges>,
    /// When the first record of this turn was read, for the latency metric.
    first_read_at: Option<Duration>,
    /// See [`Status::leaves_unasked`](crate::wire::Status::leaves_unasked).
    leaves_unasked: bool,
}

impl Replica {
    /// Locks the directory, and says where to start reading. `config` gets no values until the
    /// replica [has started](Core::has_started). `incarnation` is that of the workspace, where it is
    /// known.
    pub fn open(
        config: &AppConfig,
        settings: &ListenerSettings,
        incarnation: Option<&str>,
    ) -> Result<(Self, Start)> {
        let topics = Topics::new(&settings.kafka)?;
        let dir = settings.checked_dir()?;
        let labels = settings.labels()?;
        let (storage, is_written) = Storage::open(&dir, config, settings, incarnation)?;
        let writer = storage.writer();
        let start = match &writer.progress().bookmark {
            Some(bookmark) => Start::At(bookmark.clone()),
            None if settings.fresh => Start::End,
            None => Start::Beginning,
        };
        let options = Options {
            replica: writer.replica().into(),
            instance: instance_id(&dir),
            labels,
            reference: format!("{}{}", wire::REPLICA_PREFIX, journal::random_id()),
            bootstrap_timeout: settings.bootstrap_timeout,
            upstream_ids_only: settings.upstream_ids_only,
            single_ack: settings.single_ack,
            is_workspace: settings.kafka.workspace.is_some(),
            fresh: settings.fresh,
            seed: fastrand::u64(..),
        };
        let now = Now::read();
        let gauges = Arc::default();
        let core = Core::new(options, Stored::of(writer), is_written, now);
        // Opening has counted the version up.
        let version_before = storage.version() - 1;
        let replica = Self {
            vitals: Vitals::new(
                version_before,
                core.after_last_update(),
                writer.was_abandoned(),
                now,
            ),
            revision: RevisionSender::default(),
            core,
            storage,
            config: config.clone(),
            applier: ConfigApplier::new(config),
            published: None,
            published_digest: 0,
            head_start: HeadStart::default(),
            acks: AckSender::new(&gauges),
            baseline: BaselineSender::new(config),
            reporter: Reporter::default(),
            clash_warning: ClashWarning::default(),
            gauges,
            first_read_at: None,
            leaves_unasked: false,
            topics,
        };
        replica.show_to_host(replica.storage.problem().cloned());
        Ok((replica, start))
    }

    pub fn topic(&self) -> &str {
        &self.topics.config
    }

    pub fn core(&self) -> &Core {
        &self.core
    }

    /// What the directory holds, which the topic may have replaced.
    pub fn stored(&self) -> &Arc<State> {
        self.storage.writer().state()
    }

    /// See [`Core::take_end_request`].
    pub fn take_end_request(&mut self) -> bool {
        self.core.take_end_request()
    }

    pub fn gauges(&self) -> &Arc<Gauges> {
        &self.gauges
    }

    /// As of the last look at their reports.
    pub fn workers(&self) -> &[WorkerStatus] {
        self.reporter.workers()
    }

    /// See [`Reporter::expect`].
    pub fn expect_workers(&mut self, workers: &[WorkerStatus]) {
        self.reporter.expect(workers);
    }

    /// How long the driver may wait for records.
    pub fn poll_timeout(&self, now: Now) -> Duration {
        if self.baseline.has_unsent() {
            return Duration::ZERO;
        }
        let due = self.head_start.until().unwrap_or(self.reporter.next_look());
        due.saturating_sub(now.steady)
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        match &event {
            Event::Record(record) => {
                self.first_read_at.get_or_insert(now.steady);
                self.clash_warning.check(record, self.core.options());
                self.baseline.on_record(record, self.core.options());
                if self.core.has_started()
                    && record.message.as_ref().is_some_and(wire::begins_stage)
                {
                    // What has gone wrong before a trial must not be held against it.
                    self.look_at_workers(now);
                    self.vitals
                        .on_start_of_trial(record.at, self.reporter.workers(), now);
                }
            }
            Event::Gap(Gap::Cut, _) => {
                self.reporter.on_cut(self.storage.version());
                self.vitals.on_cut();
            }
            Event::TopicError(_) => self.reporter.on_change(now.steady),
            Event::CaughtUp => self.reporter.repeat(now.steady),
            Event::Gap(..) | Event::Assigned(_) | Event::EarlierUpdate(_) | Event::Passed(_) => {}
        }
        self.core.on_event(event, now);
    }

    /// Writes, applies and acks what has been read, then sees to what is due.
    pub fn turn(&mut self, sender: &Sender) -> Result<()> {
        let was_ready = self.core.bootstrap().is_some();
        let version_before = self.storage.version();
        let began = Now::read();
        self.commit(sender, began)?;
        if was_ready && self.storage.version() != version_before {
            self.head_start.give(self.workers().len(), began.steady);
        }
        let now = Now::read();
        if self.head_start.is_running(now.steady) {
            return Ok(());
        }
        // Before the acks, which can be slow, since workers look for the new file when they report.
        self.storage.prepare();
        let became_ready = !was_ready && self.core.bootstrap().is_some();
        if became_ready && self.core.is_unanswered() {
            tracing::warn!(
                "nobody answered request-config on {}; going on with the last good config, and \
                 asking again",
                self.topic()
            );
        }
        let is_refused = sender.problem(&self.topics.fleet).is_some();
        self.core.set_fleet_topic_refused(is_refused, now);
        self.acks
            .send(&mut self.core, sender, &self.topics, now, false);
        self.baseline.send(&self.core, sender, &self.topics);
        self.storage.upkeep(&mut self.core, became_ready, now);
        if let Some(revision) = self.core.revision() {
            let published = (self.storage.version(), self.published_digest);
            self.applier.add_revision(published, revision);
            self.revision.send(revision, self.storage.writer());
        }
        self.report(sender, now, became_ready);
        Ok(())
    }

    fn commit(&mut self, sender: &Sender, now: Now) -> Result<()> {
        let written = match self.core.stage(now) {
            Write::Deferred => {
                self.publish(sender, now);
                return Ok(());
            }
            Write::Nothing => Ok(()),
            Write::This(stored) => self.storage.commit(stored),
        };
        let state = self.storage.writer().state();
        let written = written
            .map(|()| state.clone())
            .map_err(|cause| cause.to_string());
        let failure = written.as_ref().err().cloned().unwrap_or_default();
        let outcomes = self.core.finish_write(written, now).map_err(|what| {
            Error::storage(format_args!("{what}: {failure}")).at(self.storage.writer().path())
        })?;
        self.vitals
            .on_written(self.storage.version(), self.core.after_last_update());

        self.publish(sender, now);
        let latency = self
            .first_read_at
            .take()
            .map(|read_at| Now::read().steady - read_at)
            .unwrap_or_default();
        for outcome in outcomes {
            self.gauges.meter.count(outcome, latency);
        }
        Ok(())
    }

    /// Gives the main process what it is to read, and calls its handlers.
    fn publish(&mut self, sender: &Sender, now: Now) {
        let state = if self.core.has_written() {
            self.core.has_started().then(|| self.stored())
        } else {
            self.core.unwritten_state()
        };
        let is_new = |state: &&Arc<State>| {
            let published = self.published.as_ref();
            published.is_none_or(|published| !Arc::ptr_eq(published, state))
        };
        let Some(state) = state.filter(is_new).cloned() else {
            return;
        };
        if self.published.is_none() {
            self.vitals.on_handover(now);
            self.report_start(sender, now);
        }
        let seen = state.seen_by(&self.core.options().replica);
        self.published_digest = seen.digest;
        self.applier.publish(seen);
        tracing::debug!("applied config version {}", state.version);
        self.published = Some(state);
    }

    pub fn announce_stop(&self) {
        self.storage.writer().announce_stop();
    }

    /// Sends what acks there is room for, and says whether that was all of them.
    pub fn drain(&mut self, sender: &Sender) -> bool {
        self.acks
            .send(&mut self.core, sender, &self.topics, Now::read(), true);
        self.core.waiting_acks() == 0
    }

    /// The listener is stopped by a panic of its program.
    pub fn on_panic(&mut self) {
        self.vitals.on_panic(Now::read());
    }

    pub fn close(&mut self, sender: &Sender, is_on_purpose: bool) {
        self.leaves_unasked = !is_on_purpose;
        self.storage.close(&mut self.core);
        if self.core.has_caught_up() {
            self.report_leaving(sender);
        }
    }
}
