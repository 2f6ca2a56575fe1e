//! Asks the broker about topics on a thread of its own, because each question can block for seconds.

use std::sync::mpsc;

use super::{
    Sender,
    context::{Trouble, TroubleKind},
    sender::Extents,
};
use crate::{error::Result, sync::spawn};

pub(super) struct Probed {
    pub topic: String,
    pub ticket: u64,
    pub outcome: Result<Extents, Trouble>,
}

/// Its thread ends by itself after the question at hand, once this is dropped.
pub(super) struct Prober {
    questions: mpsc::Sender<(String, u64)>,
    answers: mpsc::Receiver<Probed>,
    tickets: u64,
}

impl Prober {
    pub fn start(sender: Sender) -> Result<Self> {
        let (questions, inbox) = mpsc::channel::<(String, u64)>();
        let (outbox, answers) = mpsc::channel();
        spawn("mdx-probe", move || {
            while let Ok((topic, ticket)) = inbox.recv() {
                let outcome = sender.extents(&topic);
                let mut answered = vec![(topic, ticket)];
                // With the broker away, the other topics need not each wait their turn to hear it.
                if matches!(
                    &outcome,
                    Err(Trouble { kind: TroubleKind::Unreachable | TroubleKind::Credentials, .. })
                ) {
                    answered.extend(inbox.try_iter());
                }
                for (topic, ticket) in answered {
                    if outbox.send(Probed { topic, ticket, outcome: outcome.clone() }).is_err() {
                        return;
                    }
                }
            }
        })?;
        Ok(Self { questions, answers, tickets: 0 })
    }

    /// Returns the ticket that the answer will bear.
    pub fn ask(&mut self, topic: &str) -> u64 {
        self.tickets += 1;
        // The thread outlives us.
        let _ = self.questions.send((topic.into(), self.tickets));
        self.tickets
    }

    pub fn answer(&self) -> Option<Probed> {
        self.answers.try_recv().ok()
    }
}
