//! What real brokers do: refusals, silence, transactions, and batches that cannot be read.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    time::Duration,
};

use rdkafka::{
    producer::{BaseProducer, BaseRecord, Producer},
    types::{
        RDKafkaApiKey as Api,
        RDKafkaRespErr::{self, *},
    },
};

use crate::{fleet::shows, harness::*};

fn refuse(site: &Site, api: Api, error: RDKafkaRespErr) {
    site.broker.mock().clear_request_errors(api);
    site.broker.mock().request_errors(api, &[error; 2_000]);
}

#[test]
fn a_leader_that_goes_silent_is_left_for_its_successor() {
    let site = Site::without_topic(Broker::embedded_cluster(2));
    site.refuse_state_topic(true);
    let mock = site.broker.mock();
    mock.create_topic(&site.topic, 1, 2)
        .and_then(|()| mock.partition_leader(&site.topic, 0, Some(1)))
        .unwrap();
    let (service, _listener, worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    service.run("set --wait behaviorMaxPoints=1").succeeded();
    mock.broker_round_trip_time(1, Duration::from_secs(3_600))
        .unwrap();
    mock.partition_leader(&site.topic, 0, Some(2)).unwrap();
    until("a write to reach the worker", || {
        service
            .run("set --wait --timeout 5s behaviorMaxPoints=2")
            .code
            == Some(0)
    });
    worker.reads(KEY, 2);
}

#[test]
fn a_fetch_error_on_one_workspaces_topic_stops_only_that_one_and_is_logged_once() {
    let site = Site::without_topic(Broker::embedded_cluster(2));
    site.refuse_state_topic(true);
    let mock = site.broker.mock();
    for (suffix, leader) in [
        ("", 1),
        (".__workspaces__", 1),
        (".north", 1),
        (".south", 1),
    ] {
        let topic = format!("{}{suffix}", site.topic);
        mock.create_topic(&topic, 1, 1)
            .and_then(|()| mock.partition_leader(&topic, 0, Some(leader)))
            .unwrap();
    }
    let service = site.serve(&[]);
    for name in &["north", "south"] {
        let _ = service.run(&format!("workspace create {name}")).succeeded();
    }
    let listener = site.join("a", &["--all-workspaces"]);
    // Fetches of this topic are sent to a follower, which finds each of them out of its range.
    let south = format!("{}.south", site.topic);
    mock.follower_watermarks(&south, 0, Some(1_000_000), Some(2_000_000))
        .unwrap();
    mock.partition_follower(&south, 0, 2).unwrap();
    listener.says(&format!("cannot fetch from the topic {south}"));
    for value in 1..=5 {
        service
            .run(&format!("set -w north --wait behaviorMaxPoints={value}"))
            .exited(0, "1 of 1 replicas");
    }
    assert_eq!(
        listener.logs().matches("cannot fetch").count(),
        1,
        "{}",
        listener.logs()
    );
    service
        .run("set -w south behaviorMaxPoints=1")
        .exited(1, "cannot fetch");
}

fn transactional(site: &Site) -> BaseProducer {
    let producer: BaseProducer = site
        .broker
        .client()
        .set("transactional.id", &site.topic)
        .create()
        .unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    producer
}

fn begin_with_a_record(producer: &BaseProducer, site: &Site) {
    producer.begin_transaction().unwrap();
    producer
        .send(BaseRecord::to(&site.topic).key("calibration").payload("{}"))
        .map_err(|(error, _)| error)
        .unwrap();
    producer.flush(PATIENCE).unwrap();
}

#[test]
#[ignore = "needs a real broker"]
fn a_topic_that_ends_in_a_transaction_marker_is_read_to_its_end() {
    for commits in [true, false] {
        let site = Site::new();
        let producer = transactional(&site);
        let transact = || {
            begin_with_a_record(&producer, &site);
            if commits {
                producer.commit_transaction(PATIENCE)
            } else {
                producer.abort_transaction(PATIENCE)
            }
            .unwrap();
        };
        transact();
        site.run(&["status"]).exited(0, "no replica is alive");
        let service = site.serve(&[]);
        transact();
        service
            .run("set --if-revision 0 behaviorMaxPoints=1")
            .exited(0, "revision 1");
        site.join("a", &[]).terminate();
        transact();
        let listener = site.join("a", &[]);
        service.run("set --wait behaviorMaxPoints=2").succeeded();
        assert!(!listener.logs().contains("WARN"), "{}", listener.logs());
    }
}

#[test]
#[ignore = "needs a real broker"]
fn an_open_transaction_that_holds_updates_back_is_named() {
    let site = Site::new();
    let (service, listener, worker, mut peer) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.watch("a"),
        site.peer(),
    );
    let producer = transactional(&site);
    begin_with_a_record(&producer, &site);
    peer.upsert(&app(KEY, 1));
    peer.flush();
    for process in &[&listener, &service.process] {
        process.says("an open transaction");
    }
    service
        .run("set behaviorMaxPoints=2")
        .exited(1, "nothing was sent: an open transaction");
    site.run(&["status"]).exited(1, "an open transaction");
    producer.commit_transaction(PATIENCE).unwrap();
    worker.reads(KEY, 1);
    until("writes to be taken again", || {
        service.run("set --wait behaviorMaxPoints=3").code == Some(0)
    });
}

#[test]
fn the_brokers_reason_for_refusing_a_record_is_logged_once_and_given_with_a_failed_write() {
    for (error, reason) in [
        (
            RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
            "Topic authorization failed",
        ),
        (
            RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS,
            "Not enough in-sync replicas",
        ),
    ] {
        let site = Site::embedded();
        let service = site.serve(&[]);
        refuse(&site, Api::Produce, error);
        let listener = site.listen("a");
        site.run(&["set", "behaviorMaxPoints=1"]).exited(1, reason);
        service
            .run_once("set behaviorMaxPoints=1")
            .exited(1, reason);
        for process in &[&listener, &service.process] {
            process.says(reason);
        }
        assert_eq!(
            listener.logs().matches(reason).count(),
            1,
            "{}",
            listener.logs()
        );
        site.broker.mock().clear_request_errors(Api::Produce);
        shows(|| service.run("status"), "replica a: current");
        until("writes to be taken again", || {
            service.run("set --wait behaviorMaxPoints=2").code == Some(0)
        });
    }
}

#[test]
fn while_the_topic_takes_no_records_every_write_says_why_and_no_replica_is_given_up() {
    outlasts_refused_records(&Site::embedded());
}

#[test]
fn the_same_holds_for_a_service_that_runs_alone() {
    outlasts_refused_records(&Site::without_state_topic());
}

fn outlasts_refused_records(site: &Site) {
    let (service, _listener) = (site.serve(&[]), site.join("a", &[]));
    // With this event the service has stored that there is a replica.
    service.run("set --wait in3dMode=true").succeeded();
    shows(|| service.run("events"), "converged");
    refuse(site, Api::Produce, RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS);
    shows(
        || service.run("status"),
        "replica a: not known (the topic cannot be read, or takes no records)",
    );
    for _ in 0..4 {
        service
            .run_once("set behaviorMaxPoints=1")
            .exited(1, "Not enough in-sync replicas");
    }
    service.run("status").exited(0, "replica a: not known");
    site.broker.mock().clear_request_errors(Api::Produce);
    shows(|| service.run("status"), "replica a: current");
    assert!(!service.run("events").stdout.contains("gone"));
}

#[test]
fn a_producer_that_has_failed_for_good_is_made_anew() {
    let site = Site::without_state_topic();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=1").succeeded();
    site.broker.mock().request_errors(
        Api::Produce,
        &[RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER],
    );
    service.process.says("the Kafka producer failed");
    let _listener = site.join("a", &[]);
    service.run("set --wait behaviorMaxPoints=2").succeeded();
}

#[test]
fn the_record_that_a_producer_failed_on_is_sent_by_its_successor_but_not_for_ever() {
    let site = Site::embedded();
    let refusal = RD_KAFKA_RESP_ERR_OUT_OF_ORDER_SEQUENCE_NUMBER;
    site.broker.mock().request_errors(Api::Produce, &[refusal]);
    site.run(&["set", "--timeout", "0s", "behaviorMaxPoints=1"]);
    assert_eq!(site.peer().all("upsert").len(), 1);
    refuse(&site, Api::Produce, refusal);
    let failed = site
        .run(&["set", "behaviorMaxPoints=2"])
        .exited(1, "sequence desynchronization");
    assert_eq!(failed.stderr.matches("making a new one").count(), 1);
}

#[test]
fn a_broker_that_refuses_idempotence_still_works() {
    let refusals: [fn(&Site); 3] = [
        |site| {
            refuse(
                site,
                Api::InitProducerId,
                RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED,
            );
        },
        |site| {
            refuse(
                site,
                Api::InitProducerId,
                RD_KAFKA_RESP_ERR_UNSUPPORTED_VERSION,
            );
        },
        |site| {
            site.broker
                .mock()
                .apiversion(Api::InitProducerId, None, None)
                .unwrap();
        },
    ];
    for refuse in refusals {
        let site = Site::without_state_topic();
        refuse(&site);
        let (service, listener) = (site.serve(&[]), site.join("a", &[]));
        service.run("set --wait behaviorMaxPoints=1").succeeded();
        site.run(&["set", "--wait", "behaviorMaxPoints=2"])
            .succeeded();
        assert_eq!(
            listener
                .logs()
                .matches("refuses an idempotent producer")
                .count(),
            1,
            "{}",
            listener.logs()
        );
    }
}

#[test]
fn idempotence_comes_back_once_the_broker_gives_out_producer_ids() {
    let site = Site::embedded().faster(Timers::Retries, 5);
    let starting = RD_KAFKA_RESP_ERR_COORDINATOR_LOAD_IN_PROGRESS;
    refuse(&site, Api::InitProducerId, starting);
    let listener = site.listen("a");
    listener.says("refuses an idempotent producer");
    site.broker.mock().clear_request_errors(Api::InitProducerId);
    listener.says("the Kafka producer is idempotent again");
    assert_eq!(site.peer().update(&app(KEY, 1))["status"], "success");
}

#[test]
fn a_partition_with_no_leader_is_called_that() {
    let site = Site::embedded();
    site.broker
        .mock()
        .partition_leader(&site.topic, 0, None)
        .unwrap();
    let listener = site.listen("a");
    site.run(&["status"]).exited(1, "has no leader");
    listener.says("has no leader");
    site.broker
        .mock()
        .partition_leader(&site.topic, 0, Some(1))
        .unwrap();
    shows(|| site.run(&["status"]), "replica a: current");
}

#[test]
fn a_command_creates_no_topic() {
    let site = Site::without_topic(Broker::any());
    for arguments in [&["status"][..], &["set", "in3dMode=true"], &["status"]] {
        site.run(arguments).exited(1, "does not exist");
    }
}

#[test]
fn a_plain_client_on_a_tls_port_gets_a_hint() {
    // A TLS server answers with an alert, or only hangs up.
    for answer in [&b"\x15\x03\x03\x00\x02\x02\x50"[..], b""] {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let site = Site::without_topic(Broker::at(server.local_addr().unwrap().to_string()));
        std::thread::spawn(move || {
            for mut client in server.incoming().flatten() {
                let _ = client
                    .read(&mut [0; 1_000])
                    .and_then(|_| client.write_all(answer));
            }
        });
        site.run(&["status"])
            .exited(1, "if that port expects TLS, set security.protocol");
    }
}

#[test]
fn a_trace_is_printed_when_asked_for_and_a_setting_that_breaks_a_promise_is_refused() {
    let site = Site::new();
    let traced = site.run(&[
        "status",
        "-X",
        "debug=all",
        "-X",
        &format!("sasl.password={SECRET}"),
    ]);
    assert!(!traced.exited(0, "librdkafka FETCH").stderr.contains(SECRET));
    for setting in [
        "acks=0",
        "request.required.acks=0",
        "delivery.report.only.error=true",
    ] {
        site.run(&["set", "in3dMode=true", "-X", setting])
            .exited(2, "cannot be");
        site.start_listener("a", &["-X", setting])
            .wait()
            .exited(2, "cannot be");
    }
    assert!(site.peer().all("upsert").is_empty());
}

#[test]
fn a_missing_right_to_describe_the_group_is_named_once_and_stops_nothing() {
    let site = Site::embedded();
    refuse(
        &site,
        Api::FindCoordinator,
        RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED,
    );
    let listener = site.listen("a");
    listener.says("lacks the right Describe on the group mdx-config");
    assert_eq!(
        site.run(&["set", "--wait", "behaviorMaxPoints=1"])
            .succeeded()
            .stderr,
        ""
    );
    assert_eq!(listener.logs().matches("lacks the right").count(), 1);
}

/// Appends a batch of three records that claims to be in gzip. No client library would send one.
fn send_undecodable_batch(site: &Site) {
    let sized = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    // Leader epoch, magic, CRC; attributes, last offset delta; two times; producer id, epoch,
    // sequence; count.
    let batch = [
        &[0, 0, 0, 0, 2, 0, 0, 0, 0][..],
        &[0, 1, 0, 0, 0, 2],
        &[0; 16],
        &[0xff; 14],
        &[0, 0, 0, 3],
        b"not gzip at all",
    ];
    let records = [&[0; 8][..], &sized(&batch.concat())].concat();
    // Produce v3, with no client id and no transaction, acks=1, a time-out, and one partition of
    // one topic.
    let head = b"\0\0\0\x03\0\0\0\x01\xff\xff\xff\xff\0\x01\0\0\x10\0\0\0\0\x01\0";
    let request = [
        &head[..],
        &[site.topic.len() as u8],
        site.topic.as_bytes(),
        b"\0\0\0\x01\0\0\0\0",
        &sized(&records),
    ];
    let mut broker = TcpStream::connect(&site.broker.address).unwrap();
    broker
        .write_all(&sized(&request.concat()))
        .and_then(|()| broker.read_exact(&mut [0; 8]))
        .unwrap();
}

#[test]
fn a_batch_that_cannot_be_decompressed_is_named_and_passed_and_nothing_after_it_is_lost() {
    let site = Site::embedded();
    let (service, listener, worker, mut peer) = (
        site.serve(&[]),
        site.join("a", &[]),
        site.watch("a"),
        site.peer(),
    );
    send_undecodable_batch(&site);
    peer.upsert(&app(KEY, 1));
    worker.reads(KEY, 1);
    assert_eq!(
        listener.logs().matches("cannot be decoded").count(),
        1,
        "{}",
        listener.logs()
    );
    let _newcomer = site.join("b", &[]);
    service
        .run("set --wait trajDistanceStride=2")
        .exited(0, "2 of 2 replicas");
    assert_eq!(site.get("b", KEY), "1");
}
