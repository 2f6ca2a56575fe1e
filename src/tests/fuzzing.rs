//! What the fuzz targets under `fuzz/` call. Only `cargo fuzz` builds it.

use std::{fs, path::Path, sync::Arc, time::Duration};

use crate::{
    catalog::Catalog,
    config::State,
    fleet::Fleet,
    journal::{self, Base, Progress},
    kafka::Event,
    listener::core::{Core, Options, Stored, Write},
    stamps::Provenance,
    support::clock::Now,
    topic::position::{Offset, Position},
    validation::Outcome,
    wire::{self, Kind, Message, Record, Reply},
};

/// Reads a record that is laid out as lines: the key, then `name=value` headers, an empty line,
/// and the body.
pub fn record(data: &[u8]) {
    let split = data
        .windows(2)
        .position(|pair| pair == b"\n\n")
        .unwrap_or(data.len());
    let mut lines = data[..split].split(|&byte| byte == b'\n');
    let key = lines.next();
    let headers = lines.filter_map(|line| {
        let mut parts = line.splitn(2, |&byte| byte == b'=');
        Some((str::from_utf8(parts.next()?).ok()?, parts.next()))
    });
    let Some(message) = Message::decode(key, headers, data.get(split + 2..)) else {
        return;
    };
    let empty = State::empty(&Catalog::behavior_analytics());
    if matches!(message.kind, Kind::Upsert | Kind::Edit) {
        let (verdict, state) = wire::apply(&message, &empty, Some(&mut None));
        assert_eq!(
            verdict.error().is_none(),
            verdict.outcome() == Outcome::Success
        );
        verdict.warnings(&empty.catalog);
        let mut whole = String::new();
        state.write_whole(&mut whole);
        let again = crate::validation::Verdict::of_json(whole.as_bytes(), &empty.catalog)
            .expect("an ack's config is JSON");
        assert_eq!(again.error(), None);
    }
    if let Ok(reply) = Reply::decode(&message, &empty.catalog) {
        assert!(
            reply
                .layers()
                .all(|item| item.stamp.is_none() || reply.stamps.is_some())
        );
    }
    let mut fleet = Fleet::default();
    let at = Offset {
        partition: 0,
        offset: 1,
    };
    let reference = message.reference;
    let record = Record {
        at,
        hash: 0,
        time_ms: Some(0),
        backlog: true,
        message: Some(message),
    };
    fleet.observe(&record, Now::default());
    fleet.view(None);
    fleet.rollout(at, None, None);
    read_as_replica(record, reference, empty);
}

/// The replica has asked for the config under `reference`, so that a reply counts.
fn read_as_replica(record: Record, reference: &str, state: Arc<State>) {
    let options = Options {
        replica: "replica".into(),
        instance: "instance".into(),
        labels: Default::default(),
        reference: reference.into(),
        bootstrap_timeout: Duration::ZERO,
        upstream_ids_only: false,
        single_ack: true,
        is_workspace: true,
        fresh: false,
        seed: 0,
    };
    let provenance = Provenance::of_unstamped(Position([(0, 1)].into()), true, 0);
    let now = Now::default();
    let mut core = Core::new(
        options,
        Stored {
            state,
            progress: Progress::default(),
            provenance,
        },
        true,
        now,
    );
    core.on_event(Event::Record(record), now);
    core.on_event(Event::CaughtUp, now);
    if let Write::This(stored) = core.stage(now) {
        let written = stored.state.clone();
        core.finish_write(Ok(written), now)
            .expect("the write has succeeded");
    }
    while core.next_record(now, true).is_some() {}
    core.status();
}

/// Reads a directory whose checkpoint and commits are the lines of `data`. A line that ends in `}`
/// gets a true checksum, which no fuzzer could guess.
pub fn directory(dir: &Path, data: &[u8]) {
    let names = [
        "checkpoint",
        "config-000000000002.json",
        "config-000000000003.json",
    ];
    let mut lines = data.split(|&byte| byte == b'\n');
    for name in names {
        let line = lines.next().unwrap_or_default();
        let bytes = line.strip_suffix(b"}").map_or_else(
            || line.to_vec(),
            |open| journal::with_checksum(open.to_vec()),
        );
        fs::write(dir.join(name), bytes).expect("the scratch directory can be written");
    }
    let empty = State::empty(&Catalog::behavior_analytics());
    let mut image = None;
    for _ in 0..2 {
        journal::catch_up(dir, &mut image, Base::Stored(&empty), &mut |image| {
            drop(empty.differences(&image.state))
        });
    }
    journal::load(dir, Base::Today(&empty));
}
