//! A leader and its followers on a topic in memory, which is compacted at random.

use std::{
    collections::BTreeMap,
    fs,
    sync::{Arc, Mutex},
};

use serde_json::json;

use super::{mirror::Transactions, records::PART_BYTES, *};
use crate::{
    kafka::StateRecord,
    service::store::{Metadata, Store, Tracking},
    support::error::Result,
};

#[derive(Default)]
struct Log {
    records: BTreeMap<i64, (String, Option<Vec<u8>>)>,
    end: i64,
}

#[derive(Clone, Default)]
struct Topic(Arc<Mutex<Log>>);

impl Transactions for Topic {
    fn begin(&self) -> Result<()> {
        Ok(())
    }

    fn send(&self, record: &StateRecord) -> Result<()> {
        assert!(record.value.map_or(0, <[u8]>::len) <= PART_BYTES);
        let log = &mut *self.0.lock().unwrap();
        log.records
            .insert(log.end, (record.key.into(), record.value.map(Into::into)));
        log.end += 1;
        Ok(())
    }

    fn commit(&self) -> Result<i64> {
        Ok(self.end() - 1)
    }
}

impl Topic {
    fn end(&self) -> i64 {
        self.0.lock().unwrap().end
    }

    /// Before `through`, keeps only each key's last record, and no tombstone.
    fn compact(&self, through: i64) {
        let records = &mut self.0.lock().unwrap().records;
        let last: BTreeMap<String, i64> = records
            .iter()
            .map(|(at, (key, _))| (key.clone(), *at))
            .collect();
        records.retain(|at, (key, value)| *at >= through || (last[key] == *at && value.is_some()));
    }

    fn keep(&self, is_kept: impl Fn(i64) -> bool) {
        self.0.lock().unwrap().records.retain(|at, _| is_kept(*at));
    }
}

struct Instance {
    store: Store,
    dir: tempfile::TempDir,
}

impl Instance {
    fn new() -> Self {
        Self::in_dir(tempfile::tempdir().unwrap())
    }

    fn in_dir(dir: tempfile::TempDir) -> Self {
        Self {
            store: Store::open(dir.path(), 5, 5).unwrap(),
            dir,
        }
    }

    fn follow(&self, topic: &Topic) -> (Verdict, Follower) {
        let read = |rebuilds| {
            let mut follower = Follower::new(self.store.follower().unwrap(), rebuilds).unwrap();
            for (at, (key, value)) in topic
                .0
                .lock()
                .unwrap()
                .records
                .range(follower.start().unwrap_or(0)..)
            {
                match decode(&StateRecord {
                    format: FORMAT,
                    key,
                    value: value.as_deref(),
                }) {
                    Decoded::Row(key, value) => follower.on_row(key, value).unwrap(),
                    Decoded::Head(head) => follower.on_head(head, *at),
                    _ => panic!("{key}"),
                }
            }
            (follower.judge().unwrap(), follower)
        };
        Some(read(false))
            .filter(|(verdict, _)| *verdict != Verdict::MustRebuild)
            .unwrap_or_else(|| read(true))
    }

    fn lead(&mut self, topic: &Topic) -> Mirror {
        let (verdict, follower) = self.follow(topic);
        assert!(
            matches!(verdict, Verdict::Current | Verdict::TopicLacks),
            "{verdict:?}"
        );
        let origin = follower.origin().clone();
        let keys = follower.into_keys();
        let keys = (verdict == Verdict::TopicLacks).then_some(keys);
        let mut mirror = Mirror::new(topic.clone(), origin, Member::default(), keys);
        self.store.track(Tracking::Rows).unwrap();
        self.commit(&mut mirror);
        mirror
    }

    fn commit(&self, mirror: &mut Mirror) {
        self.store.commit(mirror.commit(&self.store)).unwrap();
    }

    fn add_workspace(&self, mirror: &mut Mirror, name: &str) {
        self.store
            .add_workspace(name, "", Metadata::default())
            .unwrap();
        self.store
            .emit(
                name,
                0,
                [("changed".into(), json!(format!("secret of {name}")))],
            )
            .unwrap();
        self.commit(mirror);
    }

    fn remove_workspace(&self, mirror: &mut Mirror, name: &str) {
        self.store.remove_workspace(name, 0).unwrap();
        self.commit(mirror);
    }

    fn rows(&self) -> BTreeMap<String, String> {
        let mut rows = BTreeMap::new();
        let visit = |key: &str, value: &str| -> rusqlite::Result<()> {
            rows.insert(key.into(), value.into());
            Ok(())
        };
        self.store.visit_rows(visit).unwrap();
        rows
    }

    fn has_on_disk(&self, text: &str) -> bool {
        let mut files = fs::read_dir(self.dir.path()).unwrap();
        files.any(|file| {
            String::from_utf8_lossy(&fs::read(file.unwrap().path()).unwrap()).contains(text)
        })
    }
}

#[test]
fn a_file_of_any_age_comes_to_hold_the_leaders_rows_and_the_topic_holds_no_others() {
    follows_the_leader(0..1);
}

#[test]
#[ignore = "is heavy"]
fn a_file_follows_the_leader_with_more_seeds() {
    follows_the_leader(1..8);
}

fn follows_the_leader(seeds: std::ops::Range<u64>) {
    for seed in seeds {
        let mut random = fastrand::Rng::with_seed(seed);
        let topic = Topic::default();
        let mut instances = [(); 3].map(|()| Instance::new());
        let mut leader = 0;
        let mut mirror = instances[leader].lead(&topic);
        for step in 0..60 {
            let store = &instances[leader].store;
            let name = random.choice(["a", "b#1", "c\"]"]).unwrap();
            let exists = store
                .revisions()
                .unwrap()
                .iter()
                .any(|(known, _)| known == name);
            match random.u8(..6) {
                _ if !exists => drop(store.add_workspace(name, "", Metadata::default()).unwrap()),
                0 => store.remove_workspace(name, step).unwrap(),
                1 => {
                    // The same row grows and shrinks by whole parts.
                    let reference = random.u8(..3).to_string();
                    let config = "é".repeat(random.usize(..PART_BYTES * 3 / 2));
                    store.add_failed_submission(&reference, &config, 0).unwrap();
                    store.add_submission(&reference, Some(&config), 0).unwrap();
                }
                _ => {
                    let events = (0..random.u8(..8)).map(|_| ("changed".into(), json!(step)));
                    store.emit(name, 0, events).unwrap();
                }
            }
            instances[leader].commit(&mut mirror);
            if random.u8(..4) == 0 {
                topic.compact(random.i64(0..=topic.end()));
            }
            let other = (leader + random.usize(1..3)) % 3;
            match random.u8(..8) {
                0 => instances[other] = Instance::new(),
                1 | 2 => {
                    let expected = instances[leader].rows();
                    mirror = instances[other].lead(&topic);
                    leader = other;
                    assert!(
                        instances[leader].rows() == expected,
                        "seed {seed}, step {step}"
                    );
                }
                _ => {}
            }
        }
        topic.compact(topic.end());
        let mut expected = vec!["head".to_owned()];
        for (key, value) in instances[leader].rows() {
            expected.extend(records::part_keys(&key, value.len()));
        }
        let mut keys = Vec::from_iter(
            topic
                .0
                .lock()
                .unwrap()
                .records
                .values()
                .map(|(key, _)| key.clone()),
        );
        keys.sort();
        expected.sort();
        assert_eq!(keys, expected, "seed {seed}");
    }
}

#[test]
fn a_deleted_workspace_leaves_every_file_also_after_its_tombstones_have_expired() {
    let topic = Topic::default();
    let [mut leader, prompt, late] = [(); 3].map(|()| Instance::new());
    let mut mirror = leader.lead(&topic);
    leader.add_workspace(&mut mirror, "north");
    for standby in [&prompt, &late] {
        standby.follow(&topic);
        assert!(standby.has_on_disk("secret of north"));
    }
    leader.remove_workspace(&mut mirror, "north");
    prompt.follow(&topic);
    topic.compact(topic.end());
    late.follow(&topic);
    for instance in [&leader, &prompt, &late] {
        assert!(!instance.has_on_disk("secret of north"));
        assert_eq!(instance.rows(), leader.rows());
    }
}

#[test]
fn a_topic_that_has_lost_records_is_filled_again_by_a_file_that_has_them_and_by_no_other() {
    for has_lost_its_end in [true, false] {
        let topic = Topic::default();
        let mut leader = Instance::new();
        let mut mirror = leader.lead(&topic);
        leader.add_workspace(&mut mirror, "north");
        leader.add_workspace(&mut mirror, "south");
        let middle = topic.end();
        leader.remove_workspace(&mut mirror, "south");
        leader.add_workspace(&mut mirror, "west");
        topic.keep(|at| (at < middle) == has_lost_its_end);

        let standby = Instance::new();
        if !has_lost_its_end {
            assert_eq!(standby.follow(&topic).0, Verdict::Incomplete);
            assert!(standby.rows().is_empty());
            topic.keep(|_| false);
        }
        assert_eq!(leader.follow(&topic).0, Verdict::TopicLacks);
        leader.lead(&topic);
        assert_eq!(standby.follow(&topic).0, Verdict::Current);
        assert_eq!(standby.rows(), leader.rows());
        assert!(standby.has_on_disk("secret of north") && !standby.has_on_disk("secret of south"));
    }
}

fn released_database() -> Instance {
    let dir = tempfile::tempdir().unwrap();
    let sample = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/samples/service-1.sqlite3"
    );
    fs::write(
        dir.path().join("service.sqlite3"),
        fs::read(sample).unwrap(),
    )
    .unwrap();
    Instance::in_dir(dir)
}

#[test]
fn a_copy_from_before_the_migration_gives_way_and_an_unrelated_file_is_left_as_it_is() {
    let (topic, unrelated) = (Topic::default(), Topic::default());
    let mut leader = released_database();
    let mut mirror = leader.lead(&topic);
    leader.add_workspace(&mut mirror, "later");
    Instance::new().lead(&unrelated);

    let copy = released_database();
    let before = copy.rows();
    assert_eq!(copy.follow(&unrelated).0, Verdict::Unrelated);
    assert_eq!(copy.rows(), before);
    assert_eq!(copy.follow(&topic).0, Verdict::Current);
    assert_eq!(copy.rows(), leader.rows());
}

#[test]
fn a_file_with_commits_that_a_refill_has_left_out_is_kept_and_an_older_one_gives_way() {
    let topic = Topic::default();
    let [mut latest, mut older, oldest] = [(); 3].map(|()| Instance::new());
    let mut mirror = latest.lead(&topic);
    latest.add_workspace(&mut mirror, "north");
    oldest.follow(&topic);
    latest.add_workspace(&mut mirror, "south");
    older.follow(&topic);
    latest.add_workspace(&mut mirror, "west");

    let topic = Topic::default();
    older.lead(&topic);
    let before = latest.rows();
    assert_eq!(latest.follow(&topic).0, Verdict::Diverged);
    assert_eq!(latest.rows(), before);
    assert_eq!(oldest.follow(&topic).0, Verdict::Current);
    assert_eq!(oldest.rows(), older.rows());
}

/// Each instance's file is at a commit of its own when the topic loses its end, and any of them may
/// be the next to lead.
#[test]
fn no_file_gives_up_a_commit_that_the_topic_has_lost() {
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let topic = Topic::default();
        let mut instances = [(); 3].map(|()| Instance::new());
        let mut mirror = instances[0].lead(&topic);
        let mut ends = vec![topic.end()];
        for step in 0..8 {
            instances[random.usize(1..3)].follow(&topic);
            instances[0].add_workspace(&mut mirror, &format!("w{step}"));
            ends.push(topic.end());
        }
        let end = ends[random.usize(..8)];
        topic.keep(|at| at < end);

        let next = random.usize(..3);
        instances[next].lead(&topic);
        let leaders_rows = instances[next].rows();
        for instance in &instances {
            let before = instance.rows();
            let has_more = before.keys().any(|key| !leaders_rows.contains_key(key));
            let expected = if has_more {
                (Verdict::Diverged, before)
            } else {
                (Verdict::Current, leaders_rows.clone())
            };
            let verdict = instance.follow(&topic).0;
            assert!(
                (verdict, instance.rows()) == expected,
                "seed {seed}: {verdict:?}"
            );
        }
    }
}

#[test]
fn a_file_that_is_current_already_is_still_written_to_show_that_it_can_be() {
    let topic = Topic::default();
    let mut instance = Instance::new();
    drop(instance.lead(&topic));
    let wal = instance.dir.path().join("service.sqlite3-wal");
    let before = fs::read(&wal).unwrap();
    assert_eq!(instance.follow(&topic).0, Verdict::Current);
    assert!(fs::read(&wal).unwrap() != before);
}
