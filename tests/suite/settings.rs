//! Settings of the brokers and of our Kafka clients that must not cost a failover or a replica.

use rdkafka::{
    admin::{NewTopic, TopicReplication},
    types::{RDKafkaApiKey as Api, RDKafkaRespErr::*},
};

use crate::{fleet::shows, harness::*};

#[test]
fn a_long_socket_timeout_or_another_group_protocol_does_not_keep_a_service_from_leading_again() {
    for setting in ["socket.timeout.ms=120000", "group.protocol=consumer"] {
        let site = Site::new();
        let service = site.serve(&["-X", setting]);
        service.run("set behaviorMaxPoints=1").succeeded();
        let service = service.restart(&site, || {});
        service
            .run("set behaviorMaxPoints=2")
            .exited(0, "revision 2");
    }
}

#[test]
fn settings_that_only_a_later_role_would_refuse_fail_the_start_also_with_kafka_away() {
    let mut site = Site::embedded();
    site.broker.down();
    let serve =
        "serve --data data --http 127.0.0.1:0 -X linger.ms=70000 -X message.timeout.ms=80000";
    site.run(&Vec::from_iter(serve.split(' ')))
        .exited(2, "linger.ms");
}

#[test]
fn a_broker_that_allows_only_short_transactions_gets_them() {
    let site = Site::embedded();
    let too_long = [RD_KAFKA_RESP_ERR_INVALID_TRANSACTION_TIMEOUT; 4];
    let mock = site.broker.mock();
    mock.request_errors(Api::InitProducerId, &too_long);
    let service = site.serve(&["-X", "enable.idempotence=false"]);
    shows(|| service.run("status"), ": leader");
}

#[test]
#[ignore = "needs Apache Kafka"]
fn a_replica_whose_clock_is_further_ahead_than_the_broker_allows_is_in_the_fleet() {
    let site = Site::without_topic(Broker::any());
    let topic = NewTopic::new(&site.topic, 1, TopicReplication::Fixed(1))
        .set("message.timestamp.after.max.ms", "3600000");
    site.broker
        .admin(async |admin, options| admin.create_topics([&topic], options).await)
        .unwrap()
        .remove(0)
        .unwrap();
    let (service, _punctual) = (site.serve(&[]), site.join("a", &[]));
    let listen = words("listen --config baseline.json --dir b --replica-id b");
    let listen = Vec::from_iter(listen.iter().map(String::as_str));
    let fast = Process::start(&mut site.with_clock_ahead(120, &listen));
    fast.prints("bootstrap=answered");
    fast.says("this host's clock");
    shows(|| service.run("status"), "replica b: current");
    service
        .run("set --wait behaviorMaxPoints=1")
        .exited(0, "2 of 2 replicas");
    site.run(&["set", "--wait", "behaviorMaxPoints=2"])
        .exited(0, "2 of 2 replicas");
    finish(
        &mut site.with_clock_ahead(120, &["set", "behaviorMaxPoints=3"]),
        b"",
    )
    .exited(1, "this host's clock");
}

#[test]
fn a_listener_whose_times_are_refused_sends_its_records_without() {
    let site = Site::embedded();
    let refusal = [RD_KAFKA_RESP_ERR_INVALID_TIMESTAMP];
    site.broker.mock().request_errors(Api::Produce, &refusal);
    let listener = site.listen("a");
    listener.says("this host's clock");
    let request = site.peer().nth(0, |record| record.is("request-config"));
    assert_eq!(request.time_ms, -1);
}

#[test]
fn a_state_topic_with_one_replica_on_several_brokers_is_warned_of() {
    let site = Site::without_topic(Broker::embedded_cluster(3));
    for topic in [&site.topic, &site.state_topic()] {
        site.broker.create_topic(topic, 1);
    }
    let service = site.serve(&[]);
    shows(
        || service.run("status"),
        "has one replica, though the cluster has 3 brokers",
    );
}

#[test]
fn an_ipv6_address_is_advertised_with_or_without_its_brackets() {
    for address in ["[::1]:8081", "::1:8081"] {
        let site = Site::new();
        let service = site.serve(&["--advertise", address]);
        let fleet = service.get("/v1/fleet");
        assert_eq!(fleet["instances"][0]["address"], "[::1]:8081");
    }
}
