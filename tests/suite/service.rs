//! The config service as the store of record.

use std::fs;

use crate::{fleet::shows, generated::read_json, harness::*, outages::trim};

const UPDATE: &str = "/config/update/behavior-analytics";

fn overrides(service: &Service) -> Vec<String> {
    let values = service.get("/v1/config")["values"].take();
    let text = |value: &Value| value.as_str().unwrap_or("").to_owned();
    values
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| {
            format!(
                "{}/{}={}",
                text(&entry["sensor"]),
                text(&entry["name"]),
                text(&entry["value"])
            )
        })
        .collect()
}

#[test]
fn it_answers_requests_stores_anyones_upserts_and_reads_on_after_being_killed() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let ask = |peer: &mut Peer, id: &'static str| {
        peer.send(
            "request-config",
            id,
            r#"{"status": null, "config": null, "error": null}"#,
        );
        peer.nth(0, |record| {
            record.is("upsert-all") && record.reference() == id
        })
        .body
    };
    assert_eq!(
        ask(&mut peer, "behavior-analytics-1"),
        json!({"status": "success", "config": null, "error": null})
    );
    peer.upsert(&json!({"app": [item(KEY, 1), item("sinkType", "x")]}));
    service
        .run("set --sensor cam sensorMinFrames=2")
        .exited(0, "no replica is alive");
    let service = service.restart(&site, || {
        peer.upsert(&app(OTHER, 3));
        peer.flush();
    });
    let config = json!({
        "app": [item(KEY, 1), item(OTHER, 3)],
        "sensors": sensor("cam", SENSOR_KEY, 2)["sensors"],
        "deleted": [],
        "temporary": [],
    });
    assert_eq!(
        ask(&mut peer, "behavior-analytics-2"),
        json!({"status": "success", "config": config, "error": null})
    );
    assert_eq!(
        service.get("/v1/history")["entries"]
            .as_array()
            .unwrap()
            .len(),
        3,
        "nothing is stored twice"
    );
    site.run(&["serve", "--data", "data", "--http", "127.0.0.1:0"])
        .exited(1, "another service is using this directory");
}

#[test]
fn it_creates_its_topics_and_no_others() {
    let site = Site::without_topic(Broker::any());
    // The embedded broker takes no request to create a topic, and the state topic is made no other
    // way.
    if site.broker.is_embedded() {
        site.broker.create_topic(&site.state_topic(), 1);
    }
    let service = site.serve(&[]);
    service.run("set in3dMode=true").succeeded();
    let expected = [site.topic.clone(), site.state_topic()];
    if !site.broker.is_embedded() {
        assert_eq!(
            site.broker.setting(&site.state_topic(), "cleanup.policy"),
            "compact"
        );
        assert_eq!(site.broker.partitions(&site.topic), 1);
    }
    assert_eq!(site.broker.topics(&site.topic), expected);
}

#[test]
fn upstreams_routes_keep_their_bodies_and_codes_with_several_replicas_acking() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let status = |reference: &Value| {
        service.get(&format!(
            "/config/update/status/behavior-analytics/{}",
            reference.as_str().unwrap()
        ))
    };
    let unanswered = service.send("POST", UPDATE, &app(KEY, 1)).is(201);
    assert_eq!(
        unanswered,
        json!({"referenceId": unanswered["referenceId"], "status": "pending"})
    );
    assert_eq!(status(&unanswered["referenceId"])["status"], "pending");

    let _replicas = ["a", "b"].map(|dir| site.join(dir, &[]));
    let patch = json!({"app": [item(KEY, 2), item("nope", 1)], "sensors": [{"id": "cam"}]});
    let reference = service.send("POST", UPDATE, &patch).is(201)["referenceId"].take();
    assert!(
        reference
            .as_str()
            .unwrap()
            .starts_with("video-analytics-api-")
    );
    let ack = peer
        .nth(1, |record| {
            record.is("ack") && record.reference() == reference
        })
        .body;
    assert_eq!(
        ack["config"],
        app(KEY, 2),
        "the service asks for brief acks"
    );
    let done = eventually(
        || "the ack to be filed".into(),
        || Some(status(&reference)).filter(|answer| answer["status"] != "pending"),
    );
    let expected = json!({
        "referenceId": reference,
        "docType": "behavior-analytics",
        "status": "partial-success",
        "config": patch,
        "error": ack["error"],
        "timestamp": done["timestamp"],
    });
    assert_eq!(done, expected);

    let extra_field = json!({"app": [{"name": KEY, "value": "1", "x": 1}]});
    for bad in [
        json!({}),
        json!([]),
        json!({"app": []}),
        json!({"kafka": {}}),
        json!({"app": [{"name": KEY, "value": 1}]}),
        extra_field,
        app("", 1),
    ] {
        service.send("POST", UPDATE, &bad).fails(400, "");
    }
    service
        .send("POST", "/config/update/other", &app(KEY, 1))
        .fails(400, "docType");
    service
        .call("GET", "/config/update/status/behavior-analytics/unknown")
        .fails(400, "'unknown'");
}

#[test]
fn an_update_that_gets_no_ack_in_30_seconds_has_timed_out() {
    let site = Site::new();
    let mut peer = site.peer();
    peer.time_ms = Some(jiff::Timestamp::now().as_millisecond() - 31_000);
    let reference = peer.upsert(&app(KEY, 1));
    peer.time_ms = None;
    peer.send(
        "ack",
        &reference,
        r#"{"status": "success", "config": {}, "error": null}"#,
    );
    peer.flush();
    let status = site.serve(&[]).get(&format!(
        "/config/update/status/behavior-analytics/{reference}"
    ));
    assert_eq!(
        [&status["status"], &status["config"], &status["error"]],
        [
            &json!("failure"),
            &Value::Null,
            &json!("Config update timed out after 30000 ms.")
        ]
    );
}

#[test]
fn keys_are_set_listed_and_deleted_one_by_one() {
    let site = Site::new();
    let service = site.serve(&[]);
    let odd = "/v1/config/sensors/a%2Fb%20%3F";
    service
        .send(
            "PUT",
            "/v1/config/app/behaviorMaxPoints",
            &json!({"value": "1"}),
        )
        .is(200);
    service
        .send(
            "PUT",
            &format!("{odd}/sensorMinFrames"),
            &json!({"value": "2"}),
        )
        .is(200);
    service
        .send(
            "POST",
            "/v1/changes",
            &json!({"set": sensor("a/b ?", "tripwireMinPoints", 3)}),
        )
        .is(200);
    service
        .send(
            "PUT",
            "/v1/config/app/behaviorMaxPoints",
            &json!({"value": "0"}),
        )
        .fails(422, "must be int >= 1");
    service
        .call("DELETE", "/v1/config/app/nope")
        .fails(422, "not allowlisted");
    assert_eq!(
        overrides(&service),
        [
            "/behaviorMaxPoints=1",
            "a/b ?/sensorMinFrames=2",
            "a/b ?/tripwireMinPoints=3"
        ]
    );
    let listed = service
        .run(&format!("get --json --server {} trip", service.url))
        .json();
    assert_eq!(
        listed,
        json!({
            "revision": 3,
            "values": [{"sensor": "a/b ?", "name": "tripwireMinPoints", "value": "3", "temporary": null}],
        })
    );
    assert_eq!(
        service.get("/v1/sensors?search=A%2F"),
        json!({"total": 1, "sensors": ["a/b ?"]})
    );

    assert_eq!(
        service.call("DELETE", odd).is(200)["changes"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    let swap = json!({"delete": [{"sensor": null, "name": KEY}], "set": app(OTHER, 4)});
    assert_eq!(
        service.send("POST", "/v1/changes", &swap).is(200)["revision"],
        5
    );
    assert_eq!(overrides(&service), ["/trajDistanceStride=4"]);
}

#[test]
fn fifty_writers_of_different_keys_lose_nothing_and_of_those_at_one_revision_one_wins() {
    let site = Site::new();
    let (service, _listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    let all_at_once = |headers: &[(&str, &str)], value: usize| {
        let headers = &[&[("content-type", "application/json")], headers].concat();
        let put = |id| {
            service.raw(
                "PUT",
                &format!("/v1/config/sensors/{id}/sensorMinFrames"),
                headers,
                json!({"value": value.to_string()}).to_string(),
            )
        };
        std::thread::scope(|scope| {
            let writers: Vec<_> = (0..50)
                .map(|id| scope.spawn(move || put(id).status))
                .collect();
            writers
                .into_iter()
                .map(|writer| writer.join().unwrap())
                .collect::<Vec<u16>>()
        })
    };
    assert_eq!(all_at_once(&[], 1), [200; 50]);
    for id in 0..50 {
        worker.reads(&format!("{id}/sensorMinFrames"), 1);
    }
    assert_eq!(
        (
            overrides(&service).len(),
            &service.call("GET", "/v1/config").headers["etag"]
        ),
        (50, &"\"50\"".parse().unwrap())
    );
    let statuses = all_at_once(&[("if-match", "\"50\"")], 2);
    assert_eq!(
        [200, 412].map(|wanted| statuses.iter().filter(|status| **status == wanted).count()),
        [1, 49]
    );
    service
        .run("set --if-revision 50 in3dMode=true")
        .exited(1, "the config is at revision 51, not 50");
    service
        .run("set --if-revision 51 in3dMode=true")
        .exited(0, "revision 52");
}

#[test]
fn a_dry_run_shows_the_verdict_and_the_diff_and_sends_nothing() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=1").succeeded();
    service
        .run("set --dry-run behaviorMaxPoints=2")
        .exited(0, "behaviorMaxPoints: 1 -> 2");
    service.run("delete --dry-run behaviorMaxPoints").exited(
        0,
        "behaviorMaxPoints: 1 -> (no override; baseline not known)",
    );
    service.run("rollback --dry-run 0").exited(
        0,
        "behaviorMaxPoints: 1 -> (no override; baseline not known)",
    );
    service
        .run("set --dry-run behaviorMaxPoint=2")
        .exited(1, "did you mean");
    service
        .run("set behaviorMaxPoints=0 in3dMode=true")
        .exited(1, "nothing was sent");
    site.run(&["set", "--dry-run", "behaviorMaxPoints=2"])
        .exited(0, "-> 2");
    site.run(&["set", "--if-revision", "1", "behaviorMaxPoints=2"])
        .exited(2, "needs --server");
    let mut peer = site.peer();
    assert_eq!((peer.all("upsert").len(), peer.all("edit").len()), (1, 0));
}

#[test]
fn a_deletion_reaches_a_replica_that_was_away_for_longer_than_the_topic_keeps_records() {
    let site = Site::new();
    let (service, listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    service
        .run("set --wait behaviorMaxPoints=1 trajDistanceStride=2")
        .succeeded();
    listener.terminate();
    service
        .run("delete behaviorMaxPoints trajDistanceStride")
        .succeeded();
    trim(&site, &site.peer());
    let _listener = site.join("a", &[]);
    worker.reads(KEY, 100);
    assert!(!worker.values().contains_key(OTHER));
}

#[test]
fn deletions_give_way_to_the_config_when_a_reply_is_too_large() {
    let site = Site::new();
    let service = site.serve(&["-X", "message.max.bytes=20000"]);
    service
        .run("set behaviorMaxPoints=31 trajDistanceStride=2")
        .succeeded();
    service.run("delete trajDistanceStride").succeeded();
    for round in 0..4 {
        let sensors: Vec<String> = (0..10)
            .map(|number| format!("camera-{round}-{number}"))
            .collect();
        service
            .send("POST", "/v1/changes", &json!({"dropSensors": sensors}))
            .is(200);
    }
    let _listener = site
        .start_listener("a", &["--fresh", "--bootstrap-timeout", "0s"])
        .ready();
    site.watch("a").reads(KEY, 31);
    assert_eq!(
        site.peer().all("upsert-all")[0].body["config"]["deleted"][0]["name"],
        OTHER,
        "a real deletion is the last to go"
    );
}

#[test]
fn stamps_give_way_to_it_too_and_the_request_is_still_answered() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&["-X", "message.max.bytes=15000"]), site.peer());
    for number in 0..200 {
        peer.upsert(&sensor(&format!("c{number}"), SENSOR_KEY, 2));
    }
    until("the service to have them", || {
        service.get("/v1/config")["revision"] == 200
    });
    let _listener = site.join("a", &["--fresh"]);
    site.watch("a").reads(&format!("c199/{SENSOR_KEY}"), 2);
    assert!(!peer.all("upsert-all")[0].headers.contains_key("mdx.stamps"));
}

#[test]
fn a_temporary_override_ends_with_service_and_broker_down_and_across_a_restart() {
    let mut site = Site::embedded();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let ([_running, stopping], workers) = (
        ["a", "b"].map(|dir| site.join(dir, &[])),
        ["a", "b"].map(|dir| site.watch(dir)),
    );
    service.run("set behaviorMaxPoints=1").succeeded();
    service.run("set --ttl 1h trajDistanceStride=7").succeeded();
    assert_eq!(
        peer.update(&json!({}))["config"]["app"],
        json!([item(KEY, 1), item("sinkType", "kafka")])
    );
    assert_eq!(
        site.run(&["get", "--json", "--dir", "a", OTHER]).json()["values"][0]["layer"],
        "temporary"
    );
    service.run("set --ttl 3s behaviorMaxPoints=2").succeeded();
    for worker in &workers {
        let _ = worker.prints(r#""name":"behaviorMaxPoints","value":"2""#);
    }
    drop((service, stopping));
    site.broker.down();
    workers[0].reads(KEY, 1);
    let _restarted = site.listen("b");
    assert_eq!([site.get("b", KEY), site.get("b", OTHER)], ["1", "7"]);
    assert!(
        peer.seen
            .iter()
            .filter(|record| record.is("ack") && record.key == CONFIG_KEY)
            .all(|ack| !ack.body.to_string().contains(OTHER))
    );

    site.broker.up();
    let service = site.serve(&[]);
    shows(
        || service.run("history --limit 1"),
        "a temporary override ended",
    );
    service
        .run("set --ttl 0s in3dMode=true")
        .exited(2, "time to live");
}

#[test]
fn history_is_paged_and_bounded_and_a_rollback_is_one_revision() {
    let site = Site::new();
    let service = site.serve(&["--history-limit", "5"]);
    let put = |body: Value| {
        service
            .send("POST", "/v1/changes?author=ann&message=why", &body)
            .is(200)
    };
    put(json!({"set": app(KEY, 1)}));
    put(json!({"set": app(OTHER, 2), "ttlMs": 3_600_000}));
    put(json!({
        "set": {"app": [item(KEY, 3), item("in3dMode", true), item("nope", 1)]},
        "force": true,
    }));
    put(json!({"set": app("nope", 1), "force": true}));
    put(json!({"delete": [{"name": OTHER}]}));

    let first = service.run("history --json --limit 3").json();
    let partial = &first["entries"][2];
    assert_eq!(
        [
            &partial["revision"],
            &partial["author"],
            &partial["message"],
            &partial["status"]
        ],
        [
            &json!(3),
            &json!("ann"),
            &json!("why"),
            &json!("partial-success")
        ]
    );
    let held = |value| json!({"value": value, "temporary": null});
    let read = |value| json!([{"sensor": null, "value": value, "layer": "override"}]);
    assert_eq!(
        partial["changes"][0],
        json!({"sensor": null, "name": KEY, "old": held("1"), "new": held("3"), "before": read("1"), "after": read("3")})
    );
    assert_eq!(
        (
            &first["entries"][1]["revision"],
            &first["entries"][1]["status"]
        ),
        (&Value::Null, &json!("failure"))
    );
    let second = service
        .run(&format!("history --json --before {}", first["next"]))
        .json();
    assert_eq!(
        (
            &second["entries"][0]["revision"],
            &second["entries"][1]["revision"],
            &second["next"]
        ),
        (&json!(2), &json!(1), &Value::Null)
    );
    assert_eq!(
        service.run("diff 1 4").stdout,
        "revision 1 to 4\n  behaviorMaxPoints: 1 -> 3\n  in3dMode: (no override; baseline not known) -> true"
    );
    service
        .run("diff 4 1")
        .exited(0, "behaviorMaxPoints: 3 -> 1");

    service.run("rollback 2 -m oops").exited(0, "revision 5");
    assert_eq!(
        (
            site.peer().all("edit").len(),
            &service.get("/v1/diff?from=2")["changes"]
        ),
        (3, &json!([]))
    );
    service
        .run("history --limit 1")
        .exited(0, "tester  rollback to revision 2: oops");
    service
        .run("rollback 5")
        .exited(0, "there is nothing to change");
    put(json!({"set": app(KEY, 9)}));
    service
        .run("rollback 0")
        .exited(1, "the history has revisions 1 to 6, not 0");
    service.run("diff 1 7").exited(1, "not 7");
}

#[test]
fn with_the_broker_down_a_write_fails_clearly_and_never_happens() {
    let mut site = Site::embedded();
    let service = site.serve(&[]);
    site.broker.down();
    service.run("set behaviorMaxPoints=1").exited(1, "Kafka");
    until("it to stop being ready", || {
        service.call("GET", "/readyz").status == 503
    });
    service
        .send("PUT", "/v1/config/app/in3dMode", &json!({"value": "true"}))
        .fails(503, "nothing was sent: cannot reach Kafka");
    service
        .send("POST", UPDATE, &app(KEY, 1))
        .fails(422, "cannot reach Kafka");
    service.get("/healthz");
    service.process.terminate().succeeded();

    let service = site.serve(&[]);
    site.broker.up();
    until("it to be ready", || {
        service.call("GET", "/readyz").status == 200
    });
    service
        .run("set trajDistanceStride=2")
        .exited(0, "revision 1");
    assert_eq!(overrides(&service), ["/trajDistanceStride=2"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_database_that_cannot_be_written_loses_no_update() {
    for site in [Site::new(), Site::without_state_topic()] {
        outlasts_a_full_disk(&site);
    }
}

#[cfg(target_os = "linux")]
fn outlasts_a_full_disk(site: &Site) {
    let (service, mut peer) = (site.serve(&[]), site.peer());
    crate::crashes::limit_file_size(&service.process, Some(2));
    peer.upsert(&app(KEY, 1));
    service
        .process
        .says("the service's database cannot be written");
    service
        .run("set in3dMode=true")
        .exited(1, "nothing was sent");
    assert_eq!(overrides(&service), [""; 0]);
    crate::crashes::limit_file_size(&service.process, None);
    until("it to catch up", || {
        overrides(&service) == ["/behaviorMaxPoints=1"]
    });
    assert_eq!(service.get("/v1/config")["revision"], 1);
    let logs = service.process.logs();
    assert_eq!(logs.matches("cannot be written").count(), 1, "{logs}");
}

#[test]
fn the_service_and_a_listener_show_their_health_and_metrics() {
    let site = Site::new();
    let (service, listener, _worker) = (
        site.serve(&[]),
        site.join("a", &["--http", "127.0.0.1:0"]),
        site.watch("a"),
    );
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    service.run("set --force nope=1").exited(1, "failure");
    let listener_url = listener
        .prints("ready")
        .rsplit(' ')
        .next()
        .unwrap()
        .to_owned();
    for (url, own) in [(&service.url, "revision 1"), (&listener_url, "version 2")] {
        assert_eq!(
            [
                service.get(&format!("{url}/healthz")),
                service.get(&format!("{url}/readyz"))
            ],
            [0; 2].map(|_| json!({"status": "ok"}))
        );
        let common = [
            "updates_total{status=\"success\"} 1",
            "updates_total{status=\"failure\"} 1",
            "apply_seconds_count 2",
            "broker_up 1",
            "workers 1",
            "workers_behind 0",
        ];
        let metrics = || service.call("GET", &format!("{url}/metrics")).text;
        let has_all = |text: &String| {
            common
                .iter()
                .chain([&own])
                .all(|line| text.contains(&format!("\nmdx_config_{line}\n")))
        };
        eventually(metrics, || Some(metrics()).filter(has_all));
    }
}

#[test]
fn real_answers_and_records_match_the_generated_documents() {
    let site = Site::new();
    let (service, _listener, _worker, mut peer) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.watch("a"),
        site.peer(),
    );
    let document = read_json(project("schemas/openapi.json"));
    assert_eq!(service.get("/v1/openapi.json"), document);
    let check = |method: &str, path: &str, answer: Value| {
        let mut schema =
            document["paths"][path][method]["responses"]["200"]["content"]["application/json"]["schema"]
                .clone();
        assert!(schema["$ref"].is_string(), "{path}");
        schema["components"] = document["components"].clone();
        jsonschema::validate(&schema, &answer).unwrap_or_else(|cause| panic!("{path}: {cause}"));
    };
    let change = service
        .send(
            "POST",
            "/v1/changes",
            &json!({"set": sensor("s", SENSOR_KEY, 2), "ttlMs": 99_000, "delete": [{"name": KEY}]}),
        )
        .is(200);
    check(
        "get",
        "/v1/updates/{reference}",
        service.get(&format!(
            "/v1/updates/{}",
            change["reference"].as_str().unwrap()
        )),
    );
    check("post", "/v1/changes", change);
    for path in [
        "/v1/me",
        "/v1/keys",
        "/v1/config",
        "/v1/sensors",
        "/v1/history",
        "/v1/diff?from=0",
        "/v1/fleet",
        "/v1/events",
        "/v1/workspaces",
    ] {
        check("get", path.split('?').next().unwrap(), service.get(path));
    }
    let _second = site.join("b", &[]);
    for (event, schema) in [
        ("edit", "edit"),
        ("notify", "notify"),
        ("upsert-all", "envelope"),
    ] {
        crate::generated::matches(schema, &peer.all(event).last().unwrap().body).unwrap();
    }
    let notify = peer
        .nth(0, |record| {
            record.is("notify") && record.body["revision"] == 1
        })
        .body;
    assert!(
        notify["sections"] == json!(["sensor"]) && !notify.to_string().contains(SENSOR_KEY),
        "{notify}"
    );
}

#[test]
fn a_database_in_format_1_opens_whole_and_a_newer_one_is_refused() {
    let site = Site::new();
    fs::create_dir(site.path("data")).unwrap();
    let mut sample = fs::read(project("tests/samples/service-1.sqlite3")).unwrap();
    site.write("data/service.sqlite3", &sample);
    let service = site.serve(&[]);
    assert_eq!(
        overrides(&service),
        ["/behaviorMaxPoints=7", "cam/sensorMinFrames=9"]
    );
    service.run("history").exited(0, "ann  first").exited(
        0,
        "trajDistanceStride: 2 -> (no override; baseline not known)",
    );
    service
        .run("subscription take audit")
        .exited(0, "changed.sensor.cam.sensorMinFrames");
    service
        .run(&format!("get -w north --server {}", service.url))
        .exited(0, "in3dMode  true");
    let _replica = site.join("a", &[]);
    assert_eq!(
        site.peer().all("upsert-all")[0].body["config"]["deleted"],
        json!([{"sensor": null, "name": OTHER}])
    );
    service.process.terminate().succeeded();

    // SQLite keeps `user_version` in bytes 60 to 63.
    sample[63] = 3;
    fs::create_dir(site.path("newer")).unwrap();
    site.write("newer/service.sqlite3", &sample);
    site.run(&["serve", "--data", "newer"])
        .exited(1, "is in format 3, and this release reads up to format 2");
}
