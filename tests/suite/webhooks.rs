//! Events that are posted to a URL.

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};

use crate::harness::*;

const OK: &str = "204 No Content";

fn serve(site: &Site, receiver: &Receiver) -> Service {
    let prefix = format!("{}/hooks", receiver.origin);
    site.serve(&["--webhook-prefix", &prefix, "--log", "debug"])
}

/// Gives the secret.
fn subscribe(service: &Service, receiver: &Receiver, id: &str, rest: &str) -> String {
    let url = format!("{}/hooks/{id}/{SECRET}", receiver.origin);
    let create = format!("subscription create --id {id} --delivery webhook --url {url} {rest}");
    let printed = service.run(&create).succeeded().stdout;
    printed.strip_prefix(&format!("{id}\n")).unwrap().into()
}

#[track_caller]
fn check_signature(post: &Post, secret: &str) {
    let key = STANDARD.decode(secret.strip_prefix("whsec_").unwrap());
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(&key.unwrap()).unwrap();
    let [id, timestamp] = ["webhook-id", "webhook-timestamp"].map(|name| &post.headers[name]);
    mac.update(format!("{id}.{timestamp}.{}", post.text).as_bytes());
    let signature = format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()));
    assert_eq!(post.headers["webhook-signature"], signature);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!(now.abs_diff(timestamp.parse().unwrap()) < 300);
}

#[track_caller]
fn has_metric(service: &Service, line: &str) {
    until(line, || service.call("GET", "/metrics").text.contains(line));
}

#[test]
fn events_arrive_signed_in_batches_and_in_order_and_a_failed_batch_comes_again_unchanged() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    let secret = subscribe(&service, &receiver, "chat", "changed");
    service.run("set behaviorMaxPoints=300").succeeded();
    let first = receiver.next();
    assert_eq!(first.path, format!("/hooks/chat/{SECRET}"));
    assert_eq!(
        first.body()["data"]["events"][0]["data"]["new"]["value"],
        "300"
    );
    check_signature(&first, &secret);
    service
        .send("PATCH", "/v1/config", &sensors(250, 7))
        .is(200);
    let first = first.answer("503 Service Unavailable");
    until("the problem", || {
        let listed = service.run("subscription list").stdout;
        listed.contains("chat cannot deliver: the receiver has answered 503")
    });

    let again = receiver.next().answer(OK);
    assert_eq!(again.text, first.text);
    assert_eq!(again.headers["webhook-id"], first.headers["webhook-id"]);
    check_signature(&again, &secret);
    let mut ids = again.event_ids();
    for size in [100, 100, 50] {
        let post = receiver.next().answer(OK);
        assert_ne!(post.headers["webhook-id"], first.headers["webhook-id"]);
        assert_eq!(post.event_ids().len(), size);
        ids.extend(post.event_ids());
    }
    assert_eq!(ids, Vec::from_iter(1..=251));
    has_metric(&service, r#"deliveries_total{subscription="chat"} 251"#);
    has_metric(
        &service,
        r#"delivery_failures_total{subscription="chat"} 1"#,
    );
    has_metric(&service, r#"queue_depth{subscription="chat"} 0"#);

    let mut shown = vec![service.process.logs(), first.text];
    for path in [
        "/metrics",
        "/v1/events",
        "/v1/subscriptions",
        "/v1/subscriptions/chat",
    ] {
        shown.push(service.call("GET", path).text);
    }
    let deleted = service.run("subscription delete --json chat").succeeded();
    assert_eq!(deleted.json()["webhook"], receiver.origin);
    shown.push(deleted.stdout);
    for text in shown {
        assert!(
            !text.contains(SECRET) && !text.contains(&secret[6..]),
            "{text}"
        );
    }
}

#[test]
fn a_receiver_that_hangs_is_timed_out_and_delays_nothing_else() {
    let (site, slow, quick) = (Site::new(), Receiver::new(), Receiver::new());
    let flag = "--webhook-prefix";
    let service = site.serve(&[flag, &slow.origin, flag, &quick.origin]);
    subscribe(&service, &slow, "slow", "changed");
    subscribe(&service, &quick, "quick", "changed");
    service.run("set behaviorMaxPoints=1").succeeded();
    let unanswered = slow.next();
    for value in 2..5 {
        assert_eq!(quick.next().answer(OK).event_ids(), [value - 1]);
        let change = format!("/v1/config/app/{KEY}");
        let body = json!({"value": value.to_string()});
        service.send("PUT", &change, &body).is(200);
    }
    quick.next().answer(OK);
    service
        .process
        .says("webhook slow cannot deliver: the receiver has not answered in 15 s");
    assert_eq!(slow.next().answer(OK).text, unanswered.text);
    assert_eq!(slow.next().answer(OK).event_ids(), [2, 3, 4]);
}

#[test]
fn what_was_not_answered_outlasts_the_loss_of_the_service_and_its_disk() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    let secret = format!("whsec_{}", STANDARD.encode([7; 24]));
    let url = format!("{}/hooks", receiver.origin);
    let new = json!({"patterns": ["changed"], "delivery": "webhook", "url": url, "secret": secret});
    let created = service.send("POST", "/v1/subscriptions", &new).is(201);
    assert_eq!(created["secret"], Value::Null);
    service.run("set behaviorMaxPoints=300").succeeded();
    let unanswered = receiver.next();

    let _service = service.restart(&site, || {
        std::fs::remove_dir_all(site.path("data")).unwrap();
    });
    let again = receiver.next().answer(OK);
    assert_eq!(
        again.headers["webhook-id"],
        unanswered.headers["webhook-id"]
    );
    check_signature(&again, &secret);
}

#[test]
fn nothing_is_sent_outside_the_prefixes_whether_by_redirect_or_after_they_have_changed() {
    let (site, receiver, elsewhere) = (Site::new(), Receiver::new(), Receiver::new());
    let service = serve(&site, &receiver);
    let create = |rest: &str| service.run(&format!("subscription create * --delivery {rest}"));
    for url in [
        format!("{}/hooks", elsewhere.origin),
        format!("{}/hooks/../admin", receiver.origin),
    ] {
        create(&format!("webhook --url {url}")).exited(1, "is under no --webhook-prefix");
    }
    create("webhook").exited(2, "the delivery webhook needs a url");
    create(&format!("queue --url {}/hooks", receiver.origin)).exited(2, "no other takes one");
    create(&format!(
        "webhook --url {}/hooks --secret whsec_c2hvcnQ=",
        receiver.origin
    ))
    .exited(2, "24 to 64 bytes");

    subscribe(&service, &receiver, "chat", "changed");
    service
        .run("subscription take chat")
        .exited(1, "is a webhook");
    service.run("set behaviorMaxPoints=300").succeeded();
    for status in ["307 Temporary Redirect", "302 Found"] {
        let head = format!("{status}\r\nlocation: {}/hooks", elsewhere.origin);
        receiver.next().answer(&head);
        service
            .process
            .says(&format!("{status}, and redirects are not followed"));
    }
    drop(service);
    while receiver.has_request() {}
    let service = site.serve(&[]);
    service
        .process
        .says("webhook chat cannot deliver: this service sends no webhooks");
    assert!(!receiver.has_request() && !elsewhere.has_request());
    assert_eq!(service.get("/v1/subscriptions/chat")["depth"], 1);
}

#[test]
fn a_batch_that_is_too_large_is_halved_and_only_an_event_that_is_so_alone_is_dropped() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    subscribe(&service, &receiver, "small", "changed");
    service.send("PATCH", "/v1/config", &sensors(3, 7)).is(200);
    let mut arrived = Vec::new();
    while arrived.len() < 2 {
        let post = receiver.next();
        if post.event_ids().contains(&2) {
            post.answer("413 Content Too Large");
        } else {
            let post = post.answer(OK);
            arrived.push((post.event_ids(), post.body()["data"]["dropped"].clone()));
        }
    }
    assert_eq!(arrived, [(vec![1], json!(0)), (vec![3], json!(1))]);
}

#[test]
fn an_alert_has_a_text_in_which_a_users_words_stay_words() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    subscribe(&service, &receiver, "chat", "--where new=300 changed");
    service.run("set behaviorMaxPoints=200").succeeded();
    service
        .run("set -m ```\n<!channel> behaviorMaxPoints=300")
        .succeeded();
    assert_eq!(
        receiver.next().answer(OK).body()["text"],
        "```\nchanged.app.behaviorMaxPoints: author=tester, key=behaviorMaxPoints, \
         message='''\\n‹!channel>, new=300, old=200, revision=2\n```"
    );
}

#[test]
fn each_workspace_may_have_twenty() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    let url = format!("{}/hooks", receiver.origin);
    let create = format!("subscription create trial --delivery webhook --url {url}");
    for number in 1..=20 {
        subscribe(&service, &receiver, &format!("hook-{number}"), "trial");
    }
    service
        .run(&create)
        .exited(1, "a workspace may have 20 webhooks");
    service
        .run("subscription create trial --delivery queue")
        .succeeded();
    service.run("workspace create north").succeeded();
    service.run(&format!("{create} -w north")).succeeded();
    service.run("subscription delete hook-1").succeeded();
    service.run(&create).succeeded();
}

#[test]
fn a_failed_read_of_the_database_does_not_forget_a_post_that_is_under_way() {
    let (site, receiver) = (Site::new(), Receiver::new());
    let service = serve(&site, &receiver);
    subscribe(&service, &receiver, "chat", "changed");
    service.run("set behaviorMaxPoints=300").succeeded();
    let first = receiver.next();

    let database = rusqlite::Connection::open(site.path("data/service.sqlite3")).unwrap();
    let rename = |names| database.execute_batch(&format!("ALTER TABLE webhooks RENAME {names}"));
    rename("url TO hidden").unwrap();
    service.process.says("queues cannot go on");
    rename("hidden TO url").unwrap();
    let first = first.answer(OK);
    service.run("set behaviorMaxPoints=400").succeeded();
    assert!(receiver.next().event_ids()[0] > first.event_ids()[0]);
}
