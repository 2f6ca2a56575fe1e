//! Proof that every worker has a change, and repair where one does not.

use std::time::Duration;

use mdx_config::{AppConfig, Bootstrap, Catalog, ConfigListener, ListenerSettings};

use crate::{harness::*, outages::trim, updates::kafka};

fn pid(process: &Process) -> i32 {
    process.pid().as_raw_nonzero().get()
}

#[track_caller]
pub fn shows(status: impl Fn() -> Finished, text: &str) {
    eventually(
        || format!("{text} in {:#?}", status()),
        || status().succeeded().stdout.contains(text).then_some(()),
    );
}

#[test]
fn three_replicas_of_four_workers_prove_each_kind_of_change() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listeners = ["a", "b", "c"].map(|dir| site.join(dir, &[]));
    let workers: Vec<Process> = ["a", "b", "c"]
        .repeat(4)
        .iter()
        .map(|dir| site.watch(dir))
        .collect();
    let all_read = |line: &str, key: &str, value: u32| {
        service
            .run(line)
            .exited(0, "applied: 12 of 12 workers, 3 of 3 replicas");
        for worker in &workers {
            worker.reads(key, value);
        }
    };
    all_read(
        "set --wait behaviorMaxPoints=1 trajDistanceStride=2",
        KEY,
        1,
    );

    workers[4].signal(Signal::STOP);
    let named = format!(
        "(pid {}, mdx-config) of replica b is behind",
        pid(&workers[4])
    );
    let timed_out = service
        .run("set --wait --timeout 5s behaviorMaxPoints=2")
        .exited(1, &named)
        .exited(1, "timed out at 11 of 12 workers");
    assert!(!timed_out.stdout.contains("applied"));
    service.run("status").exited(
        0,
        &format!("(pid {}, mdx-config): behind", pid(&workers[4])),
    );
    service
        .run("rollback --wait --timeout 1s 2")
        .exited(1, &named);
    workers[4].signal(Signal::CONT);

    all_read("delete --wait behaviorMaxPoints", KEY, 100);
    all_read("set --wait --ttl 1h trajDistanceStride=9", OTHER, 9);
    all_read("set --wait --ttl 1ms trajDistanceStride=8", OTHER, 2);
    let forced = service.run("set --wait --force behaviorMaxPoints=0 compactFrame=true");
    forced
        .exited(1, "applied: 12 of 12 workers")
        .exited(1, "error: applied 1; rejected: app[0]");
    all_read("rollback --wait 1", KEY, 1);

    let service = service.restart(&site, || ());
    let _newcomer = site.join("d", &[]);
    let newcomer = site.watch("d");
    assert_eq!(newcomer.values(), workers[0].values());
    service
        .run("set --wait in3dMode=true")
        .exited(0, "13 of 13 workers, 4 of 4 replicas");
}

#[test]
fn status_and_wait_work_with_no_service_and_tell_dead_from_slow_from_refusing() {
    let site = Site::new();
    let status = || site.run(&["status"]);
    status().exited(0, "no replica is alive");
    let unheard = site
        .run(&["set", "--wait", "in3dMode=true"])
        .exited(1, "no replica is alive");
    assert!(!unheard.stdout.contains("applied"));

    let (listener, [_steady, doomed]) = (site.listen("a"), [site.watch("a"), site.watch("a")]);
    site.run(&["set", "--wait", "behaviorMaxPoints=1"])
        .exited(0, "applied: 2 of 2 workers, 1 of 1 replicas");
    let gone = format!("(pid {}, mdx-config): gone", pid(&doomed));
    drop(doomed);
    site.run(&["set", "--wait", "behaviorMaxPoints=2"])
        .exited(0, "applied: 1 of 1 workers");
    shows(status, &gone);

    let narrow = json!({
        "name": OTHER,
        "scope": "app",
        "rule": {"type": "int", "min": 1, "max": 5},
        "default": "5",
    });
    site.write(
        "narrow.json",
        json!({"format": 1, "extend": true, "keys": [narrow]}).to_string(),
    );
    let _picky =
        Process::start(&mut site.command(&["watch", "--dir", "a", "--catalog", "narrow.json"]))
            .started();
    site.run(&["set", "--wait", "trajDistanceStride=6"]).exited(
        1,
        "is refusing; name='trajDistanceStride' value='6' invalid: must be int <= 5",
    );
    shows(status, "mdx-config): refusing");
    site.run(&["set", "--wait", "behaviorMaxPoints=3"])
        .exited(0, "applied: 2 of 2 workers");

    listener.signal(Signal::STOP);
    site.run(&["set", "--wait", "--timeout", "1s", "behaviorMaxPoints=4"])
        .exited(1, "replica a is behind");
    listener.signal(Signal::CONT);
    listener.terminate();
    shows(status, "replica a: gone");
}

#[test]
fn a_restarted_service_still_counts_on_a_replica_that_is_silent() {
    let site = Site::new();
    let (service, _speaking, silent) = (site.serve(&[]), site.join("a", &[]), site.join("b", &[]));
    service
        .run("set --wait behaviorMaxPoints=1")
        .exited(0, "2 of 2 replicas");
    until("the service to store its view", || {
        service.run("events converged").stdout.contains("converged")
    });
    silent.signal(Signal::STOP);
    let service = service.restart(&site, || ());
    service
        .run("set --wait --timeout 1s behaviorMaxPoints=2")
        .exited(1, "replica b is behind");
    let service = service.restart(&site, || silent.signal(Signal::CONT));
    shows(|| service.run("events converged"), r#""revision":2"#);
    silent.signal(Signal::STOP);
    service
        .run("set --wait behaviorMaxPoints=3")
        .exited(0, "replica b is gone, and may not have the change");
}

#[test]
fn a_replica_with_a_slow_heartbeat_is_found_and_counted_as_live() {
    let site = Site::new();
    let mut peer = site.peer();
    peer.time_ms = Some(jiff::Timestamp::now().as_millisecond() - 100_000);
    let status = json!({"replica": "slow", "ready": true, "heartbeatMs": 80_000}).to_string();
    let headers = [
        ("event.type", Some(&b"status"[..])),
        ("reference-id", Some(b"slow")),
    ];
    peer.send_raw(
        Some(format!("{CONFIG_KEY}-fleet").as_bytes()),
        &headers,
        Some(status.as_bytes()),
    );
    peer.flush();
    site.run(&["status"]).exited(0, "replica slow: current");
}

#[test]
fn a_new_empty_service_wipes_nothing_and_names_the_keys_that_drift() {
    let site = Site::new();
    let (_listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    peer.update(&app(KEY, 1));
    trim(&site, &peer);
    let service = site.serve(&[]);
    shows(
        || service.run("status"),
        "replica a: drifted in behaviorMaxPoints",
    );
    shows(|| service.run("events drifted"), "drifted.a");
    service.run("set --wait trajDistanceStride=2").succeeded();
    assert_eq!(worker.values()[KEY], "1");
    service.run("delete --wait behaviorMaxPoints").succeeded();
    worker.reads(KEY, 100);
    shows(|| service.run("status"), "replica a: current");
}

#[test]
#[cfg(target_os = "linux")]
fn a_replica_that_missed_a_change_repairs_itself_and_one_that_agrees_asks_for_nothing() {
    let site = Site::new();
    let (service, _healthy, ailing, worker) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.join("b", &[]),
        site.watch("b"),
    );
    crate::crashes::limit_file_size(&ailing, Some(2));
    service
        .run("set --wait behaviorMaxPoints=1")
        .exited(1, "replica b is refusing: failed to persist");
    crate::crashes::limit_file_size(&ailing, None);
    worker.reads(KEY, 1);
    let requests = site.peer().all("request-config");
    assert_eq!(
        requests
            .iter()
            .filter(|record| record.reference() == requests[0].reference())
            .count(),
        1
    );
    shows(|| service.run("events rejected"), "rejected.replica.b");
}

#[test]
#[ignore = "is heavy"]
fn a_hundred_replicas_that_start_at_once_all_bootstrap() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=7").succeeded();
    let start = |number: usize| {
        let config = AppConfig::new(Catalog::behavior_analytics());
        let settings = ListenerSettings::new(kafka(&site))
            .dir(site.path(&number.to_string()))
            .bootstrap_timeout(Duration::from_secs(120));
        (ConfigListener::start(&config, settings).unwrap(), config)
    };
    let replicas: Vec<_> = (0..100).map(start).collect();
    for (listener, config) in &replicas {
        assert_eq!(
            (listener.wait_ready().unwrap(), config.snapshot().text(KEY)),
            (Bootstrap::Answered, Some("7"))
        );
    }
    service
        .run("set --wait --timeout 1m behaviorMaxPoints=8")
        .exited(0, "100 of 100 replicas");
    std::thread::scope(|scope| {
        for replica in replicas {
            scope.spawn(|| drop(replica));
        }
    });
}
