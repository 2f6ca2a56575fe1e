use std::{collections::BTreeMap, time::Duration};

use super::{table::KEPT_TOMBSTONES, *};
use crate::{
    catalog::Catalog,
    config::State,
    support::clock::{Now, SendTime},
    validation::{Address, Edit, Patch},
};

const KEY: &str = "sensorMinFrames";

fn at(offset: i64) -> Offset {
    Offset {
        partition: 0,
        offset,
    }
}

fn position(next: i64) -> Position {
    Position([(0, next)].into())
}

fn stamp(generation: u32, offset: i64) -> Stamp {
    Stamp::new(generation, at(offset))
}

fn dated(id: u64, offset: i64, time_ms: i64, backlog: bool) -> UpdateRecord {
    UpdateRecord {
        id,
        is_dated: true,
        at: at(offset),
        time_ms: Some(time_ms),
        backlog,
    }
}

/// A log that has read this many updates, each with its offset for its id and its time.
fn log_of(updates: i64) -> Log {
    let mut log = Log::default();
    for offset in 0..updates {
        assert_eq!(
            log.admit(&dated(offset as u64, offset, offset, false)),
            Admission::New(stamp(0, offset))
        );
    }
    log
}

#[test]
fn a_log_position_moves_only_forward_and_leaves_an_earlier_generations_offsets_behind() {
    let mut log_position = LogPosition::default();
    for (passed, generation, next) in [
        (stamp(0, 9), 0, 10),
        (stamp(0, 4), 0, 10),
        (stamp(1, 2), 1, 3),
        (stamp(0, 50), 1, 3),
    ] {
        log_position.pass(passed);
        assert_eq!(
            log_position,
            LogPosition {
                generation,
                position: position(next)
            }
        );
    }
}

#[test]
fn what_a_cut_has_left_is_not_applied_again_and_what_came_after_it_is() {
    let mut log = log_of(5);
    log.resume_after_cut(&position(0));
    assert_eq!(
        [0, 1].map(|offset| log.admit(&dated(offset as u64, offset, offset, true))),
        [Admission::Repeat; 2]
    );
    assert_eq!(
        log.admit(&dated(77, 2, -9, true)),
        Admission::New(stamp(1, 2))
    );
    assert_eq!(
        log.admit(&dated(4, 3, 4, true)),
        Admission::Repeat,
        "a retry of what was lost"
    );
    assert_eq!(log.admit(&dated(77, 4, -9, true)), Admission::Repeat);
    let generation = log.generation();
    assert_eq!(
        (&generation.new_since, &generation.surviving),
        (&position(4), &[(0, position(2))].into())
    );
}

#[test]
fn what_is_dropped_unread_after_a_cut_may_be_from_before_it() {
    let mut log = log_of(5);
    log.resume_after_cut(&position(0));
    log.admit(&dated(0, 0, 0, true));
    log.resume_after_hole(&position(3));
    assert!(log.generation().surviving.is_empty());
    log.admit(&dated(77, 3, 9, true));
    log.resume_after_hole(&position(8));
    assert_eq!(log.generation().new_since, position(3));
}

#[test]
fn after_a_cut_an_update_too_old_to_be_remembered_is_skipped_until_one_shows_which_side_it_is_on() {
    let cut = || {
        let mut log = log_of(REMEMBERED_UPDATES as i64 + 10);
        log.resume_after_cut(&position(0));
        log
    };
    let mut log = cut();
    assert_eq!(log.admit(&dated(9, 9, 9, true)), Admission::PossibleRepeat);
    assert_eq!(log.generation().surviving, [(0, position(10))].into());
    let mut ended_there = log.clone();
    assert_eq!(
        [ended_there.take_skipped(), ended_there.take_skipped()],
        [true, false]
    );
    assert_eq!(log.admit(&dated(10, 10, 10, true)), Admission::Repeat);
    assert_eq!(
        log.admit(&dated(9_001, 11, 0, true)),
        Admission::New(stamp(1, 11))
    );
    assert!(
        !log.take_skipped(),
        "what came before a remembered update was a repeat too"
    );

    for (time_ms, backlog) in [(10, true), (9, false)] {
        let mut log = cut();
        assert_eq!(
            log.admit(&dated(9_001, 0, time_ms, backlog)),
            Admission::New(stamp(1, 0))
        );
        assert_eq!(
            log.admit(&dated(9_002, 1, 0, true)),
            Admission::New(stamp(1, 1))
        );
    }
}

#[test]
fn an_undated_update_is_a_repeat_with_the_same_time_unless_all_since_had_that_time() {
    let is_new = |log: &mut Log, id, offset, time_ms| {
        let update = UpdateRecord {
            id,
            is_dated: false,
            at: at(offset),
            time_ms,
            backlog: true,
        };
        matches!(log.admit(&update), Admission::New(_))
    };
    let mut log = Log::default();
    for (offset, (id, time_ms, expected)) in (0..).zip([
        (1, Some(5), true),
        (2, Some(5), true),
        (1, Some(5), true),
        (2, Some(6), true),
        (1, Some(5), false),
        (1, Some(7), true),
        (3, None, true),
        (3, None, true),
        (4, Some(8), true),
    ]) {
        assert_eq!(
            is_new(&mut log, id, offset, time_ms),
            expected,
            "at {offset}"
        );
    }
    assert!(
        is_new(&mut log.clone(), 3, 6, None),
        "another partition may have that offset"
    );
    log.resume_after_cut(&position(0));
    assert!(
        !is_new(&mut log, 4, 0, Some(8)),
        "a burst does not span a cut"
    );
    assert!(
        !is_new(&mut log, 2, 1, Some(99)),
        "the same offset, in a log that was filled again"
    );
    assert!(is_new(&mut log, 2, 2, Some(99)));
}

#[test]
fn what_is_recalled_counts_only_once_the_log_has_proved_to_be_the_same() {
    let recalling = |updates: i64| {
        let mut log = Log::default();
        log.ask_for_recall(50_000);
        log.recall(&dated(7_000, 0, 90_000, true));
        log.restart_recall();
        for offset in 0..updates {
            log.recall(&dated(offset as u64, offset, 60_000 + offset, true));
        }
        assert!(log.must_recall());
        log
    };
    let after_cut = |mut log: Log, update| {
        log.resume_after_cut(&position(0));
        log.finish_recall();
        assert!(!log.must_recall());
        log.admit(&update)
    };
    let recalled = |updates| {
        let mut log = recalling(updates);
        log.finish_recall();
        log
    };
    let new = Admission::New(stamp(1, 0));
    assert_eq!(
        after_cut(recalled(1), dated(0, 0, 60_000, true)),
        Admission::Repeat
    );
    assert_eq!(after_cut(recalled(1), dated(7_000, 0, 0, true)), new);
    let too_many = REMEMBERED_UPDATES as i64 + 1;
    assert_eq!(
        after_cut(recalled(too_many), dated(0, 0, 60_000, true)),
        Admission::PossibleRepeat
    );
    assert_eq!(after_cut(recalling(1), dated(0, 0, 60_000, true)), new);
    assert_eq!(
        after_cut(recalling(1), dated(0, 0, 50_000, true)),
        Admission::PossibleRepeat
    );
}

#[test]
fn of_one_record_only_a_known_end_follows_a_guessed_one() {
    let (known, guessed) = (
        stamp(0, 5),
        Stamp {
            is_guess: true,
            ..stamp(0, 5)
        },
    );
    let pairs = [
        (known, guessed),
        (guessed, known),
        (guessed, guessed),
        (known, known),
        (guessed, stamp(0, 4)),
    ];
    assert_eq!(
        pairs.map(|(theirs, ours)| theirs.follows(ours)),
        [true, false, false, false, true]
    );
    let stored = crate::support::text::to_json(&[known, guessed]);
    assert_eq!(stored, "[[0,0,5],[0,0,5,true]]");
    assert_eq!(
        serde_json::from_str::<[Stamp; 2]>(&stored).unwrap(),
        [known, guessed]
    );
}

#[test]
fn a_record_is_later_only_on_evidence() {
    let service = |generation, last_cut| Announcement {
        service: "s".into(),
        generation,
        last_cut,
        ..Announcement::default()
    };
    let heard = |sightings: &[(u32, u32, i64)]| {
        let mut heard = Sightings::default();
        for &(theirs, ours, offset) in sightings {
            heard.add(
                &service(theirs, 0),
                at(offset),
                LogPosition {
                    generation: ours,
                    position: position(offset + 1),
                },
            );
        }
        heard
    };
    let whole = Generation::default();
    let hole = Generation {
        number: 1,
        read_since: position(80),
        ..Generation::default()
    };
    let cut = Generation {
        number: 1,
        last_cut: 1,
        reread_from: position(5),
        new_since: position(15),
        ..Generation::default()
    };
    let cut_and_hole = Generation {
        number: 2,
        read_since: position(80),
        ..cut.clone()
    };
    let ours = stamp(0, 20);
    for (why, theirs, sightings, log, service, expected) in [
        (
            "a higher offset",
            stamp(0, 21),
            heard(&[(0, 0, 30)]),
            &whole,
            service(0, 0),
            true,
        ),
        (
            "the same record",
            stamp(0, 20),
            heard(&[(0, 0, 30)]),
            &whole,
            service(0, 0),
            false,
        ),
        (
            "another partition",
            Stamp::new(
                0,
                Offset {
                    partition: 1,
                    offset: 99,
                },
            ),
            heard(&[(0, 0, 30)]),
            &whole,
            service(0, 0),
            false,
        ),
        (
            "from before the service's hole",
            stamp(0, 21),
            heard(&[(0, 0, 30), (1, 0, 90)]),
            &whole,
            service(1, 0),
            true,
        ),
        (
            "that, unheard since ours",
            stamp(0, 21),
            heard(&[(0, 0, 10), (1, 0, 90)]),
            &whole,
            service(1, 0),
            false,
        ),
        (
            "after the service's cut",
            stamp(1, 3),
            heard(&[(0, 0, 30)]),
            &hole,
            service(1, 1),
            true,
        ),
        (
            "that cut may be older than ours",
            stamp(1, 3),
            heard(&[(1, 0, 30)]),
            &hole,
            service(1, 1),
            false,
        ),
        (
            "before the service's cut",
            stamp(0, 3),
            heard(&[(0, 0, 30)]),
            &whole,
            service(1, 1),
            false,
        ),
        (
            "both in this log, whatever was heard",
            stamp(1, 3),
            heard(&[(0, 0, 30)]),
            &whole,
            service(1, 1),
            false,
        ),
        (
            "after our hole",
            stamp(0, 21),
            heard(&[(0, 1, 90)]),
            &hole,
            service(0, 0),
            true,
        ),
        (
            "before our hole",
            stamp(0, 20),
            heard(&[(0, 1, 90)]),
            &hole,
            service(0, 0),
            false,
        ),
        (
            "after our cut",
            stamp(0, 15),
            heard(&[(0, 1, 40)]),
            &cut,
            service(0, 0),
            true,
        ),
        (
            "heard before it saw our cut",
            stamp(0, 15),
            heard(&[(0, 1, 40)]),
            &cut,
            service(1, 1),
            false,
        ),
        (
            "left, and trimmed since",
            stamp(1, 14),
            heard(&[(0, 0, 30)]),
            &cut_and_hole,
            service(1, 1),
            false,
        ),
        (
            "left by our cut",
            stamp(1, 14),
            heard(&[(0, 0, 30), (1, 1, 40)]),
            &cut,
            service(1, 1),
            false,
        ),
        (
            "trimmed before we saw the cut",
            stamp(1, 4),
            heard(&[(0, 0, 30), (1, 1, 40)]),
            &cut,
            service(1, 1),
            true,
        ),
        (
            "that, from a stranger",
            stamp(0, 4),
            heard(&[(0, 1, 40)]),
            &cut,
            service(0, 0),
            false,
        ),
        (
            "lost in the cut after ours",
            stamp(0, 25),
            heard(&[(0, 0, 22), (1, 1, 40)]),
            &cut,
            service(1, 1),
            true,
        ),
        (
            "lost in the cut before ours",
            stamp(0, 18),
            heard(&[(0, 0, 22), (1, 1, 40)]),
            &cut,
            service(1, 1),
            false,
        ),
    ] {
        assert_eq!(
            sightings.is_later((theirs, ours), log, &service, &BTreeMap::new()),
            expected,
            "{why}"
        );
    }

    let is_later_than = |offset, log| {
        heard(&[]).is_later(
            (stamp(0, 25), stamp(0, offset)),
            log,
            &service(1, 1),
            &[(0, position(11))].into(),
        )
    };
    assert_eq!(
        [
            is_later_than(10, &whole),
            is_later_than(11, &whole),
            is_later_than(10, &cut)
        ],
        [true, false, false]
    );

    let mut blind = Sightings::default();
    blind.add(
        &Announcement {
            position: position(31),
            ..service(0, 0)
        },
        at(30),
        LogPosition::default(),
    );
    assert_eq!(blind, Sightings::default());
}

#[test]
fn a_service_is_known_to_read_our_log_by_the_mark_of_its_last_record() {
    let mut record_hashes = RecentHashes::default();
    for offset in 0..=order::KEPT_HASHES as i64 {
        record_hashes.add(at(offset), 7);
    }
    let confirms = |next, hash| {
        record_hashes.confirm(&Announcement {
            position: position(next),
            record_hashes: [(0, hash)].into(),
            ..Default::default()
        })
    };
    assert_eq!(
        [
            confirms(2, 7),
            confirms(2, 8),
            confirms(1, 7),
            confirms(999, 7)
        ],
        [true, false, false, false]
    );
    assert!(!record_hashes.confirm(&Announcement {
        position: position(2),
        ..Default::default()
    }));
}

fn sensors(ids: std::ops::Range<usize>) -> (Edit, Edit) {
    let mut set = Patch::new();
    for id in ids {
        set.push(Some(&id.to_string()), KEY, "1");
    }
    let delete = set
        .items()
        .map(|(sensor, name, _)| Address::new(sensor, name))
        .collect();
    (
        Edit {
            set,
            ..Edit::default()
        },
        Edit {
            delete,
            ..Edit::default()
        },
    )
}

#[test]
fn sensors_that_come_and_go_leave_a_bounded_number_of_stamps_and_a_floor_for_the_rest() {
    for batch in [1_000, KEPT_TOMBSTONES] {
        let (mut state, mut stamps) = (
            State::empty(&Catalog::behavior_analytics()),
            Stamps::default(),
        );
        let lasting = Edit {
            set: Patch::new().set_sensor("lasting", KEY, 1),
            ..Edit::default()
        };
        let rounds = (0..60_000)
            .step_by(batch)
            .flat_map(|first| <[Edit; 2]>::from(sensors(first..first + batch)));
        for (offset, edit) in (0..).zip(std::iter::once(lasting).chain(rounds)) {
            let mut verdict = edit.check(&state.catalog);
            state = state.after(&mut verdict);
            stamps.record(&verdict, stamp(0, offset), false);
            stamps.sweep_if_due(&state);
            assert!(stamps.entries().count() <= 2 * KEPT_TOMBSTONES + state.sensor_count());
        }
        assert_eq!(
            stamps.get(Cell::of_override(Some("lasting"), KEY)),
            Some(stamp(0, 0))
        );
        assert_eq!(stamps.get(Cell::of_override(Some("0"), KEY)), None);
        assert!(stamps.floor.as_ref().unwrap().includes(stamp(0, 2)));
        let last = stamps.get(Cell::of_temporary(Some("59999"), KEY));
        assert_eq!(last, (batch == 1_000).then_some(stamp(0, 120)));
    }
}

#[test]
fn a_provenance_is_rebuilt_from_its_changes_even_if_some_come_twice() {
    let mut versions = vec![Provenance::default()];
    for offset in 0..3 {
        let mut next = versions.last().unwrap().clone();
        next.log.admit(&dated(offset as u64, offset, offset, false));
        next.stamps.set(
            Cell::of_override(Some(&offset.to_string()), KEY),
            stamp(0, offset),
        );
        next.stamps
            .set(Cell::of_override(None, "every time"), stamp(0, offset));
        versions.push(next);
    }
    let mut read = Provenance::default();
    for (from, to) in [(0, 2), (1, 3)] {
        let file = crate::support::text::to_json(&versions[to].changes_since(&versions[from]));
        read.apply(serde_json::from_str(&file).unwrap());
    }
    assert!(read.stamps.changes_since(&versions[3].stamps).is_empty());
    assert_eq!(read.stamps.entries().count(), 4);
    assert!(read.log.recent_after(0).eq(versions[3].log.recent_after(0)));
    assert_eq!(versions[3].log.recent_after(2).count(), 1);
}

#[test]
fn the_timers_of_overrides_that_were_replaced_do_not_pile_up() {
    let (mut state, mut timers) = (
        State::empty(&Catalog::behavior_analytics()),
        Timers::default(),
    );
    for until in 1_000_000..1_005_000 {
        let mut verdict =
            Edit::temporary(&Patch::new().set_sensor("a", KEY, 1), until).check(&state.catalog);
        state = state.after(&mut verdict);
        timers.start_all(
            &verdict,
            SendTime {
                is_guess: false,
                sent_ms: 0,
                age: Duration::ZERO,
            },
            Now::default(),
        );
        assert!(timers.expire(&state, Now::default()).is_none());
    }
    assert!(timers.time_left(Now::default()).count() < 1_100);
    assert!(
        timers
            .time_left(Now::default())
            .any(|(until, _)| until == 1_004_999)
    );
    assert!(timers.ends(Now::default()).is_empty(), "the clocks agree");
}

#[test]
fn an_end_that_is_named_again_by_another_clock_comes_no_later_than_before() {
    let (catalog, mut timers) = (Catalog::behavior_analytics(), Timers::default());
    for (sensor, sent_ms) in [("a", 9_000), ("b", 0)] {
        let verdict =
            Edit::temporary(&Patch::new().set_sensor(sensor, KEY, 1), 10_000).check(&catalog);
        assert_eq!(
            timers.start_all(
                &verdict,
                SendTime {
                    is_guess: false,
                    sent_ms,
                    age: Duration::ZERO
                },
                Now::default()
            ),
            Some(10_000)
        );
    }
    assert_eq!(
        Vec::from_iter(timers.time_left(Now::default())),
        [(10_000, Duration::from_secs(1))]
    );
}

#[test]
fn deletions_that_would_overflow_the_table_go_straight_to_the_floor() {
    for (count, stamped) in [
        (KEPT_TOMBSTONES / 2, KEPT_TOMBSTONES),
        (KEPT_TOMBSTONES / 2 + 1, 0),
    ] {
        let (mut stamps, (_, deletion)) = (Stamps::default(), sensors(0..count));
        stamps.record(
            &deletion.check(&Catalog::behavior_analytics()),
            stamp(0, 5),
            false,
        );
        assert_eq!(
            (stamps.entries().count(), stamps.floor.is_some()),
            (stamped, stamped == 0)
        );
    }
}

#[test]
fn loading_drops_the_stamps_that_the_floor_stands_for() {
    let mut provenance = Provenance::of_unstamped(position(5), false, 0);
    for offset in [4, 5] {
        provenance.stamps.set(
            Cell::of_override(Some(&offset.to_string()), KEY),
            stamp(0, offset),
        );
    }
    provenance.finish_loading(&State::empty(&Catalog::behavior_analytics()));
    assert_eq!(
        Vec::from_iter(provenance.stamps.entries().map(|(_, stamp)| stamp)),
        [stamp(0, 5)]
    );
}

#[test]
fn each_end_that_an_update_has_named_keeps_its_limit() {
    let (catalog, mut timers) = (Catalog::behavior_analytics(), Timers::default());
    for until in [1_000, 2_000] {
        let verdict = Edit::temporary(&Patch::new().set_sensor("a", KEY, 1), until).check(&catalog);
        timers.start_all(
            &verdict,
            SendTime {
                is_guess: false,
                sent_ms: 0,
                age: Duration::ZERO,
            },
            Now::default(),
        );
    }
    timers.start(1_000, Duration::MAX, Now::default());
    assert_eq!(
        timers.time_left(Now::default()).next(),
        Some((1_000, Duration::from_secs(1)))
    );
}
