//! The service's events, and the three ways to get them.

use crate::{
    access::{READER, with_tokens},
    harness::*,
};

fn put(service: &Service, value: u32) {
    service
        .send(
            "PUT",
            "/v1/config/app/behaviorMaxPoints",
            &json!({"value": value.to_string()}),
        )
        .is(200);
}

fn values(batch: &Value) -> Vec<u32> {
    batch["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(value)
        .collect()
}

fn value(event: &Value) -> u32 {
    event["data"]["new"]["value"]
        .as_str()
        .unwrap()
        .parse()
        .unwrap()
}

#[test]
fn events_are_named_down_to_sensor_and_key_and_following_outlasts_a_restart() {
    let site = Site::new();
    let (service, _listener, _worker) = (site.serve(&[]), site.join("a", &[]), site.watch("a"));
    let follower = Process::start(&mut service.command(&[
        "events",
        "--follow",
        "--json",
        "*.sensor.cam%2E1",
        "rejected",
        "converged",
    ]));
    follower.says("following");
    service
        .run("set --wait --sensor cam.1 -m why sensorMinFrames=2")
        .succeeded();
    follower.prints("converged");
    service
        .run("set --force --sensor cam sensorMinFrames=0")
        .exited(1, "");
    let service = service.restart(&site, || ());
    service
        .run("set --sensor cam.1 --ttl 300ms tripwireMinPoints=3")
        .succeeded();
    follower.prints("expired");
    let events = follower.steps();
    let names: Vec<&str> = events
        .iter()
        .map(|event| event["name"].as_str().unwrap())
        .filter(|name| *name != "converged")
        .collect();
    let cam = |kind, key| format!("{kind}.sensor.cam%2E1.{key}");
    assert_eq!(
        names,
        [
            cam("changed", SENSOR_KEY),
            "rejected.sensor.cam.sensorMinFrames".into(),
            cam("changed", "tripwireMinPoints"),
            cam("expired", "tripwireMinPoints")
        ]
    );
    assert_eq!(
        [
            &events[0]["data"]["sensor"],
            &events[0]["data"]["author"],
            &events[0]["data"]["message"]
        ],
        ["cam.1", "tester", "why"]
    );
    assert_eq!(
        events[1]["data"],
        json!({"revision": 1, "replicas": 1, "workers": 1})
    );
}

#[test]
fn a_stream_resumes_from_the_last_event_id_and_says_what_the_log_has_dropped() {
    let site = Site::new();
    let service = site.serve(&["--event-limit", "4"]);
    put(&service, 1);
    service
        .run("subscription create --id live --delivery stream changed")
        .exited(0, "live");
    for value in 2..=3 {
        put(&service, value);
    }
    let path = "/v1/subscriptions/live/stream";
    let mut stream = service.stream(path, &[]);
    assert_eq!(
        stream
            .by_ref()
            .take(2)
            .map(|event| value(&event))
            .collect::<Vec<_>>(),
        [2, 3]
    );
    for value in 4..=7 {
        put(&service, value);
    }
    assert_eq!(
        value(
            &service
                .stream(path, &[("last-event-id", "5")])
                .next()
                .unwrap()
        ),
        6
    );
    let mut late = service.stream(path, &[("last-event-id", "1")]);
    assert_eq!(
        (late.next().unwrap(), value(&late.next().unwrap())),
        (json!({"dropped": 2}), 4)
    );

    let follower =
        Process::start(&mut service.command(&["subscription", "follow", "live", "--after", "6"]));
    follower.prints("changed.app.behaviorMaxPoints");
    service
        .run("subscription take live")
        .exited(1, "is \"stream\", not \"queue\"");
    service.run("subscription delete live").succeeded();
    assert_eq!(
        stream.last().unwrap()["error"],
        "there is no subscription 'live'"
    );
    assert_eq!(
        follower
            .wait()
            .exited(1, "there is no subscription")
            .stdout
            .lines()
            .count(),
        1
    );
}

#[test]
fn a_queue_gives_batches_in_order_until_they_are_confirmed_and_survives_a_kill() {
    let site = Site::new();
    let service = with_tokens(&site, &[]);
    service
        .run("subscription create --id audit --delivery queue --reader rita changed.app")
        .succeeded();
    service
        .run("subscription create --id other --delivery queue changed.sensor")
        .succeeded();
    for value in 1..=5 {
        put(&service, value);
    }
    let mut service = service.restart(&site, || ());
    service.token = Some(READER);
    service
        .run("subscription take other")
        .exited(1, "is not this queue's reader");
    let take = |service: &Service, lease: &str| {
        service
            .run(&format!(
                "subscription take audit --json --limit 2 --lease {lease}"
            ))
            .json()
    };
    assert_eq!(
        values(&service.run("subscription peek audit --json").json()),
        [1, 2, 3, 4, 5]
    );
    service
        .run("subscription confirm audit 1")
        .exited(1, "has not been taken");
    assert_eq!(
        [
            values(&take(&service, "0s")),
            values(&take(&service, "1h")),
            values(&take(&service, "1h"))
        ],
        [vec![1, 2], vec![1, 2], vec![]]
    );
    service
        .run("subscription confirm audit 1")
        .exited(0, "4 left");

    let service = service.restart(&site, || ());
    assert_eq!(values(&take(&service, "1h")), [2, 3]);
    service.run("subscription confirm audit 1").succeeded();
    assert!(
        values(&take(&service, "1h")).is_empty(),
        "an old confirmation does not end the lease"
    );
    service
        .send(
            "POST",
            "/v1/subscriptions/audit/confirm",
            &json!({"through": 3}),
        )
        .is(200);
    assert_eq!(
        values(
            &service
                .send("POST", "/v1/subscriptions/audit/take", &json!({}))
                .is(200)
        ),
        [4, 5]
    );
    let metrics = service.call("GET", "/metrics").text;
    assert!(
        ["\"audit\"} 2\n", "\"other\"} 0\n"]
            .iter()
            .all(|line| metrics.contains(&format!("mdx_config_queue_depth{{subscription={line}"))),
        "{metrics}"
    );
}

#[test]
fn a_full_queue_follows_its_policy_and_tells_its_reader_how_many_were_dropped() {
    let site = Site::new();
    let service = site.serve(&[]);
    for policy in ["drop-oldest", "drop-newest"] {
        service
            .run(&format!(
                "subscription create --id {policy} --delivery queue --max-events 2 \
            --overflow {policy} changed"
            ))
            .succeeded();
    }
    for value in 1..=5 {
        put(&service, value);
    }
    for (policy, kept) in [("drop-oldest", [4, 5]), ("drop-newest", [1, 2])] {
        let batch = service
            .run(&format!("subscription take {policy} --json"))
            .json();
        assert_eq!(
            (values(&batch), &batch["dropped"]),
            (kept.into(), &json!(3))
        );
        service
            .run(&format!(
                "subscription confirm {policy} {}",
                batch["events"][1]["id"]
            ))
            .succeeded();
        assert_eq!(
            service.get(&format!("/v1/subscriptions/{policy}/peek"))["dropped"],
            0
        );
    }
}

#[test]
fn a_subscription_ends_with_its_time_or_its_owner() {
    let site = Site::new();
    let service = site.serve(&[]);
    let create =
        |flags: &str| service.run(&format!("subscription create --delivery queue {flags} *"));
    let ids = |flags: &str| {
        let list = service
            .run(&format!("subscription list --json{flags}"))
            .json();
        list["subscriptions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|subscription| subscription["id"].as_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    for flags in [
        "--id a",
        "--id b --owner a",
        "--id c --owner b",
        "--id d --ttl 8s",
        "--id e --owner d --ttl 1h",
    ] {
        create(flags).succeeded();
    }
    assert_eq!(ids(" --owner a"), "b");
    create("--id a").exited(1, "exists already");
    create("--owner nobody").exited(1, "there is no subscription 'nobody'");
    create("--id a\"b").exited(2, "1 to 64 letters");
    create("--max-events 0").exited(2, "maxEvents");
    until("two to expire", || ids("") == "a b c");
    service.run("subscription delete a").succeeded();
    assert_eq!(ids(""), "");
}

#[test]
fn events_are_forwarded_only_where_the_operator_allows_and_at_least_once() {
    let site = Site::new();
    let (feed, prefix) = (format!("feed-{}", site.topic), &site.topic[..3]);
    site.broker.create_topic(&feed, 1);
    let service = site.serve(&["--forward-prefix", "feed-", "--forward-prefix", prefix]);
    let forward = |topic: &str| {
        service.run(&format!(
            "subscription create --id out --delivery kafka --topic {topic} changed"
        ))
    };
    forward("elsewhere").exited(1, "only to topics that start with feed- or mdx");
    for suffix in ["", ".north", "_north", ".__workspaces__"] {
        forward(&format!("{}{suffix}", site.topic))
            .exited(1, "is a config topic, or could become one");
    }
    forward(&feed).succeeded();
    for value in 1..=3 {
        put(&service, value);
    }
    let service = service.restart(&site, || ());
    put(&service, 4);

    let mut peer = Peer::new(&site.broker, &feed);
    let last = peer.nth(0, |record| value(&record.body) == 4);
    assert_eq!(
        (&*last.key, &*last.headers["mdx.event"]),
        ("mdx-config-event", "changed.app.behaviorMaxPoints")
    );
    let mut firsts = Vec::new();
    for value in peer.seen.iter().map(|record| value(&record.body)) {
        firsts.extend((!firsts.contains(&value)).then_some(value));
    }
    assert_eq!(firsts, [1, 2, 3, 4]);
    until("the queue to empty", || {
        service.get("/v1/subscriptions/out")["depth"] == 0
    });
}

#[test]
#[ignore = "is heavy"]
fn a_destination_that_fails_keeps_its_events_and_a_reader_that_stalls_delays_no_update() {
    use rdkafka::types::RDKafkaRespErr::{
        RD_KAFKA_RESP_ERR_NO_ERROR as FINE, RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED as DENIED,
    };
    let site = Site::embedded();
    site.broker.create_topic("feed", 1);
    let service = site.serve(&["--forward-prefix", "feed"]);
    service
        .run(
            "subscription create --id out --delivery kafka --topic feed \
            changed.app.behaviorMaxPoints",
        )
        .succeeded();
    site.broker.mock().topic_error("feed", DENIED).unwrap();
    let _stalled = service.stream("/v1/events/stream", &[]);
    // Far more than the sockets between the service and that reader can hold.
    for round in 0..20 {
        let large = json!({"value": format!("{round}{}", "x".repeat(500_000))});
        service
            .send(
                "PUT",
                "/v1/config/app/fovCountViolationIncidentObjectType",
                &large,
            )
            .is(200);
    }
    put(&service, 1);
    service
        .process
        .says("subscription out cannot forward to feed");
    assert_eq!(service.get("/v1/subscriptions/out")["depth"], 1);
    until("the failure to be counted", || {
        let metrics = service.call("GET", "/metrics").text;
        let counted = metrics.split_once("delivery_failures_total{subscription=\"out\"} ");
        counted.is_some_and(|(_, count)| !count.starts_with('0'))
    });
    site.broker.mock().topic_error("feed", FINE).unwrap();
    assert_eq!(
        value(&Peer::new(&site.broker, "feed").nth(0, |_| true).body),
        1
    );
}

#[test]
#[ignore = "needs a real broker"]
fn a_destination_with_a_low_limit_gets_every_event_that_fits_and_the_log_names_the_rest() {
    for limit in ["100000", "2000"] {
        let site = Site::new();
        let feed = format!("feed-{}", site.topic);
        site.broker.create_topic_with_limit(&feed, 1, limit);
        let service = site.serve(&["--forward-prefix", "feed-"]);
        service
            .run(&format!(
                "subscription create --id out --delivery kafka --topic {feed} changed"
            ))
            .succeeded();
        let large = app("fovCountViolationIncidentObjectType", "x".repeat(150_000));
        for patch in [sensors(2000, 5), large, app(KEY, 1)] {
            service.send("PATCH", "/v1/config", &patch).is(200);
        }

        let mut peer = Peer::new(&site.broker, &feed);
        let out = eventually(
            || service.process.logs(),
            || Some(service.get("/v1/subscriptions/out")).filter(|out| out["depth"] == 0),
        );
        let mut missing = std::collections::BTreeSet::from_iter((1..=2000).chain([2002]));
        peer.nth(0, |record| record.body["id"] == 2002);
        for record in &peer.seen {
            missing.remove(&record.body["id"].as_u64().unwrap());
        }
        assert!(missing.is_empty(), "{} are missing", missing.len());
        assert!(!peer.seen.iter().any(|record| record.body["id"] == 2001));
        assert_eq!(out["dropped"], 1);
        service
            .process
            .says("subscription out has dropped 1 of its events, from event 2001 on, as too large");
    }
}

#[test]
fn events_that_are_forwarded_streamed_or_confirmed_count_as_deliveries() {
    let site = Site::new();
    let topic = format!("feed.{}", site.topic);
    site.broker.create_topic(&topic, 1);
    let service = site.serve(&["--forward-prefix", "feed."]);
    let kafka = format!("kafka --topic {topic}");
    for (id, delivery) in [("queue", "queue"), ("stream", "stream"), ("kafka", &kafka)] {
        service
            .run(&format!(
                "subscription create --id {id} changed --delivery {delivery}"
            ))
            .succeeded();
    }
    service.send("PATCH", "/v1/config", &sensors(3, 7)).is(200);
    service.run("subscription take queue").succeeded();
    service.run("subscription confirm queue 2").succeeded();
    let streamed = service.stream("/v1/subscriptions/stream/stream", &[]);
    assert_eq!(streamed.take(3).count(), 3);
    for (id, count) in [("queue", 2), ("stream", 3), ("kafka", 3)] {
        let line = format!("deliveries_total{{subscription=\"{id}\"}} {count}\n");
        until(&line, || {
            service.call("GET", "/metrics").text.contains(&line)
        });
    }
}
