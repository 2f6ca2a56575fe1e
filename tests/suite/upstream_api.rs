//! Our replicas and our service on a topic that upstream's API reads too.

use crate::harness::*;

fn with_single_ack(site: &Site, dir: &str) -> Process {
    let flags = [
        "--bootstrap-timeout",
        "0s",
        "--replica-id",
        dir,
        "--single-ack",
    ];
    site.start_listener(dir, &flags).ready()
}

/// The API, once it has an ack for all that it has filed.
fn settled_api(peer: &mut Peer) -> UpstreamApi {
    until("an ack for the API", || {
        UpstreamApi::after(&peer.everything()).pending.is_empty()
    });
    UpstreamApi::after(&peer.everything())
}

/// Stops the listeners, each of which sends what it still has to.
fn stop<const N: usize>(listeners: [Process; N]) {
    for listener in listeners {
        listener.terminate().succeeded();
    }
}

#[test]
fn no_write_through_the_service_stalls_the_api() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let listeners = ["a", "b"].map(|dir| site.join(dir, &[]));
    for line in [
        "set --wait behaviorMaxPoints=1",
        "set --wait --ttl 1h behaviorMaxPoints=2",
        "delete --wait behaviorMaxPoints",
        "rollback --wait 1",
    ] {
        service.run(line).exited(0, "2 of 2 replicas");
    }
    let route = "/config/update/behavior-analytics";
    let submitted = service.send("POST", route, &app(KEY, 3)).is(201);
    let reference = submitted["referenceId"].as_str().unwrap();
    until("the first ack", || {
        let route = format!("/config/update/status/behavior-analytics/{reference}");
        service.get(&route)["status"] == "success"
    });
    stop(listeners);
    assert_eq!(UpstreamApi::after(&peer.everything()).stalls, [""; 0]);
}

#[test]
fn no_write_straight_to_the_brokers_stalls_the_api_and_it_stores_those_that_it_files() {
    let site = Site::new();
    let (listeners, mut peer) = (["a", "b", "c"].map(|dir| site.listen(dir)), site.peer());
    for id in ["a", "b", "c"] {
        peer.nth(0, |record| record.is("status") && record.reference() == id);
    }
    let set = site.run(&["set", "--json", "behaviorMaxPoints=1"]);
    let acks = &set.succeeded().json()["rollout"]["acks"];
    assert_eq!(acks.as_array().unwrap().len(), 3);
    let whole = json!([item(KEY, 1), item("sinkType", "kafka")]);
    assert_eq!(settled_api(&mut peer).stored["app"], whole);

    site.run(&[
        "set",
        "--force",
        "behaviorMaxPoints=3",
        "trajDistanceStride=many",
    ])
    .exited(1, "c: partial-success");
    assert_eq!(settled_api(&mut peer).stored["app"][0], item(KEY, 3));

    let unquoted = json!({"app": [{"name": KEY, "value": 2}, item(OTHER, 2)]});
    site.write("patch.json", unquoted.to_string());
    site.run(&["apply", "--force", "patch.json"])
        .exited(1, "c: partial-success");
    site.run(&["delete", "--wait", KEY]).succeeded();
    stop(listeners);
    assert_eq!(UpstreamApi::after(&peer.everything()).stalls, [""; 0]);
}

#[test]
fn with_single_ack_the_api_gets_one_ack_for_each_update_whichever_replicas_run() {
    let site = Site::new();
    let [a, b, c] = ["a", "b", "c"].map(|dir| with_single_ack(&site, dir));
    let mut peer = site.peer();
    for value in 1..=30 {
        peer.upsert(&app(KEY, value));
    }
    peer.upsert(&app(KEY, "refused"));
    assert_eq!(settled_api(&mut peer).stored["app"][0], item(KEY, 30));

    drop(a);
    b.signal(Signal::STOP);
    peer.upsert(&app(KEY, 31));
    assert_eq!(settled_api(&mut peer).stored["app"][0], item(KEY, 31));

    b.signal(Signal::CONT);
    let a = with_single_ack(&site, "a");
    peer.send(
        "upsert",
        "not-the-apis",
        json!({"config": app(KEY, 32)}).to_string(),
    );
    peer.nth(2, |record| {
        record.is("ack") && record.reference() == "not-the-apis"
    });
    stop([a, b, c]);
    assert_eq!(UpstreamApi::after(&peer.everything()).stalls, [""; 0]);
}

#[test]
fn an_ack_under_the_fleet_key_and_its_copy_follow_their_update_into_its_partition() {
    let site = Site::without_topic(Broker::any());
    site.broker.create_topic(&site.topic, 16);
    let (_listener, mut peer) = (with_single_ack(&site, "a"), site.peer());
    peer.upsert(&app(KEY, 1));
    // The peer reads only the partition that it writes.
    let keys = [0, 1].map(|n| peer.nth(n, |record| record.is("ack")).key);
    assert_eq!(keys, [&format!("{CONFIG_KEY}-fleet"), CONFIG_KEY]);
}

#[test]
fn a_replica_that_stops_just_after_its_ack_still_sends_the_copy() {
    let site = Site::embedded();
    let mut peer = site.peer();
    for value in 1..=5 {
        let listener = with_single_ack(&site, "a");
        let reference = peer.upsert(&app(KEY, value));
        peer.flush();
        until("the update", || site.get("a", KEY) == value.to_string());
        stop([listener]);
        assert!(
            !UpstreamApi::after(&peer.everything())
                .pending
                .contains(&reference)
        );
    }
}
