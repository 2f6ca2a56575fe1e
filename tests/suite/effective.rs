//! What the service shows as running is what workers read.

use crate::{fleet::shows, harness::*};

pub const SPEED: &str = "anomalySpeedViolation";

pub fn camera(id: &str, items: &[Value]) -> Value {
    json!({"id": id, "configs": items})
}

/// `cam-7` has a speed alarm of its own, which is off.
pub fn city(mph: u32) -> Value {
    let own = json!({"enable": false, "mphThreshold": mph, "timeIntervalSecThreshold": 10});
    json!({
        "app": [item(KEY, 100), item("in3dMode", "$IN_3D"), item("siteName", "north")],
        "sensors": [
            camera("dock-10", &[item(SENSOR_KEY, 10)]),
            camera("cam-7", &[item(SPEED, own)]),
            camera("dock-2", &[item(SENSOR_KEY, 2)]),
            camera("default", &[item(SPEED, r#"{ "mphThreshold" : 70 }"#), item(SENSOR_KEY, 4)]),
        ],
        "mqtt": {"password": SECRET},
    })
}

/// A listener with this baseline, once the service has that.
pub fn join_with(site: &Site, service: &Service, dir: &str, baseline: &Value) -> Process {
    site.set_baseline(baseline);
    let listener = site.join(dir, &[]);
    until("the service to have the baseline", || {
        let fleet = service.get("/v1/fleet");
        let is_there = |replica: &Value| replica["id"] == dir && replica["state"] == "current";
        fleet["replicas"].as_array().unwrap().iter().any(is_there)
            && !fleet["baselineWarnings"].to_string().contains("not known")
    });
    listener
}

#[test]
fn effective_values_equal_those_in_a_replicas_directory_through_every_layer() {
    let site = Site::new();
    let service = site.serve(&[]);
    site.set_baseline(&city(60));
    let mut listen = site.command(&["listen", "--config", "baseline.json", "--dir", "a"]);
    let _listener = Process::start(listen.env("IN_3D", "TRUE")).ready();
    let agree = |service: &Service| {
        for filter in [
            "",
            "--sensor cam-7 ",
            "--sensor dock-2 ",
            "--sensor other ",
            "--sensor default ",
            "sensorMin ",
        ] {
            for format in ["--json", "--log=info"] {
                let line = format!("get {filter}{format}");
                let shown = service.run(&format!("{line} --effective")).succeeded();
                let read = site
                    .run(&Vec::from_iter(line.split(' ').chain(["--dir", "a"])))
                    .succeeded();
                if format == "--json" {
                    assert_eq!(shown.json()["values"], read.json()["values"], "{line}");
                } else {
                    assert_eq!(shown.stdout, read.stdout, "{line}");
                }
            }
        }
    };
    shows(|| service.run("get --effective in3d"), "baseline  true");
    agree(&service);
    for line in [
        "set --sensor default sensorMinFrames=6 tripwireMinPoints=7",
        "set --sensor cam-7 --ttl 1h sensorMinFrames=8",
        "set --sensor cam-1 tripwireMinPoints=9",
        "set behaviorMaxPoints=300",
    ] {
        service.run(&format!("{line} --wait")).succeeded();
    }
    agree(&service);
    assert_eq!(
        service.get("/v1/sensors?known=true")["sensors"],
        json!(words("default cam-1 cam-7 dock-2 dock-10"))
    );
    let across = service.get("/v1/effective/sensorMinFrames?matching=dock-*&offset=1");
    assert_eq!(
        (&across["total"], &across["sensors"][0]["readings"]),
        (
            &json!(2),
            &json!([{"sensor": "dock-10", "value": "10", "layer": "baseline"}])
        )
    );

    // A service that starts again asks again.
    let service = service.restart(&site, || ());
    shows(|| service.run("get --effective in3d"), "baseline  true");
    agree(&service);
    let mut peer = site.peer();
    assert!(!format!("{:?}", peer.everything()).contains(SECRET));
    for (event, schema) in [
        ("request-baseline", "request-baseline"),
        ("baseline", "baseline-part"),
    ] {
        crate::generated::matches(schema, &peer.all(event)[0].body).unwrap();
    }
}

#[test]
fn a_diff_shows_the_value_that_ran_and_the_history_keeps_it() {
    let site = Site::new();
    let service = site.serve(&[]);
    let listener = join_with(&site, &service, "a", &city(60));
    for (line, diff) in [
        (
            "set behaviorMaxPoints=300",
            "behaviorMaxPoints: 100 (baseline) -> 300",
        ),
        (
            "set trajDistanceStride=2",
            "trajDistanceStride: 5 (built-in default) -> 2",
        ),
        (
            "set --sensor default sensorMinFrames=6",
            "default/sensorMinFrames: 4 (baseline) -> 6\n    \
             does not reach sensors with a value of their own: dock-2, dock-10",
        ),
        (
            "set --sensor cam-7 sensorMinFrames=8",
            "cam-7/sensorMinFrames: 6 (override of default) -> 8",
        ),
        (
            "set --sensor dock-2 sensorMinFrames=8",
            "dock-2/sensorMinFrames: 2 (baseline) -> 8",
        ),
        (
            "delete behaviorMaxPoints",
            "behaviorMaxPoints: 300 -> 100 (baseline)",
        ),
    ] {
        service.run(&format!("{line} --dry-run")).exited(0, diff);
        service.run(line).exited(0, diff);
    }
    service
        .run("set --dry-run --sensor default --sensor dock-2 --sensor cam-7 sensorMinFrames=1")
        .exited(0, "of their own: dock-10\n");
    service
        .run("diff 0")
        .exited(0, "cam-7/sensorMinFrames: 4 (baseline of default) -> 8");
    let spaced = ["set", "--sensor", "cam-7 ", "sensorMinFrames= 3"];
    finish(&mut service.command(&spaced), b"").exited(
        0,
        "'cam-7 '/sensorMinFrames: 6 (override of default) -> ' 3'",
    );

    listener.terminate();
    let _listener = join_with(&site, &service, "a", &app(KEY, 50));
    service
        .run("history")
        .exited(0, "behaviorMaxPoints: 100 (baseline) -> 300");
    service
        .run("diff 0 1")
        .exited(0, "behaviorMaxPoints: 50 (baseline) -> 300");
}

#[test]
fn baselines_that_differ_are_shown_side_by_side_and_in_status() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _east = join_with(&site, &service, "east", &city(60));
    let mut reordered = city(60);
    reordered["sensors"].as_array_mut().unwrap().reverse();
    let _north = join_with(&site, &service, "north", &reordered);
    assert!(
        !service
            .run("status")
            .succeeded()
            .stdout
            .contains("baseline")
    );
    assert_eq!(site.peer().all("baseline").len(), 1);

    let west = join_with(&site, &service, "west", &city(65));
    let differ = "baselines differ between [east, north] and [west]";
    service
        .run("status")
        .exited(0, &format!("{differ}, in cam-7/{SPEED}"));
    site.run(&["status"]).exited(0, differ);
    let shown = service
        .run("get --effective --json --sensor cam-7 anomalySpeed")
        .exited(0, differ)
        .json();
    let values = shown["values"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(values.iter().map(|value| &value["replicas"]["first"])),
        [&json!(["east", "north"]), &json!(["west"])]
    );
    assert!(values[1]["value"].as_str().unwrap().contains("65"));
    service
        .run(&format!("set --dry-run --sensor cam-7 {SPEED}={{}}"))
        .exited(0, "mphThreshold: 60 on east, north or 65 on west -> 90");

    let south = join_with(
        &site,
        &service,
        "south",
        &json!({"sensors": [camera("dock-2", &[item(SENSOR_KEY, 2)])]}),
    );
    service.run("set --dry-run --sensor default sensorMinFrames=9").exited(0, "of their own: dock-2\n    does not reach these on replicas whose baseline gives them a value: dock-10");

    south.terminate();
    west.terminate();
    until("the difference to go with the replica", || {
        service.get("/v1/fleet")["baselineWarnings"] == json!([])
    });
}

#[test]
fn what_is_not_known_is_said_to_be_so() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=300").exited(
        0,
        "behaviorMaxPoints: (no override; baseline not known) -> 300",
    );
    service
        .run("set --sensor default sensorMinFrames=6")
        .succeeded();
    let value_of = |filter: &str| {
        let shown = service.run(&format!("get --effective --json {filter}"));
        let value = &shown
            .exited(0, "the baseline is not known: no replica is alive")
            .json()["values"][0];
        json!([value["value"], value["layer"]])
    };
    assert_eq!(value_of(KEY), json!(["300", "override"]));
    assert_eq!(value_of(OTHER), json!([null, null]));
    // Its baseline may have a value of its own.
    assert_eq!(value_of("--sensor cam-7 sensorMin"), json!([null, null]));

    let _listener = join_with(&site, &service, "a", &city(60));
    let mut peer = site.peer();
    let reference = peer.upsert(&app(KEY, 1));
    peer.send(
        "ack",
        &reference,
        r#"{"status": "success", "config": null, "error": null}"#,
    );
    let unknown = "the baseline of upstream-1 is not known";
    shows(|| service.run("status"), unknown);
    service
        .run("get --effective trajDistanceStride")
        .exited(0, unknown)
        .exited(0, "default    a           5")
        .exited(0, "not known  upstream-1  -");
}

#[test]
fn a_baseline_that_is_larger_than_a_record_arrives_in_parts() {
    let site = Site::new();
    let service = site.serve(&[]);
    let cameras =
        (1..=15_000).map(|number| camera(&format!("cam-{number}"), &[item(SENSOR_KEY, number)]));
    let baseline = json!({"sensors": Vec::from_iter(cameras)});
    assert!(baseline.to_string().len() > 1_048_576);
    let _listener = join_with(&site, &service, "a", &baseline);
    service
        .run("get --effective --sensor cam-15000 sensorMin")
        .exited(0, "baseline  15000");
}

#[test]
fn a_replica_that_has_drifted_is_named_beside_the_values() {
    let site = Site::new();
    let service = site.serve(&[]);
    let narrower = json!({"name": KEY, "scope": "app", "rule": {"type": "int", "min": 1, "max": 200}, "default": "200"});
    site.write(
        "narrower.json",
        json!({"format": 1, "extend": true, "keys": [narrower]}).to_string(),
    );
    let _listener = site.join("a", &["--catalog", "narrower.json"]);
    service
        .run("set behaviorMaxPoints=300")
        .exited(1, "a: failure");
    shows(|| service.run("status"), "drifted");
    service.run("get --effective behaviorMax").exited(
        0,
        "other values may run on a, where the listener or a worker has drifted",
    );
}

#[test]
fn a_sensor_that_a_baseline_lists_with_no_value_is_known() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = join_with(
        &site,
        &service,
        "a",
        &json!({"sensors": [camera("gate-1", &[])]}),
    );
    let set = service
        .run("set --sensors gate-* sensorMinFrames=2")
        .exited(0, "gate-1/sensorMinFrames");
    assert_eq!(set.stderr, "");
}
