//! Operators, and the threads that answer their requests.

use serde_json::value::RawValue;

use super::{World, topic_of};
use crate::{
    service::{
        model::ChangeRequest,
        proposals::{Input, Proposal, Reference, Steering, Ticket, Wanted, Work, WriteOutcome},
        requests::effective::Running,
        tests::simulation::model::{keys, patch_of},
        workspace::Stages,
    },
    topic::position::Position,
    validation::Address,
    wire::{Author, Outgoing, StageBy, TrialState, Update},
};

/// A value is a number that no other write has, so it names the write that made it.
#[derive(Debug, Clone)]
pub enum Request {
    Set(Vec<Address>, u64),
    /// The same, on condition that nothing comes between its plan and the topic.
    SetIfUnchanged(Vec<Address>, u64),
    Try(Vec<Address>, u64, u64),
    EndTrial(u64, TrialState),
    Life(Wanted),
}

/// One HTTP request. Its number is the author of its records.
pub struct Attempt {
    pub workspace: &'static str,
    pub request: Request,
    pub reference: Reference,
    pub ticket: Ticket,
    pub instance: usize,
    /// How far the topic had been read when it was last planned.
    pub planned_at: Option<Position>,
    /// A plan that has yet to reach the queue.
    plan: Option<Option<Outgoing>>,
    pub ending: Option<Ending>,
}

pub enum Ending {
    Outcome(WriteOutcome),
    /// Its plan has refused it.
    Withdrawn,
    /// Its instance was killed.
    NoAnswer,
}

pub fn author_of(number: usize) -> Author {
    Author {
        name: Some(number.to_string()),
        message: None,
    }
}

impl World {
    fn some_values(&mut self) -> (Vec<Address>, u64) {
        let mut keys = keys();
        self.random.shuffle(&mut keys);
        keys.truncate(*self.random.choice(&[1, 1, 1, 2, 4]).unwrap());
        keys.sort();
        (keys, self.model.new_value())
    }

    fn creation(&mut self) -> Request {
        Request::Life(Wanted::Created {
            incarnation: self.model.new_value().to_string(),
            adopt: true,
        })
    }

    pub fn create_workspace(&mut self) {
        let request = self.creation();
        self.propose(0, "north", request, Reference::new(0));
    }

    pub fn call(&mut self, index: usize, name: &'static str) {
        let (keys, value) = self.some_values();
        let snapshot = self.leader().repository.published().latest();
        let own = snapshot.workspaces.get(name);
        let running = own.and_then(|own| own.trials.running().next().map(|run| run.id));
        let is_disabled = snapshot.workspace(name).is_err();
        let request = match (self.random.u8(..20), running) {
            (0..=13, _) if own.is_none() && !name.is_empty() => self.creation(),
            (0..=10, _) if is_disabled && !name.is_empty() => Request::Life(Wanted::Enabled),
            (0..=5, _) => {
                let duration_ms = *self.random.choice(&[500, 3_000, 3_600_000]).unwrap();
                Request::Try(keys, value, duration_ms)
            }
            (6, Some(id)) => Request::EndTrial(id, TrialState::Kept),
            (7..=8, Some(id)) => Request::EndTrial(id, TrialState::TakenBack),
            (9..=10, _) => Request::SetIfUnchanged(keys, value),
            (11..=14, _) if !name.is_empty() => Request::Life(Wanted::Disabled),
            (15, _) if !name.is_empty() && self.random.bool() => Request::Life(Wanted::Deleted),
            _ => Request::Set(keys, value),
        };
        let reference = if self.random.bool() {
            Reference::of_key(&[&value.to_le_bytes()], &[])
        } else {
            Reference::new(self.now().wall_ms)
        };
        let is_trial = matches!(request, Request::Try(..));
        self.propose(index, name, request, reference);
        // Two operators who get in each other's way.
        if is_trial && !name.is_empty() && self.random.u8(..3) == 0 {
            let disable = Request::Life(Wanted::Disabled);
            self.propose(index, name, disable, Reference::new(self.now().wall_ms));
        }
    }

    /// Whether or not the first has been answered.
    pub fn repeat_a_call(&mut self) {
        let latest = self.attempts.iter().rev();
        let keyed = latest.filter(|attempt| attempt.reference.key().is_some());
        // It may have been cut short between two records.
        let mut ends = keyed.clone();
        let end = ends.find(|attempt| matches!(attempt.request, Request::EndTrial(..)));
        let Some(first) = self.random.choice(Vec::from_iter(keyed.take(3).chain(end))) else {
            return;
        };
        let (name, reference) = (first.workspace, first.reference.clone());
        let request = match first.request.clone() {
            Request::Life(Wanted::Created { .. }) => self.creation(),
            request => request,
        };
        self.propose(self.instances.len() - 1, name, request, reference);
    }

    pub fn propose(
        &mut self,
        index: usize,
        name: &'static str,
        request: Request,
        reference: Reference,
    ) {
        let author = author_of(self.attempts.len());
        let work = match &request {
            Request::Set(keys, value) => {
                Work::Send(upsert(keys, *value).to_undated_record(reference.as_str(), &author))
            }
            Request::SetIfUnchanged(..) | Request::Try(..) => Work::Plan,
            &Request::EndTrial(id, state) => Work::Steer {
                trial: id,
                steering: Steering::End(state),
            },
            Request::Life(wanted) => Work::Life(wanted.clone()),
        };
        self.trace(format_args!(
            "attempt {} at instance {} in {name:?}: {request:?}, {}",
            self.attempts.len(),
            self.instances[index].number,
            reference.as_str()
        ));
        let ticket = Ticket::new();
        self.attempts.push(Attempt {
            workspace: name,
            request,
            reference: reference.clone(),
            ticket,
            instance: self.instances[index].number,
            planned_at: None,
            plan: None,
            ending: None,
        });
        let proposal = Proposal {
            ticket,
            reference,
            author,
            work,
        };
        self.instances[index].tell(name, Input::Proposal(proposal));
    }

    pub fn number_of(&self, ticket: Ticket) -> usize {
        let mut attempts = self.attempts.iter();
        attempts
            .position(|attempt| attempt.ticket == ticket)
            .unwrap()
    }

    /// It plans from the snapshot at once, and may take any time to say so.
    pub fn on_asked_to_plan(&mut self, index: usize, ticket: Ticket) {
        let (number, now) = (self.number_of(ticket), self.now());
        let attempt = &mut self.attempts[number];
        let snapshot = self.instances[index].repository.published().latest();
        let running = Running::of(snapshot.workspace(attempt.workspace).unwrap(), now);
        let (keys, value, trial_ms) = match &attempt.request {
            Request::SetIfUnchanged(keys, value) => (keys, *value, None),
            Request::Try(keys, value, duration_ms) => (keys, *value, Some(*duration_ms)),
            other => panic!("{other:?} needs no plan"),
        };
        let request = ChangeRequest {
            set: RawValue::from_string(upsert_text(keys, value)).ok(),
            ..ChangeRequest::default()
        };
        let mut plan = running.plan_change(&request).unwrap();
        if let Some(duration_ms) = trial_ms {
            let stages = Stages::new(&[], StageBy::Replica, duration_ms).unwrap();
            plan = running
                .plan_trial(plan, stages, Default::default())
                .unwrap();
        }
        let reference = attempt.reference.as_str();
        let record = |update: Update| update.to_undated_record(reference, &author_of(number));
        attempt.plan = Some(plan.update.map(record));
        attempt.planned_at = Some(running.position);
    }

    pub fn finish_a_plan(&mut self) {
        let mut attempts = self.attempts.iter_mut();
        let Some(attempt) = attempts.find(|attempt| attempt.plan.is_some()) else {
            return;
        };
        let record = attempt.plan.take().flatten();
        if record.is_none() {
            attempt.ending.get_or_insert(Ending::Withdrawn);
        }
        let mut instances = self.instances.iter_mut();
        if let Some(instance) = instances.find(|instance| instance.number == attempt.instance) {
            instance.tell(attempt.workspace, Input::Planned(attempt.ticket, record));
        }
    }

    pub fn on_killed(&mut self, instance: usize) {
        for attempt in &mut self.attempts {
            if attempt.instance == instance {
                attempt.ending.get_or_insert(Ending::NoAnswer);
            }
        }
    }

    /// As `set --brokers` does.
    pub fn write_past_the_service(&mut self, name: &str) {
        let (keys, value) = self.some_values();
        self.trace(format_args!(
            "{keys:?} = {value} in {name:?}, past the service"
        ));
        let reference = format!("direct-{value}");
        let now_ms = self.now().wall_ms;
        let record = upsert(&keys, value).to_record(&reference, now_ms, &Author::default());
        self.append(&topic_of(name), record);
    }
}

fn upsert_text(keys: &[Address], value: u64) -> String {
    patch_of(keys.iter().map(|key| (key, value))).to_wire()
}

fn upsert(keys: &[Address], value: u64) -> Update {
    Update::Upsert(upsert_text(keys, value))
}
