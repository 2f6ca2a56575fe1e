//! This release beside earlier ones, whose binaries `integration/run` builds.

use std::process::Command;

use crate::{
    fleet::shows, harness::*, outages::trim, outcomes::losing_the_first_answer, stages, trials,
};

#[derive(Clone, Copy)]
struct Release<'a>(&'a Site, &'a str);

impl Release<'_> {
    fn command(self, line: &str) -> Command {
        let mut command = self.0.aim(program(self.1));
        command.args(line.split(' '));
        command
    }

    fn run(self, line: &str) -> Finished {
        finish(&mut self.command(line), b"")
    }

    fn serve(self, port: u16) -> Process {
        Process::start(&mut self.command(&format!("serve --data data --http 127.0.0.1:{port}")))
            .ready()
    }

    fn join(self, dir: &str) -> Process {
        let line = format!(
            "listen --config baseline.json --dir {dir} --replica-id {dir} --bootstrap-timeout 10m"
        );
        Process::start(&mut self.command(&line)).ready()
    }

    fn watch(self, dir: &str) -> Process {
        Process::start(&mut self.command(&format!("watch --json --dir {dir}"))).started()
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn listeners_workers_services_and_commands_of_0_1_and_of_this_release_work_in_any_mix() {
    work_in_any_mix(&released_0_1());
}

#[test]
#[ignore = "needs an earlier release"]
fn so_do_those_of_0_2() {
    work_in_any_mix(&released_0_2());
}

fn work_in_any_mix(released: &str) {
    let site = Site::new();
    let (old, new) = (Release(&site, released), Release(&site, BINARY));
    let (port, mut value) = (free_port(), 0);
    let server = format!("--server http://127.0.0.1:{port}");
    let brokers = format!("--brokers {}", site.broker.address);
    let mut workers = Vec::new();
    // Each round opens the directories that the other release has written, and the third the
    // database.
    for (service_of, first, second) in [
        (old, old, new),
        (old, new, old),
        (new, old, new),
        (new, new, old),
        (new, new, new),
    ] {
        let _service = service_of.serve(port);
        let (away, staying) = (first.join("a"), second.join("b"));
        if workers.is_empty() {
            workers.extend(
                ["a", "b"]
                    .iter()
                    .flat_map(|dir| [old.watch(dir), new.watch(dir)]),
            );
        }
        for (client, route) in [
            (old, &*server),
            (new, &*server),
            (old, &*brokers),
            (new, &*brokers),
        ] {
            value += 1;
            client
                .run(&format!("set --wait {route} {KEY}={value}"))
                .exited(0, "4 of 4 workers, 2 of 2 replicas");
            client
                .run(&format!("set --wait {route} --ttl 1h {OTHER}={value}"))
                .exited(0, "4 of 4 workers");
            client
                .run(&format!("delete --wait {route} {OTHER}"))
                .exited(0, "4 of 4 workers");
            shows(
                || client.run(&format!("status {route}")),
                "replica b: current",
            );
        }

        away.terminate().succeeded();
        value += 1;
        new.run(&format!("set --wait {server} {KEY}={value}"))
            .succeeded();
        trim(&site, &site.peer());
        let back = second.join("a");
        for worker in &workers {
            worker.reads(KEY, value);
        }
        shows(
            || old.run(&format!("status {server}")),
            "replica a: current",
        );
        back.terminate().succeeded();
        staying.terminate().succeeded();
    }
    let expected: Vec<String> = std::iter::once(100)
        .chain(1..=value)
        .map(|value| value.to_string())
        .collect();
    for worker in &workers {
        assert_eq!(worker.history(KEY), expected);
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn its_database_moves_into_kafka_and_its_service_is_reported_beside_ours() {
    let released = released_0_1();
    let site = Site::new();
    let (old, port) = (Release(&site, &released), free_port());
    let server = format!("--server http://127.0.0.1:{port}");
    let before = old.serve(port);
    for line in [
        "workspace create north",
        "subscription create --id audit --delivery queue changed",
        "set behaviorMaxPoints=1",
        "set -w north behaviorMaxPoints=2",
    ] {
        old.run(&format!("{line} {server}")).succeeded();
    }
    before.terminate().succeeded();
    site.copy_files("data", "backup");
    site.serve(&[])
        .run("set behaviorMaxPoints=3")
        .exited(0, "revision 2");
    old.run("serve --data data")
        .exited(1, "is in format 2, and this release reads up to format 1");
    trim(&site, &site.peer());

    for data in ["empty", "backup"] {
        let service = site.instance(data, &[]);
        assert_eq!(
            service.get("/v1/workspaces/north/config")["values"][0]["value"],
            "2"
        );
        assert_eq!(service.get("/v1/subscriptions/audit")["depth"], 2);
        service.process.terminate().succeeded();
    }
    let service = site.serve(&[]);
    service
        .run("workspace delete north")
        .exited(0, "no record of having created it");
    let _second = Process::start(&mut old.command("serve --data second --http 127.0.0.1:0"));
    service.process.says("a second service runs on the topic");
}

#[test]
#[ignore = "needs an earlier release"]
fn what_the_last_release_has_applied_is_not_applied_again_from_a_cut_log() {
    let released = released_0_1();
    let mut site = Site::embedded();
    let old = Release(&site, &released);
    let (service, listener, worker) = (old.serve(0), old.join("a"), site.watch("a"));
    let mut peer = site.peer();
    peer.time_ms = Some(jiff::Timestamp::now().as_millisecond() + 600_000);
    peer.update(&app(KEY, 111));
    let first_records = peer.everything();
    peer.update(&app(KEY, 222));
    old.run("set --wait in3dMode=true").succeeded();
    listener.terminate();
    service.terminate();

    let (service, listener) = (site.serve(&[]), site.join("a", &[]));
    listener.terminate();
    let service = service.restart_on_new_log(&mut site, &first_records, true);
    let _listener = site.join("a", &[]);
    service.run("set --wait in3dMode=false").succeeded();
    assert_eq!(worker.history(KEY), words("100 111 222"));
    assert_eq!(
        service.get("/v1/config?prefix=behaviorMax")["values"][0]["value"],
        "222"
    );
}

#[test]
#[ignore = "needs an earlier release"]
fn the_baseline_of_a_listener_of_the_last_release_shows_as_not_known() {
    let released = released_0_1();
    let site = Site::new();
    let old = Release(&site, &released);
    let service = site.serve(&[]);
    let _listener = old.join("a");
    let unknown = "the baseline of a is not known: release 0.1.0 does not send it";
    shows(|| service.run("status"), unknown);
    service
        .run("set --sensor cam anomalySpeedViolation.enable=false")
        .exited(1, unknown);
    service.run("set behaviorMaxPoints=7").succeeded();
    old.run(&format!("history --server {}", service.url))
        .exited(0, "behaviorMaxPoints: (no override) -> 7");
}

#[test]
#[ignore = "needs an earlier release"]
fn a_key_with_a_dot_in_its_name_is_set_through_a_service_of_either_release() {
    let released = released_0_1();
    for binary in [&released, BINARY] {
        let site = Site::new();
        let catalog = json!({"format": 1, "keys": [{"name": "zone.name", "scope": "app"}]});
        site.write("catalog.json", catalog.to_string());
        let line = "serve --data data --http 127.0.0.1:0 --catalog catalog.json";
        let service = Process::start(&mut Release(&site, binary).command(line));
        let url = service.prints("ready").replace("ready ", "");
        Release(&site, BINARY)
            .run(&format!("set --server {url} zone.name=gate"))
            .exited(0, "-> gate");
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn a_replica_of_the_last_release_works_and_counts_beside_those_that_use_the_fleet_topic() {
    let released = released_0_1();
    let site = Site::new();
    let (old, new) = (Release(&site, &released), Release(&site, BINARY));
    let service = site.serve(&["--fleet-topic"]);
    service.run("set behaviorMaxPoints=1").succeeded();
    let workers = [new.watch("a"), old.watch("b")];
    // The second round opens the directory in which this release has noted the fleet topic.
    for (first, second, value) in [(old, new, 2), (new, old, 4)] {
        let listeners = [first.join("a"), second.join("b")];
        until("both to be current", || {
            service.run("status").stdout.matches(": current").count() == 4
        });
        let line = format!("set --wait behaviorMaxPoints={value}");
        service.run(&line).exited(0, "2 of 2 workers");
        let line = format!("set --wait behaviorMaxPoints={}", value + 1);
        new.run(&line).exited(0, "2 of 2 workers");
        for listener in listeners {
            listener.terminate().succeeded();
        }
    }
    for worker in workers {
        worker.reads(KEY, 5);
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn the_last_release_cannot_vouch_for_a_trial_but_follows_one_and_can_list_a_webhook() {
    let released = released_0_1();
    let (site, receiver) = (Site::new(), Receiver::new());
    let old = Release(&site, &released);
    let service = site.serve(&["--webhook-prefix", &receiver.origin]);
    let (_listener, worker) = (old.join("old"), old.watch("old"));
    service.run("set --wait in3dMode=true").succeeded();
    service
        .run("set --trial 1s behaviorMaxPoints=300")
        .exited(1, "no live replica can vouch");

    let _new = site.join("new", &[]);
    service.run("set --wait in3dMode=false").succeeded();
    service
        .run("set --trial 1s --wait behaviorMaxPoints=300")
        .exited(0, "replicas of release 0.1.0 tell of no panic");
    let line = ["set", "--trial", "1h", "--wait", "behaviorMaxPoints=400"];
    let waiting = Process::start(&mut service.command(&line));
    waiting.prints("running until");
    until("the worker's report", || {
        service.get("/v1/updates/latest")["state"] == "applied"
    });
    worker.reads(KEY, 400);
    assert_eq!(worker.history(KEY), ["100", "300", "400"]);
    drop(worker);
    waiting.wait().exited(1, "of replica old: it died");

    let create = "subscription create --id chat --delivery webhook --where trial=9 trial --url";
    service
        .run(&format!("{create} {}", receiver.origin))
        .succeeded();
    for (command, shown) in [
        ("subscription list", "chat"),
        ("status", "replica new"),
        ("history", "trial 3 kept"),
    ] {
        old.run(&format!("{command} --server {}", service.url))
            .exited(0, shown);
    }
}

#[test]
#[ignore = "needs an earlier release"]
fn a_write_is_not_repeated_to_a_service_that_ignores_its_key() {
    let site = Site::new();
    let old = site.aim(program(released_0_2()));
    let service = Service::start_as(old, "data", "127.0.0.1:0", &[]);
    let url = losing_the_first_answer(&service);
    service
        .run(&format!("set behaviorMaxPoints=300 --server {url}"))
        .exited(1, "the change may have been made");
    service
        .run("set --if-revision 0 in3dMode=true")
        .exited(1, "at revision 1, not 0");
}

#[test]
#[ignore = "needs an earlier release"]
fn earlier_listeners_follow_a_trial_whose_end_is_compact_or_in_parts() {
    let site = Site::new();
    let (first, second) = (released_0_1(), released_0_2());
    let replicas = [("a", &first), ("b", &second)];
    let service = crate::trial_ends::with_small_records(&site);
    let _listeners = replicas.map(|(dir, binary)| Release(&site, binary).join(dir));
    let workers = replicas.map(|(dir, binary)| Release(&site, binary).watch(dir));
    for dir in ["a", "b"] {
        shows(|| service.run("status"), &format!("replica {dir}: current"));
    }
    crate::trial_ends::takes_back_and_keeps_a_large_trial(&service, &workers);
}

#[test]
#[ignore = "needs an earlier release"]
fn a_listener_and_commands_of_0_2_take_part_in_verdicts_and_its_service_gets_no_limits() {
    let site = Site::new().faster(Timers::Trials, 2);
    let released = released_0_2();
    let old = Release(&site, &released);
    let service = site.instance("new", &[]);
    let (_listener, worker) = (old.join("a"), old.watch("a"));
    service.run("set --wait in3dMode=true").succeeded();
    let id = trials::start(&service, "1s behaviorMaxPoints=300");
    worker.terminate().succeeded();
    trials::is_taken_back(&service, id, "it has 0 of the 1 that it had");
    old.run(&format!("status --server {}", service.url))
        .exited(0, "its workers have left");

    let _standby = old.serve(free_port());
    until("the refusal", || {
        let set = service.run("set --dry-run --trial 1m --stall-after 5s in3dMode=false");
        set.code == Some(1) && set.stderr.contains("release 0.2.0 could take over")
    });
}

#[test]
#[ignore = "needs an earlier release"]
fn earlier_listeners_and_workers_read_no_value_from_outside_its_stages() {
    let site = Site::new();
    let (first, second) = (released_0_1(), released_0_2());
    let earlier = [
        ("first", Release(&site, &first)),
        ("second", Release(&site, &second)),
    ];
    let fleet = stages::Fleet::start(&site, &[]);
    let service = &fleet.service;
    let mut workers = Vec::from_iter(
        ["a", "c"]
            .iter()
            .flat_map(|dir| earlier.map(|(_, old)| old.watch(dir))),
    );
    let id = trials::start(service, "1h --stage ring=canary behaviorMaxPoints=666");

    // They start in the middle of the stage, and get it from the topic and in a reply.
    let _listeners = earlier.map(|(dir, old)| old.join(dir));
    workers.extend(earlier.map(|(dir, old)| old.watch(dir)));
    service
        .run(&format!("trial pause {id} --wait"))
        .exited(0, "1 of 1 replicas");
    assert_eq!(
        stages::histories(service, &workers),
        ["150", "150", "150 666", "150 666", "150", "150"]
    );
    for (dir, old) in earlier {
        shows(
            || old.run(&format!("status --server {}", service.url)),
            &format!("replica {dir}: current"),
        );
    }
    for flags in ["--trial 1m --stage 1", "--ttl 1m --only 1"] {
        service.run(&format!("set {flags} in3dMode=true")).exited(
            1,
            "too old to know stages or a change that is for only some: first, second",
        );
    }

    service
        .run(&format!("trial next {id} --wait"))
        .exited(0, "5 of 5 replicas");
    assert_eq!(stages::histories(service, &workers), ["150 666"; 6]);
}

#[test]
#[ignore = "needs an earlier release"]
fn an_earlier_listener_that_starts_amid_stages_by_sensor_does_not_end_them() {
    let site = Site::new();
    let (service, _listener, _worker) = trials::fleet(&site, &[]);
    let flags = "1h --stage-by sensor --stage 1 --sensor x --sensor y sensorMinFrames=9";
    let id = trials::start(&service, flags);
    let _old = Release(&site, &released_0_2()).join("old");
    service
        .run(&format!("trial pause {id}"))
        .exited(1, "old: failure");
    service.run("set --wait in3dMode=true").succeeded();
    service
        .run(&format!("trial next {id} --wait"))
        .exited(0, "2 of 2 replicas");
}

#[test]
#[ignore = "needs an earlier release"]
fn a_service_of_0_2_that_comes_to_lead_keeps_no_trial_in_stages_and_serves_none_to_others() {
    let site = Site::new();
    let stages::Fleet {
        service,
        workers,
        listeners: _listeners,
    } = stages::Fleet::start(&site, &[]);
    let ended = trials::start(&service, "1h --stage ring=canary behaviorMaxPoints=555");
    workers[2].reads(KEY, 555);
    service
        .run(&format!("trial end {ended} --wait"))
        .succeeded();
    let id = trials::start(&service, "1h --stage ring=canary behaviorMaxPoints=666");
    service
        .run("set --wait --ttl 1h --only site=east objectConfidenceThreshold=0.9")
        .succeeded();
    let paused = trials::start(&service, "1h trajSmoothWindowSize=9");
    service.run(&format!("trial pause {paused}")).succeeded();
    service.process.terminate().succeeded();

    let old = Service::start_as(
        site.aim(program(released_0_2())),
        "data",
        "127.0.0.1:0",
        &[],
    );
    let _newcomer = site.join("d", &[]);
    trials::is_taken_back(&old, id, "knows no stages");
    trials::is_taken_back(&old, paused, "knows no stages");
    // It knows nothing of the canary's override, which would have to end by itself.
    shows(|| old.run("status"), "replica c: drifted");
    old.run("resync").succeeded();
    workers[2].reads(KEY, 150);
    old.run(&format!("rollback {ended}")).succeeded();
    assert_eq!(
        stages::histories(&old, &workers),
        ["150", "150", "150 555 150 666 150"]
    );
    assert_eq!(
        [KEY, "objectConfidenceThreshold"].map(|key| site.get("d", key)),
        ["150", "0.5"]
    );
    old.process.terminate().succeeded();

    let service = site.serve(&[]);
    service.run("trial list").exited(0, "knows no stages");
}
