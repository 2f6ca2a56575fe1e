//! Clients of upstream's API, pointed at the service.

use std::io::Write;

use flate2::{
    Compression,
    write::{GzEncoder, ZlibEncoder},
};

use crate::{access::with_tokens, harness::*};

const UPDATE: &str = "/config/update/behavior-analytics";
const JSON: (&str, &str) = ("content-type", "application/json");

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn the_apis_health_check_needs_no_token_and_only_its_routes_take_a_trailing_slash() {
    let site = Site::new();
    let mut service = with_tokens(&site, &[]);
    let submitted = service.send("POST", &format!("{UPDATE}/"), &sensor("cam", SENSOR_KEY, 2));
    let reference = &submitted.is(201)["referenceId"];
    let status = format!(
        "/config/update/status/behavior-analytics/{}/",
        reference.as_str().unwrap()
    );
    assert_eq!(service.get(&status)["referenceId"], *reference);
    // With its key left out, this must not become the route that drops the sensor.
    assert_eq!(
        service.call("DELETE", "/v1/config/sensors/cam/").status,
        404
    );

    service.token = None;
    assert_eq!(
        service
            .send("POST", &format!("{UPDATE}/"), &app(KEY, 1))
            .status,
        401
    );
    for path in ["/livez", "/livez/"] {
        assert_eq!(service.get(path), json!({"isAlive": true}));
    }
}

#[test]
fn a_compressed_body_is_taken_within_the_limit_of_a_plain_one() {
    let site = Site::new();
    let (service, mut peer) = (site.serve(&[]), site.peer());
    let post = |encoding, body| {
        service.raw(
            "POST",
            UPDATE,
            &[JSON, ("content-encoding", encoding)],
            body,
        )
    };
    let patch = |value| app(KEY, value).to_string().into_bytes();
    let mut deflated = ZlibEncoder::new(Vec::new(), Compression::fast());
    deflated.write_all(&patch(2)).unwrap();
    post("GZIP", gzip(&patch(1))).is(201);
    post("deflate", deflated.finish().unwrap()).is(201);
    post("identity", patch(3)).is(201);

    post("gzip", patch(4)).fails(400, "the body is not gzip");
    post("gzip", gzip(&patch(4))[..20].to_vec()).fails(400, "the body is not gzip");
    post("br", patch(4)).fails(415, "use gzip or deflate");
    post("gzip", gzip(&vec![b' '; 1 << 20]).repeat(51)).fails(413, "at most 50 MiB");
    let sent = peer
        .all("upsert")
        .into_iter()
        .map(|upsert| upsert.body["config"].clone());
    assert_eq!(Vec::from_iter(sent), [1, 2, 3].map(|value| app(KEY, value)));
}

#[test]
fn pages_of_an_origin_that_is_named_may_call_and_others_may_not() {
    let site = Site::new();
    let allowed =
        |response: &ureq::http::HeaderMap| response.get("access-control-allow-origin").cloned();
    let post = |service: &Service, origin| {
        let headers = [JSON, ("origin", origin), ("sec-fetch-site", "cross-site")];
        service.raw("POST", UPDATE, &headers, app(KEY, 1).to_string())
    };
    let preflight = |service: &Service, origin| {
        let headers = [
            ("origin", origin),
            ("access-control-request-method", "POST"),
            (
                "access-control-request-headers",
                "authorization,content-type",
            ),
        ];
        service.raw("OPTIONS", UPDATE, &headers, "")
    };
    let (ours, other) = ("https://ui.example", "https://ui.example.other");

    let service = site.serve(&["--allow-origin", "HTTPS://UI.example:443/"]);
    let answer = preflight(&service, ours);
    assert_eq!(
        (answer.status, allowed(&answer.headers).unwrap()),
        (200, ours.parse().unwrap())
    );
    assert_eq!(
        answer.headers["access-control-allow-headers"],
        "authorization,content-type"
    );
    let answer = post(&service, ours);
    assert_eq!(
        (answer.status, allowed(&answer.headers).unwrap()),
        (201, ours.parse().unwrap())
    );
    assert_eq!(allowed(&preflight(&service, other).headers), None);
    post(&service, other).fails(403, "--allow-origin");
    drop(service);

    let mut service = with_tokens(&site, &["--allow-origin", "*"]);
    assert_eq!(post(&service, other).status, 201);
    service.token = None;
    assert_eq!(allowed(&preflight(&service, other).headers).unwrap(), other);
    assert_eq!(post(&service, other).status, 401);

    for (origin, cause) in [
        ("*", "needs --tokens"),
        ("ui.example", "is not an origin"),
        ("https://ui.example/page", "is not an origin"),
        ("https://*.example", "is not an origin"),
        ("null", "is not an origin"),
    ] {
        site.run(&["serve", "--data", "other", "--allow-origin", origin])
            .exited(2, cause);
    }
}

#[test]
fn a_default_port_that_is_taken_is_explained() {
    // Whether or not this works, the port is taken.
    let _api = std::net::TcpListener::bind("127.0.0.1:8081");
    Site::new().run(&["serve", "--data", "data"]).exited(
        1,
        "upstream's API uses this port too, so beside it give another with --http",
    );
}
