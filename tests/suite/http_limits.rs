//! Clients that are silent, slow or too many, against a process with little memory and few files.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    thread,
    time::{Duration, Instant},
};

use crate::harness::*;

const MIB: usize = 1 << 20;
const TEXT_KEY: &str = "fovCountViolationIncidentObjectType";

fn connect(address: &str) -> TcpStream {
    let socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Sends a request's head, and nothing of its body.
fn begin(address: &str, line: &str, body_bytes: usize) -> TcpStream {
    let mut socket = connect(address);
    let head = format!(
        "{line} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n\
         content-length: {body_bytes}\r\n\r\n"
    );
    socket.write_all(head.as_bytes()).unwrap();
    socket
}

fn status_of(socket: &TcpStream) -> u16 {
    let mut line = String::new();
    BufReader::new(socket).read_line(&mut line).unwrap();
    line.split(' ').nth(1).unwrap().parse().unwrap()
}

fn write(service: &Service, value: u32) {
    service
        .send("PATCH", "/v1/config", &app(KEY, value))
        .is(200);
}

#[test]
fn silent_connections_keep_out_neither_the_probes_nor_a_write_and_are_closed() {
    let site = Site::new();
    let service = site.serve_capped(256, &[]);
    let listener = Process::start(&mut site.capped(
        256,
        &[
            "listen",
            "--config",
            "baseline.json",
            "--dir",
            "a",
            "--http",
            "127.0.0.1:0",
        ],
    ));
    let ready = listener.prints("ready");
    let mut silent = Vec::new();
    for address in [service.address(), ready.split_once("http://").unwrap().1] {
        for number in 0..300 {
            let mut socket = connect(address);
            if number % 2 == 1 {
                socket.write_all(b"GET /healthz HTTP/1.1\r\nhos").unwrap();
            }
            silent.push(socket);
        }
        for probe in ["GET /healthz", "GET /readyz", "GET /metrics"] {
            assert_eq!(status_of(&begin(address, probe, 0)), 200);
        }
    }
    service.run("set --wait behaviorMaxPoints=5").succeeded();
    assert_eq!(site.get("a", KEY), "5");
    for mut socket in silent {
        let outcome = socket.read(&mut [0]).map_err(|cause| cause.kind());
        assert!(
            matches!(outcome, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)),
            "{outcome:?}"
        );
    }
}

#[test]
fn a_head_over_the_limit_is_refused_for_its_size() {
    let site = Site::new();
    let service = site.serve(&[]);
    let status_with = |query_bytes: usize, header_bytes: usize| {
        let mut socket = connect(service.address());
        let [query, header] = [query_bytes, header_bytes].map(|bytes| "x".repeat(bytes));
        let head = format!(
            "GET /healthz?{query} HTTP/1.1\r\nhost: localhost\r\npadding: {header}\r\n\r\n"
        );
        socket.write_all(head.as_bytes()).unwrap();
        status_of(&socket)
    };
    assert_eq!(status_with(60 << 10, 60 << 10), 200);
    assert_eq!(status_with(65 << 10, 0), 414);
    assert_eq!(status_with(0, MIB), 431);
}

#[test]
fn the_command_line_sends_the_longest_patterns_that_fit_a_url_and_names_the_limit_past_that() {
    let site = Site::embedded();
    let service = site.serve(&[]);
    let events = |pattern: String| {
        let mut command = service.command(&["events"]);
        finish(command.args(vec![pattern; 50]), b"")
    };
    events("*a.?-".repeat(200)).succeeded();
    events("é".repeat(500)).exited(2, "a URL holds 64 KiB");
}

#[test]
fn an_idle_connection_is_closed_and_a_body_that_only_trickles_is_given_up() {
    const FASTER: u32 = 4;
    let site = Site::embedded().faster(Timers::Http, FASTER);
    let service = site.serve(&[]);
    let began = Instant::now();
    let mut idle = begin(service.address(), "GET /healthz", 0);
    let trickling = begin(service.address(), "PATCH /v1/config", 1_000);
    thread::scope(|scope| {
        scope.spawn(|| {
            while began.elapsed() < PATIENCE && (&trickling).write_all(b" ").is_ok() {
                thread::sleep(Duration::from_secs(1) / FASTER);
            }
        });
        idle.read_to_end(&mut Vec::new()).unwrap();
        assert!(began.elapsed() >= Duration::from_secs(75) / FASTER);
        assert_eq!(status_of(&trickling), 408);
        assert!(began.elapsed() >= Duration::from_secs(120) / FASTER);
        trickling.shutdown(Shutdown::Write).unwrap();
    });
}

#[test]
fn streams_past_a_workspaces_share_are_refused_and_all_else_goes_on() {
    let site = Site::new();
    let service = site.serve_capped(256, &[]);
    let mut open = Vec::new();
    for _ in 0..100 {
        let socket = begin(service.address(), "GET /v1/events/stream", 0);
        match status_of(&socket) {
            200 => open.push(socket),
            status => assert_eq!(status, 503),
        }
    }
    assert_eq!(open.len(), 5);
    let refused = service.call("GET", "/v1/events/stream");
    assert_eq!(refused.headers["retry-after"], "1");
    refused.fails(503, "too many streams");
    service.get("/healthz");
    service.get("/v1/config");
    write(&service, 5);
    open.clear();
    until("room for a stream", || {
        status_of(&begin(service.address(), "GET /v1/events/stream", 0)) == 200
    });
}

#[test]
#[ignore = "is heavy"]
fn unfinished_bodies_are_refused_or_given_up_and_a_small_write_gets_past_them() {
    let site = Site::new();
    let service = site.serve_capped(1024, &[]);
    let most = vec![b' '; 48 * MIB];
    let mut stalled = Vec::new();
    for line in [
        "GET /v1/config",
        "POST /v1/baseline-check",
        "PATCH /v1/config",
    ] {
        let sockets = (0..27).map(|_| {
            let mut socket = begin(service.address(), line, 49 * MIB);
            // The service may stop reading one that it has refused.
            let _ = socket.write_all(&most);
            socket
        });
        stalled.push(Vec::from_iter(sockets));
        service.get("/healthz");
        write(&service, 5);
    }
    let statuses = |sockets: &Vec<TcpStream>| {
        std::collections::BTreeSet::from_iter(sockets.iter().map(status_of))
    };
    assert_eq!(
        Vec::from_iter(stalled.iter().map(statuses)),
        [[413].into(), [413].into(), [408, 503].into()]
    );
    let mut padded = app(KEY, 6).to_string().into_bytes();
    padded.extend(most);
    service
        .raw(
            "PATCH",
            "/v1/config",
            &[("content-type", "application/json")],
            padded,
        )
        .is(200);
}

#[test]
#[ignore = "is heavy"]
fn a_body_over_the_limit_is_refused_for_its_size() {
    let site = Site::new();
    let service = site.serve(&[]);
    // This client sends all of it before it reads.
    service
        .raw(
            "PATCH",
            "/v1/config",
            &[("content-type", "application/json")],
            vec![b' '; 60 * MIB],
        )
        .fails(413, "at most 50 MiB");
    let configs = [item("anomalyClasses", json!(["x".repeat(MIB - 100)]))];
    let entries = (0..51).map(|id| json!({"id": id.to_string(), "configs": configs}));
    let file = site.write(
        "large.json",
        json!({"sensors": Vec::from_iter(entries)}).to_string(),
    );
    service
        .run(&format!("apply {}", file.display()))
        .exited(1, "too large: the service takes at most 50 MiB");
}

#[test]
#[ignore = "is heavy"]
fn answers_that_nobody_takes_fill_only_their_share_until_their_clients_are_cut_off() {
    let site = Site::new();
    let service = site.serve_capped(1024, &[]);
    if site.broker.is_embedded() {
        for name in ["__workspaces__", "south"] {
            site.broker
                .create_topic(&format!("{}.{name}", site.topic), 1);
        }
    }
    service.run("workspace create south").succeeded();
    for id in 0..16 {
        let value = json!(["x".repeat(500_000)]);
        service
            .send(
                "PATCH",
                "/v1/config",
                &sensor(&id.to_string(), "anomalyClasses", value),
            )
            .is(200);
    }
    let unread = Vec::from_iter((0..30).map(|_| begin(service.address(), "GET /v1/config", 0)));
    let statuses = Vec::from_iter(unread.iter().map(status_of));
    assert!(
        statuses.iter().filter(|status| **status == 200).count() <= 16,
        "{statuses:?}"
    );
    write(&service, 5);
    service.get("/readyz");
    service.get("/v1/workspaces/south/config");
    until("reads to go on", || {
        service.call("GET", "/v1/me").status == 200
    });
}

#[test]
#[ignore = "is heavy"]
fn a_page_is_bounded_in_bytes() {
    let site = Site::new();
    let (service, _listener) = (site.serve_capped(1024, &[]), site.join("a", &[]));
    for round in 0..6 {
        service
            .send(
                "PATCH",
                "/v1/config",
                &app(TEXT_KEY, format!("{round}{}", "x".repeat(500_000))),
            )
            .is(200);
    }
    let mut revisions = Vec::new();
    let mut page = service.get("/v1/history");
    assert!(page["next"].is_number());
    loop {
        revisions.extend(
            page["entries"]
                .as_array()
                .unwrap()
                .iter()
                .map(|entry| entry["revision"].clone()),
        );
        let Some(next) = page["next"].as_u64() else {
            break;
        };
        page = service.get(&format!("/v1/history?before={next}"));
    }
    assert_eq!(revisions, [6, 5, 4, 3, 2, 1]);
    assert_eq!(service.get("/v1/events")["more"], true);

    service.send("PATCH", "/v1/config", &sensors(50, 5)).is(200);
    service
        .send(
            "PATCH",
            "/v1/config",
            &sensor("default", "anomalyClasses", json!(["x".repeat(400_000)])),
        )
        .is(200);
    service
        .call("GET", "/v1/effective/anomalyClasses")
        .fails(400, "give a limit of");
    assert_eq!(
        service.get("/v1/effective/anomalyClasses?limit=2")["total"],
        51
    );
}

#[test]
#[ignore = "is heavy"]
fn requests_that_take_much_memory_to_work_out_take_turns() {
    let site = Site::embedded();
    let service = site.serve_capped(1024, &[]);
    let many_objects = format!(r#"{{"x":[{}0]}}"#, r#"{"a":1},"#.repeat(400_000));
    let ids = Vec::from_iter((0..10_000).map(|id| id.to_string()));
    let classes = json!(Vec::from_iter(
        (0..50).map(|class| format!("class-{class}"))
    ));
    let expanding = json!({"sensors": ids, "set": [item("anomalyClasses", classes)]}).to_string();
    for (path, body, count) in [
        ("/v1/baseline-check", many_objects, 4),
        ("/v1/values?dryRun=true", expanding, 16),
    ] {
        let send = || {
            service
                .raw(
                    "POST",
                    path,
                    &[("content-type", "application/json")],
                    &*body,
                )
                .status
        };
        let statuses = std::thread::scope(|scope| {
            let clients = Vec::from_iter((0..count).map(|_| scope.spawn(send)));
            Vec::from_iter(clients.into_iter().map(|client| client.join().unwrap()))
        });
        assert!(
            statuses.contains(&200) && statuses.iter().all(|status| [200, 503].contains(status)),
            "{path}: {statuses:?}"
        );
    }
    service
        .send(
            "POST",
            "/v1/sensor-list",
            &json!({"text": "a\n".repeat(2_000_000)}),
        )
        .fails(413, "at most 4 MiB");
    write(&service, 5);
}
