//! Upstream's Python replicas under our service.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

const PYTHON: &str = "behavior-analytics-0123456789abcdef0123456789abcdef";
const NOTHING: &str = r#"{"status": null, "config": null, "error": null}"#;

fn is_our_reply(record: &Record) -> bool {
    record.is("upsert-all")
        && record.reference() == PYTHON
        && record.headers.contains_key("mdx.coverage")
}

fn put(service: &Service, value: u64) {
    let path = format!("/v1/config/app/{KEY}");
    service
        .send("PUT", &path, &json!({"value": value.to_string()}))
        .is(200);
}

fn numbers(records: &[Record]) -> Vec<u64> {
    let steps = python_replica(records, PYTHON);
    steps
        .iter()
        .filter_map(|values| values.get(KEY)?.parse().ok())
        .collect()
}

#[test]
fn a_replica_that_misses_the_first_reply_gets_another_and_one_of_ours_gets_one() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    put(&service, 1);
    let _listener = site.join("a", &[]);
    peer.send("request-config", PYTHON, NOTHING);
    let first = peer.nth(0, is_our_reply);
    peer.nth(2, is_our_reply);
    let records = peer.everything();
    assert_eq!(numbers(&records[first.offset as usize + 1..]), [1, 1]);
    assert_eq!(peer.all("upsert-all").len(), 3 + 1);
}

#[test]
fn our_reply_follows_a_late_one_of_the_api_even_if_its_clock_is_ahead() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    put(&service, 2);
    peer.send("request-config", PYTHON, NOTHING);
    peer.nth(2, is_our_reply);
    peer.time_ms = Some(jiff::Timestamp::now().as_millisecond() + 20_000);
    peer.reply(PYTHON, &app(KEY, 1));
    peer.nth(3, is_our_reply);
    assert!(numbers(&peer.everything()).ends_with(&[2]));
    put(&service, 3);
    assert!(numbers(&peer.everything()).ends_with(&[3]));
}

#[test]
fn no_reply_undoes_an_update_whoever_sends_it() {
    for is_through_service in [true, false] {
        let site = Site::new();
        let (service, mut peer) = (site.serve(&[]), site.peer());
        for value in 1..=60 {
            // The request goes first, so that the reply and the update race.
            peer.send("request-config", PYTHON, NOTHING);
            if is_through_service {
                put(&service, value);
            } else {
                peer.flush();
                peer.upsert(&app(KEY, value));
                peer.nth(value as usize - 1, |record| record.is("upsert"));
            }
        }
        until("the last value", || {
            numbers(&peer.everything()).ends_with(&[60])
        });
        let numbers = numbers(&peer.everything());
        assert!(numbers.is_sorted(), "{numbers:?}");
    }
}

#[test]
#[ignore = "is heavy"]
fn under_sixteen_clients_each_record_is_newer_than_the_last_and_a_request_is_answered() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let is_answered = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| {
                let rounds = (1..2000)
                    .take_while(|round| *round <= 40 || !is_answered.load(Ordering::SeqCst));
                for value in rounds {
                    put(&service, value);
                }
            });
        }
        peer.nth(16, |record| record.is("upsert"));
        peer.send("request-config", PYTHON, NOTHING);
        peer.nth(0, is_our_reply);
        is_answered.store(true, Ordering::SeqCst);
    });
    let mut records = peer.everything();
    records.retain(|record| record.is("upsert") || record.is("upsert-all"));
    let dropped = records
        .windows(2)
        .filter(|pair| pair.iter().any(|record| record.is("upsert")))
        .filter(|pair| pair[1].time_ms <= pair[0].time_ms);
    assert_eq!(dropped.count(), 0, "of {}", records.len());
}

/// Sets a key through the service, and acks that as a Python replica that then holds `items`.
fn set_and_ack(service: &Service, peer: &mut Peer, assignment: &str, items: &[Value]) {
    let earlier = peer.all("upsert").len();
    let set = Process::start(&mut service.command(&["set", "--wait", assignment]));
    let upsert = peer.nth(earlier, |record| record.is("upsert"));
    let ack = json!({"status": "success", "config": {"app": items, "sensors": []}, "error": null});
    peer.send("ack", upsert.reference(), ack.to_string());
    set.wait()
        .exited(0, "replica upstream-1 has acked; its workers are unknown");
}

#[test]
fn a_replica_is_current_only_while_its_ack_shows_the_values_that_should_run() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let current = "replica upstream-1: current, workers unknown";
    let drifted = "replica upstream-1: drifted in behaviorMaxPoints";
    set_and_ack(&service, &mut peer, "behaviorMaxPoints=1", &[item(KEY, 1)]);
    service.run("status").exited(0, current);

    service
        .run("delete --wait behaviorMaxPoints")
        .exited(1, "upstream's replicas cannot delete");
    service.run("status").exited(0, drifted);
    let service = service.restart(&site, || {});
    set_and_ack(
        &service,
        &mut peer,
        "trajDistanceStride=2",
        &[item(KEY, 1), item(OTHER, 2)],
    );
    service.run("status").exited(0, drifted);
    site.run(&["status"])
        .exited(0, "replica upstream-1: not known");

    // It has restarted, on its baseline or on an old value from the API. Only a baseline can tell.
    let not_known = "replica upstream-1: not known (it has a value for behaviorMaxPoints";
    set_and_ack(
        &service,
        &mut peer,
        "trajDistanceStride=3",
        &[item(KEY, 100), item(OTHER, 3)],
    );
    service.run("status").exited(0, not_known);
    let listener = site.join("a", &[]);
    until("the baseline", || {
        service.run("status").stdout.contains(current)
    });
    set_and_ack(
        &service,
        &mut peer,
        "trajDistanceStride=3",
        &[item(KEY, 50), item(OTHER, 3)],
    );
    service.run("status").exited(0, not_known);
    listener.terminate().succeeded();
    set_and_ack(
        &service,
        &mut peer,
        "trajDistanceStride=3",
        &[item(OTHER, 3)],
    );
    service.run("status").exited(0, current);
    service
        .run("set --wait --ttl 1h behaviorMaxPoints=4")
        .exited(1, "or set for a time");
    service.run("status").exited(0, drifted);
    service
        .run("delete --wait behaviorMaxPoints")
        .exited(1, "cannot delete");
    service.run("status").exited(0, current);

    // It has restarted again, and has missed every reply.
    set_and_ack(&service, &mut peer, "behaviorMaxPoints=5", &[item(KEY, 5)]);
    service
        .run("status")
        .exited(0, "drifted in trajDistanceStride");
}
