//! One topic and its directory: carries out what the core decides.

use std::{
    os::unix::fs::MetadataExt,
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{
    Bootstrap, ListenerSettings,
    core::{Core, Options, Stored, Write},
    health::Gauges,
    reporter::Reporter,
};
use crate::{
    Error,
    clock::Now,
    config::{AppConfig, ConfigApplier},
    error::Result,
    journal::{self, Found, Writer},
    kafka::{Event, Gap, SendError, Sender, Start, Trouble},
    position::Position,
    sync::lock,
    text::{clip, plain, quote, to_json},
    wire::{self, Header, Kind, Outgoing, Record, Status, WorkerStatus},
};

/// How often the directory is checked and the checkpoint renewed.
const UPKEEP: Duration = Duration::from_millis(500);
/// How often a position is stored that no change has taken along.
const NOTE_EVERY: Duration = Duration::from_secs(60);

const MANY_SENSORS: usize = 100;
const QUIET_FOR_A_WORKER: Duration = Duration::from_micros(400);
const LONGEST_QUIET: Duration = Duration::from_millis(10);

pub(super) struct Replica {
    pub topic: String,
    pub gauges: Arc<Gauges>,
    pub core: Core,
    /// As of the last look at their reports.
    pub workers: Vec<WorkerStatus>,
    /// Workers that follow every workspace. One that has not got to this one yet is behind.
    pub expected: Vec<WorkerStatus>,
    applier: ConfigApplier,
    writer: Writer,
    reporter: Reporter,
    first_read_at: Option<Duration>,
    last_reported: (Position, u64, Option<Bootstrap>),
    /// Acks wait until then, because writing out a large one takes a core from the workers.
    quiet_until: Duration,
    next_upkeep: Duration,
    next_note: Duration,
    pub trouble: Option<Trouble>,
    disk_problem: Option<String>,
    send_problem: Option<String>,
    has_named_clash: bool,
}

impl Replica {
    /// Locks the directory, and puts the last good state into it and into `config`.
    pub fn open(
        config: &AppConfig,
        settings: &ListenerSettings,
        generation: Option<&str>,
    ) -> Result<(Self, Start)> {
        let topic = settings.kafka.full_topic()?;
        let dir = &settings.checked_dir()?;
        let (mut writer, mut found) = Writer::open(dir, config.initial(), settings.fresh)?;
        if generation.is_some_and(|generation| writer.insist_on(generation, config.initial())) {
            found = Found::Nothing;
        }
        // Running workers are better off with their last good config than with the baseline.
        let is_written = found == Found::State || settings.fresh;
        let written = if is_written { writer.repair() } else { writer.check_writable() };
        written.map_err(|cause| Error::storage(format_args!("cannot write the config: {cause}")).at(dir))?;
        let start = match &writer.progress().bookmark {
            Some(bookmark) => Start::At(bookmark.clone()),
            None if settings.fresh => Start::End,
            None => Start::Beginning,
        };
        let options = Options {
            replica: settings.replica_id.clone().unwrap_or_else(|| default_id(writer.seed(), dir)),
            instance: instance_id(dir),
            reference: format!("{}{}", wire::REPLICA_PREFIX, journal::random_id()),
            bootstrap_timeout: settings.bootstrap_timeout,
            upstream_ids_only: settings.upstream_ids_only,
            is_workspace: settings.kafka.workspace.is_some(),
            fresh: settings.fresh,
            seed: fastrand::u64(..),
        };
        let now = Now::read();
        let mut replica = Self {
            topic,
            gauges: Arc::default(),
            workers: Vec::new(),
            expected: Vec::new(),
            core: Core::new(options, Stored::of(&writer), is_written, now),
            applier: ConfigApplier::new(config),
            writer,
            reporter: Reporter::default(),
            first_read_at: None,
            last_reported: Default::default(),
            quiet_until: Duration::ZERO,
            next_upkeep: now.steady + UPKEEP,
            next_note: now.steady + NOTE_EVERY,
            trouble: None,
            disk_problem: None,
            send_problem: None,
            has_named_clash: false,
        };
        // Ends the temporary overrides that ran out while no listener was there.
        replica.commit(now)?;
        replica.applier.publish(replica.writer.state().clone());
        replica.show();
        Ok((replica, start))
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        match &event {
            Event::Record(record) => {
                self.first_read_at.get_or_insert(now.steady);
                self.check_for_clash(record);
            }
            Event::Gap(Gap::Cut, _) => self.reporter.on_cut(self.writer.state().version),
            Event::Trouble(trouble) => {
                self.trouble = Some(Trouble::clone(trouble));
                self.reporter.on_change(now.steady);
            }
            Event::CaughtUp => {
                self.trouble = None;
                self.reporter.repeat(now.steady);
            }
            Event::Gap(..) | Event::Placed(_) | Event::Earlier(_) | Event::Passed(_) => {}
        }
        self.core.on_event(event, now);
    }

    fn check_for_clash(&mut self, record: &Record) {
        let Options { replica, instance, .. } = self.core.options();
        let is_namesake = record.message.as_ref().is_some_and(|message| {
            message.kind == Kind::Status
                && message.reference == replica
                && message.header(Header::Instance) != Some(instance)
        });
        if is_namesake && !record.backlog && !self.has_named_clash {
            self.has_named_clash = true;
            tracing::warn!("another listener has the replica id {} too; give each its own", quote(replica));
        }
    }

    /// Writes, applies and acks what has been read, then sees to what is due.
    pub fn turn(&mut self, sender: &Sender) -> Result<()> {
        let was_ready = self.core.bootstrap().is_some();
        self.commit(Now::read())?;
        let now = Now::read();
        let became_ready = !was_ready && self.core.bootstrap().is_some();
        if became_ready && self.core.bootstrap() == Some(Bootstrap::TimedOut) {
            tracing::warn!(
                "nobody answered request-config on {}; going on with the last good config, and asking again",
                self.topic
            );
        }
        if self.core.is_complete() && self.writer.end_provisional() {
            self.next_upkeep = now.steady;
        }
        if now.steady >= self.quiet_until {
            self.send(sender, now, false);
        }
        // The first position must be stored at once, or a restart would skip what came in between.
        let first_position = self.writer.progress().bookmark.is_none() && self.core.has_position();
        if became_ready || first_position && self.disk_problem.is_none() {
            self.next_upkeep = now.steady;
            self.next_note = now.steady;
        }
        if now.steady >= self.next_upkeep && self.core.is_written() {
            self.upkeep(now);
        }
        self.report(sender, now, became_ready);
        Ok(())
    }

    /// How long the driver may wait for records.
    pub fn patience(&self, now: Now) -> Duration {
        self.reporter.next_look.saturating_sub(now.steady)
    }

    fn commit(&mut self, now: Now) -> Result<()> {
        let before = self.writer.state().version;
        let had_acks = self.core.waiting_acks() > 0;
        let written = match self.core.stage(now) {
            Write::Deferred => return Ok(()),
            Write::Nothing => Ok(()),
            Write::This(Stored { state, progress, provenance }) => {
                let written = self.writer.commit(state.clone(), progress, provenance);
                self.on_disk_result(written.as_ref().err());
                written
            }
        };
        let written = written.map(|()| self.writer.state().clone()).map_err(|cause| cause.to_string());
        let failure = written.as_ref().err().cloned().unwrap_or_default();
        let outcomes = self
            .core
            .settle(written, now)
            .map_err(|what| Error::storage(format_args!("{what}: {failure}")).at(self.writer.path()))?;
        if self.writer.state().version != before {
            self.applier.publish(self.writer.state().clone());
            if !had_acks && self.writer.state().sensor_count() > MANY_SENSORS {
                self.quiet_until =
                    Now::read().steady + (QUIET_FOR_A_WORKER * self.workers.len() as u32).min(LONGEST_QUIET);
            }
            tracing::debug!("applied config version {}", self.writer.state().version);
        }
        let latency =
            self.first_read_at.take().map(|read_at| Now::read().steady - read_at).unwrap_or_default();
        for outcome in outcomes {
            self.gauges.meter.count(outcome, latency);
        }
        Ok(())
    }

    fn upkeep(&mut self, now: Now) {
        self.next_upkeep = now.steady + UPKEEP;
        let mut result = self.writer.repair();
        if result.is_ok() && now.steady >= self.next_note {
            self.next_note = now.steady + NOTE_EVERY;
            result = self.note(now);
        }
        self.writer.renew();
        // That nothing needed writing is no sign that writing works again.
        if result.is_err() || self.disk_problem.is_some() && self.writer.check_writable().is_ok() {
            self.on_disk_result(result.as_ref().err());
        }
    }

    fn note(&mut self, now: Now) -> std::io::Result<()> {
        let Stored { progress, provenance, .. } = self.core.storable(now);
        self.writer.note(progress, provenance)
    }

    fn on_disk_result(&mut self, failure: Option<&std::io::Error>) {
        let dir = self.writer.path().display();
        match (failure, &self.disk_problem) {
            (Some(cause), None) => {
                let problem = format!("cannot write to {dir}: {cause}");
                tracing::error!("{}; updates fail until this is mended", plain(&problem));
                self.disk_problem = Some(problem);
            }
            (None, Some(_)) => {
                tracing::info!("{} can be written again", plain(&dir.to_string()));
                self.disk_problem = None;
            }
            _ => {}
        }
    }

    fn send(&mut self, sender: &Sender, now: Now, last_chance: bool) {
        while sender.has_room()
            && let Some(record) = self.core.next_record(now, last_chance)
        {
            let ack = record.as_message().filter(|message| message.kind != Kind::RequestConfig);
            let Some(reference) = ack.map(|ack| clip(ack.reference, 200).into_owned()) else {
                sender.post(&self.topic, &record);
                continue;
            };
            let gauges = self.gauges.clone();
            let size = record.body.len();
            sender.send(&self.topic, &record, move |result| {
                on_ack_delivery(&gauges, &reference, size, result.err());
            });
        }
    }

    fn report(&mut self, sender: &Sender, now: Now, at_once: bool) {
        let version = self.writer.state().version;
        let (settled, reported_version, bootstrap) = &self.last_reported;
        if (settled, *reported_version, *bootstrap) != (self.core.settled(), version, self.core.bootstrap()) {
            self.last_reported = (self.core.settled().clone(), version, self.core.bootstrap());
            lock(&self.gauges.status).version = version;
            self.reporter.on_change(now.steady);
        }
        if self.core.take_status_request() {
            self.reporter.repeat(now.steady);
        }
        if now.steady < self.reporter.next_look && !at_once {
            return;
        }
        self.workers = self.reporter.look(&self.writer, &self.expected, now.steady);
        self.send_problem = sender.problem(&self.topic);
        self.show();
        let status = self.status(self.workers.clone());
        if self.core.has_caught_up() && sender.has_room() && self.reporter.should_send(&status, now.steady) {
            self.send_status(sender, &status);
        }
    }

    fn problem(&self) -> Option<String> {
        self.trouble
            .as_ref()
            .map(|trouble| trouble.message.clone())
            .or_else(|| self.disk_problem.clone())
            .or_else(|| lock(&self.gauges.ack_problem).clone())
            .or_else(|| self.send_problem.clone())
    }

    fn status(&self, workers: Vec<WorkerStatus>) -> Status {
        let is_holding_back =
            |worker: &WorkerStatus| !worker.dead && worker.behind_at == Some(Position::default());
        let provisional = (self.core.waits_for_service() && workers.iter().any(is_holding_back)).then(|| {
            "it may lack values that the service has, so workers that were already running keep theirs; start the \
             service, or restart the listener with --fresh"
                .to_owned()
        });
        Status { workers, problem: self.problem().or(provisional), ..self.core.status() }
    }

    fn send_status(&self, sender: &Sender, status: &Status) {
        let record = Outgoing::new(Kind::Status, &status.replica, to_json(status));
        sender.post(&self.topic, &record.with(Header::Instance, Some(&status.instance)));
    }

    fn show(&self) {
        let problem = self.problem();
        let live = || self.workers.iter().filter(|worker| !worker.dead);
        let mut status = lock(&self.gauges.status);
        status.replica.clone_from(&self.core.options().replica);
        status.problem = problem;
        status.ready = self.core.bootstrap().is_some();
        status.broker_up = self.core.has_caught_up();
        status.version = self.writer.state().version;
        status.workers = live().count();
        status.workers_behind = live().filter(|worker| worker.behind_at.is_some()).count();
    }

    /// Sends what acks there is room for, and says whether that was all of them.
    pub fn drain(&mut self, sender: &Sender) -> bool {
        self.send(sender, Now::read(), true);
        self.core.waiting_acks() == 0
    }

    /// Stores the position, so that nothing is acked twice, and says goodbye.
    pub fn close(mut self, sender: &Sender) {
        if self.core.is_written() {
            // A failed renewal leaves the older checkpoint, which is still good.
            let _ = self.writer.finish_renewal();
            self.writer.renew_now();
            let _ = self.writer.finish_renewal();
            let result = self.writer.repair().and_then(|()| self.note(Now::read()));
            if let Err(cause) = result {
                self.on_disk_result(Some(&cause));
            }
        }
        if self.core.has_caught_up() {
            self.workers = self.reporter.look(&self.writer, &self.expected, Now::read().steady);
            self.send_status(sender, &Status { leaving: true, ..self.status(self.workers.clone()) });
        }
    }
}

fn on_ack_delivery(gauges: &Gauges, reference: &str, size: usize, failure: Option<SendError>) {
    let problem = failure.as_ref().map(|cause| match cause {
        SendError::TooLarge => format!(
            "the ack of {reference} ({size} bytes) is too large for the broker and was not sent, though the update is \
             applied; raise the topic's max.message.bytes, or send updates through the service"
        ),
        other => format!("acks are being lost: {other}"),
    });
    let before = std::mem::replace(&mut *lock(&gauges.ack_problem), problem.clone());
    if let Some(problem) = problem {
        gauges.lost_acks.fetch_add(1, Ordering::Relaxed);
        if before.as_ref() != Some(&problem) {
            tracing::error!("{}", plain(&problem));
        }
    }
}

/// The same for two listeners only if they would take the same lock, so that at most one is running.
/// It does not depend on the directory's content, which may be lost.
fn instance_id(dir: &Path) -> String {
    let dir = std::fs::canonicalize(dir).unwrap_or_else(|_| dir.into());
    let parent = dir.parent().and_then(|parent| std::fs::metadata(parent).ok());
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let place = format!(
        "{} {boot} {dir:?} {:?}",
        journal::host_name(),
        parent.map(|parent| (parent.dev(), parent.ino()))
    );
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(place.as_bytes()))
}

/// The same after a restart, and different for a copy of the directory at another path.
fn default_id(seed: &str, dir: &Path) -> String {
    let hash = xxhash_rust::xxh3::xxh3_64(format!("{seed}{}", dir.display()).as_bytes());
    format!("{}-{:08x}", journal::host_name(), hash as u32)
}
