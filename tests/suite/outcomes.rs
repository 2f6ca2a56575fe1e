//! What a write is told of itself: codes and effects, repeats under a key, and lost answers.

use std::{
    io::{Read, copy},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
};

use rdkafka::types::{RDKafkaApiKey as Api, RDKafkaRespErr::*};

use crate::{
    access::{READER, WRITER, with_tokens},
    fleet::shows,
    harness::*,
    instances,
    trial_ends::narrow_catalog,
};

pub fn with_key(service: &Service, key: &str, method: &str, path: &str, body: &Value) -> Response {
    let headers = [
        ("idempotency-key", key),
        ("content-type", "application/json"),
    ];
    service.raw(method, path, &headers, body.to_string())
}

#[track_caller]
fn is_error(response: Response, status: u16, code: &str, effect: &str) -> Value {
    let body = response.is(status);
    assert!(body["code"] == code && body["effect"] == effect, "{body}");
    body
}

fn revision(service: &Service) -> Value {
    service.get("/v1/config")["revision"].clone()
}

/// The URL of a proxy that hangs up on its first client as soon as the service answers.
pub fn losing_the_first_answer(service: &Service) -> String {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", socket.local_addr().unwrap());
    let address = service.address().to_owned();
    thread::spawn(move || {
        for (number, client) in socket.incoming().enumerate() {
            let (mut client, mut server) = (client.unwrap(), TcpStream::connect(&address).unwrap());
            let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || copy(&mut from, &mut to));
            thread::spawn(move || {
                let _ = match number {
                    0 => server.read_exact(&mut [0]),
                    _ => copy(&mut server, &mut client).map(drop),
                };
                client.shutdown(Shutdown::Both)
            });
        }
    });
    url
}

#[test]
fn every_error_has_a_code_and_an_effect() {
    let site = Site::without_state_topic();
    let service = site.serve(&[]);
    let set = |value| service.send("PATCH", "/v1/config", &app(KEY, value));
    is_error(
        service.call("GET", "/v1/nope"),
        404,
        "no-such-route",
        "none",
    );
    let refusal = is_error(set(0), 422, "invalid-change", "none");
    assert_eq!(refusal["status"], "failure");
    let stale = service.raw(
        "DELETE",
        "/v1/config/app/in3dMode",
        &[("if-match", "7")],
        "",
    );
    is_error(stale, 412, "precondition-failed", "none");

    let mock = site.broker.mock();
    mock.request_errors(Api::Produce, &[RD_KAFKA_RESP_ERR_INVALID_TIMESTAMP; 50]);
    is_error(set(1), 503, "kafka-refused", "none");
    mock.clear_request_errors(Api::Produce);
    // The first of its attempts may have been appended.
    mock.request_errors(Api::Produce, &[RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS; 500]);
    let unknown = is_error(set(2), 503, "unconfirmed", "unknown");
    assert!(unknown["reference"].is_string());
    mock.clear_request_errors(Api::Produce);
    until("a write to go through", || set(3).status == 200);
    assert_eq!(revision(&service), 1);
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn a_repeat_gets_the_first_outcome_also_from_the_next_leader() {
    let site = Site::new();
    let [leader, standby] = instances::start(&site);
    let _listener = site.join("a", &[]);
    shows(|| leader.run("status"), "replica a: current");
    let (nothing, north) = (json!({}), json!({"name": "north"}));
    let writes = [
        ("PATCH", "/v1/config", app(KEY, 1)),
        ("PATCH", "/v1/config?ifUnchangedSince=1", app(KEY, 2)),
        ("PATCH", "/v1/config?trialMs=3600000", app(OTHER, 3)),
        ("POST", "/v1/trials/3/keep", nothing.clone()),
        ("POST", "/v1/rollback", json!({"revision": 1})),
        ("POST", "/config/update/behavior-analytics", app(KEY, 4)),
        ("POST", "/v1/workspaces", north),
        ("PATCH", "/v1/workspaces/north/config", app(KEY, 5)),
        ("POST", "/v1/workspaces/north/disable", nothing),
    ];
    let send_all = |service: &Service| {
        Vec::from_iter(
            writes
                .iter()
                .enumerate()
                .map(|(key, (method, path, body))| {
                    let response = with_key(service, &key.to_string(), method, path, body);
                    let status = response.status;
                    assert!(status < 300, "{path}: {response:?}");
                    let body = response.is(status);
                    let parts = ["reference", "referenceId", "status", "changes", "name"];
                    let made = body.get("changes").map(|_| body["revision"].clone());
                    (status, parts.map(|part| body[part].clone()), made)
                }),
        )
    };
    let first = send_all(&leader);
    assert_eq!(send_all(&standby), first);
    leader.process.terminate().succeeded();
    until("the next leader", || {
        standby.call("GET", "/metrics").text.contains("leader 1")
    });
    assert_eq!(send_all(&standby), first);
    assert_eq!(revision(&standby), 6);

    let other = with_key(&standby, "0", "PATCH", "/v1/config", &app(KEY, 9));
    is_error(other, 422, "idempotency-key-reused", "none");
    let delete = || with_key(&standby, "d", "DELETE", "/v1/workspaces/north", &json!({})).is(200);
    assert_eq!(delete(), delete());
    assert_eq!(revision(&standby), 6);
}

#[test]
fn writes_with_one_key_at_the_same_time_make_one_revision_and_another_token_has_its_own_keys() {
    let site = Site::new();
    let mut service = with_tokens(&site, &[]);
    let set = |service: &Service, path| with_key(service, "k", "PATCH", path, &app(KEY, 1)).is(200);
    let answers = thread::scope(|scope| {
        let sends = [(); 8].map(|()| scope.spawn(|| set(&service, "/v1/config")));
        sends.map(|send| send.join().unwrap()["revision"].clone())
    });
    assert_eq!(answers, [1; 8]);

    service.run("workspace create north").succeeded();
    let north = "/v1/workspaces/north/config";
    assert_eq!(set(&service, north)["revision"], 1);
    service.token = Some(crate::access::NORTH);
    assert_eq!(set(&service, north)["revision"], 2);
}

#[test]
fn a_repeat_gets_the_first_outcome_though_it_would_now_be_refused() {
    let site = Site::new();
    let set = |service: &Service| with_key(service, "k", "PATCH", "/v1/config", &app(KEY, 300));
    let service = site.serve(&[]);
    assert_eq!(set(&service).is(200)["revision"], 1);
    service.process.terminate().succeeded();
    narrow_catalog(&site, Some(200));
    let service = site.serve(&["--catalog", "narrow.json"]);
    assert_eq!(set(&service).is(200)["revision"], 1);
}

#[test]
fn the_command_line_does_not_repeat_what_a_refusal_has_left_half_done() {
    let service = Receiver::new();
    let disable = ["workspace", "disable", "north", "--server", &service.origin];
    let command = Process::start(&mut cli(&disable));
    let problem = json!({"error": "it is half done", "code": "kafka-refused", "effect": "unknown"});
    service.next().answer_with("503 Unavailable", &problem);
    command.wait().exited(1, "it is half done");
    assert!(!service.has_request());
}

#[test]
fn after_a_lost_answer_the_command_line_says_what_has_happened() {
    let site = Site::new();
    let service = site.serve(&[]);
    let run = |line: &str| {
        let url = losing_the_first_answer(&service);
        service.run(&format!("{line} --server {url}"))
    };
    run("set --if-revision 0 behaviorMaxPoints=300")
        .exited(0, "asking what became of it")
        .exited(0, "revision 1");
    run("set --if-revision 0 behaviorMaxPoints=400").exited(1, "at revision 1, not 0");
    run("workspace create north").exited(0, "created workspace north");
    run("workspace delete north").exited(0, "deleted workspace north");
    assert_eq!(revision(&service), 1);
}

#[test]
fn a_write_has_its_result_though_the_history_has_dropped_it_by_then() {
    let site = Site::new();
    let service = site.serve(&["--history-limit", "1"]);
    let write_many = |writer: usize| {
        Vec::from_iter((1..=10).map(|value| {
            let patch = sensor(&format!("cam-{writer}"), SENSOR_KEY, value);
            let result = service.send("PATCH", "/v1/config", &patch).is(200);
            assert_eq!(result["changes"][0]["new"]["value"], value.to_string());
            result["revision"].as_u64().unwrap()
        }))
    };
    let mut revisions = thread::scope(|scope| {
        let writers = [0, 1, 2, 3, 4, 5].map(|writer| scope.spawn(move || write_many(writer)));
        writers.map(|writer| writer.join().unwrap()).concat()
    });
    revisions.sort();
    assert_eq!(revisions, Vec::from_iter(1..=60));
}

#[test]
fn a_disable_that_is_half_done_says_so_and_is_undone() {
    let site = Site::without_state_topic();
    let topic = format!("{}.north", site.topic);
    site.broker.create_topic(&topic, 1);
    let service = site.serve(&[]);
    service.run("workspace create --adopt north").succeeded();
    let mut peer = Peer::new(&site.broker, &topic);
    let mut announcements = || peer.everything().iter().filter(|r| r.is("edit")).count();
    // Another record of the service's may get the error that is meant for the registry's.
    let error = eventually(
        || "a disable to be cut short".into(),
        || {
            until("the workspace to be enabled", || {
                service.call("POST", "/v1/workspaces/north/enable").status == 200
            });
            let before = announcements();
            let errors = [
                RD_KAFKA_RESP_ERR_NO_ERROR,
                RD_KAFKA_RESP_ERR_INVALID_TIMESTAMP,
            ];
            site.broker.mock().request_errors(Api::Produce, &errors);
            let response = service.call("POST", "/v1/workspaces/north/disable");
            site.broker.mock().clear_request_errors(Api::Produce);
            (response.status != 200 && announcements() > before).then_some(response)
        },
    );
    assert!(!error.text.contains(r#":"nothing was"#), "{error:?}");
    is_error(error, 503, "kafka-refused", "unknown");
    let result = service.send("PATCH", "/v1/workspaces/north/config", &app(KEY, 1));
    assert_eq!(result.is(200)["status"], "success");
}

#[test]
fn a_dry_run_needs_only_a_read_token() {
    let site = Site::new();
    let mut service = with_tokens(&site, &[]);
    service.run("set behaviorMaxPoints=300").succeeded();
    service.token = Some(READER);
    for line in [
        "set behaviorMaxPoints=400",
        "rollback 0",
        "delete behaviorMaxPoints",
    ] {
        service
            .run(&format!("{line} --dry-run"))
            .exited(0, "behaviorMaxPoints: 300");
        service.run(line).exited(1, "this token may only read");
    }
    for path in [
        "/v1/trials/1/end",
        "/v1/resync",
        "/config/update/behavior-analytics",
    ] {
        let response = service.send("POST", &format!("{path}?dryRun=true"), &json!({}));
        is_error(response, 403, "forbidden", "none");
    }
    assert_eq!(revision(&service), 1);
}

#[test]
fn a_dry_run_is_answered_while_an_unconfirmed_write_holds_up_the_queue() {
    let site = Site::without_state_topic();
    let service = site.serve(&[]);
    let errors = [RD_KAFKA_RESP_ERR_NOT_ENOUGH_REPLICAS; 5000];
    site.broker.mock().request_errors(Api::Produce, &errors);
    let write = service.send("PATCH", "/v1/config?ifUnchangedSince=0", &app(KEY, 1));
    is_error(write, 503, "unconfirmed", "unknown");
    let path = "/v1/config?ifUnchangedSince=0&dryRun=true";
    let result = service.send("PATCH", path, &app(KEY, 2)).is(200);
    assert_eq!(result["changes"][0]["new"]["value"], "2");
}

#[test]
fn a_route_refuses_a_parameter_or_a_header_of_ours_that_it_does_not_heed() {
    let site = Site::new();
    let service = site.serve(&[]);
    let upstream = "/config/update/behavior-analytics";
    for name in ["dryRun", "trialMs", "ttlMs", "ifUnchangedSince"] {
        let value = if name == "dryRun" { "true" } else { "1000" };
        service
            .send("POST", &format!("{upstream}?{name}={value}"), &app(KEY, 1))
            .fails(400, &format!("takes no {name}"));
    }
    for path in [
        upstream,
        "/v1/trials/1/keep",
        "/v1/workspaces/north/disable",
    ] {
        service
            .raw("POST", path, &[("if-match", "7")], "{}")
            .fails(400, "takes no revision in If-Match");
    }
    with_key(&service, "k", "POST", "/v1/subscriptions", &json!({}))
        .fails(400, "takes no Idempotency-Key");
    with_key(
        &service,
        &"k".repeat(256),
        "PATCH",
        "/v1/config",
        &app(KEY, 1),
    )
    .fails(400, "1 to 255 bytes");
    assert_eq!(revision(&service), 0);

    let path = format!("{upstream}?dryRun=false&message=dusk&theirs=1");
    service.send("POST", &path, &app(KEY, 1)).is(201);
    service.run("history").exited(0, "dusk");
}

#[test]
fn a_timeout_bounds_the_request_to_a_service_that_is_paused() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.process.signal(Signal::STOP);
    service
        .run("set --timeout 1s behaviorMaxPoints=300")
        .exited(1, "did not answer in time; the change may have been made");
}

#[test]
fn a_wait_ends_at_once_when_its_token_or_its_workspace_is_gone() {
    let site = Site::new();
    let service = with_tokens(&site, &[]);
    let _listeners = [site.join("a", &["--all-workspaces"]), site.join("b", &[])];
    service.run("workspace create north").succeeded();
    shows(|| service.run("status -w north"), "replica a: current");
    let wait_in = |dir: &str, scope: &str| {
        let watch = format!("watch --dir {dir}{scope}");
        let worker = Process::start(site.command(&[]).args(words(&watch))).started();
        shows(|| service.run(&format!("status{scope}")), "  worker ");
        worker.signal(Signal::STOP);
        let set = format!("set --wait --timeout 1h behaviorMaxPoints=300{scope}");
        let waiting = Process::start(service.command(&[]).args(words(&set)));
        waiting.prints("waiting: ");
        (waiting, worker)
    };
    let (waiting, _worker) = wait_in("a", " -w north");
    service.run("workspace delete north").succeeded();
    waiting.wait().exited(1, "is on the topic, but ");

    let (waiting, _worker) = wait_in("b", "");
    let others = json!([{"name": "other", "token": WRITER.to_uppercase(), "access": "write"}]);
    site.write("tokens.json", others.to_string());
    service.process.signal(Signal::HUP);
    waiting.wait().exited(1, "this token is not known");
}
