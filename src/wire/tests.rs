use super::*;
use crate::{catalog::Catalog, config::State, validation::Outcome};

fn decode<'a>(key: &str, headers: &[(&'a str, Option<&'a [u8]>)]) -> Option<Message<'a>> {
    Message::decode(Some(key.as_bytes()), headers.iter().copied(), None)
}

fn error(body: &[u8]) -> String {
    let headers = [
        ("event.type", Some(&b"upsert"[..])),
        ("reference-id", Some(b"x")),
    ];
    let message =
        Message::decode(Some(CONFIG_KEY.as_bytes()), headers.into_iter(), Some(body)).unwrap();
    apply(
        &message,
        &State::empty(&Catalog::behavior_analytics()),
        None,
    )
    .0
    .error()
    .unwrap_or_default()
}

#[test]
fn other_keys_are_skipped_without_a_look_at_their_headers() {
    let headers = std::iter::from_fn(|| panic!("the headers were read"));
    assert!(Message::decode(Some(b"calibration"), headers, Some(b"{")).is_none());
}

#[test]
fn of_a_repeated_header_the_last_counts_even_if_it_is_unusable() {
    let (id, upsert, ack) = (
        ("reference-id", Some(&b"x"[..])),
        ("event.type", Some(&b"upsert"[..])),
        ("event.type", Some(&b"ack"[..])),
    );
    assert_eq!(
        decode(CONFIG_KEY, &[id, ack, ("other", None), upsert])
            .unwrap()
            .kind,
        Kind::Upsert
    );
    assert_eq!(decode(FLEET_KEY, &[id, ack]).unwrap().kind, Kind::FleetAck);
    assert!(decode(FLEET_KEY, &[id, upsert]).is_none());
    assert!(decode(CONFIG_KEY, &[id, upsert, ("event.type", None)]).is_none());
    assert!(decode(CONFIG_KEY, &[id, upsert, ("reference-id", Some(b"\xff"))]).is_none());
}

#[test]
fn every_kind_reads_back_as_itself() {
    for (kind, ..) in KINDS {
        assert_eq!(
            Outgoing::new(kind, "x", String::new())
                .as_message()
                .unwrap()
                .kind,
            kind
        );
    }
}

#[test]
fn a_bad_envelope_is_refused_by_the_first_check_that_it_fails() {
    assert_eq!(
        error(br#"{"zz":1,"it's":2,"status":3}"#),
        r#"unrecognized envelope keys: ["it's", 'zz']"#
    );
    assert_eq!(
        error(br#"{"status":3,"config":null}"#),
        "no config to update"
    );
    assert_eq!(
        error(br#"{"error":3,"config":7}"#),
        "invalid envelope shape: 'error' must be a string or null"
    );
    assert_eq!(error(br#"{"config":7}"#), "payload is not a JSON object");
    assert_eq!(error(b"[]"), "record body is not a JSON object");
    assert_eq!(error(b""), "record body is empty");
    assert_eq!(
        error(b"{\xff"),
        "record body: not UTF-8 at line 1 column 2; save it as UTF-8"
    );
    assert_eq!(
        error(b"{\n?"),
        "record body is not valid JSON: key must be a string at line 2 column 1"
    );
    assert_eq!(
        error(
            b"\xef\xbb\xbf{\"config\":{},\"status\":\"failure\",\"timestamp\":1,\"event_type\":2}"
        ),
        ""
    );
}

#[test]
fn the_direct_id_takes_the_headers_time_before_the_records() {
    let record = Update::Upsert("{}".into()).to_record(DIRECT_REFERENCE, 1_500, &Author::default());
    assert_eq!(
        ack_reference(&record.as_message().unwrap(), Some(7), 9),
        "kafka-1500"
    );
    let bare = Outgoing::new(Kind::Upsert, DIRECT_REFERENCE, String::new());
    assert_eq!(
        ack_reference(&bare.as_message().unwrap(), Some(7), 9),
        "kafka-7"
    );
    assert_eq!(
        ack_reference(&bare.as_message().unwrap(), None, 9),
        "kafka-9"
    );
}

#[test]
fn an_ack_has_upstreams_three_fields_and_no_empty_list() {
    let catalog = Catalog::behavior_analytics();
    let state = State::empty(&catalog).after(&mut crate::validation::Verdict::of(
        &crate::validation::Patch::new().set("behaviorMaxPoints", " 5 "),
        &catalog,
    ));
    let at = Offset {
        partition: 0,
        offset: 1,
    };
    let mut ack = PendingAck {
        kind: Kind::Ack,
        reference: "x".into(),
        acked_offset: at,
        outcome: Outcome::Success,
        error: None,
        config: AckConfig::Whole(state),
    };
    assert_eq!(
        ack.to_record("r", "i").body,
        r#"{"status":"success","config":{"app":[{"name":"behaviorMaxPoints","value":" 5 "}]},"error":null}"#
    );
    ack.outcome = Outcome::Failure;
    ack.error = Some("no".into());
    assert_eq!(
        ack.to_record("r", "i").body,
        r#"{"status":"failure","config":null,"error":"no"}"#
    );
}

#[test]
fn a_larger_fleet_beats_slower() {
    assert_eq!(
        [0, 100, 101, 1_000, usize::MAX].map(|replicas| heartbeat_for(replicas).as_secs()),
        [5, 5, 10, 80, 160]
    );
}
