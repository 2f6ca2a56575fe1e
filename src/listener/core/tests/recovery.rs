//! Starts, missed records, cut logs and failed writes.

use super::*;

#[test]
fn what_could_not_be_written_is_asked_for_again() {
    for is_reply in [false, true] {
        let mut rig = Rig::ready();
        rig.disk = Err("disk full".into());
        let patch = Patch::new().set(KEY, 1);
        rig.read_as(
            &if is_reply {
                api_reply(ME, &patch, None)
            } else {
                upsert(&patch, 0)
            },
            true,
        );
        assert!(!rig.request_times(7_000).is_empty());
    }
}

#[test]
fn a_bootstrap_reply_or_a_first_config_that_cannot_be_written_stops_the_start() {
    let mut rig = Rig::new();
    rig.outwait_reply();
    rig.disk = Err("disk full".into());
    rig.set(KEY, 1);
    assert_eq!(rig.commit(), Ok(vec![Outcome::Failure]));
    rig.request_times(7_000);
    rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 1), None));
    assert_eq!(rig.commit(), Err(CannotStart::Reply));

    let mut rig = Rig::without_directory();
    rig.assign(None);
    rig.disk = Err("disk full".into());
    assert_eq!(rig.pass(15_000).commit(), Err(CannotStart::Config));
}

#[test]
fn updates_that_a_cut_log_has_left_in_doubt_count_as_missed() {
    for (time_ms, value, has_lost_records) in [(0, "7", true), (1, "8", false)] {
        let state = baseline().after(&mut sets(KEY, 7).check(&baseline().catalog));
        let mut rig = Rig::connecting(options(ME), state, at_ten());
        assert!(rig.core.must_recall());
        rig.assign_before_backlog(Some(Gap::Cut));
        assert!(!rig.core.must_recall());
        rig.read_as(&upsert(&Patch::new().set(KEY, 8), time_ms), true);
        rig.catch_up();
        rig.outwait_reply();
        assert_eq!(
            (&*rig.value(KEY), rig.core.status().has_lost_records),
            (value, has_lost_records)
        );
    }
}

#[test]
fn a_new_directory_is_written_once_after_the_backlog_and_the_reply_and_acks_nothing_from_before() {
    let mut rig = Rig::without_directory();
    rig.assign_before_backlog(None);
    for value in [1, 0, 2] {
        rig.read_as(&upsert(&Patch::new().set(KEY, value), START_MS), true);
        assert!(rig.turn().is_empty());
    }
    rig.catch_up();
    assert_eq!(
        (rig.requests(), rig.writes, rig.core.is_written()),
        (1, 0, false)
    );
    rig.read(&api_reply(
        ME,
        &Patch::new().set(KEY, 1).set(OTHER, 7),
        None,
    ));
    assert!(rig.turn().is_empty());
    assert_eq!(
        ([rig.value(KEY), rig.value(OTHER)], rig.writes),
        (["2".into(), "7".into()], 1)
    );
    assert!(rig.core.is_written() && rig.core.is_safe_for_workers());
    assert_eq!(rig.core.status().failed, [at(11)]);
}

#[test]
fn a_new_directory_stays_provisional_until_no_later_value_is_to_be_had() {
    let mut rig = Rig::without_directory();
    topic_error(&mut rig);
    assert_eq!(
        (
            rig.pass(15_000).turn().len(),
            rig.writes,
            rig.pass(60_000).turn().len()
        ),
        (0, 1, 0)
    );
    assert!(
        !rig.core.is_safe_for_workers(),
        "the topic has not been read"
    );
    rig.assign_before_backlog(None);
    rig.read_as(&upsert(&Patch::new().set(KEY, 1), rig.now.wall_ms), true);
    assert_eq!(rig.value(KEY), "100");
    rig.catch_up();
    assert_eq!((rig.acks().len(), rig.value(KEY)), (1, "1".into()));
    rig.pass(1_999).turn();
    assert!(
        !rig.core.is_safe_for_workers(),
        "a replier has not had its time"
    );
    rig.pass(1).turn();
    assert!(rig.core.is_safe_for_workers());

    for (first_offset, is_complete) in [(10, false), (0, true)] {
        let mut rig = Rig::without_directory();
        rig.next = first_offset;
        rig.assign(None);
        rig.read_as(&notify(&sets(KEY, 1), first_offset), true);
        rig.request_times(30_000);
        assert_eq!(
            (rig.core.is_safe_for_workers(), rig.core.waits_for_service()),
            (is_complete, !is_complete)
        );
    }
}

#[test]
fn a_gap_is_remembered_until_a_reply_has_been_written() {
    for is_in_the_same_turn in [true, false] {
        let mut rig = Rig::ready();
        rig.assign(TRIMMED);
        if !is_in_the_same_turn {
            rig.turn();
            rig.read(&api_reply(ME, &Patch::new(), None));
        }
        rig.disk = Err("disk full".into());
        rig.set(KEY, 1);
        rig.turn();
        assert!(rig.core.staging.progress().needs_reply);
    }
}

#[test]
fn a_live_update_ends_the_wait_to_write_a_new_directory_once_the_backlog_is_read() {
    let mut rig = Rig::without_directory();
    assert!(!rig.core.has_position());
    rig.assign_before_backlog(None);
    rig.set(KEY, 1);
    assert_eq!(
        (rig.acks().len(), rig.writes, rig.core.has_position()),
        (0, 0, true)
    );
    rig.catch_up();
    rig.outwait_reply();
    assert_eq!((rig.acks().len(), rig.writes), (1, 1));
    rig.set(KEY, 2);
    assert!(!rig.core.is_written());
    assert_eq!(rig.core.status().instance, "instance");
}

#[test]
fn a_replica_with_a_gap_waits_for_a_service_that_it_has_heard_until_it_agrees_or_has_its_reply() {
    let restarted_after_a_hole = || {
        let mut rig = Rig::connecting(options(ME), baseline(), Progress::default());
        rig.next = 0;
        rig.assign(None);
        rig.read(&notify(&Edit::default(), 0));
        rig.core
            .on_event(Event::Gap(Gap::Cut, &Bookmark::default()), rig.now);
        assert!(
            rig.core.waits_for_service(),
            "what it agreed with may be gone"
        );
        rig.catch_up();
        rig.request_times(30_000);
        assert!(!rig.core.is_safe_for_workers());
        rig
    };
    let mut rig = restarted_after_a_hole();
    rig.read(&notify(&Edit::default(), 1));
    assert!(!rig.core.waits_for_service());
    rig.turn();
    assert!(rig.core.is_safe_for_workers());

    let mut rig = restarted_after_a_hole();
    rig.reply(|id| stamped_reply(id, &sets(KEY, 1), 0, 1));
    rig.core.stage(rig.now);
    assert!(
        !rig.core.waits_for_service() && !rig.core.is_safe_for_workers(),
        "the reply is not on disk yet"
    );
    rig.turn();
    assert!(rig.core.is_safe_for_workers());
}

#[test]
fn a_reply_that_could_not_be_written_leaves_the_gap_open() {
    for has_gap in [true, false] {
        let mut rig = Rig::ready();
        rig.assign(has_gap.then_some(Gap::Trimmed));
        rig.turn();
        rig.disk = Err("disk full".into());
        rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 1), None));
        rig.turn();
        assert_eq!(
            (
                rig.core.staging.progress().needs_reply,
                rig.core.status().has_lost_records
            ),
            (has_gap, has_gap)
        );
    }
}

#[test]
fn a_log_that_is_read_again_after_a_cut_is_written_once_unless_the_broker_is_away() {
    let mut rig = Rig::ready();
    let before = rig.writes;
    rig.assign_before_backlog(Some(Gap::Cut));
    rig.read_as(&upsert(&Patch::new().set(KEY, 1), START_MS), true);
    assert_eq!((rig.value(KEY), rig.writes), ("100".into(), before));
    topic_error(&mut rig);
    let values = [9_999, 1].map(|ms| rig.pass(ms).value(KEY));
    assert_eq!(values, ["100", "1"]);
    rig.assign_before_backlog(None);
    rig.read_as(&upsert(&Patch::new().set(KEY, 2), START_MS), true);
    assert_eq!(rig.value(KEY), "1");
    rig.catch_up();
    assert_eq!(rig.value(KEY), "2");
}

#[test]
fn a_restarted_replica_is_complete_only_once_it_has_read_the_backlog() {
    let mut rig = Rig::connecting(options(ME), baseline(), at_ten());
    rig.assign_before_backlog(None);
    rig.turn();
    assert!(!rig.core.is_safe_for_workers());
    rig.catch_up();
    rig.turn();
    assert!(rig.core.is_safe_for_workers());
}
