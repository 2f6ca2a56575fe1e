//! Writing to the fleet topic, and which shared replies count.

use super::*;
use crate::{
    stamps::Announcement,
    wire::{AckKey, FleetTopicUse},
};

fn announcing(ackers: &[&str]) -> Outgoing {
    let notify = Notify {
        fleet_topic: Some(FleetTopicUse {
            ackers: ackers.iter().map(|acker| acker.to_string()).collect(),
        }),
        ..Notify::default()
    };
    Outgoing::new(Kind::Notify, "service", to_json(&notify))
}

/// It has asked on the fleet topic, at offset 13.
fn waiting() -> Rig {
    let mut rig = Rig::new();
    for _ in 0..3 {
        rig.read(&announcing(&[]));
    }
    let [request] = &rig.turn()[..] else {
        panic!("it has not asked again");
    };
    assert!(request.is_for_fleet_topic);
    assert_eq!(
        request.as_message().unwrap().sender_position().position,
        position(13)
    );
    rig
}

/// From a service that has read up to `end`, where it found a record with this hash. The rig's all
/// have 0.
fn shared_reply(value: u64, end: i64, hash: u32) -> Outgoing {
    let announcement = Announcement {
        position: position(end),
        record_hashes: [(0, hash)].into(),
        ..Announcement::default()
    };
    service_reply(wire::SHARED_REFERENCE, &sets(KEY, value), 0..end)
        .with_announcement(Some(&announcement))
}

#[test]
fn a_shared_reply_counts_only_if_its_sender_had_read_this_log_as_far_as_the_replica() {
    for (end, hash, counts) in [(13, 0, true), (12, 0, false), (13, 1, false)] {
        let mut rig = waiting();
        let before = rig.value(KEY);
        rig.read(&shared_reply(7, end, hash));
        assert_eq!(rig.value(KEY), if counts { "7" } else { &before });
        assert_eq!(rig.core.bootstrap().is_some(), counts);
        assert_eq!(rig.request_times(3_300).len(), usize::from(!counts));
    }
}

#[test]
fn a_replica_that_has_its_reply_or_has_missed_records_since_it_asked_takes_no_shared_one() {
    let mut rig = waiting();
    rig.read(&shared_reply(7, 13, 0));
    rig.turn();
    let writes = rig.writes;
    rig.read(&shared_reply(8, 14, 0));
    assert_eq!((&*rig.value(KEY), rig.writes), ("7", writes));

    let mut rig = waiting();
    rig.next += 5;
    rig.assign_before_backlog(TRIMMED);
    rig.read_as(&announcing(&[]), true);
    rig.read_as(&shared_reply(7, 19, 0), true);
    assert_ne!(rig.value(KEY), "7");
}

#[test]
fn an_ack_that_may_need_a_copy_leaves_the_config_topic_only_while_others_are_named() {
    let instance = options(ME).instance;
    for (ackers, silence_ms, leaves) in [
        (&["other"][..], 0, true),
        (&["other"], 15_000, false),
        (&["other", &instance], 0, false),
        (&[], 0, false),
    ] {
        let mut rig = Rig::ready();
        rig.read(&announcing(ackers));
        rig.pass(silence_ms);
        let update = upsert(&Patch::new().set(KEY, 2), rig.now.wall_ms);
        rig.read(&update.with_ack_key(AckKey::Once));
        rig.read(&edit(deletes(KEY), rig.now.wall_ms));
        rig.read(&from_api(3));
        let sent = rig.turn().into_iter();
        let acks = sent.filter(|record| record.as_message().unwrap().kind != Kind::RequestConfig);
        let routes = Vec::from_iter(acks.map(|ack| ack.is_for_fleet_topic));
        assert_eq!(routes, [leaves, true, false], "{ackers:?}");
    }
}
