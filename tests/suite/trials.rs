//! Changes on trial: kept, taken back, overtaken, and left to themselves.

use std::thread;

use mdx_config::{
    AppConfig, Catalog, ConfigFileMonitor, ConfigListener, Filter, KafkaSettings, ListenerSettings,
    keys,
};

use crate::{fleet::shows, harness::*};

/// A service, and the replica `a` with one worker. The override of the key is 150.
pub fn fleet(site: &Site, flags: &[&str]) -> (Service, Process, Process) {
    let service = site.serve(flags);
    let (listener, worker) = (site.join("a", &[]), site.watch("a"));
    service.run("set --wait behaviorMaxPoints=150").succeeded();
    (service, listener, worker)
}

fn split(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// Gives the trial's id.
pub fn start(service: &Service, rest: &str) -> u64 {
    let started = service.run(&format!("set --json --trial {rest}"));
    started.succeeded().json()["trial"]["id"].as_u64().unwrap()
}

#[track_caller]
pub fn ends_as(service: &Service, id: u64, state: &str) -> Value {
    let trial = eventually(
        || format!("the end of trial {id}"),
        || {
            let response = service.call("GET", &format!("/v1/trials/{id}"));
            let trial = (response.status == 200).then(|| response.is(200))?;
            (trial["state"] != "running").then_some(trial)
        },
    );
    assert_eq!(trial["state"], state, "{trial}");
    trial
}

#[track_caller]
pub fn is_taken_back(service: &Service, id: u64, reason: &str) -> Value {
    let cause = ends_as(service, id, "taken-back")["cause"].clone();
    assert!(
        cause["reason"].as_str().unwrap().contains(reason),
        "{cause}"
    );
    cause
}

/// The key's override, and its temporary override.
pub fn layers(service: &Service, key: &str) -> (Value, Value) {
    let held = service.get(&format!("/v1/config/app/{key}"));
    (held["value"].clone(), held["temporary"]["value"].clone())
}

fn own_worker(site: &Site) -> (AppConfig, ConfigFileMonitor) {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let monitor = ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    (config, monitor)
}

fn max_points(config: &AppConfig) -> u64 {
    *config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS)
}

#[test]
fn a_healthy_trial_becomes_lasting_with_no_step_back_and_shows_everywhere() {
    for flags in [&[][..], &["--fleet-topic"]] {
        let site = Site::new();
        if site.broker.is_embedded() {
            site.broker
                .create_topic(&format!("{}.__fleet__", site.topic), 1);
        }
        let (service, _listener, worker) = fleet(&site, flags);
        service
            .run("set --trial 1s --wait -m longer behaviorMaxPoints=300")
            .exited(0, "trial 2 running until")
            .exited(0, "trial 2 kept: behaviorMaxPoints");

        assert_eq!(layers(&service, KEY), (json!("300"), Value::Null));
        service.run("set --wait in3dMode=true").succeeded();
        worker.reads("in3dMode", true);
        assert_eq!(worker.history(KEY), ["100", "150", "300"]);
        service.run("status").exited(0, "trial 2 kept");
        service.run("trial list").exited(0, "trial 2 kept");
        service
            .run("history")
            .exited(0, "tester  trial of 1s: longer")
            .exited(0, "success  trial 2 kept");
        let events = service.get("/v1/events?pattern=trial")["events"].clone();
        let names = events
            .as_array()
            .unwrap()
            .iter()
            .map(|event| &event["name"]);
        assert_eq!(Vec::from_iter(names), ["trial.started", "trial.kept"]);
    }
}

#[test]
fn a_worker_that_dies_takes_it_back_and_is_named() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let victim = site.watch("a");
    site.write("patch.json", sensor("cam", SENSOR_KEY, 9).to_string());
    let mut apply = site.aim(service.command(&["apply", "--trial", "1h", "--wait", "patch.json"]));
    let waiting = Process::start(&mut apply);
    victim.reads("cam/sensorMinFrames", 9);
    let pid = victim.pid().as_raw_nonzero();
    drop(victim);

    waiting
        .wait()
        .exited(1, "trial 2 taken back: worker")
        .exited(1, &format!("(pid {pid}, mdx-config) of replica a: it died"));
    until("the old value", || {
        !worker.values().contains_key("cam/sensorMinFrames")
    });
    let event = &service.get("/v1/events?pattern=trial.taken-back")["events"][0]["data"];
    assert_eq!(
        (&event["trial"], &event["replica"]),
        (&json!(2), &json!("a"))
    );
    assert!(
        event["worker"]
            .as_str()
            .unwrap()
            .starts_with(&format!("{pid}-"))
    );
}

#[test]
fn a_clean_restart_and_what_went_wrong_before_the_trial_do_not_count() {
    let site = Site::new();
    let (service, listener, worker) = fleet(&site, &[]);
    let (config, monitor) = own_worker(&site);
    config.report_trouble("long ago");
    service.run("set --wait in3dMode=true").succeeded();
    drop(site.watch("a"));
    let (stopping, other) = (site.watch("a"), site.join("b", &[]));

    let id = start(&service, "5s behaviorMaxPoints=300");
    stopping.reads(KEY, 300);
    stopping.terminate().succeeded();
    let _successor = site.watch("a");
    other.terminate().succeeded();
    listener.terminate().succeeded();
    let _listener = site.join("a", &[]);

    ends_as(&service, id, "kept");
    assert_eq!(worker.history(KEY), ["100", "150", "300"]);
    drop(monitor);
    until("the stopped workers to be forgotten", || {
        site.files("a/workers").len() == 2
    });
}

#[test]
fn a_handlers_panic_a_report_of_trouble_and_a_panic_of_the_worker_each_take_it_back() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let (config, monitor) = own_worker(&site);
    let _guard = config.on_change(Filter::key(KEY), |now, _| {
        assert!(*now.get(&keys::BEHAVIOR_MAX_POINTS) != 301, "no room");
    });
    let id = start(&service, "1h behaviorMaxPoints=301");
    is_taken_back(&service, id, "of replica a: a handler panicked: no room");
    until("the old value", || max_points(&config) == 150);

    // The trouble outlasts a clean stop that follows at once.
    let id = start(&service, "1h behaviorMaxPoints=302");
    until("the trial's value", || max_points(&config) == 302);
    config.report_trouble("the queue\noverflows");
    drop(monitor);
    is_taken_back(&service, id, "it reported trouble: the queue\noverflows");
    service.run("status").exited(0, r"the queue\noverflows");

    let (config, monitor) = own_worker(&site);
    let id = start(&service, "1h behaviorMaxPoints=303");
    let main = thread::spawn(move || {
        let _monitor = monitor;
        until("the trial's value", || max_points(&config) == 303);
        panic!("out of bounds");
    });
    assert!(main.join().is_err());
    is_taken_back(&service, id, "it died");
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
}

#[test]
fn a_main_process_that_has_trouble_panics_restarts_or_goes_silent_takes_it_back() {
    let site = Site::new().faster(Timers::Fleet, 2);
    let (service, listener, _worker) = fleet(&site, &[]);
    let config = AppConfig::new(Catalog::behavior_analytics());
    let kafka = KafkaSettings::new(&site.broker.address)
        .topic(&site.topic)
        .set("fetch.wait.max.ms", site.broker.fetch_wait());
    let settings = ListenerSettings::new(kafka)
        .dir(site.path("own"))
        .replica_id("own");
    let own = ConfigListener::start(&config, settings).unwrap();
    own.wait_ready().unwrap();

    let id = start(&service, "1h behaviorMaxPoints=301");
    until("the trial's value", || max_points(&config) == 301);
    config.report_trouble("no frames");
    let cause = is_taken_back(&service, id, "replica own: it reported trouble: no frames");
    assert_eq!(cause["worker"], Value::Null);

    let id = start(&service, "1h behaviorMaxPoints=302");
    let main = thread::spawn(move || {
        let _listener = own;
        until("the trial's value", || max_points(&config) == 302);
        panic!("out of bounds");
    });
    assert!(main.join().is_err());
    is_taken_back(&service, id, "replica own: it panicked");

    let id = start(&service, "1h behaviorMaxPoints=303");
    until("the trial's value", || site.get("a", KEY) == "303");
    drop(listener);
    let listener = site.join("a", &[]);
    is_taken_back(&service, id, "replica a: it died, and was started again");

    let id = start(&service, "1h behaviorMaxPoints=304");
    drop(listener);
    is_taken_back(&service, id, "replica a: it has gone silent");
}

#[test]
fn a_worker_or_a_replica_that_refuses_it_takes_it_back() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let mut catalog = site.run(&["keys", "--json"]).json();
    for key in catalog["keys"].as_array_mut().unwrap() {
        if key["name"] == KEY {
            key["rule"]["max"] = 200.into();
        }
    }
    site.write("narrow.json", catalog.to_string());
    let mut watch = site.command(&split("watch --json --dir a --catalog narrow.json"));
    let narrow = Process::start(&mut watch).started();
    let id = start(&service, "1h behaviorMaxPoints=300");
    let cause = is_taken_back(&service, id, "it refused the change");
    let pid = narrow.pid().as_raw_nonzero().to_string();
    assert!(cause["worker"].as_str().unwrap().starts_with(&pid));
    narrow.terminate().succeeded();

    let _narrow = site.join("b", &["--catalog", "narrow.json"]);
    service
        .run("set --trial 1h --wait behaviorMaxPoints=301")
        .exited(1, "taken back: replica b: it refused the change")
        .exited(1, "must be int");
    until("the old value", || {
        worker.history(KEY) == ["100", "150", "300", "150", "301", "150"]
    });
}

#[test]
fn a_worker_that_never_shows_that_it_runs_the_change_keeps_it_from_lasting() {
    let site = Site::new().faster(Timers::Trials, 2);
    let (service, _listener, worker) = fleet(&site, &[]);
    worker.signal(Signal::STOP);
    service
        .run("set --trial 100ms --wait behaviorMaxPoints=300")
        .exited(
            1,
            "of replica a: it is behind, and not known to run the change",
        );
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
}

#[test]
fn it_can_be_kept_or_ended_early_but_only_once() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let id = start(&service, "1h behaviorMaxPoints=300");
    service
        .run("status")
        .exited(0, "trial 2 running until")
        .exited(0, ": behaviorMaxPoints");
    service
        .run(&format!("trial end --wait {id} -m noisy"))
        .exited(0, "trial 2 taken back: tester has ended it");
    assert_eq!(site.get("a", KEY), "150");
    service
        .run(&format!("trial keep {id}"))
        .exited(1, "it has ended already: trial 2 taken back");

    let id = start(&service, "1h behaviorMaxPoints=400");
    service
        .run(&format!("trial keep --wait {id}"))
        .exited(0, "trial 4 kept");
    assert_eq!(layers(&service, KEY), (json!("400"), Value::Null));
    worker.reads(KEY, 400);
    service
        .run("history")
        .exited(0, "tester  trial 2 taken back early: noisy");
    service
        .run("trial end 9")
        .exited(1, "there is no trial '9'");
}

#[test]
fn a_later_change_runs_at_once_and_outlasts_either_end_of_the_trial() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let id = start(&service, "1h behaviorMaxPoints=300 trajDistanceStride=7");
    site.run(&["set", "behaviorMaxPoints=150"]).succeeded();
    until("the later value", || {
        worker.history(KEY) == ["100", "150", "300", "150"]
    });
    service.run(&format!("trial keep {id}")).exited(
        0,
        "kept, but without behaviorMaxPoints, which a later change",
    );
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
    assert_eq!(layers(&service, OTHER), (json!("7"), Value::Null));

    let id = start(&service, "1h behaviorMaxPoints=301 trajDistanceStride=8");
    service.run("set --ttl 1h behaviorMaxPoints=9").succeeded();
    service.run(&format!("trial end {id}")).succeeded();
    assert_eq!(layers(&service, KEY), (json!("150"), json!("9")));
    assert_eq!(layers(&service, OTHER), (json!("7"), Value::Null));

    for later in ["set trajDistanceStride=3", "delete trajDistanceStride"] {
        let line = "set --trial 1h --wait trajDistanceStride=9";
        let waiting = Process::start(&mut service.command(&split(line)));
        waiting.prints("running until");
        service.run(later).succeeded();
        waiting
            .wait()
            .exited(1, "superseded: later changes replaced");
        assert_eq!(layers(&service, OTHER).1, Value::Null);
    }
}

#[test]
fn a_prune_takes_every_key_out_of_its_trial() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    service.run("set --ttl 1h in3dMode=true").succeeded();
    let id = start(&service, "1h behaviorMaxPoints=300 trajDistanceStride=7");
    let pruned = service.send("PUT", "/v1/config", &app(KEY, 150)).is(200);
    let warnings = pruned["warnings"].to_string();
    assert!(
        warnings.contains(&format!("out of trial {id}")),
        "{warnings}"
    );
    ends_as(&service, id, "superseded");
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
    assert_eq!(layers(&service, OTHER), (Value::Null, Value::Null));
    assert_eq!(layers(&service, "in3dMode"), (Value::Null, json!("true")));
}

#[test]
fn undoing_never_brings_back_a_value_on_trial_and_a_revert_undoes_its_keeping() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let id = start(&service, "1h behaviorMaxPoints=300");
    service.run(&format!("trial end {id}")).succeeded();
    for undo in ["rollback 2", "revert 3"] {
        service
            .run(undo)
            .exited(0, "values that were on trial are not brought back");
        assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
    }
    let id = start(&service, "1h behaviorMaxPoints=400");
    service.run(&format!("trial keep {id}")).succeeded();
    service.run(&format!("revert {}", id + 1)).succeeded();
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
}

#[test]
fn a_wait_that_ends_with_no_outcome_has_an_exit_status_of_its_own() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    service
        .run("set --trial 1h --wait --timeout 100ms behaviorMaxPoints=300")
        .exited(3, "gave up waiting for trial 2: it is still running");
}

#[test]
fn every_reader_refuses_an_end_that_a_change_to_its_keys_has_overtaken() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let mut peer = site.peer();
    let id = start(&service, "1h behaviorMaxPoints=300");
    service.run(&format!("trial keep {id}")).succeeded();
    let keep = peer.all("edit").pop().unwrap();
    service.run("set behaviorMaxPoints=400").succeeded();

    let headers = ["mdx.trial", "mdx.unless-changed-since"];
    let mut headers = Vec::from(headers.map(|name| (name, Some(keep.headers[name].as_bytes()))));
    headers.push(("event.type", Some(b"edit")));
    headers.push(("reference-id", Some(b"late")));
    let body = keep.body.to_string();
    peer.send_raw(Some(CONFIG_KEY.as_bytes()), &headers, Some(body.as_bytes()));
    peer.flush();

    service.run("set --wait in3dMode=true").succeeded();
    assert_eq!(site.get("a", KEY), "400");
    assert_eq!(layers(&service, KEY), (json!("400"), Value::Null));
    service
        .run("history")
        .exited(0, "a later change to its keys came first");
}

#[test]
fn without_the_service_each_listener_ends_it_by_itself_also_at_a_restart() {
    let site = Site::new().faster(Timers::Trials, 4);
    let (service, _listener, worker) = fleet(&site, &[]);
    let stopped = site.join("b", &[]);
    let id = start(&service, "5s behaviorMaxPoints=300");
    until("the trial's value", || site.get("b", KEY) == "300");
    let service = service.restart(&site, || {
        stopped.terminate().succeeded();
        until("the old value", || {
            worker.history(KEY) == ["100", "150", "300", "150"]
        });
        let _restarted = site.listen("b");
        until("the old value", || site.get("b", KEY) == "150");
    });
    is_taken_back(&service, id, "");
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
    service
        .run("history")
        .exited(0, "the temporary override of trial 2 ended");
}

#[test]
fn a_new_leader_keeps_a_trial_and_takes_back_one_that_failed_while_nobody_led() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let id = start(&service, "1h behaviorMaxPoints=300");
    let (config, _monitor) = own_worker(&site);
    let service = service.restart(&site, || {
        until("the trial's value", || max_points(&config) == 300);
        config.report_trouble("unheard");
    });
    is_taken_back(&service, id, "it reported trouble: unheard");

    let standby = site.instance("standby", &[]);
    until("the standby", || {
        standby.call("GET", "/readyz").status == 200
    });
    let line = "set --trial 4s --wait behaviorMaxPoints=400";
    let waiting = Process::start(&mut standby.command(&split(line)));
    waiting.prints("running until");
    service.process.terminate().succeeded();
    waiting.wait().exited(0, "kept: behaviorMaxPoints");
    assert_eq!(layers(&standby, KEY), (json!("400"), Value::Null));
    assert_eq!(worker.history(KEY), ["100", "150", "300", "150", "400"]);
}

#[test]
fn it_is_refused_where_nobody_can_vouch_or_it_could_not_be_undone() {
    let site = Site::new();
    let service = site.serve(&[]);
    for flags in ["", " --dry-run"] {
        service
            .run(&format!("set --trial 1m behaviorMaxPoints=300{flags}"))
            .exited(1, "nothing was sent: no live replica can vouch for a trial");
    }
    site.run(&split("set --trial 1m behaviorMaxPoints=300"))
        .exited(2, "--trial needs --server");

    let _listener = site.join("a", &[]);
    service.run("set --wait --ttl 1h in3dMode=true").succeeded();
    service
        .run("set --trial 1m in3dMode=false")
        .exited(1, "where there is a temporary override: in3dMode");
    service
        .run("set --trial 1m behaviorMaxPoints=0")
        .exited(1, "nothing was sent");
    service
        .run("set --trial 0s behaviorMaxPoints=5")
        .exited(2, "from 1 ms to 30 days");
    service
        .call("DELETE", "/v1/config/app/in3dMode?trialMs=1000")
        .fails(400, "a trial can only set values");
    service
        .run("set --trial 1m --dry-run behaviorMaxPoints=5")
        .exited(0, "no live worker is known yet");
    assert_eq!(service.get("/v1/trials")["trials"], json!([]));
    assert_eq!(service.get("/v1/config")["revision"], 1);
}

#[test]
fn only_twenty_run_at_once_and_one_that_ends_makes_room() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let try_on = |number: usize| {
        let patch = sensor(&format!("cam-{number}"), SENSOR_KEY, 9);
        site.write("patch.json", patch.to_string());
        let apply = service.command(&split("apply --trial 1h patch.json"));
        finish(&mut site.aim(apply), b"")
    };
    for number in 1..=20 {
        try_on(number).succeeded();
    }
    try_on(21).exited(1, "nothing was sent: only 20 trials can run at once");
    service.run("trial end 2").succeeded();
    try_on(21).exited(0, "trial 23 running");
}

#[test]
fn trouble_in_one_workspace_takes_back_only_that_workspaces_trial() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = site.join("a", &["--all-workspaces"]);
    let [north, south] = ["north", "south"].map(|name| {
        service.run(&format!("workspace create {name}")).succeeded();
        let dir = site.path(&format!("a/workspaces/{name}"));
        let config = AppConfig::new(Catalog::behavior_analytics());
        let monitor = ConfigFileMonitor::start(&config, dir).unwrap();
        shows(|| service.run(&format!("status -w {name}")), "  worker ");
        shows(
            || service.run(&format!("status -w {name}")),
            "replica a: current",
        );
        assert_eq!(start(&service, &format!("1h -w {name} {KEY}=300")), 1);
        until("the trial's value", || max_points(&config) == 300);
        (config, monitor)
    });

    north.0.report_trouble("frames are waiting");
    shows(
        || service.run("trial list -w north"),
        "it reported trouble: frames are waiting",
    );
    until("the old value", || max_points(&north.0) == 100);
    service
        .run("trial keep -w south --wait 1")
        .exited(0, "trial 1 kept");
    assert_eq!(max_points(&south.0), 300);
    assert_eq!(service.get("/v1/trials")["trials"], json!([]));
}

#[test]
fn it_is_taken_back_when_the_topic_loses_the_record_that_began_it() {
    let mut site = Site::embedded();
    let (service, listener, worker) = fleet(&site, &[]);
    let first_records = site.peer().everything();
    let id = start(&service, "1h behaviorMaxPoints=300");
    worker.reads(KEY, 300);
    listener.terminate().succeeded();

    let service = service.restart_on_new_log(&mut site, &first_records, true);
    let _listener = site.join("a", &[]);
    is_taken_back(&service, id, "the service has missed records of the topic");
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
    service.run("set --wait in3dMode=true").succeeded();
    worker.reads("in3dMode", true);
    assert_eq!(worker.history(KEY), ["100", "150", "300", "150"]);
}

#[test]
fn a_start_that_gets_no_clear_answer_does_not_count_as_refused() {
    let service = Receiver::new();
    let send = |line: &str| {
        let mut command = cli(&split(line));
        command.env(TIMERS, NO_REPEATS);
        Process::start(command.args(["--server", &service.origin]))
    };
    let try_it = || send("set --trial 1h --wait behaviorMaxPoints=300");
    let hung_up_on = try_it();
    drop(service.next());
    hung_up_on.wait().exited(3, "the trial may have begun");

    let behind_a_proxy = try_it();
    service.next().answer("504 Gateway Timeout");
    behind_a_proxy.wait().exited(3, "the trial may have begun");

    let lasting = send("set in3dMode=true");
    drop(service.next());
    lasting.wait().exited(1, "the change may have been made");

    let mut site = Site::embedded();
    let service = site.serve(&[]);
    site.broker.down();
    service
        .run("set --trial 1h --wait behaviorMaxPoints=300")
        .exited(1, "nothing was sent");
    let mut to_nobody = service.command(&split("set --trial 1h --wait behaviorMaxPoints=300"));
    drop(service);
    finish(&mut to_nobody, b"").exited(1, "cannot reach the service");
}

#[test]
#[ignore = "is heavy"]
fn a_hundred_later_trials_neither_free_a_harmful_value_nor_hide_a_long_trials_end() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let harmful = start(&service, "1h behaviorMaxPoints=300");
    service.run(&format!("trial end {harmful}")).succeeded();
    let long = start(&service, "1h in3dMode=true");
    for value in 1..=100 {
        let started = service.send("PATCH", "/v1/config?trialMs=3600000", &app(OTHER, value));
        let id = started.is(200)["trial"]["id"].clone();
        service
            .call("POST", &format!("/v1/trials/{id}/end"))
            .is(200);
    }
    service
        .run(&format!("trial keep {long}"))
        .exited(0, &format!("trial {long} kept"));

    let check = |service: &Service| {
        ends_as(service, long, "kept");
        let listed = service.get("/v1/trials")["trials"].clone();
        assert_eq!(listed.as_array().unwrap().len(), 100);
        service
            .run(&format!("revert {}", harmful + 1))
            .exited(0, "values that were on trial are not brought back");
        assert_eq!(layers(service, KEY), (json!("150"), Value::Null));
    };
    check(&service);
    check(&service.restart(&site, || ()));
}

#[test]
fn a_change_that_has_superseded_a_trial_can_be_reverted() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let id = start(&service, "1h behaviorMaxPoints=300");
    service.run("set behaviorMaxPoints=400").succeeded();
    ends_as(&service, id, "superseded");
    service.run(&format!("revert {}", id + 1)).succeeded();
    assert_eq!(layers(&service, KEY), (json!("150"), Value::Null));
}

#[test]
fn a_change_to_one_field_copies_no_field_that_is_on_trial() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let on_trial = "1h --sensor default anomalySpeedViolation.mphThreshold=999";
    let change =
        |flags: &str| service.run(&format!("set {flags} anomalySpeedViolation.enable=true"));
    start(&service, on_trial);
    for flags in ["--sensor cam", "--sensor cam --ttl 1h"] {
        change(flags).exited(1, "they are on trial on 'default'");
    }

    let lasting = change("--sensor default --dry-run").succeeded();
    assert!(!lasting.stderr.contains("runs only once"), "{lasting:?}");
    change("--sensor default --ttl 1h").succeeded();
    let held = service.get("/v1/config/sensors/default/anomalySpeedViolation");
    let value = held["temporary"]["value"].as_str().unwrap();
    assert!(value.contains("true") && !value.contains("999"), "{value}");
}

#[test]
fn a_workspace_is_not_disabled_while_a_trial_may_have_to_be_taken_back() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = site.join("a", &["--all-workspaces"]);
    service.run("workspace create north").succeeded();
    shows(|| service.run("status -w north"), "replica a: current");
    let id = start(&service, "1h -w north behaviorMaxPoints=300");
    service
        .run("workspace disable north")
        .exited(1, "keep or end these trials first: 1");
    service.run(&format!("trial end -w north {id}")).succeeded();
    service.run("workspace disable north").succeeded();
}

#[test]
fn a_trial_that_has_begun_and_gets_no_ack_does_not_count_as_refused() {
    let site = Site::new();
    let (service, listener, _worker) = fleet(&site, &[]);
    listener.signal(Signal::STOP);
    service
        .run("set --trial 1h --timeout 100ms behaviorMaxPoints=300")
        .exited(3, "no ack came");
}
