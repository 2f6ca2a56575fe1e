//! Labels, trials in stages, and temporary overrides for some replicas.

use mdx_config::{AppConfig, Catalog, ConfigListener, KafkaSettings, ListenerSettings, keys};

use crate::{
    fleet::shows,
    harness::*,
    outages::trim_behind,
    trials::{ends_as, is_taken_back, layers, start},
};

pub const CANARY: &[&str] = &["--label", "ring=canary", "--label", "site=west"];
const EAST: &[&str] = &["--label", "site=east"];

/// The replicas `a` and `b` in the east and the canary `c`, each with one worker. The override of the
/// key is 150.
pub struct Fleet {
    pub service: Service,
    pub listeners: [Process; 3],
    pub workers: [Process; 3],
}

impl Fleet {
    pub fn start(site: &Site, flags: &[&str]) -> Self {
        let service = site.serve(flags);
        let listeners =
            [("a", EAST), ("b", EAST), ("c", CANARY)].map(|(id, labels)| site.join(id, labels));
        let workers = ["a", "b", "c"].map(|dir| site.watch(dir));
        until("every worker to be known", || {
            service
                .run("set --wait behaviorMaxPoints=150")
                .stdout
                .contains("3 of 3 workers")
        });
        Self {
            service,
            listeners,
            workers,
        }
    }
}

/// What each worker has read since 150, once it has all that was sent.
pub fn histories(service: &Service, workers: &[Process]) -> Vec<String> {
    let marker = fastrand::u32(1..1_000);
    service.run(&format!("set {OTHER}={marker}")).succeeded();
    Vec::from_iter(workers.iter().map(|worker| {
        worker.reads(OTHER, marker);
        let history = worker.history(KEY);
        let since = history.iter().position(|value| value == "150").unwrap();
        history[since..].join(" ")
    }))
}

pub fn trial(service: &Service, id: u64) -> Value {
    service.get(&format!("/v1/trials/{id}"))
}

#[test]
fn labels_come_from_flags_the_environment_and_the_library_and_select_in_status() {
    let site = Site::new();
    let service = site.serve(&[]);
    let mut listen = site.command(&[
        "listen",
        "--config",
        "baseline.json",
        "--dir",
        "a",
        "--replica-id",
        "a",
    ]);
    listen.args(["--label", "ring=canary"]);
    let _a = Process::start(listen.env("MDX_CONFIG_LABELS", "site=east, ring=main")).ready();
    let kafka = KafkaSettings::default()
        .brokers(&site.broker.address)
        .topic(&site.topic);
    let settings = ListenerSettings::new(kafka)
        .dir(site.path("b"))
        .replica_id("b")
        .label("site", "west");
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _b = ConfigListener::start(&config, settings.clone()).unwrap();
    shows(
        || service.run("status"),
        "replica a (ring=canary,site=east): current",
    );
    shows(|| site.run(&["status"]), "replica b (site=west): current");

    let selected = service
        .run("status --label site=east --label ring=canary")
        .exited(0, "replica a");
    assert!(!selected.stdout.contains("replica b"));
    service
        .run("status --label site=north")
        .exited(0, "no replica with the label site=north is alive");
    let replicas = &service.get("/v1/fleet?label=site%3Dwest")["replicas"];
    assert_eq!(
        (&replicas[0]["labels"], &replicas[1]),
        (&json!({"site": "west"}), &Value::Null)
    );

    service
        .run("status --label east")
        .exited(2, "a label is NAME=VALUE");
    finish(listen.env("MDX_CONFIG_LABELS", "east"), b"")
        .exited(2, "MDX_CONFIG_LABELS: a label is NAME=VALUE");
    let error = ConfigListener::start(&config, settings.label("a b", "c")).unwrap_err();
    assert!(
        error.to_string().contains("the label name 'a b'"),
        "{error}"
    );

    // A main process is given as little as a worker.
    service
        .run("set --wait --ttl 1h --only site=east behaviorMaxPoints=7")
        .succeeded();
    service.run("set --wait in3dMode=true").succeeded();
    until("the main process to know its revision", || {
        config.snapshot().revision() == Some(2)
    });
    assert_eq!(*config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS), 200);
}

#[test]
fn a_change_goes_through_its_stages_with_no_step_back_and_is_kept() {
    let site = Site::new();
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &[]);
    service
        .run("set --trial 1s --stage ring=canary --stage 50% --wait behaviorMaxPoints=300")
        .exited(0, "150 -> 300 (on c until")
        .exited(0, "stage 1 of 3 (ring=canary) on c, until")
        .exited(0, "stage 2 of 3 (50%) on a, c")
        .exited(0, "stage 3 of 3 (all) on a, b, c")
        .exited(0, "kept: behaviorMaxPoints");
    assert_eq!(histories(&service, &workers), ["150 300"; 3]);
    assert_eq!(layers(&service, KEY), (json!("300"), Value::Null));
    let events = service.get("/v1/events?pattern=trial")["events"].clone();
    let events = events.as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(events.map(|event| format!(
            "{} {}",
            event["name"].as_str().unwrap(),
            event["data"]["stage"]
        ))),
        [
            "trial.started 1",
            "trial.advanced 2",
            "trial.advanced 3",
            "trial.kept 3"
        ]
    );
}

#[test]
fn harm_outside_a_stage_does_not_count_and_harm_in_a_paused_one_leaves_no_value_behind() {
    let site = Site::new();
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &[]);
    let (outsider, insider) = (site.watch("a"), site.watch("c"));
    let id = start(&service, "1h --stage ring=canary behaviorMaxPoints=666");
    insider.reads(KEY, 666);
    drop(outsider);
    shows(|| service.run("status"), "1 death");
    service
        .run(&format!("trial pause {id}"))
        .exited(0, "paused with 59m");

    drop(insider);
    assert_eq!(is_taken_back(&service, id, "it died")["replica"], "c");
    assert_eq!(histories(&service, &workers), ["150", "150", "150 666 150"]);
    assert_eq!(site.get("c", KEY), "150");
}

#[test]
fn what_is_shown_stays_true_while_replicas_differ() {
    let site = Site::new();
    let Fleet {
        service,
        listeners: _listeners,
        workers: _workers,
    } = Fleet::start(&site, &[]);
    let id = start(&service, "1h --stage ring=canary behaviorMaxPoints=300");
    let effective = service.get("/v1/effective?prefix=behaviorMaxPoints");
    let readings = effective["values"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(
            readings.map(|reading| json!([reading["value"], reading["replicas"]["first"]]))
        ),
        [json!(["150", ["a", "b"]]), json!(["300", ["c"]])]
    );
    service
        .run(&format!("get --server {} {KEY}", service.url))
        .exited(0, "300 (on c until");
    service
        .run("set --wait in3dMode=true")
        .exited(0, "3 of 3 workers, 3 of 3 replicas");
    shows(
        || service.run("status"),
        &format!("replica c (ring=canary,site=west): current, in trial {id}"),
    );
    for status in [service.run("status"), site.run(&["status"])] {
        assert_eq!(status.stdout.matches(": current").count(), 6, "{status:?}");
    }
    assert_eq!([site.get("a", KEY), site.get("c", KEY)], ["150", "300"]);
}

#[test]
fn an_operator_pauses_a_trial_for_longer_than_its_override_lasts_and_steps_it_on() {
    let site = Site::new().faster(Timers::Trials, 2);
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &[]);
    let line = words("set --trial 1h --stage ring=canary --stage 2 --wait behaviorMaxPoints=300");
    let waiting = Process::start(service.command(&[]).args(line));
    let id: u64 = waiting
        .prints("revision ")
        .trim_start_matches("revision ")
        .parse()
        .unwrap();
    service.run(&format!("trial pause {id}")).succeeded();
    waiting.prints("stage 1 of 3 (ring=canary) on c, paused with");
    service
        .run(&format!("trial pause {id}"))
        .exited(1, "is paused already");
    service
        .run(&format!("trial next {id} --from 2"))
        .exited(1, "is in stage 1, not in 2");
    service
        .run(&format!("trial next {id} --from 1 --wait"))
        .exited(0, "on a, c, paused with 1h left")
        .exited(0, "2 of 2 replicas");
    service
        .run(&format!("trial resume {id}"))
        .exited(0, "on a, c, until");
    service.run(&format!("trial next {id}")).succeeded();
    service
        .run(&format!("trial next {id}"))
        .exited(1, "is in its last stage; keep it instead");
    service.run(&format!("trial end {id}")).succeeded();
    waiting
        .wait()
        .exited(1, "taken back in stage 3 of 3: tester has ended it");
    service
        .run(&format!("trial pause {id}"))
        .exited(1, "it has ended already");
    // Nothing would watch a value that an undo brought back.
    for revision in id..id + 5 {
        service
            .run(&format!("rollback {revision}"))
            .exited(0, "are not brought back");
    }
    assert_eq!(histories(&service, &workers), ["150 300 150"; 3]);
}

#[test]
#[ignore = "is long"]
fn a_pause_is_renewed_for_as_long_as_it_lasts_and_the_value_ends_by_itself_without_the_service() {
    let site = Site::new().faster(Timers::Trials, 4);
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &[]);
    let id = start(&service, "5s --stage ring=canary behaviorMaxPoints=300");
    service.run(&format!("trial pause {id}")).succeeded();
    until("two renewals", || {
        service
            .run("history")
            .stdout
            .matches("stays paused")
            .count()
            == 2
    });
    assert_eq!(histories(&service, &workers), ["150", "150", "150 300"]);

    let service = service.restart(&site, || workers[2].reads(KEY, 150));
    assert_eq!(
        ends_as(&service, id, "taken-back")["cause"]["unproven"],
        true
    );
    assert_eq!(histories(&service, &workers), ["150", "150", "150 300 150"]);
}

#[test]
fn no_replica_outside_reads_the_value_after_restarts_a_trimmed_topic_or_a_new_label() {
    let site = Site::new();
    let Fleet {
        service,
        workers,
        listeners: [a, b, c],
    } = Fleet::start(&site, &[]);
    b.terminate().succeeded();
    let id = start(&service, "1h --stage ring=canary behaviorMaxPoints=666");
    service.run("set --wait in3dMode=true").succeeded();
    let service = service.restart(&site, || {});

    // One restarts from its files, with the canary's label. The others are sent the config.
    a.terminate().succeeded();
    let _a = site.join("a", CANARY);
    c.terminate().succeeded();
    service.run("set --wait in3dMode=false").succeeded();
    // A service that misses records would take the trial back.
    trim_behind(&site, &site.peer(), || {
        service.run("set in3dMode=false").succeeded();
    });
    std::fs::remove_dir_all(site.path("c")).unwrap();
    let _others = [
        site.join("b", EAST),
        site.join("c", &[]),
        site.join("d", CANARY),
    ];
    assert_eq!(
        ["a", "b", "c", "d"].map(|dir| site.get(dir, KEY)),
        ["150", "150", "666", "150"],
        "{}",
        trial(&service, id)
    );
    assert_eq!(histories(&service, &workers), ["150", "150", "150 666"]);
    until("all to be current", || {
        let replicas = service.get("/v1/fleet")["replicas"].clone();
        (0..4).all(|index| replicas[index]["state"] == "current")
    });
    assert_eq!(trial(&service, id)["state"], "running");
}

#[test]
fn a_stage_that_has_lost_its_replicas_does_not_pass() {
    let site = Site::new().faster(Timers::Trials, 4);
    let Fleet {
        service,
        workers,
        listeners: [_a, _b, c],
    } = Fleet::start(&site, &[]);
    let id = start(&service, "5s --stage ring=canary behaviorMaxPoints=300");
    service.run(&format!("trial pause {id}")).succeeded();
    c.terminate().succeeded();
    service.run(&format!("trial resume {id}")).succeeded();
    let cause = is_taken_back(&service, id, "no live replica of its stage is left");
    assert_eq!(cause["unproven"], true);
    assert_eq!(histories(&service, &workers[..2]), ["150"; 2]);
}

#[test]
fn on_one_replica_the_stages_are_by_sensor() {
    let site = Site::new();
    let (service, _listener, worker) = crate::trials::fleet(&site, &[]);
    site.write("patch.json", sensors(4, 9).to_string());
    let apply = |flags: &str| {
        finish(
            site.aim(service.command(&["apply", "patch.json"]))
                .args(words(flags)),
            b"",
        )
    };
    apply("--trial 1h --stage 25% --dry-run").exited(0, "on one replica, stages can be by sensor");
    apply("--trial 1h --stage-by sensor --stage 1 --stage gate-*")
        .exited(1, "stage 2 selects nothing: no sensor");
    service
        .run("set --trial 1h --stage-by sensor --stage 1 behaviorMaxPoints=1")
        .exited(1, "cannot hold back behaviorMaxPoints");

    let started = apply("--trial 1h --stage-by sensor --stage *-3 --stage 50% --json").succeeded();
    let id = started.json()["trial"]["id"].as_u64().unwrap();
    service.run("set --sensor x sensorMinFrames=5").succeeded();
    service
        .run("set --sensor x sensorMinFrames=6 --ttl 1h")
        .succeeded();
    service
        .run("set --sensor x sensorMinFrames=5 --trial 1h --stage 1")
        .exited(1, "where there is a temporary override");
    let has_only = |expected: &[&str]| {
        service.run("set --wait in3dMode=true").succeeded();
        until("the worker's values", || {
            let values = worker.values();
            let tried = values.iter().filter(|(_, value)| *value == "9");
            tried
                .map(|(key, _)| key.split('/').next().unwrap())
                .eq(expected.iter().copied())
        });
    };
    has_only(&["cam-3"]);
    service
        .run("get --effective --sensor cam-1 sensorMinFrames")
        .exited(0, "baseline  4");
    service
        .run(&format!("trial next {id}"))
        .exited(0, "stage 2 of 3 (50%) on cam-0, cam-3");
    has_only(&["cam-0", "cam-3"]);
    service.run(&format!("trial end {id}")).succeeded();
    has_only(&[]);
    assert_eq!(worker.history("cam-1/sensorMinFrames"), [""; 0]);

    apply("--trial 100ms --stage-by sensor --stage 1 --wait").exited(0, "kept");
    has_only(&["cam-0", "cam-1", "cam-2", "cam-3"]);

    // A file from git has mostly what is there already.
    apply("--trial 1h --stage-by sensor --stage 50%").exited(0, "there is nothing to change");
    site.write("patch.json", sensors(6, 9).to_string());
    apply("--trial 1h --stage-by sensor --stage 50%").exited(0, "(50%) on cam-4, until");
}

#[test]
fn stages_that_make_no_sense_are_refused_before_anything_is_sent() {
    let site = Site::new();
    let Fleet {
        service,
        listeners: _listeners,
        workers: _workers,
    } = Fleet::start(&site, &[]);
    let revision = service.get("/v1/config")["revision"].clone();
    for (flags, status, cause) in [
        (
            "--trial 1m --stage ring=canery",
            1,
            "no live replica has the label ring=canery; some have ring=canary",
        ),
        (
            "--trial 1m --stage 1 --stage site=north --dry-run",
            1,
            "stage 2 selects nothing",
        ),
        (
            "--trial 1m --stage canary",
            2,
            "'canary' is not a label such as",
        ),
        (
            "--trial 1m --stage 0%",
            2,
            "neither a count from 1 nor a share",
        ),
        (
            "--trial 1m --stage 0.25",
            2,
            "neither a count from 1 nor a share",
        ),
        (
            "--trial 1m --stage 50% --stage 25%",
            2,
            "must be larger than those before it",
        ),
        ("--trial 1m --guard up>=1", 1, "started with --prometheus"),
        ("--stage 1", 2, "--trial"),
        ("--only site=east", 2, "--ttl"),
        (
            "--ttl 1m --only site=north",
            1,
            "no live replica has the label site=north",
        ),
        ("--ttl 1m --stage 1", 2, "cannot be used with"),
        ("--trial 1m --stage dock-*", 2, "stages by sensor"),
        ("--trial 20d --stage 1", 2, "30 days"),
    ] {
        service
            .run(&format!("set {flags} behaviorMaxPoints=1"))
            .exited(status, cause);
    }
    let patch = app(KEY, 1);
    service
        .send("PATCH", "/v1/config?stage=1", &patch)
        .fails(400, "give trialMs too");
    service
        .send("PATCH", "/v1/config?only=1", &patch)
        .fails(400, "with a time to live");
    site.run(&["set", "--ttl", "1m", "--only", "1", "behaviorMaxPoints=1"])
        .exited(2, "--only needs --server");
    assert_eq!(service.get("/v1/config")["revision"], revision);
}

#[test]
fn a_stage_that_would_try_nothing_gets_a_warning() {
    let site = Site::new();
    let fleet = Fleet::start(&site, &[]);
    for (flags, warning) in [
        (
            "--stage ring=canary --stage 25% in3dMode=true",
            "stage 2 adds no replica",
        ),
        (
            "--stage 1 objectConfidenceThreshold=0.5",
            "the first stage changes nothing",
        ),
    ] {
        fleet
            .service
            .run(&format!("set --dry-run --trial 1m {flags}"))
            .exited(0, warning);
    }
}

#[test]
fn a_change_to_a_field_spreads_no_value_that_is_for_some_replicas() {
    let site = Site::new();
    let (service, _listener, _worker) = crate::trials::fleet(&site, &[]);
    let set = "set --ttl 1h --sensor cam-7 anomalySpeedViolation";
    service
        .run(&format!("{set}.mphThreshold=7 --only 1"))
        .succeeded();
    service
        .run(&format!("{set}.timeIntervalSecThreshold=9"))
        .exited(1, "that is only for some replicas");
}

#[test]
fn a_temporary_override_is_aimed_at_some_replicas_and_stays_so_through_undos_and_a_restart() {
    let site = Site::new();
    let Fleet {
        service,
        workers,
        listeners: _listeners,
    } = Fleet::start(&site, &[]);
    let before = service.get("/v1/config")["revision"].as_u64().unwrap();
    service
        .run("set --wait --ttl 1h --only site=east behaviorMaxPoints=7")
        .exited(0, "applied: 2 of 2 workers, 2 of 2 replicas");
    service
        .run("set behaviorMaxPoints=160")
        .exited(0, "hidden on a, b until");
    service.run(&format!("revert {}", before + 2)).succeeded();
    let service = service.restart(&site, || {});
    service
        .run(&format!("get --server {} {KEY}", service.url))
        .exited(0, "7 (on a, b until");
    shows(
        || service.run("status"),
        "replica c (ring=canary,site=west): current",
    );
    assert_eq!(
        histories(&service, &workers),
        ["150 7", "150 7", "150 160 150"]
    );

    until("every replica to be heard", || {
        service
            .run("set --dry-run --ttl 1s --only 1 in3dMode=true")
            .code
            == Some(0)
    });
    service
        .run("set --ttl 2s --only ring=canary behaviorMaxPoints=8")
        .exited(
            0,
            "this ends the temporary override that other replicas have",
        );
    until("its end", || layers(&service, KEY).1.is_null());
    workers[2].reads(KEY, 150);
    service
        .run(&format!("rollback {}", before + 1))
        .exited(0, "for only some replicas are not brought back");
    assert_eq!(
        histories(&service, &workers),
        ["150 7 150", "150 7 150", "150 160 150 8 150"]
    );
}
