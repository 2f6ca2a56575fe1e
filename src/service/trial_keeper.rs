//! The thread that sends the updates which keep trials and take them back.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    thread::{JoinHandle, sleep},
    time::Duration,
};

use super::shared::Service;
use crate::{
    support::{
        sync::{join, spawn},
        text::plain,
    },
    wire::TrialStep,
};

const TICK: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(500);

/// A workspace with something to send gets a thread, so that one whose topic fails holds up no
/// other.
pub(super) fn run(service: &Arc<Service>) {
    let mut senders = BTreeMap::<String, JoinHandle<()>>::new();
    while !service.stop.load(Ordering::SeqCst) {
        senders.retain(|_, sender| !sender.is_finished());
        for name in service.snapshot().workspaces.keys() {
            if senders.contains_key(name) || due_step(service, name).is_none() {
                continue;
            }
            let (shared, workspace) = (service.clone(), name.clone());
            match spawn("mdx-trial", move || send_all(&shared, &workspace)) {
                Ok(sender) => drop(senders.insert(name.clone(), sender)),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        sleep(TICK);
    }
    for sender in senders.into_values() {
        join(Some(sender));
    }
}

fn due_step(service: &Service, workspace: &str) -> Option<(u64, TrialStep)> {
    let snapshot = service.snapshot();
    let due = snapshot.workspace(workspace).ok()?.trials.due_steps();
    // At random, so that one which cannot be sent does not keep the others waiting.
    let step = fastrand::choice(Vec::from_iter(due))?;
    let may_send = service.instances.view().decides() && !service.stop.load(Ordering::SeqCst);
    may_send.then_some(step)
}

fn send_all(service: &Service, workspace: &str) {
    let mut has_warned = false;
    while let Some((id, step)) = due_step(service, workspace) {
        if let Err(error) = service.advance_trial(workspace, id, &step) {
            if !has_warned {
                let cause = plain(&error.message);
                tracing::warn!("trial {id} cannot go on: {cause}; trying again");
            }
            has_warned = true;
            sleep(RETRY);
        }
    }
}
