//! The thread that puts the trials' questions to Prometheus. It decides nothing.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering, mpsc},
    time::Duration,
};

use super::{Answer, GuardId, Question};
use crate::{
    service::shared::Service,
    support::{clock::Now, sync::spawn},
};

const TICK: Duration = Duration::from_millis(100);

/// A workspace's name, and a guard there.
type Key = (String, GuardId);

pub(in crate::service) struct GuardReader {
    service: Arc<Service>,
    /// When each was last asked. `None` while its answer is on its way.
    asked_at: HashMap<Key, Option<Duration>>,
}

impl GuardReader {
    pub fn new(service: Arc<Service>) -> Self {
        Self {
            service,
            asked_at: HashMap::new(),
        }
    }

    pub fn run(mut self) {
        let (sender, answers) = mpsc::channel::<(String, Answer)>();
        while !self.service.stop.load(Ordering::SeqCst) {
            if let Ok((name, answer)) = answers.recv_timeout(TICK) {
                self.asked_at
                    .insert((name.clone(), answer.about), Some(answer.asked_at));
                if let Some(workspace) = self.service.repository().workspace_mut(&name) {
                    workspace.on_guard_answer(answer, Now::read());
                }
            }
            self.ask_what_is_due(&sender);
        }
    }

    fn ask_what_is_due(&mut self, answers: &mpsc::Sender<(String, Answer)>) {
        let mut known = std::mem::take(&mut self.asked_at);
        if !self.service.instances.view().decides() {
            return;
        }
        let now = Now::read().steady;
        for (name, workspace) in &self.service.snapshot().workspaces {
            for question in workspace.trials.questions(&workspace.fleet) {
                let key = (name.clone(), question.about);
                let asked_at = match known.remove(&key) {
                    Some(None) => None,
                    Some(Some(asked_at)) if now < asked_at + question.every => Some(asked_at),
                    _ => self.ask(name, question, answers, now),
                };
                self.asked_at.insert(key, asked_at);
            }
        }
    }

    /// Each has a thread, so that a slow query holds up no other. Gives its entry for `asked_at`.
    fn ask(
        &self,
        workspace: &str,
        question: Question,
        answers: &mpsc::Sender<(String, Answer)>,
        now: Duration,
    ) -> Option<Duration> {
        let prometheus = self.service.prometheus.clone();
        let (workspace, answers) = (workspace.to_owned(), answers.clone());
        let asking = spawn("mdx-guard", move || {
            let samples = match prometheus {
                Some(prometheus) => prometheus.answer(&question),
                None => Err("the instance that now leads was started without --prometheus".into()),
            };
            // Nobody receives it once the service has stopped.
            let _ = answers.send((
                workspace,
                Answer {
                    about: question.about,
                    asked_at: now,
                    samples,
                },
            ));
        });
        // The trial finds that no answer comes.
        asking.is_err().then_some(now)
    }
}
