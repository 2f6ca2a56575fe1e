//! Reads and queues at their limits, beside writes. The benchmark `neighbour` has the times.
//!
//! They use the embedded broker, because consumers that spin on noida-db would leave work of low
//! priority too little of a small machine.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

/// Each is as long as a pattern may be, and nearly matches a run of `a` at every character.
fn costly_patterns() -> Vec<String> {
    (10..60)
        .map(|number| format!("*{}{number}*", "a?".repeat(498)))
        .collect()
}

#[test]
#[ignore = "is heavy"]
fn writes_and_other_queues_go_on_beside_the_costliest_patterns() {
    let site = Site::embedded();
    let service = site.serve_capped(1024, &[]);
    for _ in 0..3 {
        let queue = json!({"patterns": costly_patterns(), "delivery": "queue"});
        service.send("POST", "/v1/subscriptions", &queue).is(201);
    }
    service
        .run("subscription create --id plain --delivery queue changed.app")
        .succeeded();
    let long_ids = (0..30).map(|number| format!("{}x{number}", "a".repeat(9_990)));
    let entries = long_ids.map(|id| json!({"id": id, "configs": [item(SENSOR_KEY, 5)]}));
    service
        .send(
            "PATCH",
            "/v1/config",
            &json!({"sensors": Vec::from_iter(entries)}),
        )
        .is(200);

    let page = service.get(&format!(
        "/v1/events?pattern={}",
        costly_patterns().join(",")
    ));
    assert!(
        page["more"] == true && page["next"].as_u64() > Some(0),
        "{page}"
    );
    for value in 1..=20 {
        service
            .send("PATCH", "/v1/config", &app(KEY, value))
            .is(200);
    }
    until("the plain queue to fill", || {
        service.get("/v1/subscriptions/plain")["depth"] == 20
    });
}

#[test]
#[ignore = "is heavy"]
fn unread_queues_each_come_to_hold_their_share_of_a_large_patch() {
    let site = Site::embedded();
    let service = site.serve_capped(1024, &["--event-limit", "100"]);
    for number in 0..20 {
        let policy = ["drop-oldest", "drop-newest"][number % 2];
        service
            .run(&format!(
                "subscription create --id q{number} --delivery queue --max-events 1500 \
             --overflow {policy} changed"
            ))
            .succeeded();
    }
    service
        .send("PATCH", "/v1/config", &sensors(4000, 5))
        .is(200);
    until("the queues to fill", || {
        let list = service.get("/v1/subscriptions");
        let mut queues = list["subscriptions"].as_array().unwrap().iter();
        queues.all(|queue| queue["depth"] == 1500 && queue["dropped"] == 2500)
    });
    for (queue, first) in [("q0", 2501), ("q1", 1)] {
        let batch = service.get(&format!("/v1/subscriptions/{queue}/peek?limit=1000"));
        let ids = batch["events"]
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["id"].as_u64().unwrap());
        assert_eq!(Vec::from_iter(ids), Vec::from_iter(first..first + 1000));
    }
}

#[test]
#[ignore = "is heavy"]
fn the_wal_stays_bounded_under_reads_that_never_leave_a_gap() {
    let site = Site::without_state_topic();
    let service = site.serve_capped(1024, &["--history-limit", "3", "--event-limit", "1000"]);
    service
        .send(
            "PATCH",
            "/v1/config",
            &sensor(&"a".repeat(2000), SENSOR_KEY, 5),
        )
        .is(200);
    let costly = format!("/v1/events?pattern={}", costly_patterns()[..4].join(","));
    let is_done = AtomicBool::new(false);
    let largest = std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    service.call("GET", &costly);
                }
            });
        }

        let sizes = (0..40).map(|round| {
            let patch = app(
                "fovCountViolationIncidentObjectType",
                format!("{round}{}", "x".repeat(800_000)),
            );
            let status = service.send("PATCH", "/v1/config", &patch).status;
            let size = site
                .path("data/service.sqlite3-wal")
                .metadata()
                .map_or(0, |wal| wal.len());

            (status != 200, size)
        });
        let largest = sizes.max();
        is_done.store(true, Ordering::Relaxed);
        largest.unwrap()
    });
    assert!(largest < (false, 128 << 20), "{largest:?}");
}
