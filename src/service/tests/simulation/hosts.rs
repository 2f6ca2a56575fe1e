//! Listeners, workers and services, made of the real parts with the threads and the clients left
//! out.

use std::{
    collections::BTreeMap,
    fs,
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use super::topic::{Reader, Sent, Topic};
use crate::{
    catalog::Catalog,
    config::AppConfig,
    journal::{Found, Writer},
    kafka::{Event, Gap, KafkaSettings, Start},
    listener::{
        core::{Core, Options, Stored, Write, tests::rig},
        replica::reporter::Reporter,
    },
    monitor::Follower,
    service::{
        ServiceSettings,
        store::{Metadata, Store},
        workspace::Workspace,
    },
    support::{clock::Now, text::to_json},
    validation::Address,
    wire::{Incident, Kind, Outgoing, Status},
};

#[derive(Default, Clone, Copy)]
pub struct Clock {
    pub ahead_ms: i64,
}

impl Clock {
    pub fn at(self, time: Duration) -> Now {
        Now {
            steady: time,
            wall_ms: 10_000_000 + time.as_millis() as i64 + self.ahead_ms,
        }
    }
}

pub struct Worker {
    pub follower: Follower,
    /// For each key: no update before this number may show in its override, nor in its temporary
    /// override.
    pub has_passed: BTreeMap<Address, (u64, u64)>,
    /// The number of the first update that was sent after it had started, and had lost nothing.
    pub counts_from: u64,
    /// It still runs on what it got from a directory that has been lost since.
    pub is_orphan: bool,
}

impl Worker {
    pub fn start(dir: &Path, counts_from: u64) -> Self {
        let follower = Follower::new(&AppConfig::new(Catalog::behavior_analytics()), dir.into());
        Self {
            follower,
            has_passed: BTreeMap::new(),
            counts_from,
            is_orphan: false,
        }
    }
}

pub struct Listener {
    pub core: Core,
    pub writer: Writer,
    pub reader: Reader,
    reporter: Reporter,
    /// When each temporary override that this process has read must have ended.
    pub must_end: BTreeMap<u64, Duration>,
    /// When it last took a turn.
    pub turned_at: Option<Duration>,
    /// It has started or has been paused, and may write nothing before it has read this far.
    pub must_reach: Option<i64>,
    /// The latest death or trouble.
    pub incident: Option<Incident>,
}

/// How a listener's turn goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Luck {
    Good,
    DiskFull,
    KilledBeforeWriting,
    KilledBeforeAcking,
}

impl Listener {
    pub fn start(dir: &Path, id: &str, reference: String, now: Now) -> Self {
        let options = Options {
            replica: id.into(),
            ..rig::options(&reference)
        };
        Self::start_on("topic", dir, options, now)
    }

    pub fn start_on(topic: &str, dir: &Path, options: Options, now: Now) -> Self {
        let (mut writer, found) =
            Writer::open(dir, &rig::baseline(), false, |_| options.replica.clone()).unwrap();
        if found == Found::State {
            writer.repair().unwrap();
        }
        let reader = Reader::new(
            topic,
            writer
                .progress()
                .bookmark
                .clone()
                .map_or(Start::Beginning, Start::At),
        );
        let options = Options {
            instance: dir.file_name().unwrap().to_str().unwrap().into(),
            bootstrap_timeout: Duration::from_secs(3),
            ..options
        };
        let core = Core::new(options, Stored::of(&writer), found == Found::State, now);
        Self {
            core,
            writer,
            reader,
            reporter: Reporter::default(),
            must_end: BTreeMap::new(),
            turned_at: None,
            must_reach: None,
            incident: None,
        }
    }

    /// Gives the number of each update that it has read for the first time.
    pub fn read(&mut self, topic: &Topic, limit: usize, now: Now) -> Vec<u64> {
        let mut updates = self.read_once(topic, limit, now);
        // The real one takes another turn for this, a moment later.
        self.core.stage(now);
        if self.core.take_end_request() {
            self.reader.find_end(topic);
            updates.extend(self.read_once(topic, limit, now));
        }
        updates
    }

    fn read_once(&mut self, topic: &Topic, limit: usize, now: Now) -> Vec<u64> {
        let mut updates = Vec::new();
        self.reader.read(topic, limit, &mut |event, update| {
            if matches!(event, Event::Gap(Gap::Cut, _)) {
                self.reporter.on_cut(self.writer.state().version);
            }
            let known = self.core.storable(now).provenance.log.count();
            self.core.on_event(event, now);
            if self.core.storable(now).provenance.log.count() > known {
                updates.extend(update);
            }
        });
        updates
    }

    /// Writes what has been read, and gives what is to be sent. `None` if the process has ended.
    pub fn finish_turn(&mut self, luck: Luck, now: Now) -> Option<Vec<Outgoing>> {
        if luck == Luck::KilledBeforeWriting {
            return None;
        }
        let written = match self.core.stage(now) {
            Write::Deferred => None,
            Write::Nothing => Some(Ok(())),
            Write::This(_) if luck == Luck::DiskFull => Some(Err("disk full".to_owned())),
            Write::This(Stored {
                state,
                progress,
                provenance,
            }) => Some(
                self.writer
                    .commit(state.clone(), progress, provenance)
                    .map_err(|cause| panic!("{cause}")),
            ),
        };
        if luck == Luck::KilledBeforeAcking {
            return None;
        }
        if let Some(written) = written {
            self.core
                .finish_write(written.map(|()| self.writer.state().clone()), now)
                .ok()?;
        }
        if self.core.is_safe_for_workers() && self.writer.end_provisional() {
            self.renew();
        }
        let mut records: Vec<Outgoing> =
            std::iter::from_fn(|| self.core.next_record(now, false)).collect();
        self.reporter.look(&self.writer, now.steady);
        let status = Status {
            workers: self.reporter.workers().to_vec(),
            reports_incidents: true,
            incident: self.incident.clone(),
            ..self.core.status()
        };
        if self.core.take_status_request() {
            self.reporter.repeat(now.steady);
        }
        if self.core.has_caught_up()
            && !self.core.is_holding_back()
            && self.reporter.is_due(&status, now.steady)
        {
            self.reporter.on_sent(&status, now.steady);
            let record = Outgoing::new(Kind::Status, &status.replica, to_json(&status));
            records.push(self.core.route(record));
        }
        Some(records)
    }

    pub fn renew(&mut self) {
        self.writer.renew_now();
        self.writer.finish_renewal().unwrap();
    }

    pub fn store_position(&mut self, now: Now) {
        if self.core.is_written() {
            self.writer.repair().unwrap();
            let Stored {
                progress,
                provenance,
                ..
            } = self.core.storable(now);
            self.writer.store_position(progress, provenance).unwrap();
        }
    }
}

pub struct Service {
    store: Store,
    pub workspace: Workspace,
    pub reader: Reader,
    fleet_reader: Option<Reader>,
    /// The offsets of the fleet topic that this process has read since the last cut of the other.
    pub fleet_offsets: Range<i64>,
}

impl Service {
    pub fn start(data: &Path, catalog: &Catalog, has_fleet_topic: bool, now: Now) -> Self {
        let store = Store::open(data, 10_000, 10_000).unwrap();
        if store.workspaces().unwrap().is_empty() {
            store.add_workspace("", "", Metadata::default()).unwrap();
        }
        let stored = store.workspaces().unwrap().remove(0);
        let settings = ServiceSettings::new(KafkaSettings::default().topic("topic"), data)
            .fleet_topic(has_fleet_topic);
        let workspace = store
            .commit(Workspace::load(&store, stored, &settings, catalog, now))
            .unwrap();
        let reader = Reader::new(workspace.topic(), workspace.start());
        Self {
            fleet_reader: workspace
                .fleet_topic()
                .map(|(topic, start)| Reader::new(topic, start)),
            fleet_offsets: 0..0,
            store,
            workspace,
            reader,
        }
    }

    pub fn lose_broker(&mut self, now: Now) {
        self.reader
            .lose_broker(&mut |event, _| self.workspace.on_event(&self.store, event, now).unwrap());
    }

    pub fn read_fleet_topic(&mut self, topic: &Topic, limit: usize, now: Now) {
        let Some(reader) = &mut self.fleet_reader else {
            return;
        };
        reader.read(topic, limit, &mut |event, _| {
            match &event {
                Event::Assigned(bookmark) => {
                    let next = bookmark.position.next(0);
                    self.fleet_offsets = next..next;
                }
                Event::Record(record) => self.fleet_offsets.end = record.at.offset + 1,
                _ => {}
            }
            self.workspace.on_event_of_fleet_topic(&event, now);
        });
    }

    /// Whether it has noticed all that has happened to the fleet topic, if it reads that.
    pub fn follows_fleet_topic(&self, topic: &Topic) -> bool {
        self.fleet_reader
            .as_ref()
            .is_some_and(|reader| reader.is_connected(topic))
    }

    /// Gives what it sends.
    pub fn turn(&mut self, topic: &Topic, limit: usize, now: Now) -> Vec<Outgoing> {
        self.reader.read(topic, limit, &mut |event, _| {
            if matches!(event, Event::Gap(Gap::Cut, _)) {
                self.fleet_offsets.start = self.fleet_offsets.end;
            }
            self.workspace.on_event(&self.store, event, now).unwrap();
        });
        self.store
            .commit(self.workspace.before_commit(&self.store, now))
            .unwrap();
        let sent = Sent::default();
        self.workspace
            .after_commit(&self.store, &sent, now)
            .unwrap();
        sent.take().into_iter().map(|(_, record)| record).collect()
    }
}

/// Makes `to` a copy of the files in `from`, as a backup or its restoring does.
pub fn copy_files(from: &Path, to: &PathBuf) {
    let _ = fs::remove_dir_all(to);
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.path().is_file())
    {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}
