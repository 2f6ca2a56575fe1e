//! Which replica sends upstream's API its one ack, and when.

use super::*;
use crate::wire::{AckKey, Author, Update};

fn ask(rig: &mut Rig, reference: &str, value: u64, sent_ms: i64) {
    let update = Update::Upsert(Patch::new().set(KEY, value).to_wire());
    let record = update.to_record(reference, sent_ms, &Author::default());
    rig.read(&record.with_ack_key(AckKey::Once));
}

/// Reads an upsert, and gives this replica's ack under the fleet key.
fn ack_of(rig: &mut Rig, reference: &str, value: u64) -> Outgoing {
    let now_ms = rig.now.wall_ms;
    ask(rig, reference, value, now_ms);
    let [ack] = rig.turn().try_into().unwrap();
    assert_eq!(ack.as_message().unwrap().kind, Kind::FleetAck);
    ack
}

fn from_another(kind: Kind, reference: &str) -> Outgoing {
    Outgoing::new(kind, reference, "{}".into()).with(Header::Replica, Some("another"))
}

fn copy_from_another(reference: &str) -> Outgoing {
    from_another(Kind::Ack, reference).with_ack_key(AckKey::Once)
}

/// A replica that knows of none that acks under the config key by itself.
fn among_ours() -> Rig {
    let mut rig = Rig::ready();
    rig.read(&copy_from_another("earlier"));
    rig
}

/// The ids of the copies that go out over `ms`.
fn copies(rig: &mut Rig, ms: u64) -> Vec<String> {
    let sent: Vec<Outgoing> = (0..=ms / 50).flat_map(|_| rig.pass(50).turn()).collect();
    let messages = sent.iter().filter_map(Outgoing::as_message);
    messages
        .filter(|message| message.is_copy_of_ack())
        .map(|copy| copy.reference.into())
        .collect()
}

#[test]
fn only_the_replica_whose_ack_is_first_sends_a_copy_and_that_is_whole() {
    let mut rig = among_ours();
    let ack = ack_of(&mut rig, "lost", 1);
    rig.read(&from_another(Kind::FleetAck, "lost"));
    rig.read(&ack);
    assert_eq!(copies(&mut rig, 30_000), [""; 0]);

    rig.set(OTHER, 7);
    rig.turn();
    let ack = ack_of(&mut rig, "won", 2);
    rig.read(&ack);
    rig.read(&from_another(Kind::FleetAck, "won"));
    let items = json!([{"name": KEY, "value": "2"}, {"name": OTHER, "value": "7"}]);
    assert_eq!(
        rig.acks(),
        [json!({"status": "success", "config": {"app": items}, "error": null})]
    );
    assert_eq!(copies(&mut rig, 30_000), [""; 0]);
}

#[test]
fn a_copy_waits_for_that_of_an_earlier_update_but_not_for_ever() {
    for other_replica_dies in [false, true] {
        let mut rig = among_ours();
        ack_of(&mut rig, "first", 1);
        rig.read(&from_another(Kind::FleetAck, "first"));
        let ack = ack_of(&mut rig, "second", 2);
        rig.read(&ack);
        assert_eq!(copies(&mut rig, 1_000), [""; 0]);
        if !other_replica_dies {
            rig.read(&copy_from_another("first"));
        }
        let wait_ms = if other_replica_dies { 1_000 } else { 0 };
        assert_eq!(copies(&mut rig, wait_ms), ["second"]);
    }
}

#[test]
fn where_one_of_upstreams_replicas_may_run_its_ack_is_the_one() {
    let mut seen_asking = among_ours();
    seen_asking.read(&Outgoing::new(Kind::RequestConfig, "python", "{}".into()));
    for mut rig in [Rig::ready(), seen_asking] {
        let ack = ack_of(&mut rig, "first", 1);
        rig.read(&ack);
        assert_eq!(copies(&mut rig, 1_000), [""; 0]);
        rig.read(&Outgoing::new(Kind::Ack, "first", "{}".into()));
        let ack = ack_of(&mut rig, "second", 2);
        rig.read(&ack);
        assert_eq!(copies(&mut rig, 1_000), [""; 0]);
        assert_eq!(copies(&mut rig, 30_000), ["second"]);
    }
}

#[test]
fn no_copy_goes_out_once_the_api_may_have_given_up_but_another_clock_is_no_reason() {
    for (pause_ms, expected) in [(40_000, 0), (0, 1)] {
        let mut rig = among_ours();
        rig.pass(pause_ms);
        let sent_ms = rig.now.wall_ms - 40_000;
        ask(&mut rig, "late", 1, sent_ms);
        for ack in rig.turn() {
            rig.read(&ack);
        }
        assert_eq!(copies(&mut rig, 5_000).len(), expected);
    }

    let mut rig = among_ours();
    let ack = ack_of(&mut rig, "slow", 1);
    rig.pass(26_000).read(&ack);
    assert_eq!(copies(&mut rig, 5_000), [""; 0]);
}

#[test]
fn an_update_that_upstreams_replica_has_dropped_is_no_sign_that_it_has_gone() {
    let mut rig = among_ours();
    rig.read(&Outgoing::new(Kind::Ack, "applied", "{}".into()));
    for (quiet_ms, expected) in [(0, 0), (601_000, 1)] {
        assert_eq!(copies(&mut rig, quiet_ms).len(), usize::from(quiet_ms > 0));
        rig.read(&copy_from_another("dropped"));
        let ack = ack_of(&mut rig, &format!("after-{quiet_ms}"), 1);
        rig.read(&ack);
        assert_eq!(copies(&mut rig, 1_000).len(), expected);
    }
}

#[test]
fn a_copy_that_never_comes_holds_up_no_update_after_the_next() {
    let mut rig = among_ours();
    for reference in ["lost", "next"] {
        ack_of(&mut rig, reference, 1);
        rig.read(&from_another(Kind::FleetAck, reference));
    }
    rig.read(&copy_from_another("next"));
    let ack = ack_of(&mut rig, "ours", 2);
    rig.read(&ack);
    assert_eq!(copies(&mut rig, 0), ["ours"]);
}

#[test]
fn after_a_pause_a_copy_waits_for_the_updates_that_it_must_not_undo() {
    let mut rig = among_ours();
    let ack = ack_of(&mut rig, "first", 1);
    rig.read(&ack);
    assert_eq!(rig.pass(5_000).acks().len(), 0);
    ack_of(&mut rig, "second", 2);
    rig.read(&copy_from_another("second"));
    let sent: Vec<_> = (0..60).flat_map(|_| rig.pass(50).acks()).collect();
    assert_eq!(sent.len(), 1);
    assert_eq!(sent[0]["config"]["app"][0]["value"], "2");
}

#[test]
fn that_wait_ends_when_it_has_read_an_ack_of_its_own_from_after_the_pause() {
    let mut rig = among_ours();
    let ack = ack_of(rig.pass(5_000), "after", 1);
    rig.read(&ack);
    assert_eq!(copies(&mut rig, 0), ["after"]);
}

#[test]
fn a_replica_that_stops_sends_its_copy_at_once_unless_it_has_heard_one_of_upstreams() {
    for has_heard_one in [false, true] {
        let mut rig = Rig::ready();
        if has_heard_one {
            rig.read(&Outgoing::new(Kind::Ack, "earlier", "{}".into()));
        }
        let ack = ack_of(&mut rig, "last", 1);
        rig.read(&ack);
        assert_eq!(rig.core.next_record(rig.now, true).is_none(), has_heard_one);
    }
}

#[test]
fn a_config_with_nothing_in_it_is_not_sent_since_the_api_would_stall_on_it() {
    let empty = State::empty(&crate::catalog::Catalog::behavior_analytics());
    let mut rig = Rig::started(options(ME), empty, Progress::default());
    rig.turn();
    rig.reply(|reference| api_reply(reference, &Patch::new(), None));
    let ack = ack_of(&mut rig, "set", 1);
    rig.read(&ack);
    let deletion = Edit {
        delete: vec![Address::new(None, KEY)],
        ..Edit::default()
    };
    rig.read(&edit(deletion, START_MS));
    assert_eq!(copies(&mut rig, 5_000), [""; 0]);
}

#[test]
fn two_updates_with_one_id_get_one_copy() {
    let mut rig = among_ours();
    for ack in [1, 2].map(|value| ack_of(&mut rig, "same", value)) {
        rig.read(&ack);
    }
    assert_eq!(copies(&mut rig, 5_000), ["same"]);
}
