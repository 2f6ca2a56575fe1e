//! Taking over what upstream's API has stored.

use crate::harness::*;

/// Runs `import`, and answers its request as the API does.
fn import(service: &Service, peer: &mut Peer, flags: &[&str], reply: &Value) -> Finished {
    let is_imports = |record: &Record| {
        record.is("request-config")
            && record
                .headers
                .get("mdx.replica")
                .is_some_and(|id| id == "import")
    };
    let earlier = peer
        .everything()
        .iter()
        .filter(|record| is_imports(record))
        .count();
    let import = Process::start(service.command(&["import"]).args(flags));
    let request = peer.nth(earlier, is_imports);
    peer.send("upsert-all", request.reference(), reply.to_string());
    import.wait()
}

fn stored(config: Value) -> Value {
    json!({"status": "success", "config": config, "error": null})
}

#[test]
fn import_stores_what_is_not_the_baseline_and_a_replica_that_runs_it_sees_no_change() {
    let site = Site::new();
    let config = json!({
        "app": [item(KEY, 100), item("sinkType", "kafka"), item(OTHER, 7)],
        "sensors": [
            {"id": "default", "configs": [item(SENSOR_KEY, 4)]},
            {"id": "cam", "configs": [item(SENSOR_KEY, 4)]},
        ],
    });
    let (listener, mut peer) = (
        site.start_listener("a", &["--replica-id", "a"]),
        site.peer(),
    );
    let request = peer.request();
    peer.reply(&request, &config);
    let (_listener, worker) = (listener.ready(), site.watch("a"));
    let service = site.serve(&[]);
    until("the drift", || {
        service.run("status").stdout.contains("replica a: drifted")
    });

    let reply = stored(config);
    let tried = import(&service, &mut peer, &["--dry-run"], &reply)
        .exited(0, "trajDistanceStride: 5 (built-in default) -> 7");
    assert_eq!(tried.stderr, "");
    assert_eq!(service.get("/v1/config")["revision"], 0);

    import(&service, &mut peer, &["--wait"], &reply).exited(0, "applied: 1 of 1 workers");
    let expected = json!({"app": [item(OTHER, 7)], "sensors": [{"id": "cam", "configs": [item(SENSOR_KEY, 4)]}]});
    assert_eq!(service.get("/v1/export"), expected);
    assert_eq!(worker.history(OTHER), ["7"]);
    service
        .run("history")
        .exited(0, "import from upstream's API");
    import(&service, &mut peer, &[], &reply).exited(0, "there is nothing to change");
    assert_eq!(UpstreamApi::after(&peer.everything()).stalls, [""; 0]);
}

/// A service that starts after the topic has dropped a replica's updates, and knows of its drift.
fn serve_after_retention(site: &Site, peer: &mut Peer, updates: &[Value]) -> (Service, Process) {
    let listener = site.listen("a");
    for update in updates {
        peer.update(update);
    }
    crate::outages::trim(site, peer);
    let service = site.serve(&[]);
    until("the drift", || {
        service.run("status").stdout.contains("drifted in")
    });
    until("the baseline", || {
        service.get("/v1/effective?prefix=sinkType")["values"][0]["value"] == "kafka"
    });
    (service, listener)
}

#[test]
fn import_refuses_to_replace_what_a_replica_runs_with_the_apis_older_copy_unless_forced() {
    let site = Site::new();
    let mut peer = site.peer();
    let (service, _listener) = serve_after_retention(&site, &mut peer, &[app(KEY, 400)]);
    let older = stored(app(KEY, 300));
    import(&service, &mut peer, &[], &older)
        .exited(
            1,
            "nothing was sent: a runs overrides that are neither the service's nor the API's",
        )
        .exited(1, "among behaviorMaxPoints");
    assert_eq!(site.get("a", KEY), "400");
    import(&service, &mut peer, &["--force"], &older).exited(0, "warning: a runs overrides");
    assert_eq!(site.get("a", KEY), "300");
}

#[test]
fn import_refuses_while_a_replica_cannot_be_compared() {
    let site = Site::new();
    let mut peer = site.peer();
    let (service, listener) = serve_after_retention(&site, &mut peer, &[app(KEY, 400)]);
    listener.signal(Signal::STOP);
    let path = format!("/v1/config/app/{OTHER}");
    service.send("PUT", &path, &json!({"value": "2"})).is(200);
    import(&service, &mut peer, &[], &stored(app(KEY, 300))).exited(1, "what a runs is not known");
}

#[test]
fn an_override_that_was_set_back_to_the_baseline_is_imported_so_that_no_drift_is_left() {
    let site = Site::new();
    let mut peer = site.peer();
    let updates = [app(KEY, 400), app(OTHER, 7), app(KEY, 100)];
    let (service, _listener) = serve_after_retention(&site, &mut peer, &updates);
    let reply = stored(
        json!({"app": [item(KEY, 100), item(OTHER, 7)], "sensors": [{"id": "default", "configs": [item(SENSOR_KEY, 4)]}]}),
    );
    assert_eq!(
        import(&service, &mut peer, &["--wait"], &reply)
            .succeeded()
            .stderr,
        ""
    );
    assert_eq!(
        service.get("/v1/export"),
        json!({"app": [item(KEY, 100), item(OTHER, 7)], "sensors": []})
    );
    service.run("status").exited(0, "replica a: current");
}

#[test]
fn import_undoes_nothing_that_the_service_has_read_and_names_what_it_leaves_out() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    service
        .run("set behaviorMaxPoints=9 trajDistanceStride=2")
        .succeeded();
    service.run("delete trajDistanceStride").succeeded();
    let reply = stored(json!({"app": [
        item(KEY, 8),
        item(OTHER, 2),
        item("sinkType", "mqtt"),
        item("clusterThreshold", "nan"),
        item("in3dMode", "$MODE"),
        item("compactFrame", "True"),
    ]}));
    import(&service, &mut peer, &[], &reply).exited(
        1,
        "no replica is alive. The API's config has the baseline in it",
    );

    let baseline = site.path("baseline.json");
    import(
        &service,
        &mut peer,
        &["--baseline", baseline.to_str().unwrap()],
        &reply,
    )
    .exited(
        0,
        "that the API may lack: behaviorMaxPoints, trajDistanceStride\n",
    )
    .exited(
        0,
        "though they differ from the baseline: sinkType, clusterThreshold",
    );
    assert_eq!(
        service.get("/v1/export")["app"],
        json!([item(KEY, 9), item("compactFrame", true)])
    );
}

#[test]
fn import_says_so_when_the_api_is_silent_has_nothing_or_fails() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    service
        .run("import --timeout 1s")
        .exited(1, "upstream's API did not answer");
    import(&service, &mut peer, &[], &stored(Value::Null)).exited(0, "has stored no config");
    let failure = json!({"status": "failure", "config": null, "error": "its store is empty"});
    import(&service, &mut peer, &[], &failure).exited(1, "no usable config: its store is empty");
    import(&service, &mut peer, &[], &stored(json!({"app": 3}))).exited(1, "app must be a list");
    import(&service, &mut peer, &[], &stored(json!(3))).exited(1, "no usable config");
    assert_eq!(service.get("/v1/config")["revision"], 0);
}
