//! Temporary overrides.

use super::*;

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
