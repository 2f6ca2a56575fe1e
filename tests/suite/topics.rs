//! The topics that the service creates, adopts and deletes.

use crate::harness::*;

#[test]
#[ignore = "needs a broker with topic admin"]
fn each_topic_that_the_service_creates_has_the_settings_that_it_needs() {
    let site = Site::without_topic(Broker::any());
    let events = format!("events-{}", site.topic);
    let service = site.serve(&["--forward-prefix", "events-"]);
    service.run("workspace create north").succeeded();
    service
        .run(&format!(
            "subscription create --delivery kafka --topic {events} *"
        ))
        .succeeded();
    for topic in ["", ".north", ".__workspaces__"].map(|end| format!("{}{end}", site.topic)) {
        assert_eq!(site.broker.setting(&topic, "cleanup.policy"), "delete");
        assert_eq!(site.broker.setting(&topic, "max.message.bytes"), "10485760");
    }
    assert_eq!(site.broker.setting(&events, "cleanup.policy"), "delete");

    let deleted = service.call("DELETE", "/v1/workspaces/north").is(200);
    assert_eq!(deleted["topicKept"], Value::Null);
    let topic = format!("{}.north", site.topic);
    until("the topic to go", || site.broker.topics(&topic).is_empty());

    // That it once was a workspace's name makes no later topic ours.
    site.broker.create_topic(&topic, 1);
    let mut other = Peer::new(&site.broker, &topic);
    other.upsert(&app(KEY, 1));
    other.flush();
    service.run("workspace create north").exited(1, "--adopt");
}

#[test]
fn a_topic_with_someone_elses_records_needs_adopt_and_is_never_deleted() {
    let site = Site::new();
    let service = site.serve(&[]);
    let topic_of = |name: &str| {
        let topic = format!("{}.{name}", site.topic);
        site.broker.create_topic(&topic, 1);
        Peer::new(&site.broker, &topic)
    };
    topic_of("__workspaces__");
    let (mut dlq, mut copies, _empty) = (topic_of("dlq"), topic_of("copies"), topic_of("empty"));
    dlq.send_raw(Some(b"order-7"), &[], Some(b"{}"));
    dlq.flush();
    copies.upsert(&app(KEY, 1));
    copies.flush();

    for name in ["dlq", "copies"] {
        service
            .run(&format!("workspace create {name}"))
            .exited(1, "has records that are not this service's");
    }
    assert_eq!(service.get("/v1/workspaces")["workspaces"], json!([]));
    assert_eq!(dlq.everything().len(), 1);

    for (name, flags) in [("dlq", " --adopt"), ("copies", " --adopt"), ("empty", "")] {
        service
            .run(&format!("workspace create {name}{flags}"))
            .succeeded();
        assert_eq!(
            service.get(&format!("/v1/workspaces/{name}/config"))["values"],
            json!([])
        );
        service.run(&format!("set -w {name} {KEY}=2")).succeeded();
        service
            .run(&format!("workspace delete {name}"))
            .exited(0, "stays: the service has no record of having created it");
    }
    assert_eq!(
        Peer::new(&site.broker, &format!("{}.dlq", site.topic)).everything()[0].key,
        "order-7"
    );
    service.run("workspace create dlq").exited(1, "--adopt");
    service.run("workspace create empty").succeeded();
}

#[test]
fn a_workspace_that_is_created_again_gives_out_no_revision_a_second_time() {
    let site = Site::new();
    let service = site.serve(&[]);
    let config = "/v1/workspaces/north/config";
    service.run("workspace create north").succeeded();
    service
        .run("set -w north behaviorMaxPoints=1")
        .exited(0, "revision 1");
    service.run("workspace delete north").succeeded();
    service.run("workspace create north").succeeded();
    assert_eq!(service.call("GET", config).headers["etag"], "\"2\"");
    service
        .run("set -w north behaviorMaxPoints=2")
        .exited(0, "revision 3");
    let headers = [("content-type", "application/json"), ("if-match", "\"1\"")];
    service
        .raw("PATCH", config, &headers, app(KEY, 3).to_string())
        .fails(412, "at revision 3");
    service
        .run("rollback -w north 1")
        .exited(1, "revisions 2 to 3, not 1");
}
