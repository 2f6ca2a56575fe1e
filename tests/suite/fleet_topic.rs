//! `serve --fleet-topic`: what only the service and operators read leaves the config topic.

use rdkafka::types::RDKafkaRespErr;

use crate::harness::*;

const FLAG: [&str; 1] = ["--fleet-topic"];

fn fleet_topic(site: &Site) -> String {
    format!("{}.__fleet__", site.topic)
}

/// A service that has told replicas to use the fleet topic, and a reader of each topic.
fn serve(site: &Site) -> (Service, Peer, Peer) {
    if site.broker.is_embedded() {
        site.broker.create_topic(&fleet_topic(site), 1);
    }
    let (service, mut config) = (site.serve(&FLAG), site.peer());
    config.nth(0, |record| record.body["fleetTopic"].is_object());
    (service, config, Peer::new(&site.broker, &fleet_topic(site)))
}

fn from_replicas(config: &mut Peer) -> Vec<Record> {
    let mut records = config.everything();
    records.retain(|record| {
        ["status", "ack", "request-config", "baseline"]
            .iter()
            .any(|event| record.is(event))
    });
    records
}

fn await_status(peer: &mut Peer, id: &str) {
    let (_, end) = peer.watermarks();
    peer.nth(0, |record| {
        record.is("status") && record.reference() == id && record.offset >= end
    });
}

fn refuse_fleet_topic(site: &Site, is_refused: bool) {
    let error = if is_refused {
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED
    } else {
        RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR
    };
    let mock = site.broker.mock();
    mock.topic_error(&fleet_topic(site), error).unwrap();
}

#[test]
fn replicas_write_nothing_to_the_config_topic_and_all_that_operators_ask_still_works() {
    let site = Site::new();
    let (service, mut config, mut fleet) = serve(&site);
    let listeners = ["a", "b"].map(|dir| site.join(dir, &[]));
    let workers = ["a", "b"].map(|dir| site.watch(dir));
    until("both workers to be known", || {
        service.run("status").stdout.matches("worker").count() == 2
    });
    service
        .run("set --wait behaviorMaxPoints=1")
        .exited(0, "2 of 2 workers")
        .exited(0, "100");
    site.run(&["delete", "--wait", KEY])
        .exited(0, "2 of 2 workers");
    site.run(&["status"]).exited(0, "replica b: current");

    workers[0].signal(Signal::STOP);
    service
        .run("set --wait --timeout 2s behaviorMaxPoints=2")
        .exited(1, "1 of 2 workers");
    workers[0].signal(Signal::CONT);

    let submitted = service
        .send("POST", "/config/update/behavior-analytics", &app(KEY, 3))
        .is(201);
    let reference = submitted["referenceId"].as_str().unwrap();
    until("upstream's route to have the ack", || {
        let route = format!("/config/update/status/behavior-analytics/{reference}");
        service.get(&route)["status"] == "success"
    });
    service.run("resync").succeeded();

    let [a, _b] = listeners;
    a.terminate().succeeded();
    until("a to be gone", || {
        service.run("status").stdout.contains("replica a: gone")
    });
    let _a = site.join("a", &[]);
    service
        .run("set --wait behaviorMaxPoints=4")
        .exited(0, "2 of 2 workers");

    let strays = from_replicas(&mut config);
    assert!(strays.is_empty(), "{strays:#?}");
    for event in ["status", "ack", "request-config", "baseline"] {
        assert!(!fleet.all(event).is_empty(), "{event}");
    }
}

#[test]
fn one_reply_serves_all_who_wait() {
    let site = Site::new();
    let (service, mut config, mut fleet) = serve(&site);
    service.run("set behaviorMaxPoints=7").succeeded();
    // The topic then has only what the service says from now on, so the value needs a reply.
    crate::outages::trim(&site, &config);
    let mut config = {
        let (_, end) = config.watermarks();
        config.nth(0, |record| record.is("notify") && record.offset >= end);
        site.peer()
    };
    service.process.signal(Signal::STOP);
    let dirs = ["a", "b", "c", "d"];
    let listeners = dirs.map(|dir| site.start_listener(dir, &["--replica-id", dir]));
    for dir in dirs {
        fleet.nth(0, |record| {
            record.is("request-config") && record.headers["mdx.replica"] == dir
        });
    }
    service.process.signal(Signal::CONT);
    for (dir, listener) in dirs.iter().zip(&listeners) {
        listener.prints("ready");
        site.watch(dir).reads(KEY, 7);
    }
    let replies = config.all("upsert-all");
    assert!(replies.len() < dirs.len(), "{replies:#?}");
    assert!(
        replies
            .iter()
            .all(|reply| reply.reference() == "all-waiting")
    );
}

#[test]
fn replicas_follow_the_flag_both_ways_without_a_restart() {
    let site = Site::new();
    let (service, mut config) = (site.serve(&[]), site.peer());
    let (_listener, worker) = (site.join("a", &[]), site.watch("a"));
    await_status(&mut config, "a");
    site.run(&["status"]).succeeded();
    if !site.broker.is_embedded() {
        assert!(
            !site
                .broker
                .topics(&site.topic)
                .contains(&fleet_topic(&site))
        );
    }
    service.process.terminate().succeeded();

    let (service, _, mut fleet) = serve(&site);
    await_status(&mut fleet, "a");
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    service.process.terminate().succeeded();
    site.run(&["set", "--wait", "behaviorMaxPoints=2"])
        .exited(0, "1 of 1 workers");

    let service = site.serve(&[]);
    await_status(&mut config, "a");
    service.run("set --wait behaviorMaxPoints=3").succeeded();
    assert_eq!(worker.history(KEY), ["100", "1", "2", "3"]);
}

/// Two replicas that write to the fleet topic, of which `b` is then paused.
fn with_one_paused(site: &Site, service: &Service) -> [Process; 2] {
    let listeners = ["a", "b"].map(|dir| site.join(dir, &[]));
    let mut config = site.peer();
    config.nth(0, |record| record.body["inFleetTopic"] == 2);
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    listeners[1].signal(Signal::STOP);
    listeners
}

#[test]
fn a_command_waits_for_a_replica_that_has_not_moved_back_yet() {
    let site = Site::new();
    let (service, mut config, _) = serve(&site);
    let [_a, b] = with_one_paused(&site, &service);
    service.process.terminate().succeeded();
    let _service = site.serve(&[]);
    await_status(&mut config, "a");
    site.run(&["set", "--wait", "--timeout", "2s", "behaviorMaxPoints=2"])
        .exited(1, "timed out");
    b.signal(Signal::CONT);
    site.run(&["set", "--wait", "behaviorMaxPoints=3"])
        .exited(0, "2 of 2 replicas");
}

#[test]
#[ignore = "needs a real broker"]
fn a_command_waits_for_a_replica_whose_statuses_went_with_the_fleet_topic() {
    let site = Site::new();
    let (service, _, _) = serve(&site);
    let [_a, b] = with_one_paused(&site, &service);
    site.broker.delete_topic(&fleet_topic(&site));
    until("the topic to be back", || {
        site.broker
            .topics(&site.topic)
            .contains(&fleet_topic(&site))
    });
    let set = site.run(&["set", "--wait", "--timeout", "2s", "behaviorMaxPoints=2"]);
    assert_eq!(set.code, Some(1), "{set:#?}");
    b.signal(Signal::CONT);
    until("both to be proven", || {
        let set = site.run(&["set", "--wait", "behaviorMaxPoints=3"]);
        set.code == Some(0) && set.stdout.contains("2 of 2 replicas")
    });
}

#[test]
fn an_ack_in_the_fleet_topic_does_not_repeat_the_change() {
    let site = Site::new();
    let (service, _, mut fleet) = serve(&site);
    let _listener = site.join("a", &[]);
    service.send("PATCH", "/v1/config", &sensors(50, 5)).is(200);
    let ack = fleet.nth(0, |record| record.is("ack"));
    let expected = json!({"status": "success", "config": {}, "error": null});
    assert_eq!(ack.body, expected);
}

#[test]
fn upstreams_api_still_gets_one_ack_for_which_only_three_replicas_compete() {
    let site = Site::new();
    let (_service, mut config, mut fleet) = serve(&site);
    let listeners = ["a", "b", "c", "d", "e"].map(|dir| site.join(dir, &["--single-ack"]));
    // Each has read a `notify` that names three once it has answered a later update.
    let (_, end) = config.watermarks();
    config.nth(0, |record| {
        record.offset >= end && record.body["fleetTopic"]["ackers"][2].is_string()
    });
    let reference = config.upsert(&app(KEY, 1));
    config.nth(0, |record| record.is("ack") && record.key == CONFIG_KEY);
    fleet.nth(1, |record| record.is("ack"));
    for listener in listeners {
        listener.terminate().succeeded();
    }
    let api = UpstreamApi::after(&config.everything());
    assert_eq!((api.stalls.len(), api.pending.len()), (0, 0));
    assert_eq!(api.stored["app"][0], item(KEY, 1));
    let count = |peer: &mut Peer| {
        let acks = peer.all("ack").into_iter();
        acks.filter(|ack| ack.reference() == reference).count()
    };
    assert_eq!((count(&mut config), count(&mut fleet)), (3 + 1, 2));
}

#[test]
fn a_service_that_may_not_use_the_fleet_topic_says_so_once_and_does_without() {
    let site = Site::embedded();
    site.broker.create_topic(&fleet_topic(&site), 1);
    refuse_fleet_topic(&site, true);
    let service = site.serve(&FLAG);
    let (_listener, _worker) = (site.join("a", &[]), site.watch("a"));
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    service
        .run("status")
        .exited(0, "the fleet topic is not in use");
    site.run(&["set", "--wait", "behaviorMaxPoints=2"])
        .succeeded();
    let logs = service.process.logs();
    assert_eq!(logs.matches("the fleet topic is not in use").count(), 1);

    refuse_fleet_topic(&site, false);
    service.process.says("use the fleet topic");
    await_status(&mut Peer::new(&site.broker, &fleet_topic(&site)), "a");
}

#[test]
fn a_replica_that_may_not_write_to_it_says_so_and_writes_to_the_config_topic() {
    let site = Site::new();
    let (service, mut config, _) = serve(&site);
    let blacklist = format!("topic.blacklist={}", fleet_topic(&site));
    let flags = ["-X", &blacklist, "-X", "message.timeout.ms=2000"];
    let (listener, _worker) = (site.join("a", &flags), site.watch("a"));
    listener.says(&format!("cannot write to the topic {}", fleet_topic(&site)));
    await_status(&mut config, "a");
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    service
        .run("status")
        .exited(0, "it writes to the config topic instead");
    assert_eq!(listener.logs().matches("cannot write").count(), 1);
}

#[test]
fn a_command_that_cannot_read_the_fleet_topic_vouches_for_nobody_and_sends_nothing() {
    let site = Site::embedded();
    let (service, mut config, _) = serve(&site);
    let _listener = site.join("a", &[]);
    service.process.terminate().succeeded();
    refuse_fleet_topic(&site, true);
    site.run(&["set", "--wait", "behaviorMaxPoints=1"])
        .exited(1, &fleet_topic(&site));
    assert_eq!(config.all("upsert").len(), 0);
}

#[test]
#[ignore = "needs a real broker"]
fn each_workspace_has_its_own_which_is_created_again_if_need_be_and_goes_with_it() {
    let site = Site::new();
    let (service, _, _) = serve(&site);
    service.run("workspace create east").succeeded();
    let easts = format!("{}.east", fleet_topic(&site));
    let mut config = Peer::new(&site.broker, &format!("{}.east", site.topic));
    config.nth(0, |record| record.body["fleetTopic"].is_object());
    let _listener = site.join("a", &["--workspace", "east"]);
    let line = "set --wait --workspace east behaviorMaxPoints=1";
    service.run(line).exited(0, "1 of 1 replicas");
    assert_eq!(from_replicas(&mut config).len(), 0);
    assert_eq!(site.broker.setting(&easts, "retention.ms"), "3600000");

    site.broker.delete_topic(&easts);
    until("a change to be proven again", || {
        let line = "set --wait --timeout 5s --workspace east behaviorMaxPoints=2";
        service.run(line).code == Some(0)
    });

    service.run("workspace delete east").succeeded();
    until("its fleet topic to go", || {
        !site.broker.topics(&site.topic).contains(&easts)
    });
}
