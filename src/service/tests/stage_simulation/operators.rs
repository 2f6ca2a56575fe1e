//! Operators, and their Prometheus.

use serde_json::value::RawValue;

use super::World;
use crate::{
    service::{
        guards::{Answer, Samples},
        model::ChangeRequest,
        proposals::{Input, Proposal, Reference, Steering, Ticket, Work},
        requests::effective::Running,
        tests::simulation::model::patch_of,
        workspace::Stages,
    },
    validation::Address,
    wire::{Author, StageBy, TrialState, Update},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Health {
    Good,
    Bad,
    NoData,
    /// No answer comes at all.
    Silent,
}

pub struct Start {
    keys: Vec<Address>,
    value: u64,
    stages: Stages,
    is_guarded: bool,
}

fn sensor_keys() -> Vec<Address> {
    Vec::from(["a", "b", "c"].map(|id| Address::new(Some(id), "sensorMinFrames")))
}

pub fn all_keys() -> Vec<Address> {
    let app = ["behaviorMaxPoints", "trajDistanceStride"].map(|name| Address::new(None, name));
    [app.into(), sensor_keys()].concat()
}

fn operator() -> Author {
    Author {
        name: Some("operator".into()),
        message: None,
    }
}

impl World {
    fn propose(&mut self, work: Work) -> Ticket {
        let ticket = Ticket::new();
        let proposal = Proposal {
            ticket,
            reference: Reference::new(self.now().wall_ms),
            author: operator(),
            work,
        };
        self.leader().tell("", Input::Proposal(proposal));
        ticket
    }

    pub fn start_some_trial(&mut self) {
        let length_ms = self.random.choice([500, 3_000, 8_000]).unwrap();
        let is_guarded = self.random.bool();
        if self.random.u8(..4) == 0 {
            let stages = self.random.choice([&["1"][..], &["c", "50%"]]).unwrap();
            self.start_trial(
                sensor_keys(),
                stages,
                StageBy::Sensor,
                length_ms,
                is_guarded,
            );
            return;
        }
        let mut keys = all_keys();
        self.random.shuffle(&mut keys);
        keys.truncate(self.random.usize(1..=2));
        keys.sort();
        let stages = [
            &["ring=canary"][..],
            &["1", "50%"],
            &["ring=canary", "3"],
            &["1", "ring=canary"],
            &[],
        ];
        let stages = self.random.choice(stages).unwrap();
        self.start_trial(keys, stages, StageBy::Replica, length_ms, is_guarded);
    }

    /// Gives the value, which no other change has.
    pub fn start_trial(
        &mut self,
        keys: Vec<Address>,
        stages: &[&str],
        by: StageBy,
        length_ms: u64,
        is_guarded: bool,
    ) -> u64 {
        let stages = Vec::from_iter(stages.iter().map(|text| (*text).to_owned()));
        let value = self.model.new_value();
        let start = Start {
            keys,
            value,
            stages: Stages::new(&stages, by, length_ms).unwrap(),
            is_guarded,
        };
        let ticket = self.propose(Work::Plan);
        self.unplanned.insert(ticket, start);
        value
    }

    pub fn plan(&mut self, ticket: Ticket) {
        let now = self.now();
        let snapshot = self.leader().repository.published().latest();
        let running = Running::of(snapshot.workspace("").unwrap(), now);
        let Start {
            keys,
            value,
            stages,
            is_guarded,
        } = &self.unplanned[&ticket];
        let request = ChangeRequest {
            set: RawValue::from_string(patch_of(keys.iter().map(|key| (key, *value))).to_wire())
                .ok(),
            ..ChangeRequest::default()
        };
        let plan = running.plan_change(&request).unwrap();
        let mut plan = running
            .plan_trial(plan, stages.clone(), Default::default())
            .unwrap();
        if *is_guarded && let Some(terms) = plan.update.as_mut().and_then(Update::terms_mut) {
            terms.guards.push("metric >= 1".into());
        }
        self.trace(format_args!(
            "{value} in {stages:?}: {:?}",
            plan.verdict.error()
        ));
        let reference = Reference::new(now.wall_ms);
        let record = plan
            .update
            .map(|update| update.to_undated_record(reference.as_str(), &operator()));
        self.leader().tell("", Input::Planned(ticket, record));
    }

    pub fn steer_some_trial(&mut self) {
        use Steering::{End, Next, Pause, Resume};
        let running = Vec::from_iter(self.workspace().trials().running().map(|run| run.id));
        let ways = [
            Pause,
            Pause,
            Resume,
            Resume,
            Next { from: None },
            Next { from: Some(1) },
            End(TrialState::Kept),
            End(TrialState::TakenBack),
        ];
        if let Some(id) = self.random.choice(running) {
            let steering = self.random.choice(ways).unwrap();
            self.steer(id, steering);
        }
    }

    pub fn steer(&mut self, trial: u64, steering: Steering) {
        self.trace(format_args!("{steering:?} for trial {trial}"));
        self.propose(Work::Steer { trial, steering });
    }

    /// As `set --brokers` does.
    pub fn write_past_the_service(&mut self) {
        let key = self.random.choice(all_keys()).unwrap();
        let value = self.model.new_value();
        let update = Update::Upsert(patch_of([(&key, value)]).to_wire());
        self.append(update.to_record(&format!("direct-{value}"), self.now().wall_ms, &operator()));
    }

    pub fn change_metric(&mut self) {
        use Health::{Bad, Good, NoData, Silent};
        self.metric = self
            .random
            .choice([Good, Good, Good, Bad, NoData, Silent])
            .unwrap();
        self.trace(format_args!("the metric is {:?}", self.metric));
    }

    pub fn answer_guards(&mut self) {
        let values = match self.metric {
            Health::Good => [(String::new(), 1.0)].into(),
            Health::Bad => [(String::new(), 0.0)].into(),
            Health::NoData => [].into(),
            Health::Silent => return,
        };
        let (samples, now) = (Samples { time: 0.0, values }, self.now());
        let own = self.workspace();
        for question in own.trials().questions(own.fleet()) {
            let answer = Answer {
                about: question.about,
                asked_at: now.steady,
                samples: Ok((samples.clone(), samples.clone())),
            };
            self.leader()
                .repository
                .workspace_mut("")
                .unwrap()
                .on_guard_answer(answer, now);
        }
        if self.metric == Health::Good {
            self.model.on_good_reading(self.time);
        }
    }
}
