//! The service's state in Kafka: a lost or an old `--data`, and a topic that is lost or is another's.

use std::fs;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use crate::{fleet::shows, harness::*, outages::trim};

/// All that a client can see of what is stored.
pub fn stored(service: &Service) -> Vec<Value> {
    let mut all = vec![service.get("/v1/workspaces")];
    for base in ["/v1", "/v1/workspaces/north"] {
        for route in [
            "config",
            "history",
            "events",
            "subscriptions",
            "subscriptions/audit/peek",
        ] {
            all.push(service.get(&format!("{base}/{route}")));
        }
    }
    all
}

pub fn fill(service: &Service) {
    for line in [
        "workspace create north",
        "subscription create --id audit --delivery queue changed",
        "subscription create -w north --id audit --delivery queue changed",
        "set behaviorMaxPoints=1 in3dMode=true",
        "set --sensor cam sensorMinFrames=2",
        "set --ttl 24h trajDistanceStride=3",
        "set -w north behaviorMaxPoints=4",
        "subscription take audit --limit 1",
    ] {
        service.run(line).succeeded();
    }
    let taken = service.get("/v1/subscriptions/audit/peek")["events"][0]["id"].clone();
    service
        .run(&format!("subscription confirm audit {taken}"))
        .succeeded();
}

fn put_if(service: &Service, revision: u64) -> u16 {
    let tag = format!("\"{revision}\"");
    let headers = [("content-type", "application/json"), ("if-match", &*tag)];
    service
        .raw("PATCH", "/v1/config", &headers, app(KEY, 99).to_string())
        .status
}

#[test]
fn an_empty_data_directory_or_an_old_copy_has_everything_after_retention() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("workspace create gone").succeeded();
    service.run("set behaviorMaxPoints=7").succeeded();
    service.process.terminate().succeeded();
    site.copy_files("data", "backup");

    let mut service = site.serve(&[]);
    service.run("workspace delete gone").succeeded();
    fill(&service);
    let expected = stored(&service);
    for backup in [None, Some("backup")] {
        service = service.restart(&site, || {
            trim(&site, &site.peer());
            match backup {
                Some(backup) => site.copy_files(backup, "data"),
                None => fs::remove_dir_all(site.path("data")).unwrap(),
            }
        });
        assert_eq!(stored(&service), expected, "{backup:?}");
        assert_eq!(put_if(&service, 1), 412);
    }
    let _listener = site.join("a", &[]);
    assert_eq!([site.get("a", KEY), site.get("a", OTHER)], ["1", "3"]);
    assert_eq!(put_if(&service, 4), 200);
}

#[test]
fn files_that_are_deleted_under_the_service_are_written_again() {
    for site in [Site::new(), Site::without_state_topic()] {
        let service = site.serve(&[]);
        service.run("set behaviorMaxPoints=1").succeeded();
        fs::remove_dir_all(site.path("data")).unwrap();
        service
            .process
            .says("were deleted or replaced, and have been written again");
        service
            .run("set behaviorMaxPoints=2")
            .exited(0, "revision 2");
        site.run(&["serve", "--data", "data", "--http", "127.0.0.1:0"])
            .exited(1, "another service is using this directory");
        let service = service.restart(&site, || trim(&site, &site.peer()));
        assert_eq!(
            service.get("/v1/history")["entries"]
                .as_array()
                .unwrap()
                .len(),
            2
        );
    }
}

#[test]
fn an_empty_data_directory_gives_no_answer_while_kafka_is_away() {
    let mut site = Site::embedded();
    site.serve(&[]).run("workspace create north").succeeded();
    fs::remove_dir_all(site.path("data")).unwrap();
    site.broker.down();
    let service = site.serve(&[]);
    for route in ["/v1/workspaces", "/v1/export"] {
        service.call("GET", route).fails(503, "cannot reach Kafka");
    }
    for probe in ["/readyz", "/readyz/reads"] {
        assert_eq!(service.call("GET", probe).status, 503);
    }
    site.broker.up();
    until("it to be ready", || {
        service.call("GET", "/readyz").status == 200
    });
    service.run("workspace list").exited(0, "north");
}

#[test]
fn two_unrelated_states_stop_the_start_and_neither_is_lost() {
    let site = Site::without_state_topic();
    site.instance("old", &[])
        .run("subscription create --id old --delivery queue *")
        .succeeded();
    site.refuse_state_topic(false);
    let service = site.serve(&[]);
    service
        .run("subscription create --id new --delivery queue *")
        .succeeded();
    site.run(&["serve", "--data", "old", "--http", "127.0.0.1:0"])
        .exited(1, "hold the states of two different services");
    service.run("subscription peek new").succeeded();
    drop(service);
    site.refuse_state_topic(true);
    site.instance("old", &[])
        .run("subscription peek old")
        .succeeded();
}

#[test]
fn a_second_service_with_a_state_of_its_own_is_reported_by_both() {
    let site = Site::without_state_topic();
    let alone = site.instance("alone", &[]);
    site.refuse_state_topic(false);
    let leader = site.serve(&[]);
    for service in [&alone, &leader] {
        service.process.says("a second service runs on the topic");
        shows(
            || service.run("status"),
            "a second service runs on the topic",
        );
        assert!(
            service
                .call("GET", "/metrics")
                .text
                .contains("mdx_config_second_service 1")
        );
    }
}

#[test]
#[ignore = "needs a broker with topic admin"]
fn a_state_topic_that_is_deleted_is_filled_again_by_the_running_instances() {
    let site = Site::new();
    let [leader, standby] = crate::instances::start(&site);
    fill(&leader);
    let expected = stored(&leader);

    // An empty instance is the first to find the topic gone.
    for holder in [&leader, &standby] {
        holder.process.signal(Signal::STOP);
    }
    site.broker.delete_topic(&site.state_topic());
    let empty =
        Process::start(&mut site.command(&["serve", "--data", "empty", "--http", "127.0.0.1:0"]));
    empty.says("though a service has kept its state there");
    for holder in [&leader, &standby] {
        holder.process.signal(Signal::CONT);
    }
    until("one to fill it", || {
        (leader.process.logs() + &standby.process.logs()).contains("was filled again from")
    });
    drop((leader, standby, empty));
    assert_eq!(stored(&site.instance("new", &[])), expected);
}

#[test]
fn a_state_topic_in_a_newer_format_is_refused() {
    let site = Site::new();
    if !site.broker.is_embedded() {
        site.broker.create_topic(&site.state_topic(), 1);
    }
    let peer = Peer::new(&site.broker, &site.state_topic());
    peer.send_raw(Some(b"head"), &[("mdx.state", Some(b"2"))], Some(b"{}"));
    peer.flush();
    site.run(&["serve", "--data", "data", "--http", "127.0.0.1:0"])
        .exited(1, "is in format 2, and this release reads up to format 1");
}

#[test]
fn a_database_in_format_2_and_a_state_topic_in_format_1_each_open_whole() {
    let sample = |name: &str| fs::read(project("tests/samples").join(name)).unwrap();
    let (from_file, from_topic) = (Site::new(), Site::embedded());
    fs::create_dir(from_file.path("data")).unwrap();
    from_file.write("data/service.sqlite3", sample("service-2.sqlite3"));
    let peer = Peer::new(&from_topic.broker, &from_topic.state_topic());
    for line in String::from_utf8(sample("state-1.jsonl")).unwrap().lines() {
        let (key, value): (String, Option<String>) = serde_json::from_str(line).unwrap();
        peer.send_raw(
            Some(key.as_bytes()),
            &[("mdx.state", Some(b"1"))],
            value.as_ref().map(String::as_bytes),
        );
    }
    peer.flush();

    for site in [from_file, from_topic] {
        let service = site.serve(&[]);
        let config = service.get("/v1/config");
        let names = config["values"]
            .as_array()
            .unwrap()
            .iter()
            .map(|value| value["name"].as_str().unwrap());
        assert_eq!(Vec::from_iter(names), [KEY, "compactFrame", SENSOR_KEY]);
        assert_eq!(config["revision"], 4);
        service.run("history").exited(0, "operator  first");
        service
            .run("subscription take audit")
            .exited(0, "changed.app.trajDistanceStride")
            .exited(0, "2 events were dropped");
        assert_eq!(
            service.get("/v1/workspaces/north/config")["values"][0]["value"],
            "true"
        );
        service
            .run("trial list --workspace north")
            .exited(0, "taken back: operator has ended it");
        let trials = service.get("/v1/workspaces/north/trials")["trials"].clone();
        assert_eq!(trials[0]["keys"]["first"], json!([OTHER]));
        let chat = service.get("/v1/subscriptions/chat");
        assert_eq!(chat["webhook"], "http://127.0.0.1:9");
        assert_eq!(chat["where"], json!(["author=nobody"]));
        let created = service
            .send("POST", "/v1/workspaces", &json!({"name": "gone"}))
            .is(201);
        assert_eq!(created["revision"], 2);
    }
}

/// As after a power cut that has taken only the marker of the last commit.
#[test]
#[ignore = "needs Apache Kafka"]
fn a_file_whose_last_commit_lies_within_an_open_transaction_fills_the_topic_again() {
    let site = Site::new();
    let service = site.serve(&[]);
    fill(&service);
    let expected = stored(&service);
    let topic = site.state_topic();
    let mut client = site.broker.client();
    client.set("transactional.id", &topic);
    client.set("transaction.timeout.ms", "600000");
    let producer: BaseProducer = client.create().unwrap();
    let service = service.restart(&site, || {
        site.broker.delete_topic(&topic);
        site.broker.create_topic(&topic, 1);
        producer.init_transactions(PATIENCE).unwrap();
        producer.begin_transaction().unwrap();
        for _ in 0..1_000 {
            let record = BaseRecord::to(&topic).key("row").payload("value");
            producer.send(record).unwrap();
        }
        producer.flush(PATIENCE).unwrap();
    });
    service.process.says("was filled again");
    assert_eq!(stored(&service), expected);
}
