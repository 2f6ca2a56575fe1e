//! Applying and acking updates.

use super::*;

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
            progress.needs_reply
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
fn the_time_of_the_last_update_is_its_arrival_and_never_goes_back() {
    let mut rig = Rig::ready();
    for (dated_ms, backlog) in [(i64::from(i32::MAX), false), (5, false), (5, true)] {
        rig.read_as(&upsert(&Patch::new().set(KEY, 1), dated_ms), backlog);
        assert_eq!(rig.core.staging.progress().last_update_ms, Some(START_MS));
    }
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
    rig.outwait_reply();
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
    rig.outwait_reply();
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
            needs_reply: true,
            ..Progress::default()
        },
    );
    rig.outwait_reply();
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
        rig.outwait_reply();
        rig.read(&record);
        assert_eq!(rig.acks().len(), 1);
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
