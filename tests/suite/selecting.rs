//! Selecting events by their data, with `--where`.

use crate::harness::*;

fn revisions(events: &Value) -> Vec<u64> {
    let events = events["events"].as_array().unwrap().iter();
    Vec::from_iter(events.map(|event| event["data"]["revision"].as_u64().unwrap()))
}

#[test]
fn the_log_a_stream_and_a_queue_select_by_the_same_conditions() {
    let site = Site::new();
    let service = site.serve(&[]);
    let conditions = "--where author!=ann,&co --where new=300 changed";
    for delivery in ["queue", "stream"] {
        let create = format!("subscription create --id {delivery} --delivery {delivery}");
        service.run(&format!("{create} {conditions}")).succeeded();
    }
    for change in [
        "--author ann,&co behaviorMaxPoints=300",
        "--author bo behaviorMaxPoints=200",
        "--author bo behaviorMaxPoints=300",
        "--author bo --ttl 1h trajDistanceStride=300",
    ] {
        service.run(&format!("set {change}")).succeeded();
    }
    let service = service.restart(&site, || {});

    let query = "where=author!%3Dann,%26co&where=new%3D300";
    assert_eq!(
        revisions(&service.get(&format!("/v1/events?{query}"))),
        [3, 4]
    );
    assert_eq!(
        revisions(&service.get("/v1/subscriptions/queue/peek")),
        [3, 4]
    );
    for path in [
        "/v1/subscriptions/stream/stream",
        &format!("/v1/events/stream?after=0&{query}"),
    ] {
        let events = Vec::from_iter(service.stream(path, &[]).take(2));
        assert_eq!(revisions(&json!({"events": events})), [3, 4]);
    }
    let printed = service.run(&format!("events {conditions}")).succeeded();
    assert_eq!(printed.stdout.lines().count(), 2);
    service
        .run("subscription list")
        .exited(0, "changed where author!=ann,&co and new=300");
}

#[test]
fn a_condition_that_could_never_hold_is_refused() {
    let site = Site::new();
    let service = site.serve(&[]);
    for command in [
        "events",
        "events --follow",
        "subscription create --delivery queue *",
    ] {
        let run = |conditions: &str| service.run(&format!("{command}{conditions}"));
        run(" --where author").exited(2, "must read FIELD=VALUE or FIELD!=VALUE");
        run(" --where autor=ann").exited(2, "no event's data has the field 'autor'; there are");
        for field in ["new.valu", "new.value.mphThreshold", "worker.pid"] {
            run(&format!(" --where {field}=1")).exited(2, &format!("has the field '{field}'"));
        }
        run(&" --where key=a".repeat(11)).exited(2, "at most 10 conditions");
    }
    service
        .call("GET", "/v1/events?after=1&after=2")
        .fails(400, "after is given twice");
    service
        .call("GET", "/v1/events?when=1")
        .fails(400, "unknown field");
}

#[test]
fn every_field_of_every_kind_of_event_can_be_selected_on() {
    let site = Site::new();
    let service = site.serve(&[]);
    let _listener = site.join("a", &[]);
    service.run("workspace create north").succeeded();
    service.run("set --wait in3dMode=true").succeeded();
    service.run("set --force nope=1").exited(1, "failure");
    service
        .run("set --trial 100ms --wait behaviorMaxPoints=5")
        .succeeded();
    let log = service.get("/v1/events");
    assert!(log["events"].as_array().unwrap().len() >= 7, "{log}");
    for event in log["events"].as_array().unwrap() {
        for field in event["data"].as_object().unwrap().keys() {
            service.get(&format!("/v1/events?where={field}%3D1"));
        }
    }
}
