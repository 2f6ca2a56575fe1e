//! A trial can end whatever has happened since it began, and its end harms nothing else.

use crate::{
    fleet::shows,
    harness::*,
    outages::trim,
    outcomes::with_key,
    trials::{ends_as, fleet, is_taken_back, layers, start},
};

pub fn with_small_records(site: &Site) -> Service {
    let mut program = site.command(&[]);
    program.env("MDX_CONFIG_KAFKA_MESSAGE_MAX_BYTES", "30000");
    Service::start_as(program, "data", "127.0.0.1:0", &[])
}

#[test]
fn a_trial_whose_start_fills_most_of_a_record_can_be_taken_back_and_kept() {
    let site = Site::new();
    let service = with_small_records(&site);
    let (_listener, worker) = (site.join("a", &[]), site.watch("a"));
    takes_back_and_keeps_a_large_trial(&service, &[worker]);
}

pub fn takes_back_and_keeps_a_large_trial(service: &Service, workers: &[Process]) {
    service
        .send("PATCH", "/v1/config", &sensors(300, 5))
        .is(200);
    let all_read = |value: &str| {
        workers.iter().map(Process::values).all(|values| {
            let read = |n| values.get(&format!("cam-{n}/{SENSOR_KEY}"));
            (0..300).all(|n| read(n).is_some_and(|read| read == value))
        })
    };
    for (action, state, lasting) in [("end", "taken-back", "5"), ("keep", "kept", "9")] {
        let started = service.send("PATCH", "/v1/config?trialMs=3600000", &sensors(300, 9));
        let id = started.is(200)["trial"]["id"].clone();
        until("the trial's values", || all_read("9"));
        let path = format!("/v1/trials/{id}/{action}");
        let end = || with_key(service, action, "POST", &path, &json!({})).is(200);
        let ended = end();
        assert_eq!(end()["changes"], ended["changes"]);
        assert_eq!(ended["trial"]["state"], state);
        assert_eq!(ended["trial"]["supersededKeys"]["count"], 0);
        assert_eq!(ended["changes"].as_array().unwrap().len(), 300);
        until("the lasting values", || all_read(lasting));
        let overrides = service.get("/v1/config");
        for held in overrides["values"].as_array().unwrap() {
            assert!(
                held["value"] == lasting && held["temporary"].is_null(),
                "{held}"
            );
        }
    }
    service.run("set --wait in3dMode=true").succeeded();
    let status = service.run("status").succeeded();
    assert!(!status.stdout.contains("drifted"), "{status:?}");
    for key in ["cam-0", "cam-99", "cam-299"].map(|id| format!("{id}/{SENSOR_KEY}")) {
        for worker in workers {
            assert_eq!(worker.history(&key), ["5", "9", "5", "9"]);
        }
    }
}

#[test]
fn a_request_that_is_too_large_does_not_slow_the_trials_end() {
    let site = Site::new();
    let service = with_small_records(&site);
    let _listener = site.join("a", &[]);
    shows(|| service.run("status"), "replica a: current");
    let started = service.send("PATCH", "/v1/config?trialMs=3600000", &sensors(300, 9));
    assert_eq!(started.is(200)["trial"]["id"], 1);
    let path = format!("/v1/trials/1/keep?message={}", "m".repeat(30_000));
    service.call("POST", &path).fails(413, "too large");
    let kept = service.call("POST", "/v1/trials/1/keep").is(200);
    assert_eq!(kept["revision"], 3);
}

/// Writes `narrow.json`, in which the key takes values up to `most`, or is missing.
pub fn narrow_catalog(site: &Site, most: Option<u64>) {
    let mut catalog = site.run(&["keys", "--json"]).json();
    let keys = catalog["keys"].as_array_mut().unwrap();
    let index = keys.iter().position(|key| key["name"] == KEY).unwrap();
    if let Some(most) = most {
        keys[index]["rule"]["max"] = most.into();
        keys[index]["default"] = "100".into();
    } else {
        keys.remove(index);
    }
    site.write("narrow.json", catalog.to_string());
}

#[test]
fn it_is_taken_back_after_missed_records_though_the_catalog_has_lost_its_key() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    service.run("delete behaviorMaxPoints").succeeded();
    let id = start(&service, "1h behaviorMaxPoints=300");
    worker.reads(KEY, 300);
    service.process.terminate().succeeded();
    let mut peer = site.peer();
    peer.update(&app(OTHER, 7));
    trim(&site, &peer);
    narrow_catalog(&site, None);
    ends_as(&site.serve(&["--catalog", "narrow.json"]), id, "taken-back");
    worker.reads(KEY, 100);
}

#[test]
fn a_take_back_after_missed_records_leaves_a_later_value_alone() {
    let site = Site::new();
    let (service, _listener, worker) = fleet(&site, &[]);
    let mut peer = site.peer();
    let id = start(&service, "1h behaviorMaxPoints=300");
    let service = service.restart(&site, || {
        peer.update(&app(KEY, 400));
        trim(&site, &peer);
    });
    is_taken_back(&service, id, "the service has missed records of the topic");
    service.run("set in3dMode=true").succeeded();
    worker.reads("in3dMode", true);
    assert_eq!(worker.history(KEY), ["100", "150", "300", "400"]);
}

#[test]
fn a_trial_whose_value_a_new_catalog_refuses_is_taken_back_by_a_record() {
    // It refuses the value on trial; that and the one beneath; the key.
    for most in [Some(200), Some(120), None] {
        let site = Site::new();
        let (service, _listener, worker) = fleet(&site, &[]);
        let id = start(&service, "1h behaviorMaxPoints=300 trajDistanceStride=7");
        worker.reads(KEY, 300);
        narrow_catalog(&site, most);
        service.process.terminate().succeeded();

        let service = site.serve(&["--catalog", "narrow.json"]);
        let trial = ends_as(&service, id, "taken-back");
        assert!(trial["endReference"].is_string(), "{trial}");
        is_taken_back(
            &service,
            id,
            "catalog now refuses its value of behaviorMaxPoints",
        );
        worker.reads(KEY, 150);
        assert_eq!(layers(&service, OTHER), (Value::Null, Value::Null));
        service.process.terminate().succeeded();
        assert_eq!(layers(&site.serve(&[]), KEY), (json!("150"), Value::Null));
    }
}

#[test]
fn a_temporary_override_with_the_same_end_is_not_taken_for_the_trials() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let peer = site.peer();
    let id = start(&service, "1h behaviorMaxPoints=300 in3dMode=true");
    let until_ms =
        site.peer().nth(0, |record| record.is("edit")).body["temporary"][0]["until"].clone();
    let temporary = [(KEY, "9"), (OTHER, "7")].map(
        |(name, value)| json!({"sensor": null, "name": name, "value": value, "until": until_ms}),
    );
    peer.send(
        "edit",
        "video-analytics-api-1",
        json!({"temporary": temporary}).to_string(),
    );
    until("the later override", || layers(&service, KEY).1 == "9");

    service.run(&format!("trial end {id}")).succeeded();
    assert_eq!(layers(&service, KEY), (json!("150"), json!("9")));
    service.run("delete trajDistanceStride").succeeded();
    service.run(&format!("rollback {}", id + 1)).succeeded();
    assert_eq!(layers(&service, OTHER).1, "7");
    assert_eq!(layers(&service, "in3dMode").1, Value::Null);
}
