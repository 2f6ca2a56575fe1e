//! The I/O of the write path: it takes the letters for the queues, and carries out their orders.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, MutexGuard, mpsc},
};

use super::{
    api_error::ApiError,
    inbox::{Letter, Reply},
    model::Code,
    proposals::{Driver, Input, Job, Order, Standing, Ticket},
    repository::Repository,
    shared::Service,
};
use crate::{
    kafka::SendError,
    support::{clock::Now, limits, sync::spawn},
};

pub(super) struct Postmaster {
    service: Arc<Service>,
    driver: Driver,
    letters: mpsc::Receiver<Letter>,
    proposers: BTreeMap<Ticket, mpsc::Sender<Reply>>,
}

impl Postmaster {
    pub fn new(service: Arc<Service>, letters: mpsc::Receiver<Letter>) -> Self {
        Self {
            driver: Driver::new(&service.settings.kafka.topic),
            service,
            letters,
            proposers: BTreeMap::new(),
        }
    }

    /// After a commit has been published.
    pub fn turn(&mut self, mut repository: MutexGuard<Repository>) {
        let mut inputs = Vec::new();
        for letter in self.letters.try_iter() {
            match (&letter.input, letter.proposer) {
                (Input::Proposal(proposal), Some(proposer)) => {
                    self.proposers.insert(proposal.ticket, proposer);
                }
                (Input::Planned(ticket, None), _) => drop(self.proposers.remove(ticket)),
                _ => {}
            }
            inputs.push((letter.workspace, letter.input));
        }
        let surroundings = (&standing_of(&repository), &self.service.sender);
        let orders = self
            .driver
            .turn(&mut repository, inputs, surroundings, Now::read());
        drop(repository);
        for (workspace, order) in orders {
            self.carry_out(workspace, order);
        }
    }

    fn carry_out(&mut self, workspace: String, order: Order) {
        match order {
            Order::Send {
                ticket,
                topic,
                term,
                record,
            } => {
                let inbox = self.service.inbox.clone();
                let done = move |result| inbox.post(&workspace, Input::Delivery(ticket, result));
                if record.body.len() > limits::DOCUMENT_BYTES {
                    return done(Err(SendError::TooLarge));
                }
                let sender = self.service.sender.in_term(term);
                sender.send_update(&topic, &record, done);
            }
            Order::Run(ticket, job) => self.start(workspace, ticket, job),
            // A proposer waits until it is answered, so neither of these is lost.
            Order::Plan(ticket) => {
                if let Some(proposer) = self.proposers.get(&ticket) {
                    let _ = proposer.send(Reply::Plan);
                }
            }
            Order::Answer(ticket, outcome) => {
                if let Some(proposer) = self.proposers.remove(&ticket) {
                    let _ = proposer.send(Reply::Outcome(outcome));
                }
            }
        }
    }

    fn start(&self, workspace: String, ticket: Ticket, job: Job) {
        let (service, name, its_job) = (self.service.clone(), workspace.clone(), job.clone());
        let started = spawn("mdx-job", move || {
            // Its queue stands still until it hears of the job.
            let result = catch_unwind(AssertUnwindSafe(|| service.run_job(&name, &its_job)));
            let result = result.unwrap_or_else(|_| {
                its_job.failure(ApiError::new(
                    Code::Internal,
                    "it has failed; the log says why",
                ))
            });
            service.inbox.post(&name, Input::JobDone(ticket, result));
        });
        if let Err(error) = started {
            let failed = Input::JobDone(ticket, job.failure(error.into()));
            self.service.inbox.post(&workspace, failed);
        }
    }
}

fn standing_of(repository: &Repository) -> Standing {
    let view = repository.instances().view();
    match view.problem() {
        _ if !repository.takes_commits() => Standing::Standby(repository.not_leading()),
        Some(problem) => Standing::Failing(problem.clone()),
        None if view.decides() => Standing::Decides,
        None => Standing::Unsure,
    }
}
