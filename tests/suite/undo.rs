//! Finding a change in the history, and taking it back.

use crate::harness::*;

fn revisions(service: &Service, filter: &str) -> Value {
    let page = service
        .run(&format!("history --json {filter}"))
        .succeeded()
        .json();
    Value::from_iter(
        page["entries"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["revision"].clone()),
    )
}

#[test]
fn a_revert_takes_back_one_revision_and_refuses_by_name_the_keys_that_have_changed_since() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = site.join("a", &[]);
    for line in [
        "set behaviorMaxPoints=1",
        "set behaviorMaxPoints=2 trajDistanceStride=2",
        "set in3dMode=true",
        "set trajDistanceStride=4",
    ] {
        service.run(line).succeeded();
    }
    let refused = service
        .run("revert 2")
        .exited(1, "later ones have changed trajDistanceStride");
    assert!(!refused.stderr.contains(KEY));
    service
        .run("revert 4 --dry-run")
        .exited(0, "trajDistanceStride: 4 -> 2");
    service.run("revert 4").exited(0, "revision 5");
    service
        .run("revert 2 --wait -m oops")
        .exited(0, "revision 6");
    assert_eq!(
        [KEY, OTHER, "in3dMode"].map(|name| site.get("a", name)),
        ["1", "5", "true"]
    );
    service
        .run("history --limit 1")
        .exited(0, "revert of revision 2: oops");
    service.run("revert 0").exited(1, "cannot be reverted");
    service.run("revert 7").exited(1, "not 7");

    service
        .run("set --ttl 1h behaviorMaxPoints=9")
        .exited(0, "revision 7");
    service.run("revert 7 --wait").succeeded();
    assert_eq!(site.get("a", KEY), "1");
    service
        .run("set --ttl 1ms behaviorMaxPoints=9")
        .exited(0, "revision 9");
    until("it to end", || service.get("/v1/config")["revision"] == 10);
    service
        .run("revert 9")
        .exited(0, "there is nothing to change");
}

#[test]
fn the_history_is_filtered_by_sensor_key_author_and_time() {
    let site = Site::new();
    let service = site.serve(&[]);
    let mut many = vec!["set".to_owned(), "sensorMinFrames=1".to_owned()];
    many.extend((1..=150).map(|number| format!("--sensor=cam-{number}")));
    service.run(&many.join(" ")).succeeded();
    service
        .run("set --author ann --sensor cam-150 tripwireMinPoints=2 anomalyFallRisk={}")
        .succeeded();
    service
        .run("set --author ann behaviorMaxPoints=3")
        .succeeded();
    service.run("set --author ann --force nope=1").exited(1, "");
    for (filter, expected) in [
        ("--sensor cam-150", json!([2, 1])),
        ("--sensor cam-15", json!([1])),
        ("--key tripwireMinPoints", json!([2])),
        ("--key anomalyFallRisk.enable", json!([2])),
        ("--sensor cam-1 --key tripwireMinPoints", json!([])),
        ("--author ann", json!([null, 3, 2])),
        ("--author ann --sensor cam-150", json!([2])),
        ("--sensor cam-150 --limit 1 --before 2", json!([1])),
        ("--since 1h", json!([null, 3, 2, 1])),
        ("--since 2020-01-31", json!([null, 3, 2, 1])),
        ("--since 2999-01-31T09:30", json!([])),
    ] {
        assert_eq!(revisions(&service, filter), expected, "{filter}");
    }
    let entries = &service.get("/v1/history?sensor=cam-150")["entries"];
    assert_eq!(
        (
            &entries[1]["changeCount"],
            &entries[1]["changes"][0]["sensor"]
        ),
        (&json!(1), &json!("cam-150"))
    );
    let since = format!(
        "--key tripwireMinPoints --since {}",
        entries[0]["time"].as_str().unwrap()
    );
    assert_eq!(revisions(&service, &since), json!([2]));
    service
        .run("history --key nope")
        .exited(0, "no entry matches");
    service
        .run("history --since yesterday")
        .exited(2, "expected a duration");
    service
        .call("GET", "/v1/history?since=1h")
        .fails(400, "since must be a time");
}

#[test]
fn refused_updates_push_no_revision_out_of_the_history_and_are_bounded_too() {
    let site = Site::new();
    let service = site.serve(&["--history-limit", "3"]);
    for value in 1..=4 {
        service
            .send("POST", "/v1/changes", &json!({"set": app(KEY, value)}))
            .is(200);
    }
    for _ in 0..5 {
        service
            .send(
                "POST",
                "/v1/changes",
                &json!({"set": app(KEY, 0), "force": true}),
            )
            .is(200);
    }
    assert_eq!(
        revisions(&service, "--limit 20"),
        json!([null, null, null, 4, 3, 2])
    );
    service
        .run("rollback 1")
        .exited(0, "behaviorMaxPoints: 4 -> 1");
}
