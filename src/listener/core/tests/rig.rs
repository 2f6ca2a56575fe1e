//! Drives a core by hand, with a topic and a clock that are plain values.

use crate::{
    catalog::Catalog,
    config::baseline_layer,
    journal::Progress,
    kafka::Gap,
    listener::core::*,
    stamps::{Announcement, Provenance, Stamp},
    support::text::to_json,
    topic::position::{Bookmark, Offset, Position},
    validation::{Edit, Patch},
    wire::{Author, Coverage, Header, Reply, Update},
};

pub const KEY: &str = "behaviorMaxPoints";
pub const OTHER: &str = "trajDistanceStride";
pub const ME: &str = "behavior-analytics-me";
pub const START_MS: i64 = 1_000_000;

pub fn options(reference: &str) -> Options {
    Options {
        replica: "replica".into(),
        instance: "instance".into(),
        labels: Default::default(),
        reference: reference.into(),
        bootstrap_timeout: Duration::from_secs(15),
        upstream_ids_only: false,
        single_ack: false,
        is_workspace: false,
        fresh: false,
        seed: 1,
    }
}

pub fn baseline() -> Arc<State> {
    baseline_layer(
        &Patch::new().set(KEY, 100),
        &Catalog::behavior_analytics(),
        |_, _, _, rule| panic!("{rule}"),
    )
}

pub fn at(offset: i64) -> Offset {
    Offset {
        partition: 0,
        offset,
    }
}

pub fn position(next: i64) -> Position {
    Position([(0, next)].into())
}

/// Without one of its own, an update that is sent twice would be a retry.
fn new_reference() -> String {
    format!("someone-{}", fastrand::u64(..))
}

pub fn upsert(patch: &Patch, time_ms: i64) -> Outgoing {
    Update::Upsert(patch.to_wire()).to_record(&new_reference(), time_ms, &Author::default())
}

pub fn edit(edit: Edit, time_ms: i64) -> Outgoing {
    Update::Edit(edit).to_record(&new_reference(), time_ms, &Author::default())
}

pub fn api_reply(reference: &str, config: &Patch, stored_ms: Option<i64>) -> Outgoing {
    let body = format!(
        r#"{{"status":"success","config":{},"error":null}}"#,
        to_json(config)
    );
    Outgoing::new(Kind::UpsertAll, reference, body)
        .with(Header::Timestamp, stored_ms.map(crate::support::clock::iso))
}

/// What a service holds after `edit`.
pub fn holding(edit: &Edit) -> Arc<State> {
    let empty = State::empty(&Catalog::behavior_analytics());
    empty.after(&mut edit.check(&empty.catalog))
}

/// A reply of the last release's service, which has no stamps.
pub fn service_reply(reference: &str, holds: &Edit, read: std::ops::Range<i64>) -> Outgoing {
    let state = holding(holds);
    let coverage = Coverage {
        read_since: position(read.start),
        position: position(read.end),
        digest: format!("{:016x}", state.digest),
    };
    let (body, _) = Reply::body(&state, holds.delete.clone(), Vec::new(), |_, _| {
        (None, None)
    });
    Reply::to_record(reference, body, &coverage)
}

/// A reply of a service that has read up to `end` without a break, in which every item has one
/// stamp.
pub fn stamped_reply(reference: &str, holds: &Edit, offset: i64, end: i64) -> Outgoing {
    let stamp = Some(Stamp::new(0, at(offset)));
    let (_, stamps) = Reply::body(&holding(holds), holds.delete.clone(), Vec::new(), |_, _| {
        (stamp, stamp)
    });
    let announcement = Announcement {
        position: position(end),
        ..Announcement::default()
    };
    service_reply(reference, holds, 0..end)
        .with(Header::Stamps, Some(to_json(&stamps)))
        .with_announcement(Some(&announcement))
}

pub fn feed(core: &mut Core, offset: i64, record: &Outgoing, backlog: bool, now: Now) {
    core.on_event(
        Event::Record(Record {
            at: at(offset),
            hash: 0,
            time_ms: record.time_ms,
            backlog,
            message: record.as_message(),
        }),
        now,
    );
}

pub struct Rig {
    pub core: Core,
    pub now: Now,
    pub next: i64,
    /// What the next write does.
    pub disk: Result<(), String>,
    pub writes: usize,
    /// The id of its last request.
    pub asked_as: String,
}

impl Rig {
    /// On a directory that holds `state`, as the last release would have stored it.
    pub fn connecting(options: Options, state: Arc<State>, progress: Progress) -> Self {
        let provenance = match &progress.bookmark {
            Some(bookmark) => {
                Provenance::of_unstamped(bookmark.position.clone(), progress.needs_reply, 0)
            }
            None => Provenance::default(),
        };
        Self::on(
            options,
            Stored {
                state,
                progress,
                provenance,
            },
            true,
        )
    }

    pub fn on(options: Options, stored: Stored, is_written: bool) -> Self {
        let now = Now {
            steady: Duration::from_secs(1),
            wall_ms: START_MS,
        };
        let core = Core::new(options, stored, is_written, now);
        let asked_as = ME.into();
        Self {
            core,
            now,
            next: 10,
            disk: Ok(()),
            writes: 0,
            asked_as,
        }
    }

    /// Caught up, and with its first request sent.
    pub fn started(options: Options, state: Arc<State>, progress: Progress) -> Self {
        let mut rig = Self::connecting(options, state, progress);
        rig.assign(None);
        assert_eq!(rig.requests(), 1);
        rig
    }

    pub fn new() -> Self {
        Self::started(options(ME), baseline(), Progress::default())
    }

    pub fn without_directory() -> Self {
        let stored = Stored {
            state: baseline(),
            progress: Progress::default(),
            provenance: Provenance::default(),
        };
        Self::on(options(ME), stored, false)
    }

    /// Reads the reply to its last request.
    pub fn reply(&mut self, reply: impl FnOnce(&str) -> Outgoing) {
        self.read(&reply(&self.asked_as.clone()));
    }

    /// Lets the time pass for which a start waits for a reply about records that it has missed.
    pub fn outwait_reply(&mut self) {
        self.turn();
        self.pass(2_000);
    }

    pub fn catch_up(&mut self) {
        self.core.on_event(Event::CaughtUp, self.now);
    }

    /// Bootstrapped, with nothing set.
    pub fn ready() -> Self {
        let mut rig = Self::new();
        rig.read(&api_reply(ME, &Patch::new(), None));
        rig.turn();
        rig
    }

    /// Finds its position, with no backlog to read.
    pub fn assign(&mut self, gap: Option<Gap>) {
        self.assign_before_backlog(gap);
        self.catch_up();
    }

    pub fn assign_before_backlog(&mut self, gap: Option<Gap>) {
        let bookmark = Bookmark {
            position: position(self.next),
            ..Bookmark::default()
        };
        if let Some(gap) = gap {
            self.core.on_event(Event::Gap(gap, &bookmark), self.now);
        }
        self.core.on_event(Event::Assigned(&bookmark), self.now);
    }

    pub fn read(&mut self, record: &Outgoing) {
        self.read_as(record, false);
    }

    pub fn read_as(&mut self, record: &Outgoing, backlog: bool) {
        feed(&mut self.core, self.next, record, backlog, self.now);
        self.next += 1;
    }

    pub fn set(&mut self, key: &str, value: u64) {
        self.read(&upsert(&Patch::new().set(key, value), self.now.wall_ms));
    }

    pub fn pass(&mut self, ms: u64) -> &mut Self {
        self.pause(ms);
        self.core.lag.stay_awake_until(self.now.steady);
        self
    }

    /// Time in which the process does not run.
    pub fn pause(&mut self, ms: u64) -> &mut Self {
        self.now = Now {
            steady: self.now.steady + Duration::from_millis(ms),
            wall_ms: self.now.wall_ms + ms as i64,
        };
        self
    }

    pub fn commit(&mut self) -> Result<Vec<Outcome>, CannotStart> {
        let written = match self.core.stage(self.now) {
            Write::This(stored) => {
                self.writes += 1;
                self.disk.clone().map(|()| stored.state.clone())
            }
            Write::Nothing => Ok(self.core.staging.written_state().clone()),
            Write::Deferred => return Ok(Vec::new()),
        };
        self.core.finish_write(written, self.now)
    }

    pub fn turn(&mut self) -> Vec<Outgoing> {
        self.commit().unwrap();
        let sent: Vec<Outgoing> =
            std::iter::from_fn(|| self.core.next_record(self.now, false)).collect();
        for message in sent.iter().filter_map(Outgoing::as_message) {
            if message.kind == Kind::RequestConfig {
                self.asked_as = message.reference.into();
            }
        }
        sent
    }

    /// Takes a turn, and gives the bodies of its acks.
    pub fn acks(&mut self) -> Vec<serde_json::Value> {
        let acks = self
            .turn()
            .into_iter()
            .filter(|record| record.as_message().unwrap().kind != Kind::RequestConfig);
        acks.map(|ack| serde_json::from_str(&ack.body).unwrap())
            .collect()
    }

    pub fn requests(&mut self) -> usize {
        self.turn()
            .iter()
            .filter(|record| record.as_message().unwrap().kind == Kind::RequestConfig)
            .count()
    }

    /// The milliseconds from now at which requests go out, over `ms`.
    pub fn request_times(&mut self, ms: u64) -> Vec<u64> {
        let mut times = Vec::new();
        for step in 1..=ms / 10 {
            if self.pass(10).requests() > 0 {
                times.push(step * 10);
            }
        }
        times
    }

    pub fn value(&mut self, key: &str) -> String {
        self.commit().unwrap();
        self.core
            .staging
            .written_state()
            .effective(None, key)
            .unwrap()
            .0
            .text
            .to_string()
    }
}
