//! How other threads reach the queues of proposals, which live on the thread that reads the topics.

use std::sync::mpsc;

use super::{
    api_error::ApiError,
    model::Code,
    proposals::{Input, Proposal, Ticket, WriteOutcome},
};
use crate::{kafka::Waker, wire::Outgoing};

/// An input for a workspace's queue.
pub(super) struct Letter {
    pub workspace: String,
    pub input: Input,
    /// For a proposal.
    pub proposer: Option<mpsc::Sender<Reply>>,
}

pub(super) enum Reply {
    Plan,
    Outcome(WriteOutcome),
}

#[derive(Clone)]
pub(super) struct Inbox {
    letters: mpsc::Sender<Letter>,
    waker: Waker,
}

/// A proposer's turn to plan. It is given up when this is dropped, so also by a panic.
struct Turn<'a> {
    inbox: &'a Inbox,
    workspace: &'a str,
    ticket: Ticket,
    record: Option<Outgoing>,
}

impl Inbox {
    pub fn new(waker: Waker) -> (Self, mpsc::Receiver<Letter>) {
        let (letters, receiver) = mpsc::channel();
        (Self { letters, waker }, receiver)
    }

    pub fn post(&self, workspace: &str, input: Input) {
        self.send(workspace, input, None);
    }

    /// Returns false if the service has stopped.
    fn send(&self, workspace: &str, input: Input, proposer: Option<mpsc::Sender<Reply>>) -> bool {
        let sent = self.letters.send(Letter {
            workspace: workspace.into(),
            input,
            proposer,
        });
        self.waker.wake();
        sent.is_ok()
    }

    /// Blocks until a proposal has ended. `plan` is called each time that the queue asks for the
    /// update. If it gives none, the proposal is withdrawn, and there is no outcome.
    pub fn propose(
        &self,
        workspace: &str,
        proposal: Proposal,
        mut plan: impl FnMut() -> Option<Outgoing>,
    ) -> Option<WriteOutcome> {
        let (ticket, reference) = (proposal.ticket, proposal.reference.clone());
        let (proposer, replies) = mpsc::channel();
        if !self.send(workspace, Input::Proposal(proposal), Some(proposer)) {
            let error = ApiError::new(Code::NoLeader, "this instance is stopping");
            return Some(WriteOutcome::NotSent(error.not_sent()));
        }
        for reply in replies {
            if let Reply::Outcome(outcome) = reply {
                return Some(outcome);
            }
            let mut turn = Turn {
                inbox: self,
                workspace,
                ticket,
                record: None,
            };
            turn.record = Some(plan()?);
        }
        let cause = "this instance has stopped, and it is not known whether the update counts";
        Some(WriteOutcome::unknown(
            Code::NoLeader,
            cause,
            reference.as_str(),
        ))
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let planned = Input::Planned(self.ticket, self.record.take());
        self.inbox.post(self.workspace, planned);
    }
}
