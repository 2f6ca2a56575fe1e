//! When a service runs alone, and what must not make it.

use std::fs;

use rdkafka::types::{
    RDKafkaApiKey as Api,
    RDKafkaRespErr::{self, *},
};

use crate::harness::*;

const NO_TRANSACTIONS: (Api, RDKafkaRespErr) = (
    Api::InitProducerId,
    RD_KAFKA_RESP_ERR_CLUSTER_AUTHORIZATION_FAILED,
);

fn refuse(site: &Site, (api, error): (Api, RDKafkaRespErr)) {
    site.broker.mock().request_errors(api, &[error; 2_000]);
}

fn set_state_topic_error(site: &Site, error: RDKafkaRespErr) {
    let mock = site.broker.mock();
    mock.topic_error(&site.state_topic(), error).unwrap();
}

#[track_caller]
fn waits_and_says(service: &Service, cause: &str) {
    service.process.says(cause);
    assert_eq!(service.call("GET", "/readyz").status, 503);
    assert!(!service.process.logs().contains("runs alone"));
}

#[track_caller]
fn comes_to_lead(service: &Service) {
    service.process.says("this instance leads");
    assert!(!service.process.logs().contains("runs alone"));
}

#[test]
fn a_service_that_is_refused_runs_alone_says_so_and_moves_in_once_it_may() {
    let refusals = [
        (
            RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED,
            None,
            "TopicAuthorizationFailed",
        ),
        (
            RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART,
            Some(NO_TRANSACTIONS),
            "cannot use the transactional id",
        ),
    ];
    for (topic_error, refusal, cause) in refusals {
        let site = Site::embedded();
        set_state_topic_error(&site, topic_error);
        if let Some(refusal) = refusal {
            refuse(&site, refusal);
        }
        let service = site.serve(&[]);
        service.run("set behaviorMaxPoints=1").succeeded();
        service
            .run("subscription create --id audit --delivery queue *")
            .succeeded();
        service
            .run("status")
            .exited(0, ": alone")
            .exited(0, cause)
            .exited(0, "no standby can take over");
        assert_eq!(service.process.logs().matches("runs alone").count(), 1);

        let service = service.restart(&site, || {
            site.refuse_state_topic(false);
            site.broker.mock().clear_request_errors(NO_TRANSACTIONS.0);
        });
        service.process.says("has moved into the topic");
        service.run("status").exited(0, ": leader");
        let service = service.restart(&site, || fs::remove_dir_all(site.path("data")).unwrap());
        service.run("subscription list").exited(0, "audit");
    }
}

#[test]
fn an_error_that_may_pass_is_outlasted_and_the_state_is_then_there() {
    for error in [
        RD_KAFKA_RESP_ERR_OFFSET_NOT_AVAILABLE,
        RD_KAFKA_RESP_ERR_KAFKA_STORAGE_ERROR,
        RD_KAFKA_RESP_ERR_UNKNOWN,
    ] {
        let site = Site::embedded();
        site.serve(&[]).run("workspace create north").succeeded();
        refuse(&site, (Api::ListOffsets, error));
        let service = site.instance("empty", &[]);
        waits_and_says(&service, &site.state_topic());
        site.broker.mock().clear_request_errors(Api::ListOffsets);
        comes_to_lead(&service);
        service.run("workspace list").exited(0, "north");
    }
}

#[test]
fn a_request_to_create_the_state_topic_that_gets_no_answer_is_made_again() {
    let site = Site::embedded();
    set_state_topic_error(&site, RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART);
    let service = site.serve(&[]);
    waits_and_says(&service, "cannot create the topic");
    site.refuse_state_topic(false);
    comes_to_lead(&service);
}

#[test]
fn a_coordinator_that_is_slow_to_come_is_waited_for() {
    let site = Site::embedded().faster(Timers::Patience, 5);
    set_state_topic_error(&site, RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART);
    let api = Api::FindCoordinator;
    refuse(&site, (api, RD_KAFKA_RESP_ERR_COORDINATOR_NOT_AVAILABLE));
    let service = site.serve(&[]);
    waits_and_says(&service, "no coordinator for transactions");
    site.refuse_state_topic(false);
    site.broker.mock().clear_request_errors(api);
    comes_to_lead(&service);
}

#[test]
fn a_new_instance_never_runs_alone_where_the_state_topic_exists() {
    let site = Site::embedded();
    refuse(&site, NO_TRANSACTIONS);
    let service = site.serve(&[]);
    waits_and_says(&service, "cannot use the transactional id");
    service.process.says("to run alone, delete the topic");
    site.broker.mock().clear_request_errors(NO_TRANSACTIONS.0);
    comes_to_lead(&service);
}

/// Release 0.2.0 created the topic before it found that it had to run alone.
#[test]
fn a_service_that_has_run_alone_goes_on_so_beside_a_state_topic_that_holds_no_state() {
    let site = Site::without_state_topic();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=1").succeeded();
    let service = service.restart(&site, || {
        site.refuse_state_topic(false);
        refuse(&site, NO_TRANSACTIONS);
    });
    service.process.says("runs alone");
    assert_eq!(service.get("/v1/config")["revision"], 1);
}

#[test]
fn a_service_that_is_refused_only_its_group_leads_without_it() {
    let site = Site::embedded();
    let refusal = RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED;
    refuse(&site, (Api::JoinGroup, refusal));
    let service = site.serve(&[]);
    comes_to_lead(&service);
    service.process.says("Kafka cannot choose a leader");
    service.run("set behaviorMaxPoints=1").succeeded();
}

#[test]
fn a_service_that_has_used_the_state_topic_never_runs_alone() {
    let site = Site::embedded();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=1").succeeded();
    let service = service.restart(&site, || site.refuse_state_topic(true));
    service
        .run("set behaviorMaxPoints=2")
        .exited(1, "nothing was sent")
        .exited(1, "TopicAuthorizationFailed");
    assert_eq!(service.call("GET", "/readyz").status, 503);
    assert_eq!(service.get("/v1/config")["revision"], 1);

    site.refuse_state_topic(false);
    until("it to be ready", || {
        service.call("GET", "/readyz").status == 200
    });
    service
        .run("set behaviorMaxPoints=2")
        .exited(0, "revision 2");
}

#[test]
fn an_empty_instance_that_may_not_write_does_not_hide_the_state_by_running_alone() {
    let site = Site::embedded();
    site.serve(&[]).run("workspace create north").succeeded();
    let refusal = RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE;
    site.broker
        .mock()
        .request_errors(Api::Produce, &[refusal; 2_000]);
    // The topic is then read later than the first heartbeat is refused.
    site.broker
        .mock()
        .request_errors(Api::Fetch, &[RD_KAFKA_RESP_ERR_REQUEST_TIMED_OUT; 20]);
    let service = site.instance("empty", &[]);
    service.process.says("cannot write to the topic");
    assert_eq!(service.call("GET", "/readyz").status, 503);
    site.broker.mock().clear_request_errors(Api::Produce);
    until("it to be ready", || {
        service.call("GET", "/readyz").status == 200
    });
    service.run("workspace list").exited(0, "north");
}

#[test]
fn a_new_instance_that_may_not_see_the_state_topic_does_not_run_alone_where_another_has_led() {
    let site = Site::embedded();
    site.serve(&[]).run("set behaviorMaxPoints=1").succeeded();
    site.refuse_state_topic(true);
    let service = site.instance("empty", &[]);
    waits_and_says(&service, "a service has kept its state there");
}
