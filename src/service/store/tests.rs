use std::collections::{BTreeSet, VecDeque};

use serde_json::json;

use super::*;
use crate::service::{
    budget::Budget,
    events::Patterns,
    model::{Delivery, Event, Overflow, SubscriptionSpec},
    selector::Selector,
};

const EVENT_LIMIT: u64 = 8;

fn spec(id: &str, pattern: &str, max_events: u64, overflow: Overflow) -> SubscriptionSpec {
    SubscriptionSpec {
        id: id.into(),
        workspace: None,
        patterns: vec![pattern.into()],
        conditions: Vec::new(),
        delivery: Delivery::Queue,
        topic: None,
        webhook: None,
        expires: None,
        owner: None,
        reader: None,
        created_by: None,
        max_events,
        overflow,
        after: 0,
    }
}

/// Matches and sweeps until nothing is left, in steps of any size and order.
fn dispatch(store: &Store, random: &mut fastrand::Rng) {
    while store
        .workspaces_to_dispatch(0)
        .unwrap()
        .contains(&String::new())
    {
        let behind = store
            .queues_behind("", store.last_event("").unwrap())
            .unwrap();
        if let Some((id, after)) = random.choice(behind) {
            let spec = store.subscription("", &id, 0).unwrap().unwrap().spec;
            let budget = Budget::new(Duration::from_secs(random.u64(..2)));
            let selection = store
                .select("", &Selector::of_subscription(&spec), after, &budget)
                .unwrap();
            // The second finds that the queue has moved on.
            for _ in 0..2 {
                store.enqueue("", &spec, &selection).unwrap();
            }
        }
        store
            .sweep("", random.usize(..5), random.usize(..300))
            .unwrap();
    }
}

/// A queue as a list of copies.
struct Model {
    spec: SubscriptionSpec,
    held: VecDeque<u64>,
    dropped: u64,
}

impl Model {
    fn offer(&mut self, id: u64, name: &str) {
        if !Patterns::new(&self.spec.patterns).select(name) {
            return;
        }
        self.held.push_back(id);
        if self.held.len() as u64 > self.spec.max_events {
            self.dropped += 1;
            match self.spec.overflow {
                Overflow::DropOldest => self.held.pop_front(),
                Overflow::DropNewest => self.held.pop_back(),
            };
        }
    }
}

#[test]
fn queues_act_as_lists_of_copies_and_keep_only_their_own_events_past_the_limit() {
    queues_match_their_models(0..8);
}

#[test]
#[ignore = "is heavy"]
fn queues_match_their_models_with_more_seeds() {
    queues_match_their_models(8..40);
}

fn queues_match_their_models(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), 10, EVENT_LIMIT).unwrap();
        store.add_workspace("", "", Metadata::default()).unwrap();
        let mut models: Vec<Model> = Vec::new();
        // The run crosses from one block into the next.
        let mut last_id = 900;
        store
            .emit("", 0, (0..last_id).map(|_| ("c".into(), json!(0))))
            .unwrap();
        for step in 0..200 {
            let chosen = random.usize(..models.len().max(1));
            match random.u8(..10) {
                0 if models.len() < 4 => {
                    let overflow = random.choice([Overflow::DropOldest, Overflow::DropNewest]);
                    let pattern = random.choice(["a", "b", "*"]).unwrap();
                    let spec = spec(
                        &step.to_string(),
                        pattern,
                        random.u64(1..20),
                        overflow.unwrap(),
                    );
                    let spec = SubscriptionSpec {
                        after: last_id,
                        ..spec
                    };
                    store.add_subscription("", &spec, None).unwrap();
                    models.push(Model {
                        spec,
                        held: VecDeque::new(),
                        dropped: 0,
                    });
                }
                1 if models.len() > 2 => {
                    store
                        .remove_subscription("", &models.remove(chosen).spec.id)
                        .unwrap();
                }
                2..6 if !models.is_empty() => {
                    let model = &mut models[chosen];
                    let batch = store
                        .peek("", &model.spec.id, random.usize(1..6), 0)
                        .unwrap();
                    if let Some(event) = random.choice(&batch.events) {
                        store.lease("", &model.spec.id, event.id, 0).unwrap();
                        let removed = store.confirm("", &model.spec.id, event.id).unwrap();
                        let depth = model.held.len();
                        model.held.retain(|id| *id > event.id);
                        assert_eq!(removed, Some(depth - model.held.len()));
                    }
                }
                _ => {
                    let names: Vec<&str> = (0..random.u8(..12))
                        .map(|_| random.choice(["a", "b", "c"]).unwrap())
                        .collect();
                    store
                        .emit("", 0, names.iter().map(|name| (name.to_string(), json!(0))))
                        .unwrap();
                    for name in names {
                        last_id += 1;
                        for model in &mut models {
                            model.offer(last_id, name);
                        }
                    }
                }
            }

            dispatch(&store, &mut random);
            let logged: Vec<u64> = (last_id.saturating_sub(EVENT_LIMIT) + 1..=last_id).collect();
            let page = store
                .events("", &Selector::new(&["*".into()], &[]), Some(0), PAGE_BYTES)
                .unwrap();
            assert_eq!(
                Vec::from_iter(page.events.iter().map(|event| event.id)),
                logged
            );
            let mut kept = BTreeSet::from_iter(logged);
            for Model {
                spec,
                held,
                dropped,
            } in &models
            {
                let events = store.peek("", &spec.id, 100, 0).unwrap().events;
                let found = store.subscription("", &spec.id, 0).unwrap().unwrap();
                assert_eq!(
                    (
                        &VecDeque::from_iter(events.iter().map(|event| event.id)),
                        found.depth,
                        found.dropped
                    ),
                    (held, held.len() as u64, *dropped),
                    "seed {seed}, step {step}"
                );
                kept.extend(held);
            }
            let stored = store.all("SELECT id FROM events ORDER BY id", [], |row| {
                unsigned(row, 0)
            });
            assert_eq!(
                stored.unwrap(),
                Vec::from_iter(kept),
                "seed {seed}, step {step}"
            );
        }
    }
}

#[test]
fn the_head_of_a_queue_is_found_without_sorting_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), 10, 10).unwrap();
    let sql = format!("EXPLAIN QUERY PLAN {}", held::NEXT_BLOCK);
    let plan = store
        .all(&sql, ["", "queue", "0"], |row| row.get::<_, String>(3))
        .unwrap();
    assert!(
        plan.iter().all(|step| step.starts_with("SEARCH")),
        "{plan:?}"
    );
}

#[test]
fn a_queue_of_format_1_keeps_just_its_events_also_those_that_had_left_the_log() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("service.sqlite3");
    let sample = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/samples/service-1.sqlite3"
    );
    std::fs::write(&path, std::fs::read(sample).unwrap()).unwrap();
    let event =
        "json_object('id', id, 'name', 'changed', 'time', '', 'workspace', NULL, 'data', 0)";
    Connection::open(&path)
        .unwrap()
        .execute_batch(&format!(
            "DELETE FROM events; DELETE FROM queued;
             UPDATE spaces SET last_event = 9 WHERE workspace = '';
             UPDATE subscriptions SET depth = 4 WHERE id = 'audit';
             INSERT INTO events SELECT '', id, 'changed', {event}
                 FROM (SELECT value AS id FROM json_each('[6, 7, 8, 9]'));
             INSERT INTO queued SELECT '', 'audit', id, {event}
                 FROM (SELECT value AS id FROM json_each('[1, 2, 4, 7]'))"
        ))
        .unwrap();

    let store = Store::open(dir.path(), 10, 4).unwrap();
    store.emit("", 0, [("changed".into(), json!(0))]).unwrap();
    dispatch(&store, &mut fastrand::Rng::with_seed(0));
    let ids = |events: Vec<Event>| Vec::from_iter(events.iter().map(|event| event.id));
    assert_eq!(
        ids(store.peek("", "audit", 10, 0).unwrap().events),
        [1, 2, 4, 7, 10]
    );
    let log = store
        .events("", &Selector::new(&["*".into()], &[]), None, PAGE_BYTES)
        .unwrap();
    assert_eq!(ids(log.events), [7, 8, 9, 10]);
}

#[test]
fn a_queue_that_is_too_far_behind_skips_ahead_and_counts_what_it_has_missed() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), 10, 1).unwrap();
    store.add_workspace("", "", Metadata::default()).unwrap();
    store
        .add_subscription("", &spec("slow", "*", 10, Overflow::DropOldest), None)
        .unwrap();
    store
        .write("UPDATE spaces SET last_event = 1000007", [])
        .unwrap();
    store.emit("", 0, [("changed".into(), json!(0))]).unwrap();
    dispatch(&store, &mut fastrand::Rng::with_seed(0));
    let batch = store.peek("", "slow", 10, 0).unwrap();
    assert_eq!((batch.events[0].id, batch.dropped), (1_000_008, 7));
}

#[test]
fn the_wal_is_emptied_once_it_is_full_and_its_readers_have_left() {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), 10, 1).unwrap();
    store
        .commit(store.add_workspace("", "", Metadata::default()))
        .unwrap();
    let database = store.database();
    let reader = database.reader().unwrap();
    reader.revision("").unwrap();
    for _ in 0..70 {
        let event = ("changed".into(), json!("x".repeat(1 << 20)));
        store.commit(store.emit("", 0, [event])).unwrap();
    }
    assert!(database.is_wal_full());
    drop(reader);
    store.commit(Result::Ok(())).unwrap();
    let wal = std::fs::metadata(dir.path().join("service.sqlite3-wal")).unwrap();
    assert_eq!(wal.len(), 0);
}
