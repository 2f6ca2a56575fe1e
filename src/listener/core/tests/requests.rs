//! When a replica asks for the config, and when its bootstrap ends.

use super::*;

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
    for (mut rig, has_topic_error, gap, requests) in [
        (Rig::ready(), true, None, 0),
        (Rig::new(), false, None, 0),
        (Rig::new(), true, None, 1),
        (Rig::ready(), false, TRIMMED, 1),
    ] {
        assert!(rig.core.has_caught_up());
        if has_topic_error {
            topic_error(&mut rig);
        }
        rig.assign(gap);
        assert_eq!(rig.requests(), requests);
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
