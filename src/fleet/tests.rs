use super::*;
use crate::{
    support::text::to_json,
    wire::{Author, Outgoing, ReaderState, Update, WorkerStatus},
};

struct Topic {
    fleet: Fleet,
    next: i64,
    now: Now,
}

fn position(next: i64) -> Position {
    Position([(0, next)].into())
}

impl Topic {
    fn new() -> Self {
        let mut topic = Self {
            fleet: Fleet::default(),
            next: 0,
            now: Now::default(),
        };
        topic.fleet.on_caught_up(topic.now);
        topic
    }

    /// Watches until this many milliseconds after the start.
    fn wait_until(&mut self, ms: u64) {
        while self.now.steady < Duration::from_millis(ms) {
            self.now.steady =
                (self.now.steady + Duration::from_millis(500)).min(Duration::from_millis(ms));
            self.fleet.tick(self.now);
        }
    }

    fn send(&mut self, record: &Outgoing) -> Offset {
        let at = Offset {
            partition: 0,
            offset: self.next,
        };
        self.next += 1;
        self.fleet.observe(
            &Record {
                at,
                hash: 0,
                time_ms: None,
                backlog: false,
                message: record.as_message(),
            },
            self.now,
        );
        at
    }

    fn upsert(&mut self, reference: &str) -> Offset {
        self.send(&Update::Upsert("{}".into()).to_record(reference, 0, &Author::default()))
    }

    fn upstream_ack(&mut self, reference: &str) {
        self.send(&Outgoing::new(
            Kind::Ack,
            reference,
            r#"{"status":"success"}"#.into(),
        ));
    }

    fn ack(&mut self, reference: &str, replica: &str) {
        let ack = Outgoing::new(Kind::Ack, reference, r#"{"status":"success"}"#.into());
        self.send(&ack.with(Header::Replica, Some(replica)));
    }

    fn status(&mut self, replica: &str, digest: u64, workers: Vec<WorkerStatus>) {
        let reader = ReaderState::new(
            position(self.next),
            self.fleet.after_last_update.clone(),
            digest,
        );
        let status = Status {
            replica: replica.into(),
            reader,
            ready: true,
            heartbeat_ms: 1000,
            workers,
            ..Status::default()
        };
        self.send(&Outgoing::new(Kind::Status, replica, to_json(&status)));
    }

    fn states(&self) -> Vec<Health> {
        self.fleet
            .view(None)
            .replicas
            .iter()
            .map(|replica| replica.state)
            .collect()
    }

    fn rollout(&self, at: Offset) -> RolloutState {
        self.fleet.rollout(at, None, None).state
    }
}

#[test]
fn with_no_service_those_outside_the_largest_group_have_drifted() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    topic.status("b", 2, Vec::new());
    assert_eq!(topic.states(), [Health::Drifted; 2]);
    topic.status("c", 2, Vec::new());
    assert_eq!(
        topic.states(),
        [Health::Drifted, Health::Current, Health::Current]
    );
    topic.upsert("x");
    topic.status("c", 3, Vec::new());
    assert_eq!(
        topic.states(),
        [Health::Behind, Health::Behind, Health::Current]
    );
}

#[test]
fn a_replica_is_waited_for_until_it_has_missed_three_heartbeats() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    let update = topic.upsert("x");
    topic.wait_until(2_999);
    assert_eq!(topic.rollout(update), RolloutState::Pending);
    topic.wait_until(3_000);
    assert_eq!(
        (topic.rollout(update), topic.states()),
        (RolloutState::NoReplicas, vec![Health::Gone])
    );
}

#[test]
fn a_worker_that_is_behind_later_updates_still_has_an_earlier_one() {
    let mut topic = Topic::new();
    let (first, second) = (topic.upsert("x"), topic.upsert("y"));
    topic.ack("x", "a");
    topic.ack("y", "a");
    topic.status(
        "a",
        1,
        vec![WorkerStatus {
            behind_at: Some(position(1)),
            ..WorkerStatus::default()
        }],
    );
    assert_eq!(
        [topic.rollout(first), topic.rollout(second)],
        [RolloutState::Applied, RolloutState::Pending]
    );
}

#[test]
fn a_replica_that_came_after_an_update_counts_only_if_it_agrees_with_the_service() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.status("a", 1, Vec::new());
    let against = |digest| {
        topic
            .fleet
            .rollout(
                update,
                None,
                Some(&ReaderState::new(position(2), position(1), digest)),
            )
            .state
    };
    assert_eq!(
        [against(1), against(2)],
        [RolloutState::Applied, RolloutState::Pending]
    );
}

#[test]
fn upstreams_replicas_are_counted_by_their_acks_and_counted_again_when_one_goes() {
    let mut topic = Topic::new();
    topic.upsert("x");
    for _ in 0..2 {
        topic.upstream_ack("x");
    }
    topic.wait_until(60_000);
    let update = topic.upsert("y");
    topic.upstream_ack("y");
    assert!(topic.fleet.view(None).replicas[0].unknown.is_some());
    let no_drift = UpstreamDrift {
        keys: Vec::new(),
        count: 0,
        doubt: None,
    };
    topic.fleet.set_upstream_drift(vec![Some(no_drift)]);
    assert_eq!(
        (topic.rollout(update), topic.states()),
        (RolloutState::Pending, vec![Health::Current, Health::Behind])
    );
    topic.wait_until(65_001);
    assert_eq!(
        (topic.rollout(update), topic.states()),
        (RolloutState::Applied, vec![Health::Current])
    );
}

#[test]
fn no_replica_is_given_up_while_the_topic_is_out_of_reach_or_just_after() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    let update = topic.upsert("x");
    topic.fleet.on_topic_error();
    topic.wait_until(60_000);
    assert_eq!(
        (topic.rollout(update), topic.states()),
        (RolloutState::Pending, vec![Health::Behind])
    );
    topic.fleet.on_caught_up(topic.now);
    topic.status("b", 2, Vec::new());
    assert_eq!(topic.rollout(update), RolloutState::Pending);
    topic.wait_until(63_000);
    assert_eq!(topic.states(), [Health::Gone; 2]);
}

#[test]
fn with_no_service_a_replica_that_began_after_an_update_must_agree_with_one_that_acked() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    let latecomer = |topic: &mut Topic, digest| {
        let reader = ReaderState::new(position(topic.next), position(1), digest);
        let status = Status {
            replica: "late".into(),
            reader,
            read_since: position(1),
            ready: true,
            heartbeat_ms: 1000,
            ..Status::default()
        };
        topic.send(&Outgoing::new(Kind::Status, "late", to_json(&status)));
        topic.rollout(update)
    };
    assert_eq!(latecomer(&mut topic, 1), RolloutState::Pending);
    topic.send(
        &Outgoing::new(Kind::Ack, "x", r#"{"status":"success"}"#.into())
            .with(Header::Replica, Some("a")),
    );
    topic.status("a", 2, Vec::new());
    assert_eq!(
        [latecomer(&mut topic, 1), latecomer(&mut topic, 2)],
        [RolloutState::Pending, RolloutState::Applied]
    );
}

fn status_of(replica: &str, instance: &str, next: i64) -> Status {
    Status {
        replica: replica.into(),
        instance: instance.into(),
        reader: ReaderState::new(position(next), position(next), 1),
        applied_since: Some(Position::default()),
        ready: true,
        heartbeat_ms: 5_000,
        ..Status::default()
    }
}

fn worker(behind_at: Option<i64>) -> WorkerStatus {
    WorkerStatus {
        pid: 7,
        behind_at: behind_at.map(position),
        ..WorkerStatus::default()
    }
}

impl Topic {
    fn report(&mut self, status: &Status) {
        self.send(&Outgoing::new(
            Kind::Status,
            &status.replica,
            to_json(status),
        ));
    }

    /// A status from the backlog, dated this many seconds after the observer's present.
    fn find(&mut self, replica: &str, dated_s: i64) {
        self.add_to_backlog(
            &Outgoing::new(Kind::Status, replica, to_json(&status_of(replica, "", 0))),
            dated_s,
        );
    }

    fn add_to_backlog(&mut self, record: &Outgoing, dated_s: i64) {
        let (at, time_ms) = (
            Offset {
                partition: 0,
                offset: self.next,
            },
            Some(dated_s * 1_000),
        );
        self.next += 1;
        self.fleet.observe(
            &Record {
                at,
                hash: 0,
                time_ms,
                backlog: true,
                message: record.as_message(),
            },
            self.now,
        );
    }

    fn words(&self) -> Vec<String> {
        let word = |replica: &ReplicaView| {
            replica
                .unknown
                .as_ref()
                .map_or(replica.state.to_string(), |_| "unknown".into())
        };
        self.fleet.view(None).replicas.iter().map(word).collect()
    }
}

#[test]
fn listeners_with_one_id_are_each_counted_and_one_that_has_gone_makes_way() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.report(&Status {
        workers: vec![worker(Some(0))],
        ..status_of("a", "first", 1)
    });
    topic.report(&Status {
        workers: vec![worker(None)],
        ..status_of("a", "second", 1)
    });
    let rollout = topic.fleet.rollout(update, None, None);
    assert_eq!(
        (rollout.state, rollout.workers_applied, rollout.workers),
        (RolloutState::Pending, 1, 2)
    );
    assert!(rollout.replicas.iter().all(|replica| {
        replica
            .problem
            .as_ref()
            .unwrap()
            .starts_with("2 listeners share")
    }));

    topic.report(&Status {
        leaving: true,
        ..status_of("a", "first", 1)
    });
    let replicas = topic.fleet.view(None).replicas;
    assert_eq!(
        (replicas.len(), replicas[0].namesakes, &replicas[0].problem),
        (1, 0, &None)
    );
}

#[test]
fn a_listener_of_another_release_on_the_same_directory_is_a_successor_and_no_namesake() {
    for (instances, is_dead, listed) in [
        (["", "new"], false, 1),
        (["new", ""], false, 1),
        (["", "new"], true, 2),
        (["one", "two"], false, 2),
    ] {
        let mut topic = Topic::new();
        let workers = |dead| {
            vec![WorkerStatus {
                id: "7-a".into(),
                dead,
                ..worker(None)
            }]
        };
        topic.report(&Status {
            workers: workers(is_dead),
            ..status_of("a", instances[0], 0)
        });
        topic.report(&Status {
            workers: workers(false),
            ..status_of("a", instances[1], 0)
        });
        assert_eq!(topic.words().len(), listed, "{instances:?}");
    }
}

#[test]
fn two_acks_under_one_id_from_the_last_release_prove_nothing() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.ack("x", "a");
    topic.status("a", 1, Vec::new());
    assert_eq!(topic.rollout(update), RolloutState::Applied);
    topic.ack("x", "a");
    assert_eq!(topic.rollout(update), RolloutState::Pending);
}

#[test]
fn a_position_that_cannot_be_in_this_topic_is_not_known() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    let elsewhere = ReaderState::new(position(1), Position([(0, 1), (4, 9)].into()), 1);
    for reader in [ReaderState::new(position(3), position(1), 1), elsewhere] {
        topic.report(&Status {
            reader,
            ..status_of("a", "", 1)
        });
        assert_eq!(
            (topic.words(), topic.rollout(update)),
            (vec!["unknown".into()], RolloutState::Pending)
        );
    }
    topic.report(&status_of("a", "", 1));
    assert_eq!(
        (topic.words(), topic.rollout(update)),
        (vec!["current".into()], RolloutState::Applied)
    );
    let restarted_service = ReaderState::new(position(9), position(2), 1);
    assert_eq!(
        topic.fleet.view(Some(&restarted_service)).replicas[0].state,
        Health::Behind
    );
    topic.fleet.on_cut();
    assert_eq!(topic.words(), ["unknown"]);
}

#[test]
fn a_service_whose_clock_is_off_is_worth_waiting_for_if_there_is_a_replica_to_compare() {
    for (dated_s, is_doubtful) in [(0, false), (900, true), (-900, true)] {
        let mut topic = Topic::new();
        let notify = Outgoing::new(Kind::Notify, "service", to_json(&Notify::default()));
        topic.add_to_backlog(&notify, dated_s);
        assert!(!topic.fleet.is_worth_watching());
        topic.find("a", 0);
        assert_eq!(topic.fleet.is_worth_watching(), is_doubtful);
        topic.send(&notify);
        assert!(!topic.fleet.is_worth_watching() && topic.fleet.service().is_some());
    }
}

#[test]
fn a_live_service_that_has_not_told_of_the_last_update_is_worth_waiting_for_until_it_is_gone() {
    let mut topic = Topic::new();
    let notify = |next| {
        let reader = ReaderState::new(position(next), position(next), 1);
        Outgoing::new(
            Kind::Notify,
            "service",
            to_json(&Notify {
                reader,
                ..Notify::default()
            }),
        )
    };
    topic.send(&notify(0));
    topic.upsert("x");
    topic.report(&Status {
        ready: false,
        ..status_of("a", "", 2)
    });
    assert!(
        !topic.fleet.is_worth_watching(),
        "a replica that is not ready is behind either way"
    );
    topic.report(&status_of("a", "", 2));
    assert!(topic.fleet.is_worth_watching());
    topic.send(&notify(2));
    assert!(!topic.fleet.is_worth_watching());

    topic.upsert("y");
    topic.wait_until(15_000);
    topic.report(&status_of("a", "", 6));
    assert!(!topic.fleet.is_worth_watching());
}

#[test]
fn no_clock_makes_a_replica_gone_or_current() {
    for (dated_s, expected) in [
        (-14, "current"),
        (2, "current"),
        (-15, "unknown"),
        (-900, "unknown"),
        (3, "unknown"),
    ] {
        let mut topic = Topic::new();
        topic.find("a", dated_s);
        assert_eq!(
            (topic.words(), topic.fleet.is_worth_watching()),
            (vec![expected.into()], expected == "unknown")
        );
        topic.wait_until(14_999);
        assert_ne!(topic.words(), ["gone"]);
        topic.wait_until(15_000);
        assert!(!topic.fleet.is_worth_watching() && topic.fleet.present().count() == 0);
        assert_eq!(
            topic.words().len(),
            usize::from(dated_s > -600),
            "one that went long ago is not listed"
        );
    }
}

#[test]
fn others_heartbeats_show_that_a_replica_is_gone_but_a_step_of_their_clock_does_not() {
    for (dates_s, expected) in [
        (&[-15, -10, -5, 0][..], "gone"),
        (&[-10, -5, 0], "unknown"),
        (&[-900, 0], "unknown"),
    ] {
        let mut topic = Topic::new();
        topic.find("a", -20);
        for dated_s in dates_s {
            topic.find("b", *dated_s);
        }
        assert_eq!(topic.words(), [expected, "current"]);
    }
}

#[test]
fn only_one_services_heartbeats_show_how_much_time_has_passed() {
    for (services, expected) in [
        (["x", "x", "x", "x"], "gone"),
        (["x", "y", "x", "y"], "current"),
    ] {
        let mut topic = Topic::new();
        topic.find("a", 0);
        for (service, dated_s) in services.into_iter().zip([-15, -10, -5, 0]) {
            let announcement = crate::stamps::Announcement {
                service: service.into(),
                ..Default::default()
            };
            let notify = Outgoing::new(Kind::Notify, "service", to_json(&Notify::default()));
            topic.add_to_backlog(&notify.with_announcement(Some(&announcement)), dated_s);
        }
        assert_eq!(topic.words(), [expected]);
    }
}

#[test]
fn an_ack_of_a_temporary_override_from_before_a_restart_is_no_evidence() {
    use crate::{
        catalog::Catalog,
        validation::{Edit, Patch},
    };
    for (resumed_at, expected) in [(0, RolloutState::Applied), (2, RolloutState::Pending)] {
        let mut topic = Topic::new();
        let update = topic.upsert("x");
        let timed = Edit::temporary(&Patch::new().set("behaviorMaxPoints", 1), 9_000);
        topic
            .fleet
            .describe(update, &timed.check(&Catalog::behavior_analytics()));
        topic.ack("x", "a");
        topic.report(&Status {
            applied_since: Some(position(resumed_at)),
            ..status_of("a", "", 2)
        });
        assert_eq!(topic.rollout(update), expected);
    }
}

#[test]
fn an_update_is_not_applied_while_an_override_that_the_service_has_ended_may_hide_it() {
    use crate::{
        catalog::Catalog,
        validation::{Edit, Patch},
    };
    for (timed_key, digest, expected) in [
        ("behaviorMaxPoints", 2, RolloutState::Pending),
        ("behaviorMaxPoints", 1, RolloutState::Applied),
        ("trajDistanceStride", 2, RolloutState::Applied),
    ] {
        let mut topic = Topic::new();
        let (timed, lasting) = (topic.upsert("x"), topic.upsert("y"));
        for (at, key) in [(timed, timed_key), (lasting, "behaviorMaxPoints")] {
            let patch = Patch::new().set(key, 1);
            let edit = if at == timed {
                Edit::temporary(&patch, 9_000)
            } else {
                Edit {
                    set: patch,
                    ..Edit::default()
                }
            };
            let verdict = edit.check(&Catalog::behavior_analytics());
            topic.fleet.describe(at, &verdict);
        }
        topic.ack("y", "a");
        topic.status("a", digest, Vec::new());
        let service = ReaderState::new(position(4), position(2), 1);
        let rollout = topic.fleet.rollout(lasting, None, Some(&service));
        assert_eq!(rollout.state, expected, "{timed_key} {digest}");
    }
}

#[test]
fn drift_in_other_keys_does_not_count_against_a_lasting_update() {
    use crate::{
        catalog::Catalog,
        validation::{Edit, Patch},
    };
    let patch = Patch::new().set("behaviorMaxPoints", 1);
    let lasting = Edit {
        set: patch.clone(),
        ..Edit::default()
    };
    for (edit, drifted, expected) in [
        (&lasting, "in3dMode", RolloutState::Applied),
        (&lasting, "behaviorMaxPoints", RolloutState::Pending),
        (
            &Edit::temporary(&patch, 9_000),
            "in3dMode",
            RolloutState::Pending,
        ),
    ] {
        let mut topic = Topic::new();
        let update = topic.upsert("x");
        topic
            .fleet
            .describe(update, &edit.check(&Catalog::behavior_analytics()));
        let (drift, applied_since) = (vec![Address::new(None, drifted)], Some(position(1)));
        topic.report(&Status {
            drift,
            drift_count: 1,
            applied_since,
            ..status_of("a", "", 1)
        });
        let service = ReaderState::new(position(2), position(1), 2);
        assert_eq!(
            topic.fleet.rollout(update, None, Some(&service)).state,
            expected
        );
    }
}

#[test]
fn an_observer_that_was_paused_gives_up_nobody() {
    let mut topic = Topic::new();
    topic.report(&status_of("a", "", 0));
    topic.now.steady = Duration::from_secs(3_600);
    topic.fleet.tick(topic.now);
    assert_eq!(topic.words(), ["current"]);
}

#[test]
fn a_replica_that_has_lost_records_is_current_only_beside_one_that_has_not() {
    let mut topic = Topic::new();
    topic.report(&Status {
        has_lost_records: true,
        ..status_of("a", "", 0)
    });
    assert_eq!(topic.words(), ["unknown"]);
    topic.report(&status_of("b", "", 0));
    assert_eq!(topic.words(), ["current"; 2]);
}

#[test]
fn without_an_ack_a_replica_must_vouch_for_an_update_or_agree_with_one_that_has_it() {
    let restarted = Status {
        applied_since: Some(position(1)),
        ..status_of("a", "i", 1)
    };
    let update = Offset {
        partition: 0,
        offset: 0,
    };
    for (status, expected) in [
        (status_of("a", "i", 1), RolloutState::Applied),
        (
            Status {
                failed: vec![update],
                ..status_of("a", "i", 1)
            },
            RolloutState::Refused,
        ),
        (
            Status {
                ended_early: vec![update],
                ..status_of("a", "i", 1)
            },
            RolloutState::Pending,
        ),
        (
            Status {
                ready: false,
                ..status_of("a", "i", 1)
            },
            RolloutState::Pending,
        ),
        (
            Status {
                applied_since: None,
                ..status_of("a", "", 1)
            },
            RolloutState::Pending,
        ),
        (restarted.clone(), RolloutState::Pending),
    ] {
        let mut topic = Topic::new();
        topic.upsert("x");
        topic.report(&status);
        assert_eq!(topic.rollout(update), expected, "{status:?}");
    }
    // Its worker's position includes the update, but the values came later, with a reply.
    for (behind_at, expected) in [
        (None, RolloutState::Applied),
        (Some(1), RolloutState::Pending),
    ] {
        let mut topic = Topic::new();
        topic.upsert("x");
        topic.report(&status_of("b", "i", 1));
        topic.report(&Status {
            workers: vec![worker(behind_at)],
            ..restarted.clone()
        });
        assert_eq!(topic.rollout(update), expected);
    }
}

#[test]
fn the_workers_of_a_replica_that_has_gone_are_named_unless_they_had_the_update() {
    let mut topic = Topic::new();
    let first = topic.upsert("x");
    topic.report(&Status {
        leaving: true,
        workers: vec![worker(None)],
        ..status_of("a", "i", 1)
    });
    let second = topic.upsert("y");
    assert_eq!(
        [first, second].map(|update| topic.fleet.rollout(update, None, None).gone.len()),
        [0, 1]
    );
}

#[test]
fn fewer_updates_are_tracked_the_more_replicas_ack_each() {
    for (replicas, tracked) in [(0, TRACKED_UPDATES), (400, TRACKED_ACKS / 400)] {
        let mut topic = Topic::new();
        for number in 0..replicas {
            topic.report(&status_of(&number.to_string(), "i", 0));
        }
        for number in 0..=TRACKED_UPDATES {
            topic.upsert(&number.to_string());
        }
        assert_eq!(topic.fleet.updates.len(), tracked);
    }
}

#[test]
fn an_ack_is_a_sign_of_life_unless_it_is_from_the_backlog() {
    let ack = Outgoing::new(Kind::Ack, "x", r#"{"status":"success"}"#.into())
        .with(Header::Replica, Some("a"));
    for (backlog, present) in [(false, 1), (true, 0)] {
        let mut topic = Topic::new();
        topic.status("a", 1, Vec::new());
        topic.upsert("x");
        topic.wait_until(2_000);
        if backlog {
            topic.add_to_backlog(&ack, 0);
        } else {
            topic.send(&ack);
        }
        topic.wait_until(4_000);
        assert_eq!(topic.fleet.present().count(), present);
    }
}

#[test]
fn a_replica_that_an_earlier_observer_knew_is_waited_for_until_it_speaks_or_is_gone() {
    let mut topic = Topic::new();
    let identity = Identity {
        replica: "a".into(),
        instance: "i".into(),
    };
    topic.fleet.expect(
        identity.clone(),
        Duration::from_secs(1),
        Source::ConfigTopic,
        topic.now,
    );
    assert_eq!(
        Vec::from_iter(topic.fleet.present()),
        [(&identity, Duration::from_secs(1))]
    );
    let update = topic.upsert("x");
    let rollout = topic.fleet.rollout(update, None, None);
    assert_eq!(
        (rollout.state, &*rollout.replicas[0].id),
        (RolloutState::Pending, "a")
    );
    assert_eq!(topic.fleet.replicas[&identity].status.instance, "i");
    topic.wait_until(3_000);
    assert_eq!(topic.rollout(update), RolloutState::NoReplicas);
}

#[test]
fn only_an_outage_gives_the_live_replicas_their_time_again() {
    for (has_outage, expected) in [(true, ["current", "gone"]), (false, ["gone", "gone"])] {
        let mut topic = Topic::new();
        topic.status("b", 1, Vec::new());
        topic.wait_until(2_000);
        topic.status("a", 1, Vec::new());
        topic.wait_until(4_000);
        if has_outage {
            topic.fleet.on_topic_error();
        }
        topic.fleet.on_caught_up(topic.now);
        topic.wait_until(6_000);
        assert_eq!(topic.words(), expected);
    }
}

#[test]
fn no_time_passes_while_the_backlog_is_read() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    topic.fleet.on_assigned(&position(1));
    topic.wait_until(60_000);
    assert_eq!(topic.words(), ["current"]);
}

#[test]
fn the_service_is_a_reference_only_while_it_lives_and_has_read_the_last_update_of_this_topic() {
    let mut topic = Topic::new();
    let notify = |topic: &mut Topic, next| {
        let reader = ReaderState::new(position(next), position(1), 7);
        topic.send(&Outgoing::new(
            Kind::Notify,
            "service",
            to_json(&Notify {
                reader,
                ..Notify::default()
            }),
        ));
        topic.fleet.service().map(|reader| reader.position.next(0))
    };
    assert_eq!(topic.fleet.service(), None);
    topic.upsert("x");
    assert_eq!(
        [0, 99, 1].map(|next| notify(&mut topic, next)),
        [None, None, Some(1)]
    );
    topic.wait_until(15_000);
    assert_eq!(topic.fleet.service(), None);
}

#[test]
fn upstreams_replicas_keep_their_count_until_an_upsert_has_had_its_time_and_show_their_verdicts() {
    let mut topic = Topic::new();
    topic.now.wall_ms = 7_000;
    topic.upsert("x");
    topic.upstream_ack("x");
    topic.upstream_ack("x");
    let update = topic.upsert("y");
    topic.send(&Outgoing::new(
        Kind::Ack,
        "y",
        r#"{"status":"failure","error":"no"}"#.into(),
    ));
    let shown = |topic: &Topic, at| {
        let replicas = topic.fleet.rollout(at, None, None).replicas;
        Vec::from_iter(
            replicas
                .into_iter()
                .map(|replica| (replica.state, replica.problem.is_some())),
        )
    };
    topic.wait_until(5_000);
    assert_eq!(
        shown(&topic, update),
        [(Health::Refusing, true), (Health::Behind, false)]
    );
    assert_eq!(
        topic.fleet.view(None).replicas[0].last_seen,
        crate::support::clock::iso(7_000)
    );
    let edit = topic.send(&Update::Edit(Default::default()).to_record("z", 0, &Author::default()));
    assert_eq!(shown(&topic, edit), [(Health::Refusing, true); 2]);
}

#[test]
fn ages_count_from_the_last_heartbeat_however_long_the_observer_has_run() {
    let mut topic = Topic::new();
    topic.wait_until(700_000);
    topic.status("a", 1, Vec::new());
    assert_eq!(topic.words(), ["current"]);
    topic.wait_until(1_299_000);
    assert_eq!(topic.words(), ["gone"]);
    topic.wait_until(1_300_000);
    assert!(topic.words().is_empty());
}

#[test]
fn a_rollout_is_that_of_the_update_with_the_reference_asked_for() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.report(&status_of("a", "i", 1));
    let states =
        ["x", "y"].map(|reference| topic.fleet.rollout(update, Some(reference), None).state);
    assert_eq!(states, [RolloutState::Applied, RolloutState::Pending]);
    topic.fleet.on_topic_error();
    topic.fleet.replicas = Arc::default();
    assert_eq!(
        topic.rollout(update),
        RolloutState::Pending,
        "nothing shows that there are no replicas"
    );
}

#[test]
fn a_replica_that_has_acked_is_waited_for_until_a_status_follows() {
    for (said_goodbye_at, expected) in [
        (None, RolloutState::Pending),
        (Some(0), RolloutState::Pending),
        (Some(1), RolloutState::Applied),
    ] {
        let mut topic = Topic::new();
        let update = topic.upsert("x");
        topic.report(&status_of("b", "i", 1));
        if let Some(next) = said_goodbye_at {
            topic.report(&Status {
                leaving: true,
                ..status_of("a", "", next)
            });
        }
        topic.ack("x", "a");
        assert_eq!(topic.rollout(update), expected);
    }
}

fn refusing(name: &str, refused_count: usize) -> WorkerStatus {
    let refused = vec![crate::journal::Refused {
        key: Address::new(None, name),
        reason: "no".into(),
    }];
    WorkerStatus {
        refused,
        refused_count,
        ..worker(None)
    }
}

impl Topic {
    /// Sends an upsert under the id `x`, and says what the ladder makes of it.
    fn described(&mut self, patch: &crate::validation::Patch) -> (Offset, Option<String>) {
        let (update, verdict) = (
            self.upsert("x"),
            Verdict::of(patch, &crate::catalog::Catalog::behavior_analytics()),
        );
        self.fleet.describe(update, &verdict);
        (update, verdict.error())
    }
}

#[test]
fn a_worker_refuses_an_update_only_if_it_may_refuse_one_of_its_keys() {
    for (worker, expected, workers_applied) in [
        (refusing("behaviorMaxPoints", 1), RolloutState::Refused, 0),
        (refusing("in3dMode", 1), RolloutState::Applied, 1),
        (refusing("in3dMode", 2), RolloutState::Refused, 0),
    ] {
        let mut topic = Topic::new();
        let (update, _) =
            topic.described(&crate::validation::Patch::new().set("behaviorMaxPoints", 1));
        topic.report(&Status {
            workers: vec![worker],
            ..status_of("a", "i", 1)
        });
        let rollout = topic.fleet.rollout(update, None, None);
        assert_eq!(
            (rollout.state, rollout.workers_applied),
            (expected, workers_applied)
        );
    }
}

#[test]
fn an_ack_with_an_error_is_a_refusal_unless_the_ladder_foresaw_that_error() {
    let partly_bad = crate::validation::Patch::new()
        .set("behaviorMaxPoints", 1)
        .set("unknown", 1);
    let good = crate::validation::Patch::new().set("behaviorMaxPoints", 1);
    for (patch, error, expected) in [
        (&partly_bad, None, RolloutState::Applied),
        (&partly_bad, Some("disk full"), RolloutState::Refused),
        (&good, None, RolloutState::Refused),
    ] {
        let mut topic = Topic::new();
        let (update, foreseen) = topic.described(patch);
        let error = error.map(String::from).or(foreseen);
        let body = serde_json::json!({"status": "partial-success", "error": error}).to_string();
        topic.send(&Outgoing::new(Kind::Ack, "x", body).with(Header::Replica, Some("a")));
        topic.report(&status_of("a", "", 2));
        let rollout = topic.fleet.rollout(update, None, None);
        assert_eq!(
            (rollout.state, &rollout.replicas[0].problem),
            (expected, &error)
        );
    }
}

#[test]
fn a_replica_that_is_not_ready_or_has_not_read_an_update_is_behind_though_it_agrees_with_the_service()
 {
    let service = ReaderState::new(position(1), position(0), 1);
    for status in [
        Status {
            ready: false,
            ..status_of("a", "i", 1)
        },
        status_of("a", "i", 0),
    ] {
        let mut topic = Topic::new();
        let update = topic.upsert("x");
        topic.report(&status);
        assert_eq!(
            topic.fleet.rollout(update, None, Some(&service)).replicas[0].state,
            Health::Behind
        );
    }
}

#[test]
fn the_last_releases_ack_of_a_temporary_override_counts_only_if_its_clock_was_short_of_the_end() {
    use crate::{
        catalog::Catalog,
        validation::{Edit, Patch},
    };
    for (acked_s, expected) in [(8, RolloutState::Applied), (9, RolloutState::Pending)] {
        let mut topic = Topic::new();
        let update = topic.upsert("x");
        let timed = Edit::temporary(&Patch::new().set("behaviorMaxPoints", 1), 9_000);
        topic
            .fleet
            .describe(update, &timed.check(&Catalog::behavior_analytics()));
        let ack = Outgoing::new(Kind::Ack, "x", r#"{"status":"success"}"#.into());
        topic.add_to_backlog(&ack.with(Header::Replica, Some("a")), acked_s);
        topic.report(&Status {
            applied_since: None,
            ..status_of("a", "", 2)
        });
        assert_eq!(topic.rollout(update), expected);
    }
}

#[test]
fn a_worker_is_current_only_if_it_and_its_replica_are() {
    use Health::*;
    let dead = WorkerStatus {
        dead: true,
        ..worker(Some(0))
    };
    for (worker, leaving, digest, expected, is_all_current) in [
        (worker(None), false, 1, [Current, Current], true),
        (dead, false, 1, [Current, Gone], true),
        (worker(Some(0)), false, 1, [Current, Behind], false),
        (
            refusing("in3dMode", 1),
            false,
            1,
            [Current, Refusing],
            false,
        ),
        (worker(None), false, 2, [Drifted, Drifted], false),
        (worker(Some(0)), true, 1, [Gone, Gone], false),
    ] {
        let mut topic = Topic::new();
        topic.report(&Status {
            workers: vec![worker],
            leaving,
            ..status_of("a", "i", 0)
        });
        let replica = topic
            .fleet
            .view(Some(&ReaderState::new(position(0), position(0), digest)))
            .replicas
            .remove(0);
        assert_eq!([replica.state, replica.workers()[0].state], expected);
        assert_eq!(
            replica.is_current_with_its_workers(),
            is_all_current,
            "{expected:?}"
        );
    }
}

#[test]
fn drifted_keys_are_listed_only_while_the_replica_differs() {
    let mut topic = Topic::new();
    topic.report(&Status {
        drift: vec![Address::new(None, "key")],
        drift_count: 1,
        ..status_of("a", "i", 0)
    });
    for (digest, listed) in [(1, 0), (2, 1)] {
        let view = topic
            .fleet
            .view(Some(&ReaderState::new(position(0), position(0), digest)));
        assert_eq!(
            (view.replicas[0].drift.len(), view.replicas[0].drift_count),
            (listed, listed)
        );
    }
}

/// Reads from a backlog, at 20 s, a status that was sent at this second and this position.
fn old_status(fleet: &mut Fleet, source: Source, replica: &str, second: i64, next: i64) {
    let status = Status {
        replica: replica.into(),
        reader: ReaderState::new(position(next), Position::default(), 0),
        ready: true,
        heartbeat_ms: 5000,
        version: second as u64,
        ..Status::default()
    };
    let sent = Outgoing::new(Kind::Status, replica, to_json(&status));
    let record = Record {
        at: Offset {
            partition: 0,
            offset: 50,
        },
        hash: 0,
        time_ms: Some(second * 1000),
        backlog: true,
        message: sent.as_message(),
    };
    let now = Now {
        wall_ms: 20_000,
        ..Now::default()
    };
    match source {
        Source::ConfigTopic => fleet.observe(&record, now),
        Source::FleetTopic => fleet.observe_in_fleet_topic(&record, now),
    }
}

#[test]
fn time_in_one_topics_backlog_makes_nobody_gone_who_writes_to_the_other() {
    let sources = [Source::ConfigTopic, Source::FleetTopic];
    for [first, second] in [sources, [sources[1], sources[0]]] {
        let mut topic = Topic::new();
        topic.fleet.on_assigned(&position(40));
        old_status(&mut topic.fleet, first, "alive", 19, 1);
        old_status(&mut topic.fleet, second, "dead", 0, 1);
        for sent_at in [0, 5, 10, 15, 20] {
            old_status(&mut topic.fleet, second, "other", sent_at, 1);
        }
        let expected = [Health::Current, Health::Gone, Health::Current];
        assert_eq!(topic.states(), expected);
    }
}

#[test]
fn of_a_replica_that_has_moved_between_the_topics_the_later_status_stands() {
    let mut fleet = Fleet::default();
    old_status(&mut fleet, Source::ConfigTopic, "a", 19, 7);
    old_status(&mut fleet, Source::FleetTopic, "a", 14, 6);
    let version = |fleet: &Fleet| fleet.statuses().next().unwrap().1.unwrap().version;
    assert_eq!(version(&fleet), 19);
    // Its clock has stepped back.
    old_status(&mut fleet, Source::FleetTopic, "a", 12, 8);
    assert_eq!(version(&fleet), 12);
}

#[test]
fn nothing_is_proven_and_nobody_is_given_up_while_the_fleet_topic_is_unread() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.fleet.set_awaits_fleet_topic(true);
    assert_eq!(topic.rollout(update), RolloutState::Pending);
    old_status(&mut topic.fleet, Source::FleetTopic, "a", 19, 0);
    topic.wait_until(60_000);
    topic.fleet.set_awaits_fleet_topic(false);
    assert_eq!(topic.states(), [Health::Behind]);
    topic.wait_until(76_000);
    assert_eq!(topic.rollout(update), RolloutState::NoReplicas);
}
