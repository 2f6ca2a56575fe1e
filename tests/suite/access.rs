//! Who may use the service.

use std::io::{Read, Write};

use crate::harness::*;

pub const WRITER: &str = "writer-token-0123456789";
pub const READER: &str = "reader-token-0123456789";
pub const NORTH: &str = "north-token-0123456789";

/// The service, with the writer's token in use.
pub fn with_tokens(site: &Site, more: &[&str]) -> Service {
    let tokens = json!([
        {"name": "wanda", "token": WRITER, "access": "write"},
        {"name": "rita", "token": READER, "access": "read"},
        {"name": "nora", "token": NORTH, "access": "write", "workspace": "north"},
    ]);
    site.write("tokens.json", tokens.to_string());
    let mut service = site.serve(&[&["--tokens", "tokens.json"], more].concat());
    service.token = Some(WRITER);
    service
}

#[test]
fn any_address_but_loopback_needs_tokens_and_a_bad_tokens_file_shows_none() {
    let site = Site::new();
    site.run(&["serve", "--data", "data", "--http", "0.0.0.0:0"])
        .exited(2, "not a loopback address, so it needs --tokens");
    let good = json!({"name": "ops", "token": READER, "access": "read"});
    let second = |field: &str, value: Value| {
        let mut entry = json!({"name": "a", "token": WRITER, "access": "write"});
        entry[field] = value;
        json!([good, entry]).to_string()
    };
    let files = [
        (
            second("access", json!(WRITER)),
            r#"entry 2 ('a'): "access" must be "read" or"#,
        ),
        (
            second("access", Value::Null),
            r#"entry 2 ('a'): "access" is missing"#,
        ),
        (
            second("token", json!("short")),
            "entry 2 ('a'): \"token\" must be 16 to 255",
        ),
        (
            second("token", json!([WRITER])),
            r#""token" must be a string"#,
        ),
        (
            second("token", json!(READER)),
            "the same as an earlier one, in entry 1",
        ),
        (second("name", json!("")), r#"entry 2: "name" is empty"#),
        (
            second("workspace", json!(format!("{WRITER}!"))),
            r#""workspace" must be a name"#,
        ),
        (
            second("workspce", json!("north")),
            r#"did you mean "workspace""#,
        ),
        (
            second(WRITER, json!("write")),
            "entry 2 ('a'): a field is not known",
        ),
        (
            json!([{"name": WRITER, "token": "ops", "access": "read"}]).to_string(),
            "entry 1: ",
        ),
        (
            json!([good, WRITER]).to_string(),
            "entry 2 must be an object",
        ),
        (json!(WRITER).to_string(), "must be a JSON list"),
        (
            format!(r#"[{{"token": "{WRITER}", "token": "x"}}]"#),
            "entry 1 has a field twice",
        ),
        (
            format!(r#"["{WRITER}",]"#),
            "is not JSON: trailing comma at line 1",
        ),
        ("[]".into(), "no token"),
    ];
    for in_place_of_a_path in [WRITER.into(), second("name", json!("a.b"))] {
        let refused = site
            .run(&["serve", "--data", "data", "--tokens", &in_place_of_a_path])
            .exited(2, "give its path");
        assert!(!refused.stderr.contains(WRITER));
    }
    for (tokens, cause) in files {
        site.write("tokens.json", tokens);
        assert!(
            !site
                .run(&["serve", "--data", "data", "--tokens", "tokens.json"])
                .exited(2, cause)
                .stderr
                .contains(WRITER)
        );
    }
}

#[test]
fn tokens_grant_reading_or_writing_and_name_the_author() {
    let site = Site::new();
    let mut service = with_tokens(&site, &["--log", "debug"]);
    service
        .run("set --author mallory behaviorMaxPoints=1")
        .succeeded();
    service.token = Some(READER);
    assert_eq!(service.get("/v1/history")["entries"][0]["author"], "wanda");
    service
        .run("set behaviorMaxPoints=2")
        .exited(1, "this token may only read");
    service
        .send("POST", "/config/update/behavior-analytics", &app(KEY, 2))
        .fails(403, "may only read");
    for token in [
        None,
        Some("writer-token-012345678"),
        Some("writer-token-01234567890"),
    ] {
        service.token = token;
        for path in [
            "/v1/config",
            "/v1/events/stream",
            "/metrics",
            "/v1/workspaces/x/config",
        ] {
            service.call("GET", path).fails(401, "token");
        }
    }
    service.get("/readyz");
    let records = format!("{:?}", site.peer().all("upsert"));
    assert!(
        ![service.process.terminate().stderr, records]
            .concat()
            .contains("-token-")
    );
}

#[test]
fn without_tokens_a_page_from_elsewhere_can_neither_read_nor_write() {
    let site = Site::new();
    let service = site.serve(&[]);
    let (body, json) = (
        json!({"set": app(KEY, 1)}).to_string(),
        ("content-type", "application/json"),
    );
    let post = |headers: &[(&str, &str)]| service.raw("POST", "/v1/changes", headers, body.clone());
    for foreign in [
        ("origin", "http://evil.test"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
    ] {
        post(&[json, foreign]).fails(403, "another origin");
        service
            .raw("GET", "/v1/config", &[foreign], "")
            .fails(403, "another origin");
    }
    for rebound in ["evil.test", "localhost.evil.test:80", "127.0.0.1.evil.test"] {
        service
            .raw("GET", "/v1/config", &[("host", rebound)], "")
            .fails(403, "answers only to localhost");
    }
    post(&[("content-type", "text/plain")]).fails(400, "application/json");
    service
        .raw(
            "POST",
            "/v1/workspaces/x/disable",
            &[("content-type", "application/x-www-form-urlencoded")],
            "",
        )
        .fails(400, "application/json");
    assert_eq!(
        service
            .raw("GET", "/v1/config", &[("host", "localhost:1")], "")
            .is(200)["revision"],
        0
    );
    let allowed = post(&[
        json,
        ("origin", &service.url),
        ("sec-fetch-site", "same-origin"),
    ]);
    assert!(allowed.status == 200 && !allowed.headers.contains_key("access-control-allow-origin"));
}

#[test]
fn every_error_is_json_that_names_the_cause() {
    let site = Site::new();
    let service = site.serve(&[]);
    service
        .call("GET", "/v2/config")
        .fails(404, "no such route");
    service.call("DELETE", "/v1/config").fails(405, "method");
    service
        .call("DELETE", "/v1/config/sensors//behaviorMaxPoints")
        .fails(400, "the sensor in the path is empty");
    service
        .call("GET", "/v1/history?limit=many")
        .fails(400, "limit");
    service
        .call("GET", "/v1/config?prefx=a")
        .fails(400, "prefx");
    service
        .call("DELETE", "/v1/config/sensors/%ff")
        .fails(400, "UTF-8");
    service
        .send("POST", "/v1/changes", &json!({"sett": {}}))
        .fails(400, "sett");
    service
        .send("PUT", "/v1/config/app/in3dMode", &json!({"value": true}))
        .fails(400, "expected a string");
    service
        .raw(
            "POST",
            "/v1/changes",
            &[("content-type", "application/json")],
            "{\n,",
        )
        .fails(400, "line 2 column 1");
    service
        .raw(
            "POST",
            "/v1/rollback",
            &[("content-type", "application/json"), ("if-match", "x")],
            r#"{"revision":0}"#,
        )
        .fails(400, "If-Match");
    service
        .call("GET", &format!("/v1/diff?from={}", u64::MAX))
        .fails(404, "the history has revisions 0 to 0");

    let mut socket =
        std::net::TcpStream::connect(service.url.trim_start_matches("http://")).unwrap();
    write!(
        socket,
        "POST /v1/changes HTTP/1.1\r\nhost: localhost\r\nconnection: \
        close\r\ncontent-length: 60000000\r\n\r\n"
    )
    .unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert!(
        answer.starts_with("HTTP/1.1 413") && answer.ends_with("at most 50 MiB\"}"),
        "{answer}"
    );
    finish(
        &mut cli(&["history", "--server", &format!("127.0.0.1:{}", free_port())]),
        b"",
    )
    .exited(1, "cannot reach the service");
}

#[test]
fn effective_values_and_the_writes_that_build_on_them_need_the_same_tokens_as_overrides() {
    let site = Site::new();
    let mut service = with_tokens(&site, &[]);
    service.run("workspace create north").succeeded();
    let reads = [
        "/effective",
        "/effective/sensorMinFrames",
        "/export",
        "/sensors?known=true",
    ];
    let writes = [
        ("PUT", "/config"),
        ("PATCH", "/config"),
        ("POST", "/values"),
        ("POST", "/revert"),
    ];
    for (token, may_read) in [(READER, true), (NORTH, false)] {
        service.token = Some(token);
        for path in reads {
            service
                .call("GET", &format!("/v1{path}"))
                .is(if may_read { 200 } else { 403 });
            service.get(&format!("/v1/workspaces/north{path}"));
        }
        for (method, path) in writes {
            service
                .send(method, &format!("/v1{path}"), &json!({}))
                .is(403);
        }
        service
            .send("POST", "/v1/baseline-check", &json!({}))
            .is(200);
    }
    service
        .send("PUT", "/v1/workspaces/north/config", &app(KEY, 1))
        .is(200);
    service.token = None;
    service
        .send("POST", "/v1/baseline-check", &json!({}))
        .is(401);
}
