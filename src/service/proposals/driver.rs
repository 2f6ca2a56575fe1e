//! Where the queues meet the repository. After each commit it tells them what has happened, does
//! what they want of the repository, and hands on the rest as orders.

use std::collections::BTreeMap;

use super::{
    Job, JobResult, Proposal, Standing, Ticket, WriteOutcome,
    queue::{Action, Queue},
    view::{Target, View},
};
use crate::{
    config::{Snapshot, registry},
    kafka::SendError,
    service::{outbox::Outbox, repository::Repository, workspace::SendOrder},
    support::clock::Now,
    topic::{
        position::Offset,
        term::Term,
        workspace::{self, REGISTRY, TEMPLATE},
    },
    wire::{AckKey, Header, Outgoing},
};

/// Something for one workspace's queue.
pub(in crate::service) enum Input {
    Proposal(Proposal),
    /// The answer to [`Order::Plan`]. With no record, the proposer withdraws.
    Planned(Ticket, Option<Outgoing>),
    Delivery(Ticket, Result<Offset, SendError>),
    JobDone(Ticket, JobResult),
}

/// Something to do for one workspace's queue. All but the last lead to an [`Input`].
pub(in crate::service) enum Order {
    Send {
        ticket: Ticket,
        topic: String,
        term: Option<Term>,
        record: Outgoing,
    },
    Run(Ticket, Job),
    Plan(Ticket),
    Answer(Ticket, WriteOutcome),
}

pub(in crate::service) struct Driver {
    /// The one of the workspace with no name.
    topic: String,
    /// By workspace. One that does not exist has a queue while something is in that.
    queues: BTreeMap<String, Queue>,
}

impl Driver {
    pub fn new(topic: &str) -> Self {
        Self {
            topic: topic.into(),
            queues: BTreeMap::new(),
        }
    }

    /// The repository's last commit must have been published. Inputs and orders each come with
    /// their workspace's name.
    pub fn turn(
        &mut self,
        repository: &mut Repository,
        inputs: Vec<(String, Input)>,
        (standing, outbox): (&Standing, &impl Outbox),
        now: Now,
    ) -> Vec<(String, Order)> {
        self.hand_over_applied(repository, now);
        let mut inputs_of = BTreeMap::<String, Vec<Input>>::new();
        for (name, input) in inputs {
            inputs_of.entry(name).or_default().push(input);
        }
        for name in repository.workspaces().keys().chain(inputs_of.keys()) {
            if !self.queues.contains_key(name) {
                self.queues.insert(name.clone(), Queue::default());
            }
        }
        let mut orders = Vec::new();
        for (name, queue) in &mut self.queues {
            let inputs = inputs_of.remove(name).unwrap_or_default();
            let scene = Scene {
                name,
                topic: &self.topic,
                standing,
                write_problem: (!queue.is_empty())
                    .then(|| write_problem(&self.topic, name, outbox))
                    .flatten(),
                now,
            };
            for action in scene.poll(queue, inputs, repository) {
                let order = scene.carry_out(action, repository);
                orders.extend(order.map(|order| (name.clone(), order)));
            }
            if let Some(own) = repository.workspace_mut(name) {
                own.send_order().has_updates_on_their_way = queue.is_sending_to(Target::Own);
            }
        }
        self.queues
            .retain(|name, queue| !queue.is_empty() || repository.workspaces().contains_key(name));
        orders
    }

    fn hand_over_applied(&mut self, repository: &mut Repository, now: Now) {
        for (name, applied) in repository.take_applied() {
            let (target, queue) = if name == REGISTRY {
                let mut queues = self.queues.values_mut();
                let queue = queues.find(|queue| queue.awaits(Target::Registry, &applied.reference));
                (Target::Registry, queue)
            } else {
                (Target::Own, self.queues.get_mut(&name))
            };
            if let Some(queue) = queue {
                queue.on_applied(target, applied, now);
            }
        }
    }
}

/// One queue's circumstances in one turn.
struct Scene<'a> {
    name: &'a str,
    /// See [`Driver::topic`].
    topic: &'a str,
    standing: &'a Standing,
    write_problem: Option<String>,
    now: Now,
}

impl Scene<'_> {
    /// Gives the queue its inputs, and the answers to its look-ups.
    fn poll(&self, queue: &mut Queue, inputs: Vec<Input>, repository: &Repository) -> Vec<Action> {
        let now = self.now;
        let leaders_term = repository.own_term();
        let workspaces = repository.workspaces();
        let registry = workspaces.get(REGISTRY);
        let view = View {
            name: self.name,
            standing: self.standing,
            leaders_term: leaders_term.as_ref(),
            own: workspaces.get(self.name),
            registry,
            template: workspaces.get(TEMPLATE),
            listing: registry.and_then(|registry| {
                registry::listing(&Snapshot::of(registry.state().clone()), self.name)
            }),
            write_problem: self.write_problem.clone(),
        };
        for input in inputs {
            match input {
                Input::Proposal(proposal) => queue.propose(proposal, now),
                Input::Planned(ticket, record) => queue.on_planned(ticket, record, now),
                Input::Delivery(ticket, result) => queue.on_delivery(ticket, result, &view, now),
                Input::JobDone(ticket, result) => queue.on_job_done(ticket, result, &view, now),
            }
        }
        let mut actions = Vec::new();
        let mut has_news = true;
        while std::mem::take(&mut has_news) {
            for action in queue.poll(&view, now) {
                let Action::LookUp(ticket, target, key) = action else {
                    actions.push(action);
                    continue;
                };
                let found = repository.first_outcome(self.workspace_of(target), &key);
                queue.on_looked_up(ticket, target, found, &view);
                has_news = true;
            }
        }
        actions
    }

    fn carry_out(&self, action: Action, repository: &mut Repository) -> Option<Order> {
        match action {
            Action::Send {
                ticket,
                target,
                term,
                record,
            } => {
                let name = self.workspace_of(target);
                let record = match repository.workspace_mut(name) {
                    Some(workspace) => {
                        let record = record.with_announcement(workspace.announcement().as_ref());
                        workspace.send_order().date_update(record, self.now)
                    }
                    None => SendOrder::default().date_update(record, self.now),
                };
                return Some(Order::Send {
                    ticket,
                    topic: topic_of(self.topic, name),
                    term,
                    record: record
                        .with(Header::AckForm, Some("brief"))
                        .with_ack_key(AckKey::Fleet),
                });
            }
            Action::Run(ticket, job) => return Some(Order::Run(ticket, job)),
            Action::Plan(ticket) => return Some(Order::Plan(ticket)),
            Action::Answer(ticket, outcome) => return Some(Order::Answer(ticket, outcome)),
            Action::Lapse(trial) => repository.workspace_mut(self.name)?.lapse_trial(trial),
            Action::BeginNewTerm => repository.begin_new_term(self.now),
            Action::LookUp(..) => {}
        }
        None
    }

    fn workspace_of(&self, target: Target) -> &str {
        match target {
            Target::Own => self.name,
            Target::Registry => REGISTRY,
        }
    }
}

fn topic_of(topic: &str, name: &str) -> String {
    workspace::topic(topic, Some(name).filter(|name| !name.is_empty()))
}

fn write_problem(topic: &str, name: &str, outbox: &impl Outbox) -> Option<String> {
    let mut topics = [name, REGISTRY]
        .into_iter()
        .map(|name| topic_of(topic, name));
    topics.find_map(|topic| outbox.problem(&topic))
}
