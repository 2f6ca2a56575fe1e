//! What a replica holds back at its start and when it lags.

use super::*;
use crate::{
    kafka::{TopicError, TopicErrorKind},
    stamps::Announcement,
};

fn fail(rig: &mut Rig, kind: TopicErrorKind) {
    let message = String::new();
    let error = TopicError { kind, message };
    rig.core.on_event(Event::TopicError(&error), rig.now);
}

/// On a directory in which an override of `KEY` to 7 has a second left.
fn restarted() -> Rig {
    let mut before = Rig::ready();
    before.read(&for_a_time(1_000, START_MS));
    before.turn();
    let mut rig = Rig::on(options(ME), before.core.storable(before.now).clone(), true);
    rig.next = before.next;
    rig
}

fn for_a_time(ttl_ms: i64, sent_ms: i64) -> Outgoing {
    let patch = Patch::new().set(KEY, 7);
    edit(Edit::temporary(&patch, sent_ms + ttl_ms), sent_ms)
}

fn from_service(record: Outgoing, sent_ms: i64) -> Outgoing {
    Outgoing {
        time_ms: Some(sent_ms),
        ..record.with_announcement(Some(&Announcement::default()))
    }
}

#[test]
fn a_start_waits_for_a_backlog_of_any_length_and_writes_once() {
    let mut rig = restarted();
    rig.assign_before_backlog(None);
    for value in 1..=60 {
        let update = upsert(&Patch::new().set(KEY, value), START_MS);
        rig.pass(1_000).read_as(&update, true);
        assert_eq!(
            (rig.value(KEY), rig.core.has_started()),
            ("7".into(), false)
        );
    }
    rig.catch_up();
    assert_eq!(rig.value(KEY), "7", "the end is a minute old");
    assert!(rig.core.take_end_request());
    rig.set(KEY, 61);
    rig.catch_up();
    assert_eq!((rig.value(KEY), rig.writes), ("61".into(), 1));
    assert!(rig.core.has_started());
}

#[test]
fn a_start_outlasts_a_fault_for_ten_seconds_unless_waiting_cannot_help() {
    let mut rig = restarted();
    fail(&mut rig, TopicErrorKind::Unreachable);
    let values = [9_999, 1].map(|ms| (rig.pass(ms).value(KEY), rig.core.has_started()));
    assert_eq!(values, [("7".into(), false), ("100".into(), true)]);

    let mut rig = restarted();
    fail(&mut rig, TopicErrorKind::NoTopic);
    rig.turn();
    assert!(rig.core.has_started());
}

#[test]
fn after_a_pause_nothing_is_written_or_claimed_until_the_end_of_the_topic() {
    let mut rig = Rig::ready();
    rig.pause(600).set(KEY, 666);
    assert_eq!((rig.acks().len(), rig.value(KEY)), (0, "100".into()));
    assert!(rig.core.take_end_request() && !rig.core.status().ready);
    rig.set(KEY, 1);
    rig.catch_up();
    assert_eq!((rig.acks().len(), rig.value(KEY)), (2, "1".into()));
}

#[test]
fn a_pause_in_which_nothing_came_costs_no_question() {
    let mut rig = Rig::ready();
    rig.pause(600).turn();
    rig.pass(1_001).turn();
    rig.set(KEY, 1);
    assert_eq!(rig.value(KEY), "1");
    assert!(!rig.core.take_end_request());
}

#[test]
fn a_replica_that_is_paused_in_every_turn_still_writes() {
    let mut rig = Rig::ready();
    rig.set(KEY, 1);
    let values = [(); 4].map(|()| {
        if rig.core.take_end_request() {
            rig.pause(600).catch_up();
        }
        rig.pause(600).value(KEY)
    });
    assert_eq!(values, ["100", "100", "100", "1"]);
}

#[test]
fn an_override_that_has_waited_through_a_pause_has_only_the_rest_of_its_time() {
    // A clock that is far behind makes it seem no older than the pause.
    for (sent_ms, left_ms) in [(START_MS + 1_000, 3_000), (START_MS - 900_000, 2_000)] {
        let mut rig = Rig::ready();
        rig.pause(3_000).read(&for_a_time(5_000, sent_ms));
        rig.turn();
        rig.catch_up();
        let values = [left_ms - 1, 1].map(|ms| rig.pass(ms).value(KEY));
        assert_eq!(values, ["7", "100"]);
        assert_eq!(rig.core.status().ended_early.len(), 1);
    }
}

#[test]
fn a_record_of_the_services_that_is_held_up_on_its_way_is_known_by_its_delay_whatever_the_clocks_say()
 {
    for services_ms in [START_MS - 900_000, START_MS + 900_000] {
        let mut rig = Rig::ready();
        let notify = Outgoing::new(Kind::Notify, "service", "{}".into());
        rig.read(&from_service(notify, services_ms));
        let sent_ms = services_ms + 1_000;
        rig.pass(4_000)
            .read(&from_service(for_a_time(5_000, sent_ms), sent_ms));
        assert_eq!(rig.value(KEY), "100");
        assert!(rig.core.take_end_request());
        rig.catch_up();
        let values = [1_999, 1].map(|ms| rig.pass(ms).value(KEY));
        assert_eq!(values, ["7", "100"]);
    }
}

#[test]
fn a_notify_that_has_waited_through_a_pause_does_not_make_that_wait_seem_usual() {
    let mut rig = Rig::ready();
    let notify = Outgoing::new(Kind::Notify, "service", "{}".into());
    rig.pause(4_000).read(&from_service(notify, START_MS));
    rig.read(&from_service(for_a_time(3_000, START_MS), START_MS));
    rig.turn();
    rig.catch_up();
    assert_eq!(rig.value(KEY), "100");
}

/// Whether an update of the service's that has taken so long makes the replica look for the end.
fn is_late(rig: &mut Rig, services_ms: i64, delay_ms: u64) -> bool {
    let update = upsert(&Patch::new().set(KEY, rig.next), services_ms);
    rig.pass(delay_ms).read(&from_service(update, services_ms));
    rig.turn();
    let is_late = rig.core.take_end_request();
    rig.catch_up();
    is_late
}

#[test]
fn delays_are_noticed_from_the_services_first_reply_on_and_one_after_another() {
    let mut rig = Rig::ready();
    let reply = service_reply("another", &Edit::default(), 0..0);
    rig.read(&from_service(reply, START_MS));
    assert!(is_late(&mut rig, START_MS, 2_000));
    assert!(is_late(&mut rig, START_MS + 2_000, 2_000));
    assert!(!is_late(&mut rig, START_MS + 4_000, 100));
}

#[test]
fn after_a_step_of_the_services_clock_two_heartbeats_make_the_new_delay_usual() {
    let mut rig = Rig::ready();
    for services_ms in [START_MS, START_MS - 55_000, START_MS - 50_000] {
        let notify = Outgoing::new(Kind::Notify, "service", "{}".into());
        rig.pass(5_000).read(&from_service(notify, services_ms));
        rig.turn();
    }
    rig.pass(2_000).turn();
    assert!(!is_late(&mut rig, START_MS - 48_000, 100));
}

#[test]
fn a_start_that_has_guessed_when_an_override_ends_waits_for_the_service_to_say() {
    for (is_answered, wait_ms) in [(true, 100), (false, 2_000)] {
        let mut rig = restarted();
        rig.assign_before_backlog(None);
        rig.read_as(&from_service(for_a_time(5_000, START_MS), START_MS), true);
        rig.catch_up();
        rig.turn();
        rig.pass(wait_ms - 1).turn();
        assert!(!rig.core.has_started());
        if is_answered {
            rig.reply(|reference| service_reply(reference, &Edit::default(), 0..0));
        }
        rig.pass(1).turn();
        assert!(rig.core.has_started());
    }
}

#[test]
fn the_whole_acks_of_a_long_backlog_share_the_state_that_was_written() {
    let mut rig = Rig::ready();
    for value in 1..=2_100 {
        rig.set(KEY, value);
    }
    let acks = rig.acks();
    let values = [2_047, 2_048].map(|index| acks[index]["config"]["app"][0]["value"].clone());
    assert_eq!(values, ["2048", "2100"]);
}

#[test]
fn a_start_that_has_missed_records_waits_for_a_reply_and_longer_where_it_has_heard_the_service() {
    for (has_heard_service, wait_ms) in [(false, 2_000), (true, 10_000)] {
        let mut rig = restarted();
        if has_heard_service {
            rig.core.staging.note_service();
        }
        rig.next += 5;
        rig.assign(Some(Gap::Trimmed));
        let has_started = [0, wait_ms - 1, 1].map(|ms| {
            rig.pass(ms).turn();
            rig.core.has_started()
        });
        assert_eq!(has_started, [false, false, true]);
    }
}
