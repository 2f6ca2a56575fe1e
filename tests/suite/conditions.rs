//! Conditional requests, single keys, and bodies that say nothing.

use crate::harness::*;

const JSON: (&str, &str) = ("content-type", "application/json");
const ONE_KEY: &str = "/v1/config/app/behaviorMaxPoints";

#[test]
fn a_write_goes_ahead_only_if_its_conditions_hold() {
    let site = Site::new();
    let service = site.serve(&[]);
    let mut revision = 0;
    // N stands for the revision.
    for (headers, status) in [
        (&[("if-match", "*")][..], 200),
        (&[("if-match", r#""N""#)], 200),
        (&[("if-match", r#"W/"N""#)], 200),
        (&[("if-match", "N")], 200),
        (&[("if-match", r#""a,b", ,W/"99" , "N""#)], 200),
        (&[("if-match", r#""99""#), ("if-match", r#""N""#)], 200),
        (&[("if-none-match", r#""99", "x""#)], 200),
        (&[("if-match", r#""98", "99""#)], 412),
        (&[("if-match", r#""other""#)], 412),
        (&[("if-none-match", r#""99", W/"N""#)], 412),
        (&[("if-none-match", "*")], 412),
        (&[("if-match", r#""N""#), ("if-none-match", r#""N""#)], 412),
        (&[("if-match", r#""N"#)], 400),
        (&[("if-match", r#""N" "99""#)], 400),
        (&[("if-match", r#"*, "N""#)], 400),
        (&[("if-match", "")], 400),
        (&[("if-none-match", "W/")], 400),
    ] {
        let values = Vec::from_iter(
            headers
                .iter()
                .map(|(_, value)| value.replace('N', &revision.to_string())),
        );
        let mut sent = vec![JSON];
        sent.extend(
            headers
                .iter()
                .zip(&values)
                .map(|((name, _), value)| (*name, &**value)),
        );
        let answer = service.raw("PUT", ONE_KEY, &sent, r#"{"value": "5"}"#);
        assert_eq!(answer.status, status, "{headers:?}: {}", answer.text);
        revision += u64::from(status == 200);
        assert_eq!(service.get("/v1/config")["revision"], revision);
    }
}

#[test]
#[ignore = "needs a broker whose group keeps its leader"]
fn a_client_that_has_the_revision_gets_304_from_any_instance() {
    let site = Site::new();
    let [leader, standby] = crate::instances::start(&site);
    leader.run("set behaviorMaxPoints=5").succeeded();
    for service in [&leader, &standby] {
        for path in ["/v1/config", "/v1/export", ONE_KEY] {
            for (header, status) in [
                (("if-none-match", r#""1""#), 304),
                (("if-none-match", r#""0", W/"1""#), 304),
                (("if-none-match", "*"), 304),
                (("if-none-match", r#""0", "01", "+1""#), 200),
                (("if-match", r#""1""#), 200),
            ] {
                let answer = service.raw("GET", path, &[header], "");
                assert_eq!(
                    (answer.status, answer.text.is_empty()),
                    (status, status == 304),
                    "{path} {header:?}"
                );
                assert_eq!(answer.headers["etag"], r#""1""#);
            }
            service
                .raw("GET", path, &[("if-match", r#""0""#)], "")
                .fails(412, "at revision 1, not 0");
        }
    }
}

#[test]
fn one_key_is_read_where_it_is_written() {
    let site = Site::new();
    let (service, _listener) = (site.serve(&[]), site.join("a", &[]));
    assert_eq!(
        service.get(ONE_KEY),
        json!({"revision": 0, "sensor": null, "name": KEY, "value": null, "temporary": null})
    );
    for (path, value) in [
        (ONE_KEY, "7"),
        ("/v1/config/sensors/cam%2F1/sensorMinFrames", "8"),
        (
            "/v1/config/sensors/cam/anomalySpeedViolation.mphThreshold",
            "15.5",
        ),
    ] {
        service.send("PUT", path, &json!({"value": value})).is(200);
        service
            .send("PUT", path, &json!({"value": "9", "ttlMs": 600_000}))
            .is(200);
        let found = service.get(path);
        assert_eq!(
            [&found["value"], &found["temporary"]["value"]],
            [value, "9"],
            "{path}"
        );
    }
    service
        .call("GET", "/v1/config/app/sensorMinFrames")
        .fails(404, "there is no app key 'sensorMinFrames'");
    service
        .call("GET", "/v1/config/sensors/cam/anomalySpeedViolation.nope")
        .fails(404, "nope");
}

#[test]
fn every_route_that_needs_a_body_refuses_an_empty_one() {
    let site = Site::new();
    let service = site.serve(&[]);
    service.run("set behaviorMaxPoints=5").succeeded();
    let document = service.get("/v1/openapi.json");
    let mut tried = 0;
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            if operation["requestBody"]["required"] == true && !path.contains("{workspace}") {
                let path = path.replace(['{', '}'], "");
                for body in ["", " \n"] {
                    service
                        .raw(&method.to_uppercase(), &path, &[JSON], body)
                        .fails(400, "the body is empty");
                }
                tried += 1;
            }
        }
    }
    assert!(tried > 10, "{tried}");
    service
        .send("POST", "/v1/resync", &json!([]))
        .fails(400, "must be a JSON object");
    assert_eq!(service.get(ONE_KEY)["value"], "5");
    service
        .run("subscription create --id audit --delivery queue *")
        .succeeded();
    service.call("POST", "/v1/subscriptions/audit/take").is(200);
}

#[test]
fn the_openapi_document_has_the_probes_the_headers_and_the_bounds() {
    let site = Site::new();
    let service = site.serve(&[]);
    let document = service.get("/v1/openapi.json");
    for probe in ["/healthz", "/readyz", "/livez"] {
        assert_eq!(document["paths"][probe]["get"]["security"], json!([]));
        service.get(probe);
    }
    let parameters = |path: &str, method: &str| -> Vec<Value> {
        let listed = document["paths"][path][method]["parameters"]
            .as_array()
            .unwrap()
            .iter();
        let resolve = |parameter: &Value| match parameter["$ref"].as_str() {
            Some(pointer) => document.pointer(&pointer[1..]).unwrap().clone(),
            None => parameter.clone(),
        };
        listed.map(resolve).collect()
    };
    let find = |path, method, name: &str| {
        parameters(path, method)
            .into_iter()
            .find(|parameter| parameter["name"] == name)
            .unwrap()
    };
    assert_eq!(find("/v1/config", "get", "If-None-Match")["in"], "header");
    assert_eq!(find("/v1/changes", "post", "If-Match")["in"], "header");
    assert_eq!(
        find("/v1/events/stream", "get", "Last-Event-ID")["in"],
        "header"
    );
    assert_eq!(
        find("/v1/history", "get", "limit")["schema"]["maximum"],
        1000
    );
    let subscription = &document["components"]["schemas"]["NewSubscription"]["properties"];
    assert_eq!(subscription["patterns"]["maxItems"], 50);
}
