//! A broker or a topic that is away, or is no longer what it was.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use rdkafka::{Offset, TopicPartitionList, admin::NewPartitions, types::RDKafkaRespErr};

use crate::harness::*;

fn outlasts_outages(mut site: Site) {
    let (listener, worker) = (site.listen("a"), site.watch("a"));
    listener.says("cannot reach Kafka at 127.0.0.1:");
    worker.reads(KEY, 100);
    for round in 1..=2 {
        site.broker.up();
        // Sent perhaps before the listener has found the broker.
        assert_eq!(site.peer().update(&app(KEY, round))["status"], "success");
        worker.reads(KEY, round);
        site.broker.down();
        until("one more complaint", || {
            listener.logs().matches("cannot reach Kafka").count() == round + 1
        });
    }
    let ended = listener.terminate().succeeded();
    assert_eq!(
        ended.stderr.matches("cannot reach Kafka").count(),
        3,
        "{}",
        ended.stderr
    );
    let _listener = site.listen("a");
    assert_eq!(site.watch("a").values()[KEY], "2");
}

#[test]
fn the_listener_outlasts_a_broker_that_is_down_at_the_start_or_later() {
    let mut site = Site::embedded();
    site.broker.down();
    outlasts_outages(site);
}

#[test]
#[ignore = "needs a real broker"]
fn the_listener_outlasts_a_real_broker_that_is_down_at_the_start_or_later() {
    outlasts_outages(Site::without_topic(Broker::own()));
}

#[test]
fn a_signal_ends_any_command_while_the_broker_is_down() {
    let mut site = Site::embedded();
    site.broker.down();
    let waiting = site.start_listener("a", &[]);
    waiting.says("cannot reach Kafka");
    // A command that overstays its 4.5 s is ended with status 1.
    waiting.terminate().succeeded();
    site.watch("a").terminate().succeeded();
    assert_eq!(
        Process::start(&mut site.command(&["set", "in3dMode=true"]))
            .terminate()
            .code,
        None
    );
    site.run(&["set", "in3dMode=true"])
        .exited(1, "cannot reach Kafka");
}

#[test]
fn fetches_that_go_on_failing_are_named_once_and_outlasted() {
    let site = Site::embedded();
    let (listener, worker) = (site.listen("a"), site.watch("a"));
    let fetch = rdkafka::types::RDKafkaApiKey::Fetch;
    site.broker.mock().request_errors(
        fetch,
        &[RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED; 12],
    );
    listener.says("cannot fetch from the topic");
    site.run(&["set", "behaviorMaxPoints=1"]).succeeded();
    worker.reads(KEY, 1);
    assert_eq!(
        listener.logs().matches("cannot fetch").count(),
        1,
        "{}",
        listener.logs()
    );
}

#[test]
fn a_topic_that_is_missing_at_the_start_is_read_from_its_first_record() {
    let site = Site::embedded();
    let mut peer = site.peer();
    peer.upsert(&app(KEY, 1));
    peer.flush();
    site.broker
        .mock()
        .topic_error(
            &site.topic,
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART,
        )
        .unwrap();
    let (listener, worker) = (site.listen("a"), site.watch("a"));
    listener.says("does not exist");
    site.broker
        .mock()
        .topic_error(&site.topic, RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR)
        .unwrap();
    worker.reads(KEY, 1);
    peer.request();
    assert_eq!(listener.logs().matches("does not exist").count(), 1);
}

#[test]
#[ignore = "needs a real broker"]
fn a_topic_is_followed_through_being_created_deleted_and_created_again() {
    let site = Site::without_topic(Broker::any());
    let listener = site
        .start_listener(
            "a",
            &[
                "--bootstrap-timeout",
                "0s",
                "-X",
                "allow.auto.create.topics=false",
            ],
        )
        .ready();
    let worker = site.watch("a");
    for life in 1..=2 {
        until("it to miss the topic", || {
            listener.logs().matches("does not exist").count() == life
        });
        site.broker.create_topic(&site.topic, 1);
        let mut peer = site.peer();
        peer.upsert(&app(KEY, life));
        // Past the position in the topic's earlier life.
        for _ in 0..50 * life {
            peer.send_raw(Some(b"calibration"), &[], None);
        }
        worker.reads(KEY, life);
        let request = peer.request();
        peer.reply(&request, &app(OTHER, life));
        worker.reads(OTHER, life);
        drop(peer);
        site.broker.delete_topic(&site.topic);
    }
}

#[test]
fn a_position_from_another_topic_is_not_trusted_even_under_the_same_name() {
    for same_name in [false, true] {
        let first = Site::embedded();
        let listener = first.listen("a");
        first
            .peer()
            .update(&json!({"app": [item(KEY, 1), item(OTHER, 1)]}));
        listener.terminate().succeeded();

        let mut second = Site::without_topic(Broker::embedded());
        if same_name {
            second.topic.clone_from(&first.topic);
        }
        second.broker.create_topic(&second.topic, 1);
        let mut peer = second.peer();
        peer.upsert(&app(KEY, 2));
        for _ in 0..50 {
            peer.send_raw(Some(b"calibration"), &[], None);
        }
        peer.flush();
        let dir = first.path("a");
        let listener = second
            .start_listener(dir.to_str().unwrap(), &["--bootstrap-timeout", "0s"])
            .ready();
        listener.says("belongs to another topic");
        assert_eq!([first.get("a", KEY), first.get("a", OTHER)], ["2", "1"]);
    }
}

/// Makes the broker drop all that the topic holds now.
pub fn trim(site: &Site, peer: &Peer) {
    trim_behind(site, peer, || {});
}

/// As [`trim`], behind a reader that `catch_up` waits for.
pub fn trim_behind(site: &Site, peer: &Peer, catch_up: impl Fn()) {
    let (_, end) = peer.watermarks();
    if site.broker.is_embedded() {
        // The embedded broker has no such request, but keeps only 5 MiB.
        for _ in 0..8 {
            peer.send_raw(Some(b"calibration"), &[], Some(&vec![0; 900_000]));
            catch_up();
        }
    } else {
        catch_up();
        let mut before = TopicPartitionList::new();
        before
            .add_partition_offset(&site.topic, 0, Offset::Offset(end))
            .unwrap();
        site.broker
            .admin(async |admin, options| admin.delete_records(&before, options).await)
            .unwrap();
    }
    assert!(peer.watermarks().0 >= end);
}

#[test]
fn after_its_position_was_trimmed_away_the_listener_takes_the_reply_over_what_it_had() {
    let site = Site::new();
    let (listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    peer.update(&app(KEY, 1));
    listener.terminate().succeeded();
    peer.upsert(&app(KEY, 2));
    trim(&site, &peer);

    let (listener, mut peer) = (site.listen("a"), site.peer());
    listener.says("the broker has dropped records that were not read yet");
    assert_eq!(site.get("a", KEY), "1");
    let request = peer.request();
    peer.reply(&request, &app(KEY, 2));
    worker.reads(KEY, 2);
}

#[test]
fn every_partition_is_read_and_having_several_is_warned_of_once() {
    let site = Site::without_topic(Broker::any());
    site.broker.create_topic(&site.topic, 3);
    let (listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    for partition in 0..3 {
        peer.partition = partition;
        peer.upsert(&app(KEY, partition + 1));
        worker.reads(KEY, partition + 1);
    }
    assert_eq!(listener.logs().matches("has 3 partitions").count(), 1);
}

#[test]
#[ignore = "needs a real broker"]
fn a_partition_that_is_added_is_read_from_its_first_record() {
    let site = Site::new();
    let (listener, worker) = (site.listen("a"), site.watch("a"));
    let more = NewPartitions::new(&site.topic, 2);
    site.broker
        .admin(async |admin, options| admin.create_partitions([&more], options).await)
        .unwrap()
        .remove(0)
        .unwrap();
    let mut peer = site.peer();
    peer.partition = 1;
    peer.upsert(&app(KEY, 1));
    worker.reads(KEY, 1);
    listener.says("has 2 partitions");
}

/// Speaks just enough of Kafka to turn down a SASL PLAIN login.
fn refuse_login(mut client: TcpStream) -> std::io::Result<()> {
    const API_VERSIONS: u8 = 18;
    const SASL_HANDSHAKE: u8 = 17;
    loop {
        let mut length = [0; 4];
        client.read_exact(&mut length)?;
        let mut request = vec![0; u32::from_be_bytes(length) as usize];
        client.read_exact(&mut request)?;
        let body: &[u8] = match request[1] {
            // No error; SaslHandshake 0 to 1 and SaslAuthenticate 0; no throttling.
            API_VERSIONS => b"\0\0\x03\0\x11\0\0\0\x01\0\0\x24\0\0\0\0\0\0\0\0\0\0",
            SASL_HANDSHAKE => b"\0\0\0\0\0\x01\0\x05PLAIN",
            // SASL_AUTHENTICATION_FAILED
            _ => b"\0\x3a\0\x0ebad user or pw\0\0\0\0",
        };
        client
            .write_all(&[&(body.len() as u32 + 4).to_be_bytes(), &request[4..8], body].concat())?;
    }
}

#[test]
fn wrong_credentials_are_named_as_the_cause_and_never_shown() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let site = Site::without_topic(Broker::at(server.local_addr().unwrap().to_string()));
    std::thread::spawn(move || {
        for client in server.incoming().flatten() {
            let _ = std::thread::spawn(|| refuse_login(client));
        }
    });
    let password = format!("sasl.password={SECRET}");
    let login = [
        "--log",
        "debug",
        "-X",
        "security.protocol=sasl_plaintext",
        "-X",
        "sasl.mechanism=PLAIN",
        "-X",
        "sasl.username=u",
        "-X",
        &password,
    ];
    let listener = site.start_listener("a", &login);
    listener.says("check the credentials");
    let set = finish(site.command(&["set", "in3dMode=true"]).args(login), b"")
        .exited(1, "check the credentials");
    let misspelt = site
        .run(&[
            "set",
            "in3dMode=true",
            "-X",
            &format!("sasl.pasword={SECRET}"),
        ])
        .exited(2, "sasl.pasword");
    let unpaired = site
        .run(&["set", "in3dMode=true", "-X", SECRET])
        .exited(2, "NAME=VALUE");
    assert!(
        ![
            listener.logs(),
            set.stderr,
            misspelt.stderr,
            unpaired.stderr
        ]
        .concat()
        .contains(SECRET)
    );
}

#[test]
fn tls_settings_pass_through_or_say_what_the_build_lacks() {
    let site = Site::embedded();
    let ended = site.run(&[
        "set",
        "in3dMode=true",
        "-X",
        "security.protocol=ssl",
        "-X",
        "ssl.ca.location=no-such-ca.pem",
    ]);
    ended.exited(
        2,
        if cfg!(feature = "tls") {
            "ssl.ca.location failed"
        } else {
            "a build with the feature `tls`"
        },
    );
}
