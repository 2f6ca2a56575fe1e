pub(crate) mod rig;

use serde_json::json;

use self::rig::*;
use super::*;
use crate::{
    journal::{Progress, Tenancy},
    kafka::{Gap, TopicError, TopicErrorKind},
    stamps::Stamp,
    support::text::to_json,
    topic::position::{Bookmark, Position},
    validation::{Address, Edit, Patch},
    wire::{self, Author, Header, Notify, ReaderState, Reply, Resync, Update},
};

const TRIMMED: Option<Gap> = Some(Gap::Trimmed);

fn sets(key: &str, value: u64) -> Edit {
    Edit {
        set: Patch::new().set(key, value),
        ..Edit::default()
    }
}

fn deletes(key: &str) -> Edit {
    Edit {
        delete: vec![Address::new(None, key)],
        ..Edit::default()
    }
}

fn from_api(value: u64) -> Outgoing {
    Update::Upsert(Patch::new().set(KEY, value).to_wire()).to_record(
        "video-analytics-api-1-2",
        START_MS,
        &Author::default(),
    )
}

fn notify(holds: &Edit, next: i64) -> Outgoing {
    let reader = ReaderState::new(position(next), position(next), holding(holds).digest);
    Outgoing::new(
        Kind::Notify,
        "service",
        to_json(&Notify {
            reader,
            ..Notify::default()
        }),
    )
}

fn restarted_with(value: u64, progress: Progress) -> Rig {
    let state = baseline().after(&mut sets(KEY, value).check(&baseline().catalog));
    Rig::started(options(ME), state, progress)
}

fn at_ten() -> Progress {
    Progress {
        bookmark: Some(Bookmark {
            position: position(10),
            ..Bookmark::default()
        }),
        ..Progress::default()
    }
}

fn topic_error(rig: &mut Rig) {
    rig.core.on_event(
        Event::TopicError(&TopicError {
            kind: TopicErrorKind::Unreachable,
            message: String::new(),
        }),
        rig.now,
    );
}

#[test]
fn updates_that_share_a_write_each_get_the_state_after_their_own_patch() {
    let mut rig = Rig::ready();
    let before = rig.writes;
    for value in [1, 0, 2] {
        rig.set(KEY, value);
    }
    assert!(
        rig.core.next_record(rig.now, false).is_none(),
        "an ack came before the write"
    );
    assert_eq!(
        rig.commit().unwrap(),
        [Outcome::Success, Outcome::Failure, Outcome::Success]
    );
    assert_eq!(rig.core.waiting_acks(), 3);
    let values: Vec<_> = rig
        .acks()
        .iter()
        .map(|ack| ack["config"]["app"][0]["value"].clone())
        .collect();
    assert_eq!(
        (values, rig.writes - before),
        (vec![json!("1"), json!(null), json!("2")], 1)
    );
    let status = rig.core.status();
    assert_eq!(
        (
            status.failed,
            status.reader.position,
            rig.core.after_last_update()
        ),
        (vec![at(12)], position(14), &position(14))
    );
    assert_eq!(
        (&*status.replica, &*rig.core.options().replica, status.ready),
        ("replica", "replica", true)
    );
}

#[test]
fn an_empty_patch_succeeds_without_a_write_and_a_brief_ack_has_only_the_patch() {
    let mut rig = Rig::ready();
    let before = rig.writes;
    rig.read(&upsert(&Patch::new(), 0));
    assert_eq!(
        (&rig.acks()[0]["status"], rig.writes),
        (&json!("success"), before)
    );
    rig.read(&upsert(&Patch::new().set(OTHER, 3), 0).with(Header::AckForm, Some("brief")));
    assert_eq!(
        rig.acks()[0]["config"],
        json!({"app": [{"name": OTHER, "value": "3"}]})
    );
}

#[test]
fn an_edit_is_answered_under_the_fleet_key() {
    let mut rig = Rig::ready();
    rig.read(&edit(deletes(KEY), 0));
    assert_eq!(rig.turn()[0].key, wire::FLEET_KEY);
}

#[test]
fn a_record_from_the_backlog_is_applied_but_acked_only_while_under_30_seconds_old() {
    let mut rig = Rig::ready();
    rig.core.read_status.forget_catching_up();
    for (age_ms, backlog, acks) in [
        (29_999, true, 1),
        (30_000, true, 0),
        (-5, true, 1),
        (900_000, false, 1),
    ] {
        rig.read_as(
            &upsert(&Patch::new().set(KEY, age_ms + 10), START_MS - age_ms),
            backlog,
        );
        assert_eq!(
            (rig.acks().len(), rig.value(KEY)),
            (acks, (age_ms + 10).to_string())
        );
    }
}

#[test]
fn the_filter_on_reference_ids_is_off_unless_asked_for() {
    let mut rig = Rig::started(
        Options {
            upstream_ids_only: true,
            ..options(ME)
        },
        baseline(),
        Progress::default(),
    );
    rig.read(&api_reply(ME, &Patch::new(), None));
    rig.set(KEY, 1);
    assert_eq!(
        (rig.acks().len(), rig.value(KEY), rig.core.status().failed),
        (0, "100".into(), vec![at(11)])
    );
    rig.read(&from_api(2));
    rig.read(&Update::Upsert("{}".into()).to_record("kafka", 0, &Author::default()));
    assert_eq!((rig.acks().len(), rig.value(KEY)), (2, "2".into()));
}

#[test]
fn only_the_latest_failures_are_remembered() {
    let mut rig = Rig::ready();
    for _ in 0..20 {
        rig.set(KEY, 0);
    }
    rig.turn();
    assert_eq!(
        rig.core.status().failed,
        (15..31).map(at).collect::<Vec<_>>()
    );
}

#[test]
fn a_failed_write_fails_its_updates_and_changes_nothing() {
    let mut rig = Rig::ready();
    rig.set(KEY, 1);
    rig.turn();
    rig.disk = Err("disk full".into());
    rig.pass(5).set(KEY, 2);
    rig.read(&upsert(&Patch::new(), 0));
    let acks = rig.acks();
    assert_eq!(
        acks[0],
        json!({"status": "failure", "config": null, "error": "failed to persist: disk full"})
    );
    assert_eq!(
        (&acks[1]["status"], &acks[1]["config"]["app"][0]["value"]),
        (&json!("success"), &json!("1"))
    );
    let progress = rig.core.staging.progress().clone();
    assert_eq!(
        (
            progress.bookmark.unwrap().position,
            progress.last_update_ms,
            progress.gap
        ),
        (position(14), Some(START_MS), true)
    );
    assert!(rig.core.status().has_lost_records);
    assert!(
        !rig.request_times(7_000).is_empty(),
        "another replica may have made it the config"
    );

    rig.disk = Ok(());
    rig.reply(|id| stamped_reply(id, &sets(KEY, 9), 10, 14));
    assert_eq!(
        rig.value(KEY),
        "1",
        "the earlier update is still newer than a reply"
    );
    rig.reply(|id| stamped_reply(id, &sets(KEY, 2), 12, 14));
    assert_eq!(rig.value(KEY), "2", "the failed update protects nothing");
    assert!(!rig.core.status().has_lost_records);
}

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
fn no_request_goes_out_before_its_reply_is_sure_to_be_read() {
    let mut rig = Rig::connecting(options(ME), baseline(), Progress::default());
    assert_eq!(rig.pass(500).requests(), 0);
    rig.assign(None);
    assert!(
        rig.core.next_record(rig.now, true).is_none(),
        "a listener that is stopping asks for nothing"
    );
    assert_eq!(rig.requests(), 1);
}

#[test]
fn only_a_well_formed_reply_to_this_process_ends_the_wait() {
    let mut rig = Rig::new();
    rig.read(&api_reply(
        "behavior-analytics-other",
        &Patch::new().set(KEY, 1),
        None,
    ));
    for body in [
        "[]",
        r#"{"status":"success"}"#,
        r#"{"config":{},"extra":1}"#,
        r#"{"config":{},"status":1}"#,
    ] {
        rig.read(&Outgoing::new(Kind::UpsertAll, ME, body.into()));
    }
    assert_eq!((rig.value(KEY), rig.core.bootstrap()), ("100".into(), None));
    for body in [
        r#"{"status":"failure","config":{"app":[{"name":"behaviorMaxPoints","value":"1"}]}}"#,
        r#"{"config":null}"#,
        r#"{"config":7}"#,
    ] {
        let mut rig = Rig::new();
        rig.read(&Outgoing::new(Kind::UpsertAll, ME, body.into()));
        assert_eq!(
            (rig.value(KEY), rig.core.bootstrap()),
            ("100".into(), Some(Bootstrap::Answered))
        );
        assert!(rig.turn().is_empty() && rig.request_times(100_000).is_empty());
    }
}

#[test]
fn unanswered_it_goes_on_at_the_timeout_and_asks_ever_less_often() {
    let mut rig = Rig::new();
    assert_eq!(
        (rig.pass(14_999).requests(), rig.core.bootstrap()),
        (0, None)
    );
    assert_eq!(
        (rig.pass(1).requests(), rig.core.bootstrap()),
        (0, Some(Bootstrap::TimedOut))
    );
    let times = [vec![0], rig.request_times(600_000)].concat();
    let pauses: Vec<u64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    for (index, pause) in pauses.iter().enumerate() {
        let nominal = (1000 << index).min(60_000);
        assert!(
            (nominal * 3 / 4..=nominal * 5 / 4 + 10).contains(pause),
            "{pauses:?}"
        );
    }
    assert!(
        pauses[6..].iter().any(|pause| *pause < 59_000)
            && pauses[6..].iter().any(|pause| *pause > 61_000),
        "no jitter: {pauses:?}"
    );
    rig.read(&api_reply(ME, &Patch::new().set(KEY, 7), None));
    assert_eq!(
        (rig.value(KEY), rig.core.bootstrap()),
        ("7".into(), Some(Bootstrap::TimedOut))
    );
}

#[test]
fn start_up_waits_for_the_backlog_but_not_for_a_broker_that_is_away() {
    let mut rig = Rig::connecting(options(ME), baseline(), Progress::default());
    rig.assign_before_backlog(None);
    rig.pass(19_999).turn();
    assert_eq!(
        (rig.core.bootstrap(), rig.core.has_caught_up()),
        (None, false)
    );
    rig.pass(1).turn();
    assert_eq!(rig.core.bootstrap(), Some(Bootstrap::TimedOut));

    let mut rig = Rig::connecting(options(ME), baseline(), Progress::default());
    topic_error(&mut rig);
    assert_eq!(
        (rig.pass(15_000).requests(), rig.core.bootstrap()),
        (0, Some(Bootstrap::TimedOut))
    );
}

#[test]
fn after_an_outage_it_asks_again_only_if_it_may_have_missed_something() {
    for (mut rig, has_trouble, gap, requests) in [
        (Rig::ready(), true, None, 0),
        (Rig::new(), false, None, 0),
        (Rig::new(), true, None, 1),
        (Rig::ready(), false, TRIMMED, 1),
    ] {
        assert!(rig.core.has_caught_up());
        if has_trouble {
            topic_error(&mut rig);
        }
        rig.assign(gap);
        assert_eq!(rig.requests(), requests);
    }
}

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
        (rig.value(KEY), rig.core.staging.progress().gap),
        ("1".into(), true)
    );
    rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 9).set(OTHER, 9), Some(0)));
    assert_eq!(
        (
            [rig.value(KEY), rig.value(OTHER)],
            rig.core.staging.progress().gap
        ),
        (["9".into(), "1".into()], false)
    );
}

#[test]
fn upstreams_reply_counts_only_for_a_directory_that_has_missed_records() {
    for (gap, expected) in [(false, ["1", "5"]), (true, ["9", "9"])] {
        let mut rig = restarted_with(1, Progress { gap, ..at_ten() });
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
fn once_the_service_has_been_heard_upstreams_reply_only_shortens_the_wait_for_it() {
    let mut rig = Rig::new();
    rig.read_as(&notify(&Edit::default(), 10), true);
    rig.read(&api_reply(ME, &Patch::new().set(KEY, 9), None));
    assert_eq!(
        (rig.pass(2_999).value(KEY), rig.core.bootstrap()),
        ("100".into(), None)
    );
    assert_eq!(
        (rig.pass(1).value(KEY), rig.core.bootstrap()),
        ("100".into(), Some(Bootstrap::Answered))
    );
    assert!(!rig.request_times(1_100).is_empty());

    let mut rig = Rig::new();
    rig.read(&stamped_reply(ME, &sets(KEY, 222), 5, 10));
    rig.turn();
    rig.read(&api_reply(
        ME,
        &Patch::new().set(KEY, 111).set(OTHER, 111),
        None,
    ));
    assert_eq!([rig.value(KEY), rig.value(OTHER)], ["222", "5"]);
}

#[test]
fn the_time_of_the_last_update_is_its_arrival_and_never_goes_back() {
    let mut rig = Rig::ready();
    for (dated_ms, backlog) in [(i64::from(i32::MAX), false), (5, false), (5, true)] {
        rig.read_as(&upsert(&Patch::new().set(KEY, 1), dated_ms), backlog);
        assert_eq!(rig.core.staging.progress().last_update_ms, Some(START_MS));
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
fn a_first_ack_to_the_api_waits_for_the_config_that_it_would_overwrite() {
    let mut rig = Rig::new();
    rig.pass(15_000).turn();
    rig.read(&from_api(1));
    assert_eq!(
        (rig.value(KEY), rig.turn().len(), rig.core.waiting_acks()),
        ("1".into(), 1, 1),
        "applied, and only a request sent"
    );
    rig.pass(499).read(&api_reply(
        ME,
        &Patch::new().set(KEY, 9).set(OTHER, 9),
        None,
    ));
    assert_eq!(
        rig.acks()[0]["config"],
        json!({"app": [{"name": KEY, "value": "1"}, {"name": OTHER, "value": "9"}]})
    );
}

#[test]
fn that_wait_is_short_and_is_only_for_a_replica_that_knows_nothing() {
    let mut rig = Rig::new();
    rig.read(&from_api(1));
    assert_eq!(
        (
            rig.turn().len(),
            rig.pass(499).acks().len(),
            rig.pass(1).acks().len()
        ),
        (0, 0, 1)
    );
    let mut rig = Rig::new();
    rig.read(&from_api(1));
    assert!(rig.turn().is_empty() && rig.core.next_record(rig.now, true).is_some());

    let mut rig = Rig::ready();
    rig.assign(TRIMMED);
    for acks_at_once in [0, 1] {
        rig.read(&Update::Upsert("{}".into()).to_record(
            "kafka",
            acks_at_once as i64,
            &Author::default(),
        ));
        assert_eq!(
            (rig.acks().len(), rig.pass(500).acks().len()),
            (acks_at_once, 1 - acks_at_once),
            "once after a gap"
        );
    }
    let mut rig = restarted_with(
        1,
        Progress {
            gap: true,
            ..Progress::default()
        },
    );
    rig.read(&from_api(2));
    assert!(rig.acks().is_empty());

    let deleted_all = Progress {
        last_update_ms: Some(1),
        ..at_ten()
    };
    let informed = [
        Rig::ready(),
        restarted_with(1, at_ten()),
        Rig::started(options(ME), baseline(), deleted_all),
    ];
    let other_senders = [
        upsert(&Patch::new().set(KEY, 2), 0),
        from_api(2).with(Header::AckForm, Some("brief")),
    ];
    for (mut rig, record) in informed
        .map(|rig| (rig, from_api(2)))
        .into_iter()
        .chain(other_senders.map(|record| (Rig::new(), record)))
    {
        rig.read(&record);
        assert_eq!(rig.acks().len(), 1);
    }
}

#[test]
fn a_temporary_override_ends_by_itself_and_is_in_no_whole_ack() {
    let mut rig = Rig::ready();
    rig.read(&edit(
        Edit::temporary(&Patch::new().set(KEY, 7), START_MS + 100),
        START_MS,
    ));
    rig.set(KEY, 1);
    assert_eq!(rig.acks()[1]["config"]["app"][0]["value"], "1");
    assert_eq!(rig.pass(99).value(KEY), "7");
    rig.disk = Err("disk full".into());
    assert_eq!(rig.pass(1).value(KEY), "7");
    rig.disk = Ok(());
    assert_eq!(
        [rig.pass(999).value(KEY), rig.pass(1).value(KEY)],
        ["7", "1"]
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
fn a_record_that_comes_again_is_not_applied_or_acked_again() {
    let mut rig = Rig::ready();
    let first = upsert(&Patch::new().set(KEY, 111), 0);
    rig.read(&first);
    rig.set(KEY, 222);
    rig.read(&first);
    assert_eq!((rig.acks().len(), rig.value(KEY)), (2, "222".into()));
    assert_eq!(rig.core.status().applied_since, Some(position(14)));

    let undated = |value| {
        Outgoing::new(
            Kind::Upsert,
            "script",
            format!(r#"{{"config":{}}}"#, to_json(&sets(KEY, value).set)),
        )
    };
    for value in [1, 2, 1] {
        rig.read(&undated(value));
    }
    assert_eq!(
        (rig.acks().len(), rig.value(KEY)),
        (3, "1".into()),
        "that sender meant it"
    );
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
fn a_temporary_override_runs_for_its_time_to_live_whatever_the_clocks_say() {
    for senders_ms in [START_MS - 900_000, START_MS + 900_000] {
        let mut rig = Rig::ready();
        rig.read(&edit(
            Edit::temporary(&Patch::new().set(KEY, 7), senders_ms + 600_000),
            senders_ms,
        ));
        assert_eq!(rig.value(KEY), "7");
        rig.now.wall_ms += 3_600_000;
        assert_eq!(rig.pass(300_000).value(KEY), "7");

        let stored = rig.core.storable(rig.now).clone();
        let mut restarted = Rig::ready();
        restarted.now = rig.now;
        restarted.core = Core::new(options(ME), stored, true, rig.now);
        for rig in [&mut rig, &mut restarted] {
            assert_eq!(
                [rig.pass(299_999).value(KEY), rig.pass(1).value(KEY)],
                ["7", "100"]
            );
        }
    }
}

#[test]
fn a_temporary_override_that_seems_to_have_ended_on_the_way_is_not_claimed_and_the_service_decides()
{
    let timed = Edit::temporary(&Patch::new().set(KEY, 7), START_MS - 1_000);
    let mut rig = Rig::new();
    rig.core.read_status.forget_catching_up();
    rig.read_as(&edit(timed.clone(), START_MS - 9_000), true);
    assert_eq!(
        (
            rig.acks().len(),
            rig.value(KEY),
            rig.core.status().ended_early
        ),
        (0, "100".into(), vec![at(10)])
    );
    rig.read(&Outgoing {
        time_ms: Some(START_MS - 8_000),
        ..stamped_reply(ME, &timed, 10, 11)
    });
    assert_eq!(
        [rig.pass(6_999).value(KEY), rig.pass(1).value(KEY)],
        ["7", "100"]
    );

    let mut rig = Rig::ready();
    rig.pass(1_000)
        .read_as(&edit(timed, START_MS - 9_000), true);
    assert_eq!(
        (rig.acks().len(), rig.core.status().ended_early.len()),
        (1, 0),
        "it came in the last second"
    );
    assert_eq!(
        [rig.pass(6_999).value(KEY), rig.pass(1).value(KEY)],
        ["7", "100"]
    );
    assert_eq!(rig.core.status().ended_early, [at(11)]);
}

#[test]
fn no_reply_makes_a_temporary_override_last_longer_than_its_time_to_live_after_it_was_read() {
    let timed = Edit::temporary(&Patch::new().set(KEY, 7), START_MS + 8_000);
    let mut rig = Rig::new();
    rig.read_as(&edit(timed.clone(), START_MS), true);
    rig.pass(5_000).read(&Outgoing {
        time_ms: Some(START_MS),
        ..stamped_reply(ME, &timed, 10, 11)
    });
    assert_eq!(
        [rig.pass(2_999).value(KEY), rig.pass(1).value(KEY)],
        ["7", "100"]
    );

    rig.read(&Resync::default().to_record());
    rig.turn();
    rig.reply(|id| Outgoing {
        time_ms: Some(START_MS),
        ..stamped_reply(id, &timed, 10, 13)
    });
    assert_eq!(
        rig.value(KEY),
        "7",
        "unless an operator asks for the service's"
    );
}

#[test]
fn a_replica_that_has_had_to_guess_an_end_asks_the_service_for_it() {
    for (has_heard_service, backlog, requests) in
        [(true, true, 1), (true, false, 0), (false, true, 0)]
    {
        let mut rig = Rig::ready();
        if has_heard_service {
            rig.core.staging.note_service();
        }
        rig.read_as(
            &edit(
                Edit::temporary(&Patch::new().set(KEY, 7), START_MS + 60_000),
                START_MS,
            ),
            backlog,
        );
        assert_eq!(rig.pass(6_000).requests(), requests);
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
fn an_empty_service_wipes_nothing_and_is_asked_only_once_for_the_same_difference() {
    let mut rig = restarted_with(1, Progress::default());
    rig.read(&service_reply(ME, &Edit::default(), 0..10));
    assert_eq!(
        (rig.value(KEY), rig.core.status().drift),
        ("1".into(), vec![Address::new(None, KEY)])
    );
    rig.set(OTHER, 2);
    rig.read(&notify(&sets(OTHER, 2), 12));
    assert!(rig.request_times(20_000).is_empty());
    rig.read(&notify(
        &Edit {
            set: Patch::new().set(KEY, 1).set(OTHER, 2),
            ..Edit::default()
        },
        13,
    ));
    assert_eq!(rig.core.status().drift_count, 0);
}

#[test]
fn drift_names_what_the_service_never_read_and_what_the_catalog_refuses() {
    let mut rig = Rig::new();
    rig.set(KEY, 1);
    rig.set(OTHER, 2);
    rig.set("behaviorWatermarkSec", 3);
    let holds = Edit {
        set: Patch::new().set(OTHER, 2),
        ..deletes(KEY)
    };
    let mut reply = service_reply(ME, &holds, 12..12);
    reply.body = reply
        .body
        .replace("\"app\":[", r#""app":[{"name":"unknown","value":"1"},"#);
    rig.read(&reply);
    rig.turn();
    assert_eq!(
        rig.core.status().drift,
        [Address::new(None, KEY), Address::new(None, "unknown")]
    );
}

#[test]
fn a_replica_asks_only_when_it_disagrees_with_a_current_notify() {
    let ask_times = |record: Outgoing, backlog| {
        let mut rig = Rig::new();
        rig.set(KEY, 1);
        rig.read(&service_reply(ME, &sets(KEY, 1), 0..12));
        rig.turn();
        rig.read_as(&record, backlog);
        rig.request_times(6_100)
    };
    assert!(
        ask_times(notify(&sets(KEY, 1), 12), false).is_empty(),
        "agrees"
    );
    assert!(
        ask_times(notify(&sets(KEY, 2), 10), false).is_empty(),
        "from before the last update"
    );
    assert!(
        ask_times(notify(&sets(KEY, 2), 99), false).is_empty(),
        "from further on than we are"
    );
    assert!(
        ask_times(notify(&sets(KEY, 2), 12), true).is_empty(),
        "from the backlog"
    );
    let times = ask_times(notify(&sets(KEY, 2), 12), false);
    assert!(
        (5_010..=6_000).contains(&times[0]),
        "spaced from the first request, with jitter: {times:?}"
    );
}

#[test]
fn a_service_that_has_just_started_gets_one_status() {
    let mut rig = Rig::ready();
    rig.read(&Outgoing::new(
        Kind::Notify,
        "service",
        to_json(&Notify {
            started: true,
            ..Notify::default()
        }),
    ));
    rig.read(&notify(&Edit::default(), 11));
    assert_eq!(
        [
            rig.core.take_status_request(),
            rig.core.take_status_request()
        ],
        [true, false]
    );
}

fn tenancy(generation: &str, enabled: bool) -> Tenancy {
    Tenancy {
        generation: generation.into(),
        enabled,
    }
}

fn in_workspace(is_workspace: bool) -> Rig {
    let progress = Progress {
        tenancy: is_workspace.then(|| tenancy("first", true)),
        ..Progress::default()
    };
    let mut rig = Rig::started(
        Options {
            is_workspace,
            ..options(ME)
        },
        holding(&sets(KEY, 1)),
        progress,
    );
    rig.read(&api_reply(ME, &Patch::new(), None));
    rig.turn();
    rig
}

#[test]
fn a_workspaces_next_life_starts_clean_by_edit_or_by_reply_and_no_other_topic_can_be_wiped() {
    for (is_workspace, generation, expected) in [
        (true, "second", "200"),
        (true, "first", "1"),
        (false, "second", "1"),
    ] {
        for record in [
            edit(Edit::default(), 0),
            service_reply(ME, &Edit::default(), 0..11),
        ] {
            let mut rig = in_workspace(is_workspace);
            rig.read(&record.with_tenancy(Some(&tenancy(generation, true))));
            assert_eq!(rig.value(KEY), expected);
        }
    }
    let mut rig = in_workspace(true);
    rig.set("behaviorWatermarkSec", 2);
    rig.set(OTHER, 2);
    rig.read(
        &service_reply(ME, &Edit::default(), 12..12).with_tenancy(Some(&tenancy("second", true))),
    );
    assert_eq!(
        [
            rig.value(KEY),
            rig.value("behaviorWatermarkSec"),
            rig.value(OTHER)
        ],
        ["200", "30", "2"]
    );
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("second", true))
    );
}

#[test]
fn a_disabled_workspace_refuses_updates_and_asks_for_the_config_once_enabled() {
    let mut rig = in_workspace(true);
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", false))));
    assert_eq!(rig.requests(), 0);
    rig.read(&service_reply(ME, &sets(KEY, 1), 0..11).with_tenancy(Some(&tenancy("first", true))));
    rig.set(KEY, 2);
    assert_eq!(rig.acks()[0]["error"], "workspace is disabled or deleted");
    rig.read(&notify(&sets(KEY, 3), 14));
    assert!(rig.request_times(10_000).is_empty());
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", true))));
    assert_eq!((rig.requests(), rig.value(KEY)), (1, "1".into()));
    rig.read(&service_reply(ME, &sets(KEY, 1), 0..16).with_tenancy(Some(&tenancy("first", false))));
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("first", false))
    );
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
        assert!(rig.core.staging.progress().gap);
    }
}

#[test]
fn a_restarted_replica_vouches_only_from_where_it_resumes() {
    let bookmark = Some(crate::topic::position::Bookmark {
        position: position(10),
        ..Default::default()
    });
    let mut rig = restarted_with(
        1,
        Progress {
            bookmark,
            ..Progress::default()
        },
    );
    assert_eq!(
        (rig.core.after_last_update(), rig.core.status().read_since),
        (&position(10), Position::default())
    );
    assert_eq!(
        Rig::started(options(ME), baseline().with_version(7), Progress::default())
            .core
            .status()
            .version,
        7
    );
    rig.next = 20;
    rig.assign(None);
    assert_eq!(rig.core.after_last_update(), &position(10));
}

#[test]
fn the_heartbeat_follows_the_service_within_bounds() {
    let mut rig = Rig::ready();
    for (heartbeat_ms, expected) in [(40_000, 40_000), (0, 5_000), (u64::MAX, 160_000)] {
        rig.read(&Outgoing::new(
            Kind::Notify,
            "service",
            to_json(&Notify {
                heartbeat_ms,
                ..Notify::default()
            }),
        ));
        assert_eq!(rig.core.status().heartbeat_ms, expected);
    }
}

#[test]
fn an_update_to_an_enabled_workspace_asks_for_nothing() {
    let mut rig = in_workspace(true);
    rig.set(KEY, 2);
    assert_eq!(rig.requests(), 0);
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", false))));
    rig.set(KEY, 3);
    assert_eq!(
        rig.requests(),
        0,
        "nor does one to a workspace that stays disabled"
    );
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
                rig.core.staging.progress().gap,
                rig.core.status().has_lost_records
            ),
            (has_gap, has_gap)
        );
    }
}

#[test]
fn upstreams_reply_brings_no_request_forward_once_start_up_is_over() {
    let mut rig = Rig::new();
    rig.read_as(&notify(&Edit::default(), 10), true);
    rig.request_times(200_000);
    while rig.pass(100).requests() == 0 {}
    rig.reply(|id| api_reply(id, &Patch::new().set(KEY, 9), None));
    assert!(rig.request_times(40_000).is_empty());
}

#[test]
fn after_upstreams_reply_the_service_is_asked_again_a_second_after_the_wait_for_it() {
    let mut rig = Rig::new();
    rig.read_as(&notify(&Edit::default(), 10), true);
    rig.read(&api_reply(ME, &Patch::new(), None));
    assert_eq!(rig.request_times(4_500), [4_000]);
}

#[test]
fn only_an_edit_that_names_the_workspace_dates_its_state() {
    let mut rig = in_workspace(true);
    rig.read(&edit(deletes(KEY), 0));
    rig.read(&upsert(&Patch::new(), 0).with_tenancy(Some(&tenancy("first", true))));
    rig.read(
        &service_reply(ME, &Edit::default(), 0..11).with_tenancy(Some(&tenancy("first", false))),
    );
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("first", false))
    );
}

#[test]
fn a_value_from_a_reply_keeps_the_stamp_of_its_record() {
    let mut rig = Rig::new();
    rig.read(&stamped_reply(ME, &sets(KEY, 1), 3, 10));
    rig.read(&stamped_reply(ME, &sets(KEY, 2), 4, 11));
    assert_eq!(rig.value(KEY), "2");
}

#[test]
fn a_guessed_end_from_a_reply_gives_way_to_a_known_one_and_not_the_other_way_round() {
    let reply = |value: u64, is_guess| {
        let timed = Edit::temporary(&Patch::new().set(KEY, value), START_MS + 9_000);
        let stamp = Some(Stamp {
            is_guess,
            ..Stamp::new(0, at(3))
        });
        let (_, stamps) = Reply::body(&holding(&timed), Vec::new(), Vec::new(), |_, _| {
            (None, stamp)
        });
        stamped_reply(ME, &timed, 3, 10).with(Header::Stamps, Some(to_json(&stamps)))
    };
    for (first_is_guess, expected) in [(true, "2"), (false, "1")] {
        let mut rig = Rig::new();
        rig.read(&reply(1, first_is_guess));
        rig.read(&reply(2, false));
        assert_eq!(rig.value(KEY), expected);
    }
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
fn a_log_that_is_read_again_after_a_cut_is_written_once_unless_the_broker_is_away() {
    let mut rig = Rig::ready();
    let before = rig.writes;
    rig.assign_before_backlog(Some(Gap::Cut));
    rig.read_as(&upsert(&Patch::new().set(KEY, 1), START_MS), true);
    assert_eq!((rig.value(KEY), rig.writes), ("100".into(), before));
    topic_error(&mut rig);
    assert_eq!(rig.value(KEY), "1");
    rig.assign_before_backlog(None);
    rig.read_as(&upsert(&Patch::new().set(KEY, 2), START_MS), true);
    assert_eq!(rig.value(KEY), "1");
    rig.catch_up();
    assert_eq!(rig.value(KEY), "2");

    rig.assign_before_backlog(None);
    rig.read_as(&upsert(&Patch::new().set(KEY, 3), START_MS), true);
    assert_eq!(
        rig.value(KEY),
        "3",
        "any other backlog is written as it comes"
    );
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
        (announced(Outgoing::request_config(ME), &[]), false, false),
    ] {
        let mut rig = Rig::new();
        rig.assign(is_after_cut.then_some(Gap::Cut));
        rig.read(&Outgoing::request_config("another"));
        rig.read(&record);
        assert_eq!(
            rig.core.staging.provenance().sightings != Default::default(),
            is_believed,
            "{record:?}"
        );
    }
}

#[test]
fn upstreams_reply_ends_the_asking_unless_the_replica_needs_the_service() {
    for (service_has, resync, goes_on_asking) in
        [(1, false, false), (2, false, true), (1, true, true)]
    {
        let mut rig = restarted_with(1, at_ten());
        rig.read_as(&notify(&sets(KEY, service_has), 10), true);
        if resync {
            rig.read(&Resync::default().to_record());
            rig.turn();
        }
        rig.reply(|id| api_reply(id, &Patch::new(), None));
        assert_eq!(!rig.request_times(30_000).is_empty(), goes_on_asking);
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
