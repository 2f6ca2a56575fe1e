use super::*;
use crate::{
    support::{clock::Now, text::to_json},
    topic::position::Offset,
    validation::Patch,
    wire::{Kind, Outgoing, Record, Status},
};

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A baseline of several parts, with a character of two bytes wherever a part may end.
fn large_baseline() -> String {
    let mut items = Patch::new();
    for number in 0..300 {
        items.push(
            Some(&format!("{}{number}", "é".repeat(200))),
            "sensorMinFrames",
            "3",
        );
    }
    to_json(&items)
}

fn fleet_of(replicas: &[(&str, Option<&str>)]) -> Fleet {
    let mut fleet = Fleet::default();
    fleet.on_caught_up(Now::default());
    for (replica, baseline) in replicas {
        let status = Status {
            replica: replica.to_string(),
            baseline: baseline.map(wire::baseline_digest),
            heartbeat_ms: 5_000,
            ..Status::default()
        };
        let outgoing = Outgoing::new(Kind::Status, replica, to_json(&status));
        let at = Offset {
            partition: 0,
            offset: 0,
        };
        let record = Record {
            at,
            hash: 0,
            time_ms: None,
            backlog: false,
            message: outgoing.as_message(),
        };
        fleet.observe(&record, Now::default());
    }
    fleet
}

fn deliver(baselines: &mut Baselines, parts: impl IntoIterator<Item = BaselinePart>) {
    for part in parts {
        baselines.on_part(part, &Catalog::behavior_analytics(), Duration::ZERO);
    }
}

fn unknown(baselines: &Baselines, fleet: &Fleet) -> Vec<String> {
    baselines.of(fleet).unknown().collect()
}

#[test]
fn one_replica_is_asked_for_a_baseline_and_the_next_if_that_one_is_silent() {
    let text = large_baseline();
    let fleet = fleet_of(&[("a", Some(&text)), ("b", Some(&text)), ("old", None)]);
    let mut baselines = Baselines::default();
    let mut asked = |at| {
        Vec::from_iter(
            baselines
                .look(&fleet, seconds(at))
                .into_iter()
                .map(|request| request.replica),
        )
    };
    assert_eq!(
        [0, 1, 2, 5, 6].map(&mut asked),
        [vec!["a"], vec![], vec!["b"], vec![], vec!["a"]]
    );
    assert!(
        baselines.is_expecting(&fleet, seconds(1)) && !baselines.is_expecting(&fleet, seconds(6))
    );

    // Both answer in the end, and their parts mingle.
    let parts = BaselinePart::split(&text);
    assert!(parts.len() > 2);
    deliver(&mut baselines, parts[1..].iter().chain(&parts).cloned());
    assert_eq!(
        unknown(&baselines, &fleet),
        ["the baseline of old is not known: release 0.1.0 does not send it"]
    );
    assert_eq!(baselines.look(&fleet, seconds(1_000)), []);
}

#[test]
fn parts_that_do_not_have_their_digest_are_dropped_and_asked_for_again() {
    let text = large_baseline();
    let fleet = fleet_of(&[("a", Some(&text))]);
    let mut baselines = Baselines::default();
    baselines.look(&fleet, Duration::ZERO);
    let mut parts = BaselinePart::split(&text);
    parts[0].text = parts[0].text.replace('3', "4");
    deliver(&mut baselines, parts);
    assert_eq!(unknown(&baselines, &fleet).len(), 1);
    assert_eq!(baselines.look(&fleet, seconds(2)).len(), 1);
    deliver(&mut baselines, BaselinePart::split(&text));
    assert_eq!(unknown(&baselines, &fleet), [""; 0]);
}

#[test]
fn only_baselines_of_live_replicas_are_held_and_only_up_to_a_limit() {
    let fleet = fleet_of(&[
        ("a", Some("huge")),
        ("b", Some("{}")),
        ("c", Some("nonsense")),
    ]);
    let mut baselines = Baselines::default();
    deliver(&mut baselines, BaselinePart::split("{}"));
    assert!(baselines.by_digest.is_empty());
    baselines.look(&fleet, Duration::ZERO);
    let megabyte = |index| BaselinePart {
        digest: wire::baseline_digest("huge"),
        index,
        count: 100,
        text: " ".repeat(1 << 20),
    };
    deliver(&mut baselines, (0..100).map(megabyte));
    deliver(
        &mut baselines,
        ["{}", "nonsense"].into_iter().flat_map(BaselinePart::split),
    );
    assert_eq!(
        unknown(&baselines, &fleet),
        [
            format!("the baseline of a is not known: {}", Unknown::TooLarge),
            format!("the baseline of c is not known: {}", Unknown::Unreadable),
        ]
    );
    baselines.look(&fleet_of(&[]), seconds(1));
    assert!(baselines.by_digest.is_empty());
}
