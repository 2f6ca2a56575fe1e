//! Everyday changes: one field, many cameras, and a config that is kept in git.

use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, keys};

use crate::{
    effective::{SPEED, camera, city, join_with},
    harness::*,
};

/// A worker in this process, which `--wait` counts.
fn worker(site: &Site, dir: &str) -> (AppConfig, ConfigFileMonitor) {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let monitor = ConfigFileMonitor::start(&config, site.path(dir)).unwrap();
    (config, monitor)
}

#[track_caller]
fn reads_alarm(config: &AppConfig, sensor: &str, expected: (bool, f64, f64)) {
    let read = || {
        let now = config.snapshot();
        let alarm = now.sensor(sensor).get(&keys::ANOMALY_SPEED_VIOLATION);
        (
            alarm.enable,
            alarm.mph_threshold,
            alarm.time_interval_sec_threshold,
        )
    };
    eventually(
        || format!("{expected:?}, not {:?}", read()),
        || (read() == expected).then_some(()),
    );
}

fn revision(service: &Service) -> Value {
    service.get("/v1/config")["revision"].clone()
}

fn overridden(service: &Service) -> Vec<String> {
    let export = service.get("/v1/export");
    let sensors = export["sensors"].as_array().unwrap();
    sensors
        .iter()
        .map(|sensor| sensor["id"].as_str().unwrap().into())
        .collect()
}

#[test]
fn one_field_changes_and_the_others_stay_as_each_camera_runs_them() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    let (config, _monitor) = worker(&site, "a");
    let changed = service
        .run(&format!(
            "set --sensor cam-7 --sensor dock-2 {SPEED}.mphThreshold=100"
        ))
        .exited(
            0,
            &format!("cam-7/{SPEED}: baseline -> override\n    mphThreshold: 60 -> 100\n  dock-2"),
        )
        .exited(
            0,
            "baseline of default -> override\n    mphThreshold: 70 -> 100",
        );
    assert_eq!(changed.stderr, "");
    reads_alarm(&config, "cam-7", (false, 100.0, 10.0));
    reads_alarm(&config, "dock-2", (true, 100.0, 5.0));
    assert_eq!(
        site.peer().all("upsert")[0].body["config"]["sensors"][0]["configs"][0],
        item(
            SPEED,
            r#"{"enable":false,"mphThreshold":100,"timeIntervalSecThreshold":10}"#
        ),
        "the value is whole on the wire"
    );

    let path = format!("/v1/config/sensors/cam-7/{SPEED}.timeIntervalSecThreshold");
    service.send("PUT", &path, &json!({"value": "2.5"})).is(200);
    reads_alarm(&config, "cam-7", (false, 100.0, 2.5));

    // What is meant to end must not become lasting on the way.
    service
        .run(&format!("set --sensor cam-7 --ttl 1h {SPEED}.enable=true"))
        .succeeded();
    reads_alarm(&config, "cam-7", (true, 100.0, 2.5));
    service
        .run(&format!("set --sensor cam-7 {SPEED}.mphThreshold=50"))
        .exited(0, "runs only once the temporary override has ended")
        .exited(
            0,
            "override -> override\n    mphThreshold: 100 -> 50\n    hidden until",
        );
    assert_eq!(
        service.get("/v1/config?sensor=cam-7")["values"][0]["value"],
        r#"{"enable":false,"mphThreshold":50,"timeIntervalSecThreshold":2.5}"#
    );
}

#[test]
fn fields_that_are_set_at_the_same_time_all_hold() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    let (config, _monitor) = worker(&site, "a");
    std::thread::scope(|scope| {
        for (field, value) in [
            ("enable", "true"),
            ("mphThreshold", "1"),
            ("timeIntervalSecThreshold", "2"),
        ] {
            let service = &service;
            let path = format!("/v1/config/sensors/cam-7/{SPEED}.{field}");
            scope.spawn(move || service.send("PUT", &path, &json!({"value": value})).is(200));
        }
    });
    reads_alarm(&config, "cam-7", (true, 1.0, 2.0));
}

#[test]
fn a_field_is_refused_where_the_others_are_not_known_or_differ() {
    let site = Site::new();
    let service = site.serve(&[]);
    let set = |field: &str| format!("set --sensor cam-7 {SPEED}.{field}");
    service
        .run(&set("enable=true"))
        .exited(1, "the baseline is not known: no replica is alive");
    site.run(&["set", "--sensor", "cam-7", &format!("{SPEED}.enable=true")])
        .exited(1, "give --server");
    let _east = join_with(&site, &service, "east", &city(60));
    let _west = join_with(&site, &service, "west", &city(65));
    service
        .run(&set("enable=true"))
        .exited(1, "they differ between [east] and [west]");
    service
        .run(&set("mphTreshold=1"))
        .exited(1, "did you mean 'mphThreshold'?");
    service
        .run(&set("mphThreshold=1,5"))
        .exited(1, "mphThreshold: must be a finite number");
    service
        .run(&format!("set {SPEED}.enable=true"))
        .exited(1, "give it with a sensor");
    service
        .run("set behaviorMaxPoints.max=1")
        .exited(1, "'behaviorMaxPoints' has no fields");
    assert_eq!(revision(&service), 0);
    // They differ only in the field that is replaced.
    service.run(&set("mphThreshold=80")).succeeded();
}

#[test]
fn a_whole_value_warns_of_each_field_that_it_resets() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    let whole = format!(r#"{SPEED}={{"mphThreshold":100}}"#);
    service
        .run(&format!(
            "set --dry-run --sensor cam-7 {SPEED}={{}} {SPEED}.mphThreshold=1"
        ))
        .exited(0, "leaves out enable, which resets it");
    let sent = service.run(&format!("set --sensor cam-7 --sensor dock-2 {whole}")).exited(
        0,
        "enable: false -> true\n    mphThreshold: 60 -> 100\n    timeIntervalSecThreshold: 10 -> 5",
    );
    assert_eq!(
        Vec::from_iter(sent.stderr.lines()),
        [
            format!(
                "warning: cam-7: the value of {SPEED} leaves out enable, which resets it from false to true"
            ),
            format!(
                "warning: cam-7: the value of {SPEED} leaves out timeIntervalSecThreshold, which resets it from 10 to 5"
            ),
        ]
    );
    site.run(&["set", "--sensor", "cam-7", &whole])
        .exited(0, "resets it from a value that is not known to true");
}

#[test]
fn many_cameras_change_in_one_revision() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    let list = site.write("list.txt", "\u{feff}cam-7\r\n\r\ndock-2 \r\n");
    service
        .run("set --sensors * tripwireMinPoints=2")
        .exited(0, "revision 1");
    assert_eq!(overridden(&service), words("cam-7 dock-2 dock-10"));
    service
        .run("delete --sensors dock-? tripwireMinPoints")
        .exited(0, "revision 2");
    assert_eq!(overridden(&service), words("cam-7 dock-10"));
    service
        .run(&format!(
            "set --sensor default --sensors dock-* --sensors-from {} sensorMinFrames=3",
            list.display()
        ))
        .exited(0, "revision 3");
    assert_eq!(overridden(&service), words("default cam-7 dock-2 dock-10"));
    service
        .run(&format!("delete --all --sensors-from {}", list.display()))
        .exited(0, "revision 4");
    assert_eq!(overridden(&service), words("default dock-10"));

    for line in [
        "set --sensors dock-* --sensors gate-* sensorMinFrames=1",
        "delete --all --sensors gate-*",
    ] {
        service
            .run(line)
            .exited(1, "no known sensor matches 'gate-*'");
    }
    service
        .run("set --sensors def* sensorMinFrames=1")
        .exited(1, "no known sensor matches");
    assert_eq!(revision(&service), 4);
    site.run(&["set", "--sensors", "dock-*", "sensorMinFrames=1"])
        .exited(2, "needs --server");
    site.run(&[
        "set",
        "--sensors-from",
        "list.txt",
        "--sensor",
        "new",
        "sensorMinFrames=9",
    ])
    .succeeded();
    assert_eq!(
        site.peer().all("upsert").last().unwrap().body["config"]["sensors"]
            .as_array()
            .unwrap()
            .len(),
        3
    );

    let bomb = json!({"sensors": Vec::from_iter((0..1_000).map(|number| number.to_string())), "set": [item("anomalyClasses", " ".repeat(100_000))]});
    service
        .send("POST", "/v1/values", &bomb)
        .fails(422, "send it for fewer sensors");
}

#[test]
fn an_id_that_nothing_has_gets_a_warning_with_the_nearest_one() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    let set = |id: &str| {
        finish(
            &mut service.command(&["set", "--dry-run", "--sensor", id, "sensorMinFrames=1"]),
            b"",
        )
        .succeeded()
        .stderr
    };
    for (id, nearest) in [
        ("CAM-7", "cam-7"),
        ("cam-7 ", "cam-7"),
        ("dock10", "dock-10"),
        ("Default", "default"),
    ] {
        assert_eq!(
            set(id),
            format!(
                "warning: no baseline or override has the sensor '{id}'; the nearest known one is '{nearest}'"
            )
        );
    }
    assert_eq!([set("cam-7"), set("default")], ["", ""]);
    assert!(set("dock-*").contains("not as a pattern"));
    service
        .run("set --sensor CAM-7 sensorMinFrames=1")
        .exited(0, "the nearest known one is 'cam-7'");
    service
        .run("get --effective --sensor dock2")
        .exited(0, "the nearest known one is 'dock-2'");
}

#[test]
fn a_deletion_that_removes_nothing_says_so() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    service
        .run("delete --sensor dock-2 sensorMinFrames")
        .exited(
            0,
            "there is no override to remove for dock-2/sensorMinFrames",
        )
        .exited(0, "no value changed");
    service
        .run("delete --wait --sensor cam-7 --all")
        .exited(0, "no override to remove for the sensor 'cam-7'");
    site.run(&["delete", KEY])
        .exited(0, "there was no override to remove");
    service
        .run("set --wait behaviorMaxPoints=1 in3dMode=true")
        .succeeded();
    assert_eq!(site.run(&["delete", KEY]).succeeded().stderr, "");
    assert_eq!(service.run("delete in3dMode").succeeded().stderr, "");
}

#[test]
fn one_typo_prints_one_message() {
    let site = Site::new();
    let service = site.serve(&[]);
    for (line, message) in [
        (
            "set behaviorMaxPoint=1",
            "'behaviorMaxPoint' is not a key; did you mean 'behaviorMaxPoints'?",
        ),
        (
            "set --sensor a --sensor b sensorMinFrame=1",
            "'sensorMinFrame' is not a key; did you mean 'sensorMinFrames'?",
        ),
        (
            "delete --sensor a --sensor b sensorMinFrame",
            "'sensorMinFrame' is not a key; did you mean 'sensorMinFrames'?",
        ),
        (
            "set --sensor a --sensor b sensorMinFrames=x",
            "sensor 'a' and 1 more: name='sensorMinFrames' value='x' invalid: must be an integer",
        ),
    ] {
        for refused in [
            service.run(line),
            site.run(&Vec::from_iter(line.split(' '))),
        ] {
            assert_eq!(
                (refused.code, refused.stdout + &refused.stderr),
                (Some(1), format!("error: nothing was sent: {message}"))
            );
        }
    }
    let checked = finish(
        &mut cli(&["check", "-"]),
        app("behaviorMaxPoint", 1).to_string().as_bytes(),
    );
    assert_eq!(checked.exited(1, "did you mean").stderr, "");
}

#[test]
fn an_export_is_stable_and_pruning_makes_another_site_equal_to_it() {
    let [staging, production] = [Site::new(), Site::new()];
    let [from, to] = [staging.serve(&[]), production.serve(&[])];
    let _listener = join_with(&production, &to, "a", &city(60));
    for line in [
        "set --sensor cam-10 --sensor default --sensor cam-2 tripwireMinPoints=3 sensorMinFrames=2",
        "set in3dMode=true behaviorMaxPoints=7",
        "set --ttl 1h behaviorMaxPoints=8 compactFrame=true",
    ] {
        from.run(line).succeeded();
    }
    let exported = from
        .run("export")
        .exited(0, "temporary overrides are left out");
    let items = [item(SENSOR_KEY, 2), item("tripwireMinPoints", 3)];
    assert_eq!(
        exported.json(),
        json!({
            "app": [item(KEY, 7), item("in3dMode", true)],
            "sensors": [camera("default", &items), camera("cam-2", &items), camera("cam-10", &items)],
        })
    );
    assert_eq!(from.get("/v1/export"), exported.json());

    to.run("set in3dMode=true behaviorMaxPoints=1 trajDistanceStride=2")
        .succeeded();
    to.run("set --ttl 1h trajDistanceStride=9").succeeded();
    to.run("set --sensor dock-2 sensorMinFrames=9").succeeded();
    let prune = |more: &[&str], file: &str| {
        finish(
            to.command(&["apply", "--prune", "-"]).args(more),
            file.as_bytes(),
        )
    };
    prune(&["--dry-run"], &exported.stdout)
        .exited(0, "dock-2/sensorMinFrames: 9 -> 2 (baseline)")
        .exited(0, "nothing was sent");
    prune(&[], &app(KEY, 0).to_string()).exited(1, "must be int >= 1");
    prune(&[], "").exited(2, "empty");
    assert_eq!(revision(&to), 3);
    prune(&["--wait"], &exported.stdout)
        .exited(0, "revision 4")
        .exited(0, "temporary overrides stay");
    assert_eq!(to.run("export").stdout, exported.stdout);
    assert_eq!(
        [production.get("a", KEY), production.get("a", OTHER)],
        ["7", "9"]
    );

    let updates = || ["upsert", "edit"].map(|event| production.peer().all(event).len());
    let before = updates();
    for more in [&[][..], &["--dry-run"]] {
        prune(more, &exported.stdout).exited(0, "there is nothing to change");
    }
    assert_eq!(updates(), before);
    finish(&mut production.command(&["apply", "--prune", "-"]), b"{}").exited(2, "needs --server");
    to.call("PUT", "/v1/config").fails(400, "empty");
    to.send("PATCH", "/v1/config", &sensor("cam-7", SENSOR_KEY, 1))
        .is(200);
    assert_eq!(overridden(&to), words("default cam-2 cam-7 cam-10"));
    to.send("PUT", "/v1/config", &json!({})).is(200);
    assert_eq!(to.get("/v1/export"), json!({"app": [], "sensors": []}));
}

#[test]
fn a_guarded_change_is_stale_only_if_its_own_keys_have_changed() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    service.run("set behaviorMaxPoints=1").succeeded();
    service
        .run("set --sensor default sensorMinFrames=6")
        .succeeded();
    let guarded = |since: u64, patch: Value| {
        service.send(
            "POST",
            &format!("/v1/changes?ifUnchangedSince={since}"),
            &json!({"set": patch}),
        )
    };
    guarded(0, app(KEY, 2)).fails(
        412,
        "since revision 0, something else has changed behaviorMaxPoints",
    );
    guarded(0, sensor("cam-7", SENSOR_KEY, 2)).fails(412, "default/sensorMinFrames");
    guarded(9, app(OTHER, 2)).fails(412, "not 9");
    guarded(0, app(OTHER, 2)).is(200);
    guarded(0, sensor("dock-2", SENSOR_KEY, 3)).is(200);
    guarded(1, app(KEY, 2)).is(200);
}

#[test]
fn the_baseline_of_a_replica_that_is_restarting_is_not_overruled_unnoticed() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _east = join_with(&site, &service, "east", &city(60));
    let north = join_with(&site, &service, "north", &city(61));
    let west = join_with(&site, &service, "west", &city(65));
    let worker = site.watch("west");
    crate::fleet::shows(|| service.run("status"), &format!("pid {}", worker.pid()));
    let set = format!("set --dry-run --sensor cam-7 {SPEED}.enable=true");
    for (listener, id) in [(north, "north"), (west, "west")] {
        listener.terminate();
        crate::fleet::shows(|| service.run("status"), &format!("replica {id}: gone"));
    }
    service
        .run(&set)
        .exited(1, "they differ on west, whose listener is gone");
    service.run("get --effective").exited(
        0,
        "the listener of west is gone, and its workers may still run",
    );

    let _west = join_with(&site, &service, "west", &city(60));
    service
        .run(&set)
        .exited(0, "the baseline of north, gone for now, has other values");
}

#[test]
fn an_override_that_the_services_catalog_refuses_is_named_by_export_and_goes_with_a_prune() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = site.join("a", &[]);
    service.run("set --wait behaviorMaxPoints=300").succeeded();
    service.process.terminate();
    let narrower = json!({"name": KEY, "scope": "app", "rule": {"type": "int", "min": 1, "max": 200}, "default": "200"});
    site.write(
        "narrower.json",
        json!({"format": 1, "extend": true, "keys": [narrower]}).to_string(),
    );
    let service = site.serve(&["--catalog", "narrower.json"]);
    service
        .run("export")
        .exited(0, "--prune would delete them: behaviorMaxPoints");
    service
        .run("revert --dry-run 1")
        .exited(0, "behaviorMaxPoints: 300 -> ");
    let prune = |flag| {
        finish(
            &mut service.command(&["apply", "--prune", flag, "-"]),
            b"{}",
        )
    };
    prune("--dry-run").exited(0, "behaviorMaxPoints: 300 -> ");
    prune("--wait").exited(0, "behaviorMaxPoints: 300 -> ");
    assert_eq!(site.get("a", KEY), "100");
    prune("--dry-run").exited(0, "there is nothing to change");
}

#[test]
fn a_field_does_not_end_a_temporary_override_unnoticed() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(&site, &service, "a", &city(60));
    service
        .run(&format!(
            "set --sensor default --ttl 1h {SPEED}.enable=false"
        ))
        .succeeded();
    service
        .run(&format!("set --sensor dock-2 {SPEED}.mphThreshold=1"))
        .exited(1, "come from a temporary override of 'default'");
    service
        .run(&format!(
            "set --sensor dock-2 --ttl 1h {SPEED}.mphThreshold=1"
        ))
        .succeeded();
    service
        .run(&format!(
            "set --sensor dock-2 --ttl 1m {SPEED}.mphThreshold=2"
        ))
        .exited(
            0,
            "replaces a temporary override that would have lasted longer: dock-2/",
        );
}

#[test]
fn a_field_warns_of_a_replica_that_may_be_restarting_with_a_new_baseline() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _east = join_with(&site, &service, "east", &city(60));
    join_with(&site, &service, "west", &city(60)).terminate();
    crate::fleet::shows(|| service.run("status"), "replica west: gone");
    service
        .run(&format!("set --sensor cam-7 {SPEED}.enable=true"))
        .exited(0, "any new baseline on west");
    assert_eq!(
        service
            .run("set --sensors cam-* sensorMinFrames=1")
            .succeeded()
            .stderr,
        ""
    );
}
