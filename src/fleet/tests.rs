use super::*;
use crate::{
    text::to_json,
    wire::{Author, Outgoing, Standing, Update, WorkerStatus},
};

struct Topic {
    fleet: Fleet,
    next: i64,
    now_ms: i64,
}

fn position(next: i64) -> Position {
    Position([(0, next)].into())
}

impl Topic {
    fn new() -> Self {
        Self { fleet: Fleet::default(), next: 0, now_ms: 0 }
    }

    fn send(&mut self, record: &Outgoing) -> Offset {
        let at = Offset { partition: 0, offset: self.next };
        self.next += 1;
        self.fleet.observe(
            &Record { at, mark: 0, time_ms: None, backlog: false, message: record.as_message() },
            self.now_ms,
        );
        at
    }

    fn upsert(&mut self, reference: &str) -> Offset {
        self.send(&Update::Upsert("{}".into()).to_record(reference, 0, &Author::default()))
    }

    fn upstream_ack(&mut self, reference: &str) {
        self.send(&Outgoing::new(Kind::Ack, reference, r#"{"status":"success"}"#.into()));
    }

    fn status(&mut self, replica: &str, digest: u64, workers: Vec<WorkerStatus>) {
        let standing = Standing::new(position(self.next), self.fleet.latest.clone(), digest);
        let status = Status {
            replica: replica.into(),
            standing,
            ready: true,
            heartbeat_ms: 1000,
            workers,
            ..Status::default()
        };
        self.send(&Outgoing::new(Kind::Status, replica, to_json(&status)));
    }

    fn states(&self) -> Vec<Health> {
        self.fleet.view(None, self.now_ms).replicas.iter().map(|replica| replica.state).collect()
    }

    fn rollout(&self, at: Offset) -> RolloutState {
        self.fleet.rollout(at, None, self.now_ms).state
    }
}

#[test]
fn with_no_service_those_outside_the_largest_group_have_drifted() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    topic.status("b", 2, Vec::new());
    assert_eq!(topic.states(), [Health::Drifted; 2]);
    topic.status("c", 2, Vec::new());
    assert_eq!(topic.states(), [Health::Drifted, Health::Current, Health::Current]);
    topic.upsert("x");
    topic.status("c", 3, Vec::new());
    assert_eq!(topic.states(), [Health::Behind, Health::Behind, Health::Current]);
}

#[test]
fn a_replica_is_waited_for_until_it_has_missed_three_heartbeats() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    let update = topic.upsert("x");
    topic.now_ms = 2_999;
    assert_eq!(topic.rollout(update), RolloutState::Pending);
    topic.now_ms = 3_000;
    assert_eq!((topic.rollout(update), topic.states()), (RolloutState::NoReplicas, vec![Health::Gone]));
}

#[test]
fn a_worker_that_is_behind_later_updates_still_has_an_earlier_one() {
    let mut topic = Topic::new();
    let (first, second) = (topic.upsert("x"), topic.upsert("y"));
    topic.status("a", 1, vec![WorkerStatus { behind_at: Some(position(1)), ..WorkerStatus::default() }]);
    assert_eq!([topic.rollout(first), topic.rollout(second)], [RolloutState::Applied, RolloutState::Pending]);
}

#[test]
fn a_replica_that_came_after_an_update_counts_only_if_it_agrees_with_the_service() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    topic.status("a", 1, Vec::new());
    let against =
        |digest| topic.fleet.rollout(update, Some(&Standing::new(position(2), position(1), digest)), 0).state;
    assert_eq!([against(1), against(2)], [RolloutState::Applied, RolloutState::Pending]);
}

#[test]
fn upstreams_replicas_are_counted_by_their_acks_and_counted_again_when_one_goes() {
    let mut topic = Topic::new();
    topic.upsert("x");
    (0..2).for_each(|_| topic.upstream_ack("x"));
    topic.now_ms = 60_000;
    let update = topic.upsert("y");
    topic.upstream_ack("y");
    assert_eq!(
        (topic.rollout(update), topic.states()),
        (RolloutState::Pending, vec![Health::Current, Health::Behind])
    );
    topic.now_ms += UPSTREAM_ACK_MS + 1;
    assert_eq!((topic.rollout(update), topic.states()), (RolloutState::Applied, vec![Health::Current]));
}

#[test]
fn no_replica_is_given_up_while_the_topic_is_out_of_reach_or_just_after() {
    let mut topic = Topic::new();
    topic.status("a", 1, Vec::new());
    let update = topic.upsert("x");
    topic.fleet.lose_sight(1_000);
    topic.now_ms = 60_000;
    assert_eq!((topic.rollout(update), topic.states()), (RolloutState::Pending, vec![Health::Behind]));
    topic.fleet.regain_sight(60_000);
    topic.status("b", 2, Vec::new());
    assert_eq!(topic.rollout(update), RolloutState::Pending);
    topic.now_ms = 63_000;
    assert_eq!(topic.states(), [Health::Gone; 2]);
}

#[test]
fn with_no_service_a_replica_that_began_after_an_update_must_agree_with_one_that_acked() {
    let mut topic = Topic::new();
    let update = topic.upsert("x");
    let latecomer = |topic: &mut Topic, digest| {
        let standing = Standing::new(position(topic.next), position(1), digest);
        let status = Status {
            replica: "late".into(),
            standing,
            since: position(1),
            ready: true,
            heartbeat_ms: 1000,
            ..Status::default()
        };
        topic.send(&Outgoing::new(Kind::Status, "late", to_json(&status)));
        topic.rollout(update)
    };
    assert_eq!(latecomer(&mut topic, 1), RolloutState::Pending);
    topic.send(
        &Outgoing::new(Kind::Ack, "x", r#"{"status":"success"}"#.into()).with(Header::Replica, Some("a")),
    );
    topic.status("a", 2, Vec::new());
    assert_eq!(
        [latecomer(&mut topic, 1), latecomer(&mut topic, 2)],
        [RolloutState::Pending, RolloutState::Applied]
    );
}
