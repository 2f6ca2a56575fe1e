//! "Applied" and "current" are said only on evidence.

use std::fs;

use rdkafka::types::{RDKafkaApiKey, RDKafkaRespErr};

use crate::{fleet::shows, harness::*};

const QUARTER_HOUR_MS: i64 = 15 * 60_000;

fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

fn send_status(peer: &Peer, status: &Value) {
    let headers = [
        ("event.type", Some(&b"status"[..])),
        ("reference-id", Some(b"crafted")),
    ];
    peer.send_raw(
        Some(format!("{CONFIG_KEY}-fleet").as_bytes()),
        &headers,
        Some(status.to_string().as_bytes()),
    );
    peer.flush();
}

#[test]
fn two_listeners_with_one_id_are_both_counted_and_the_clash_is_named() {
    let site = Site::new();
    let service = site.serve(&[]);
    let twin = |dir| site.start_listener(dir, &["--replica-id", "twin"]).ready();
    let (listeners, workers) = (["a", "b"].map(twin), ["a", "b"].map(|dir| site.watch(dir)));
    for paused in &workers {
        paused.signal(Signal::STOP);
        let line = format!(
            "set --wait --timeout 3s {KEY}={}",
            paused.pid().as_raw_nonzero()
        );
        service
            .run(&line)
            .exited(1, "1 of 2 workers")
            .exited(1, "2 listeners share this replica id");
        site.run(&Vec::from_iter(line.split(' ')))
            .exited(1, "of 2 workers");
        paused.signal(Signal::CONT);
    }
    service
        .run("set --wait in3dMode=true")
        .exited(0, "2 of 2 workers, 2 of 2 replicas");
    service
        .run("status")
        .exited(0, "2 listeners share this replica id");
    listeners[0].says("another listener has the replica id 'twin' too");

    let [killed, stopped] = listeners;
    stopped.terminate();
    drop(killed);
    let _restarted = twin("a");
    let alone = service
        .run("set --wait in3dMode=false")
        .exited(0, "1 of 1 workers, 1 of 1 replicas");
    assert!(
        !alone.stdout.contains("share"),
        "a restart is no clash: {alone:?}"
    );
}

#[test]
fn a_paused_worker_counts_though_its_directory_was_deleted_under_it() {
    for is_listener_down in [false, cfg!(target_os = "linux")] {
        let site = Site::new();
        let (mut listener, worker) = (site.listen("a"), site.watch("a"));
        site.run(&["set", "--wait", "behaviorMaxPoints=1"])
            .exited(0, "1 of 1 workers");
        worker.signal(Signal::STOP);
        if is_listener_down {
            listener.signal(Signal::KILL);
        }
        fs::rename(site.path("a"), site.path("deleted"))
            .and_then(|()| fs::remove_dir_all(site.path("deleted")))
            .unwrap();
        if is_listener_down {
            listener = site.listen("a");
        }
        site.run(&["set", "--wait", "--timeout", "4s", "behaviorMaxPoints=2"])
            .exited(1, "0 of 1 workers");
        worker.signal(Signal::CONT);
        site.run(&["set", "--wait", "behaviorMaxPoints=3"])
            .exited(0, "applied: 1 of 1 workers");
        drop(listener);
    }
}

#[test]
fn a_worker_that_cannot_report_is_not_known() {
    let site = Site::new();
    let _listener = site.listen("a");
    site.chmod("a/workers", 0o555);
    let worker =
        Process::start(&mut site.unprivileged(&["watch", "--json", "--dir", "a"])).started();
    site.run(&["set", "--wait", "--timeout", "3s", "behaviorMaxPoints=1"])
        .exited(1, "not known (one or more workers cannot write");
    site.chmod("a/workers", 0o777);
    site.run(&["set", "--wait", "behaviorMaxPoints=2"])
        .exited(0, "applied: 1 of 1 workers");
    drop(worker);
}

#[test]
fn the_workers_that_a_listener_leaves_behind_are_named() {
    let site = Site::new();
    let (_staying, leaving, worker) = (site.listen("a"), site.listen("b"), site.watch("b"));
    leaving.terminate();
    let named = format!(
        "its workers may still run without it (pid {})",
        worker.pid().as_raw_nonzero()
    );
    site.run(&["set", "--wait", "behaviorMaxPoints=1"])
        .exited(0, &named);
}

#[test]
fn workers_that_stop_a_moment_after_their_listener_are_not_said_to_run_on() {
    let site = Site::new();
    let (_staying, leaving, worker) = (site.listen("a"), site.listen("b"), site.watch("b"));
    let mut peer = site.peer();
    leaving.signal(Signal::TERM);
    peer.nth(0, |record| record.body["leaving"] == true);
    worker.terminate().succeeded();
    leaving.wait().succeeded();
    let change = site
        .run(&["set", "--wait", "behaviorMaxPoints=1"])
        .succeeded();
    let said = change.stdout + &change.stderr;
    assert!(!said.contains("may still run"), "{said}");
}

#[test]
fn a_temporary_override_runs_for_its_time_to_live_whatever_its_senders_clock_says() {
    let site = Site::new();
    let (service, _listener, worker, mut peer) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.watch("a"),
        site.peer(),
    );
    for (value, ahead_ms) in [(1, -QUARTER_HOUR_MS), (2, QUARTER_HOUR_MS)] {
        let sent_ms = now_ms() + ahead_ms;
        peer.time_ms = Some(sent_ms);
        let temporary = json!({"name": KEY, "value": value.to_string(), "until": sent_ms + 1_500});
        peer.send(
            "edit",
            "timed",
            json!({"temporary": [temporary]}).to_string(),
        );
        until("it to begin and end", || {
            worker.history(KEY).len() == 1 + 2 * value
        });
        until("it to end in the service", || {
            service.get("/v1/config")["revision"] == 2 * value
        });
    }
    assert_eq!(worker.history(KEY), words("100 1 100 2 100"));
}

#[test]
#[cfg(target_os = "linux")]
fn no_difference_between_clocks_makes_a_verdict_false() {
    let site = Site::new();
    let service = site.serve(&[]);
    let listen = |dir: &str, minutes: i64| {
        let arguments = [
            "listen",
            "--config",
            "baseline.json",
            "--dir",
            dir,
            "--replica-id",
            dir,
        ];
        Process::start(&mut site.with_clock_ahead(minutes, &arguments)).ready()
    };
    let (listeners, workers) = (
        [listen("fast", 15), listen("slow", -15)],
        ["fast", "slow"].map(|dir| site.watch(dir)),
    );
    service
        .run("set --ttl 10m --wait behaviorMaxPoints=1")
        .exited(0, "2 of 2 workers");
    for (value, minutes) in [("2", 15), ("3", -15)] {
        let mut set = site.with_clock_ahead(
            minutes,
            &["set", "--ttl", "10m", "--wait", &format!("{KEY}={value}")],
        );
        finish(&mut set, b"").exited(0, "2 of 2 workers");
        for worker in &workers {
            worker.reads(KEY, value);
        }
    }
    site.run(&["status"])
        .exited(0, "replica fast: current")
        .exited(0, "replica slow: current");
    let [fast, slow] = listeners;
    fast.terminate();
    let _restarted = listen("fast", 15);
    assert_eq!(site.get("fast", KEY), "3");
    slow.signal(Signal::STOP);
    site.run(&["set", "--wait", "--timeout", "2s", "in3dMode=true"])
        .exited(1, "replica slow is not known");
}

#[test]
fn a_replica_whose_position_cannot_be_compared_is_not_known() {
    let site = Site::new();
    let (service, peer) = (site.serve(&[]), site.peer());
    let standing = json!({"position": {"0": 999_999}, "settled": {"0": 999_999}, "digest": "1"});
    send_status(
        &peer,
        &json!({"replica": "lost", "ready": true, "heartbeatMs": 60_000, "standing": standing}),
    );
    shows(
        || service.run("status"),
        "replica lost: not known (its position is not one in this topic)",
    );
    site.run(&["status"]).exited(0, "replica lost: not known");
    assert_eq!(service.get("/v1/fleet")["replicas"][0]["state"], "behind");
    service
        .run("set --wait --timeout 1s behaviorMaxPoints=1")
        .exited(1, "replica lost is not known");
    site.run(&["set", "--wait", "--timeout", "1s", "behaviorMaxPoints=1"])
        .exited(1, "replica lost is not known");
}

#[test]
fn a_status_that_is_dated_far_from_now_shows_a_replica_neither_current_nor_gone() {
    for ahead_ms in [-QUARTER_HOUR_MS / 2, QUARTER_HOUR_MS] {
        let site = Site::new();
        let (_listener, mut peer) = (site.listen("a"), site.peer());
        peer.time_ms = Some(now_ms() + ahead_ms);
        send_status(
            &peer,
            &json!({"replica": "skewed", "ready": true, "heartbeatMs": 1_500}),
        );
        site.run(&["set", "--wait", "--timeout", "1s", "behaviorMaxPoints=1"])
            .exited(1, "replica skewed is not known");
        site.run(&["status"]).exited(0, "replica skewed: gone");
    }
}

#[test]
fn status_fails_where_it_may_not_read() {
    let site = Site::embedded();
    site.listen("a").terminate();
    let refusals = [RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED; 500];
    site.broker
        .mock()
        .request_errors(RDKafkaApiKey::Fetch, &refusals);
    let status = site
        .run(&["status"])
        .exited(1, "Topic authorization failed");
    assert_eq!(status.stdout, "");
    site.run(&["set", "behaviorMaxPoints=1"])
        .exited(1, "cannot fetch from the topic");
}
