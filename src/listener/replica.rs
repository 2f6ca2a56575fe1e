//! One topic and its directory: carries out what the core decides.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{
    Bootstrap, ListenerSettings,
    core::{Core, Options},
    health::Gauges,
    reporter::Reporter,
};
use crate::{
    Error,
    clock::Now,
    config::{AppConfig, ConfigApplier},
    error::Result,
    journal::{self, Found, Writer},
    kafka::{Event, SendError, Sender, Start, Trouble},
    position::Position,
    sync::lock,
    text::{clip, plain, to_json},
    wire::{self, Kind, Outgoing, Status, WorkerStatus},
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
    /// The directory had no usable checkpoint. Workers are better off with their last good config
    /// than with the baseline, so nothing is written until the topic has been read again.
    rebuilding: bool,
    first_read_at: Option<Duration>,
    last_reported: (Position, u64, Option<Bootstrap>),
    /// Acks wait until then, because writing out a large one takes a core from the workers.
    quiet_until: Duration,
    next_upkeep: Duration,
    next_note: Duration,
    pub trouble: Option<Trouble>,
    disk_problem: Option<String>,
}

impl Replica {
    /// Locks the directory, and puts the last good state into it and into `config`.
    pub fn open(
        config: &AppConfig,
        settings: &ListenerSettings,
        generation: Option<&str>,
    ) -> Result<(Self, Start)> {
        let (topic, dir) = (settings.kafka.full_topic()?, &settings.checked_dir()?);
        let (mut writer, mut found) = Writer::open(dir, config.initial(), settings.fresh)?;
        if generation.is_some_and(|generation| writer.insist_on(generation, config.initial()))
            && found == Found::State
        {
            found = Found::Nothing;
        }
        let rebuilding = found == Found::Wreckage;
        if !rebuilding {
            writer
                .repair()
                .map_err(|cause| Error::storage(format_args!("cannot write the config: {cause}")).at(dir))?;
        }
        let start = match (&writer.progress().bookmark, found) {
            (Some(bookmark), _) => Start::At(bookmark.clone()),
            (None, Found::Nothing) if settings.fresh => Start::End,
            (None, Found::Nothing) => Start::EndIfOnTime,
            (None, Found::State | Found::Wreckage) => Start::Beginning,
        };
        let options = Options {
            replica: settings.replica_id.clone().unwrap_or_else(|| default_id(writer.seed(), dir)),
            reference: format!("{}{}", wire::REPLICA_PREFIX, journal::random_id()),
            bootstrap_timeout: settings.bootstrap_timeout,
            upstream_ids_only: settings.upstream_ids_only,
            is_workspace: settings.kafka.workspace.is_some(),
            seed: fastrand::u64(..),
        };
        let now = Now::read();
        let mut replica = Self {
            topic,
            gauges: Arc::default(),
            workers: Vec::new(),
            expected: Vec::new(),
            core: Core::new(options, writer.state().clone(), writer.progress().clone(), now),
            applier: ConfigApplier::new(config),
            writer,
            reporter: Reporter::default(),
            rebuilding,
            first_read_at: None,
            last_reported: Default::default(),
            quiet_until: Duration::ZERO,
            next_upkeep: now.steady + UPKEEP,
            next_note: now.steady + NOTE_EVERY,
            trouble: None,
            disk_problem: None,
        };
        // Ends the temporary overrides that ran out while no listener was there.
        replica.commit(now)?;
        replica.applier.publish(replica.writer.state().clone());
        replica.show();
        Ok((replica, start))
    }

    pub fn on_event(&mut self, event: Event, now: Now) {
        match &event {
            Event::Record(_) => drop(self.first_read_at.get_or_insert(now.steady)),
            Event::Trouble(trouble) => {
                self.trouble = Some(Trouble::clone(trouble));
                self.reporter.on_change(now.steady);
            }
            Event::CaughtUp => {
                self.trouble = None;
                self.reporter.repeat(now.steady);
            }
            Event::Placed(..) => {}
        }
        self.core.on_event(event, now);
    }

    /// Writes, applies and acks what has been read, then sees to what is due.
    pub fn turn(&mut self, sender: &Sender) -> Result<()> {
        let was_ready = self.core.bootstrap().is_some();
        let is_rereading = self.rebuilding && self.core.is_reading_the_backlog();
        if !is_rereading {
            self.commit(Now::read())?;
        }
        let now = Now::read();
        let became_ready = !was_ready && self.core.bootstrap().is_some();
        if became_ready && self.core.bootstrap() == Some(Bootstrap::TimedOut) {
            tracing::warn!(
                "nobody answered request-config on {}; going on with the last good config, and asking again",
                self.topic
            );
        }
        self.rebuilding &= !(self.core.bootstrap().is_some() && self.core.has_caught_up());
        if now.steady >= self.quiet_until {
            self.send(sender, now, false);
        }
        // The first position must be stored at once, or a restart would skip what came in between.
        let first_position =
            self.writer.progress().bookmark.is_none() && self.core.progress().bookmark.is_some();
        if became_ready || first_position && self.disk_problem.is_none() {
            (self.next_upkeep, self.next_note) = (now.steady, now.steady);
        }
        if now.steady >= self.next_upkeep && !self.rebuilding {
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
        let (before, had_acks) = (self.writer.state().version, self.core.waiting_acks() > 0);
        let staged = self.core.stage(now);
        let is_write = staged.is_some();
        let written = staged.map_or(Ok(()), |(state, progress)| self.writer.commit(state, progress));
        if is_write {
            self.on_disk_result(written.as_ref().err());
        }
        let written = written.map(|()| self.writer.state().clone()).map_err(|cause| cause.to_string());
        let failure = written.as_ref().err().cloned().unwrap_or_default();
        let outcomes = self.core.settle(written, now).map_err(|_| {
            Error::storage(format_args!("cannot write the bootstrap reply: {failure}")).at(self.writer.path())
        })?;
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
        outcomes.into_iter().for_each(|outcome| self.gauges.meter.count(outcome, latency));
        Ok(())
    }

    fn upkeep(&mut self, now: Now) {
        self.next_upkeep = now.steady + UPKEEP;
        let mut result = self.writer.repair();
        if result.is_ok() && now.steady >= self.next_note {
            self.next_note = now.steady + NOTE_EVERY;
            result = self.writer.note(self.core.progress());
        }
        self.writer.renew();
        // That nothing needed writing is no sign that writing works again.
        if result.is_err() || self.disk_problem.is_some() && self.writer.is_writable() {
            self.on_disk_result(result.as_ref().err());
        }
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
            let ack = record
                .as_message()
                .filter(|it| it.kind != Kind::RequestConfig)
                .map(|it| clip(it.reference, 200).into_owned());
            let (gauges, size) = (self.gauges.clone(), record.body.len());
            // A lost request needs no word: it is repeated until it is answered.
            sender.send(&self.topic, &record, move |result| {
                ack.iter().for_each(|id| on_ack_delivery(&gauges, id, size, result.clone().err()))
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
        self.workers = self.reporter.look(self.writer.path(), self.writer.epoch(), version, now.steady);
        let is_missing =
            |it: &&WorkerStatus| !it.dead && !self.workers.iter().any(|known| known.pid == it.pid);
        let missing = self.expected.iter().filter(is_missing);
        let missing: Vec<_> =
            missing.map(|it| WorkerStatus { behind_at: Some(Position::default()), ..it.clone() }).collect();
        self.workers.extend(missing);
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
    }

    fn status(&self, workers: Vec<WorkerStatus>) -> Status {
        Status { workers, problem: self.problem(), ..self.core.status() }
    }

    fn send_status(&self, sender: &Sender, status: &Status) {
        sender.send(&self.topic, &Outgoing::new(Kind::Status, &status.replica, to_json(status)), drop);
    }

    fn show(&self) {
        let problem = self.problem();
        let live = || self.workers.iter().filter(|worker| !worker.dead);
        let mut status = lock(&self.gauges.status);
        (status.replica, status.problem) = (self.core.replica().into(), problem);
        (status.ready, status.broker_up) = (self.core.bootstrap().is_some(), self.core.has_caught_up());
        (status.version, status.workers) = (self.writer.state().version, live().count());
        status.workers_behind = live().filter(|worker| worker.behind_at.is_some()).count();
    }

    /// Sends what acks there is room for, and says whether that was all of them.
    pub fn drain(&mut self, sender: &Sender) -> bool {
        self.send(sender, Now::read(), true);
        self.core.waiting_acks() == 0
    }

    /// Stores the position, so that nothing is acked twice, and says goodbye.
    pub fn close(mut self, sender: &Sender) {
        if !self.rebuilding {
            // A failed renewal leaves the older checkpoint, which is still good.
            let _ = self.writer.finish_renewal();
            self.writer.renew_now();
            let _ = self.writer.finish_renewal();
            let result = self.writer.repair().and_then(|()| self.writer.note(self.core.progress()));
            result.err().inspect(|cause| self.on_disk_result(Some(cause)));
        }
        if self.core.has_caught_up() {
            self.send_status(sender, &Status { leaving: true, ..self.status(Vec::new()) });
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

/// The same after a restart, and different for a copy of the directory at another path.
fn default_id(seed: &str, dir: &Path) -> String {
    let hash = xxhash_rust::xxh3::xxh3_64(format!("{seed}{}", dir.display()).as_bytes());
    format!("{}-{:08x}", journal::host_name(), hash as u32)
}
