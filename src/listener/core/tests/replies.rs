//! Which replies count, and which values they replace.

use super::*;

#[test]
fn a_late_or_repeated_reply_adds_values_and_never_undoes_an_update() {
    let mut rig = Rig::new();
    rig.set(KEY, 1);
    for _ in 0..2 {
        rig.read(&api_reply(
            ME,
            &Patch::new().set(KEY, 9).set(OTHER, 9),
            None,
        ));
        assert_eq!([rig.value(KEY), rig.value(OTHER)], ["1", "9"]);
    }
    rig.read(&edit(deletes(OTHER), 0));
    rig.read(&api_reply(ME, &Patch::new().set(OTHER, 9), None));
    assert_eq!(rig.value(OTHER), "5");
}

#[test]
fn after_a_gap_upstreams_reply_wins_over_what_came_before_it_and_only_a_new_request_counts() {
    let mut rig = Rig::ready();
    rig.set(KEY, 1);
    rig.next += 5;
    rig.assign(None);
    assert_eq!(
        (rig.core.after_last_update(), rig.core.status().read_since),
        (&position(12), position(10))
    );
    rig.assign(TRIMMED);
    assert_eq!(
        (rig.core.after_last_update(), rig.core.status().read_since),
        (&position(17), position(17))
    );
    rig.set(OTHER, 1);
    rig.turn();
    rig.read(&api_reply(ME, &Patch::new().set(KEY, 8), None));
    rig.reply(|id| Reply::refusal(id, "not now"));
    assert_eq!(
        (rig.value(KEY), rig.core.staging.progress().needs_reply),
        ("1".into(), true)
    );
    rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 9).set(OTHER, 9), Some(0)));
    assert_eq!(
        (
            [rig.value(KEY), rig.value(OTHER)],
            rig.core.staging.progress().needs_reply
        ),
        (["9".into(), "1".into()], false)
    );
}

#[test]
fn upstreams_reply_counts_only_for_a_directory_that_has_missed_records() {
    for (gap, expected) in [(false, ["1", "5"]), (true, ["9", "9"])] {
        let mut rig = restarted_with(
            1,
            Progress {
                needs_reply: gap,
                ..at_ten()
            },
        );
        rig.read(&api_reply(
            ME,
            &Patch::new().set(KEY, 9).set(OTHER, 9),
            Some(i64::from(i32::MAX)),
        ));
        assert_eq!([rig.value(KEY), rig.value(OTHER)], expected);
        assert_eq!(rig.core.bootstrap(), Some(Bootstrap::Answered));
    }
}

#[test]
fn a_further_reply_of_upstreams_api_counts_unless_it_is_older_than_the_last() {
    let mut rig = Rig::new();
    for (value, stored_ms, expected) in [(1, 500, "1"), (2, 499, "1"), (3, 500, "3")] {
        rig.read(&api_reply(
            ME,
            &Patch::new().set(KEY, value),
            Some(stored_ms),
        ));
        assert_eq!(rig.value(KEY), expected);
    }
}

#[test]
fn upstreams_reply_brings_back_a_deleted_override_only_after_a_gap() {
    for (gap, expected) in [(None, "100"), (TRIMMED, "7")] {
        let mut rig = Rig::new();
        rig.set(KEY, 7);
        rig.read(&edit(deletes(KEY), 0));
        rig.assign(gap);
        rig.turn();
        rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 7), None));
        assert_eq!(rig.value(KEY), expected);
    }
}

#[test]
fn the_baseline_in_upstreams_reply_does_not_become_overrides() {
    let mut rig = Rig::new();
    rig.read(&api_reply(ME, &Patch::new().set(KEY, 100), None));
    assert_eq!(
        (rig.value(KEY), rig.core.staging.state().digest),
        ("100".into(), 0)
    );
}

#[test]
fn the_services_value_replaces_ours_only_if_its_record_is_later() {
    for (their_offset, expected, drift) in [(9, "1", 1), (10, "1", 1), (11, "9", 0)] {
        let mut rig = Rig::new();
        rig.set(KEY, 1);
        rig.next += 1;
        rig.read(&stamped_reply(ME, &sets(KEY, 9), their_offset, 12));
        assert_eq!(
            (rig.value(KEY), rig.core.status().drift_count),
            (expected.into(), drift)
        );
    }
}

#[test]
fn setting_a_value_again_makes_it_later() {
    let mut rig = Rig::new();
    rig.set(KEY, 1);
    rig.next += 1;
    rig.set(KEY, 1);
    rig.read(&stamped_reply(ME, &sets(KEY, 9), 11, 13));
    assert_eq!(rig.value(KEY), "1");
}

#[test]
fn a_reply_without_stamps_wins_only_where_it_has_read_our_record_and_we_have_missed_one_since() {
    for (gap, read, expected, drift) in [
        (None, 0..20, "1", 1),
        (TRIMMED, 0..20, "9", 0),
        (TRIMMED, 10..20, "9", 0),
        (TRIMMED, 11..20, "1", 1),
    ] {
        let mut rig = Rig::new();
        rig.set(KEY, 1);
        rig.next = 20;
        rig.assign(gap);
        rig.turn();
        rig.reply(|id| service_reply(id, &sets(KEY, 9), read.clone()));
        assert_eq!(
            (rig.value(KEY), rig.core.status().drift_count),
            (expected.into(), drift)
        );
    }
}

#[test]
fn a_value_of_the_last_release_dates_from_its_directorys_position() {
    for (their_offset, expected) in [(9, ["1", "9"]), (10, ["9", "9"])] {
        let mut rig = restarted_with(1, at_ten());
        rig.next += 1;
        let holds = Edit {
            set: Patch::new().set(KEY, 9).set(OTHER, 9),
            ..Edit::default()
        };
        rig.read(&stamped_reply(ME, &holds, their_offset, 11));
        assert_eq!([rig.value(KEY), rig.value(OTHER)], expected);
    }
    let mut rig = restarted_with(1, at_ten());
    rig.read(&stamped_reply(ME, &sets(OTHER, 9), 3, 9));
    assert_eq!(
        rig.value(OTHER),
        "5",
        "it may have been deleted after all that the service has read"
    );
}

#[test]
fn a_resync_makes_the_services_values_stand_but_for_later_updates() {
    let resync = |replica: Option<&str>| {
        Resync {
            replica: replica.map(Into::into),
        }
        .to_record()
    };
    for (record, backlog, delay_ms, expected) in [
        (resync(None), false, 29_999, ["9", "5", "3"]),
        (resync(Some("replica")), false, 0, ["9", "5", "3"]),
        (resync(Some("another")), false, 0, ["1", "2", "3"]),
        (resync(None), true, 0, ["1", "2", "3"]),
        (resync(None), false, 30_000, ["1", "2", "3"]),
    ] {
        let mut rig = Rig::ready();
        rig.set(KEY, 1);
        rig.set(OTHER, 2);
        rig.read_as(&record, backlog);
        rig.turn();
        rig.pass(delay_ms).set("behaviorWatermarkSec", 3);
        rig.reply(|id| stamped_reply(id, &sets(KEY, 9), 4, 14));
        assert_eq!(
            [
                rig.value(KEY),
                rig.value(OTHER),
                rig.value("behaviorWatermarkSec")
            ],
            expected
        );
        rig.reply(|id| stamped_reply(id, &sets(KEY, 8), 5, 14));
        assert_eq!(
            rig.value(KEY),
            expected[0],
            "it acts once, and counts as an update"
        );
    }
}

#[test]
fn a_dormant_override_goes_with_a_deletion_or_a_later_reply_and_follows_a_later_value() {
    let dormant = |rig: &mut Rig| {
        rig.core
            .staging
            .state()
            .dormant_text(None, "unknown")
            .map(String::from)
    };
    let with_dormant = || {
        let mut draft = baseline().draft();
        draft.set_dormant(None, "unknown", Some("1"));
        Rig::started(options(ME), draft.finish(), at_ten())
    };
    let mut rig = with_dormant();
    rig.read(&edit(deletes("unknown"), 0));
    assert_eq!(
        (rig.acks()[0]["status"].clone(), dormant(&mut rig)),
        (json!("success"), None)
    );

    for (their_offset, holds, expected) in [
        (9, "deleted", Some("1")),
        (10, "deleted", None),
        (9, "app", Some("1")),
        (10, "app", Some("2")),
    ] {
        let mut rig = with_dormant();
        rig.next += 1;
        let mut reply = stamped_reply(
            ME,
            &if holds == "app" {
                sets(KEY, 2)
            } else {
                deletes(KEY)
            },
            their_offset,
            11,
        );
        reply.body = reply.body.replace(KEY, "unknown");
        rig.read(&reply);
        assert_eq!(dormant(&mut rig).as_deref(), expected);
    }
}

#[test]
fn the_services_reply_deletes_and_sets_for_a_time_and_an_older_one_is_ignored() {
    let mut rig = restarted_with(1, Progress::default());
    let holds = Edit {
        delete: deletes(KEY).delete,
        ..Edit::temporary(&Patch::new().set(OTHER, 7), START_MS + 5)
    };
    rig.read(&service_reply(ME, &holds, 0..10));
    assert_eq!([rig.value(KEY), rig.value(OTHER)], ["100", "7"]);
    rig.read(&service_reply(ME, &sets(KEY, 1), 0..9));
    assert_eq!(rig.value(KEY), "100");
    rig.read(&service_reply(ME, &sets(OTHER, 2), 0..12));
    assert_eq!(rig.value(OTHER), "2");
}

#[test]
fn a_value_from_a_reply_keeps_the_stamp_of_its_record() {
    let mut rig = Rig::new();
    rig.read(&stamped_reply(ME, &sets(KEY, 1), 3, 10));
    rig.read(&stamped_reply(ME, &sets(KEY, 2), 4, 11));
    assert_eq!(rig.value(KEY), "2");
}

#[test]
fn a_reply_leaves_nothing_dormant_that_the_replica_never_had() {
    let mut rig = Rig::new();
    let mut reply = stamped_reply(ME, &sets(KEY, 2), 3, 10);
    reply.body = reply.body.replace(KEY, "unknown");
    rig.read(&reply);
    assert!(rig.core.staging.state().dormant.is_empty());
}

#[test]
fn a_services_generation_is_believed_in_its_answer_or_where_it_has_read_what_we_have() {
    let announced = |record: Outgoing, record_hashes: &[(i32, u32)]| {
        let record_hashes = record_hashes.iter().copied().collect();
        let announcement = crate::stamps::Announcement {
            position: position(11),
            record_hashes,
            ..Default::default()
        };
        record.with_announcement(Some(&announcement))
    };
    for (record, is_after_cut, is_believed) in [
        (
            announced(notify(&Edit::default(), 11), &[(0, 0)]),
            false,
            true,
        ),
        (
            announced(notify(&Edit::default(), 11), &[(0, 0)]),
            true,
            false,
        ),
        (
            announced(notify(&Edit::default(), 11), &[(0, 9)]),
            false,
            false,
        ),
        (
            announced(service_reply(ME, &Edit::default(), 0..11), &[]),
            false,
            true,
        ),
        (
            announced(service_reply("another", &Edit::default(), 0..11), &[]),
            false,
            false,
        ),
        (
            announced(Outgoing::request_config(ME, "replica"), &[]),
            false,
            false,
        ),
    ] {
        let mut rig = Rig::new();
        rig.assign(is_after_cut.then_some(Gap::Cut));
        rig.read(&Outgoing::request_config("another", "another"));
        rig.read(&record);
        assert_eq!(
            rig.core.staging.provenance().sightings != Default::default(),
            is_believed,
            "{record:?}"
        );
    }
}

#[test]
fn a_deletion_from_a_reply_without_stamps_is_dated_only_if_it_removed_something() {
    let mut rig = restarted_with(1, Progress::default());
    let holds = Edit {
        delete: vec![Address::new(None, KEY), Address::new(None, OTHER)],
        ..Edit::default()
    };
    rig.read(&service_reply(ME, &holds, 0..10));
    let stamp_of = |name| {
        rig.core
            .staging
            .provenance()
            .stamps
            .get(crate::stamps::Cell::of_override(None, name))
    };
    assert_eq!(
        [KEY, OTHER].map(stamp_of),
        [Some(Stamp::new(0, at(9))), None]
    );
}
