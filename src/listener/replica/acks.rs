//! Sending the core's acks and requests.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::topics::Topics;
use crate::{
    kafka::{SendError, Sender},
    listener::{core::Core, host_status::Gauges},
    support::{
        clock::Now,
        sync::lock,
        text::{clip, plain},
    },
    wire::Kind,
};

const MANY_SENSORS: usize = 100;
const QUIET_FOR_A_WORKER: Duration = Duration::from_micros(400);
const LONGEST_QUIET: Duration = Duration::from_millis(10);

pub(super) struct AckSender {
    gauges: Arc<Gauges>,
    /// Acks wait until then, because writing out a large one takes a core from the workers.
    quiet_until: Duration,
}

impl AckSender {
    pub fn new(gauges: &Arc<Gauges>) -> Self {
        Self {
            gauges: gauges.clone(),
            quiet_until: Duration::ZERO,
        }
    }

    /// Gives the workers time to apply a commit that has just been written.
    pub fn let_workers_go_first(&mut self, sensors: usize, workers: usize) {
        if sensors > MANY_SENSORS {
            self.quiet_until =
                Now::read().steady + (QUIET_FOR_A_WORKER * workers as u32).min(LONGEST_QUIET);
        }
    }

    /// Sends what there is room for. `is_stopping` ends every wait.
    pub fn send(
        &self,
        core: &mut Core,
        sender: &Sender,
        topics: &Topics,
        now: Now,
        is_stopping: bool,
    ) {
        if now.steady < self.quiet_until && !is_stopping {
            return;
        }
        while sender.has_room()
            && let Some(record) = core.next_record(now, is_stopping)
        {
            let ack = record
                .as_message()
                .filter(|message| message.kind != Kind::RequestConfig);
            let Some(reference) = ack.map(|ack| clip(ack.reference, 200).into_owned()) else {
                sender.post(topics.of(&record), &record);
                continue;
            };
            let gauges = self.gauges.clone();
            let size = record.body.len();
            sender.send(topics.of(&record), &record, move |result| {
                on_ack_delivery(&gauges, &reference, size, result.err());
            });
        }
    }
}

fn on_ack_delivery(gauges: &Gauges, reference: &str, size: usize, failure: Option<SendError>) {
    let problem = failure.as_ref().map(|cause| match cause {
        SendError::TooLarge => format!(
            "the ack of {reference} ({size} bytes before compression) is too large for the broker \
             and was not sent, though the update is applied; raise the topic's \
             max.message.bytes, or send updates through the service"
        ),
        other => format!("acks are being lost: {other}"),
    });
    let before = std::mem::replace(&mut *lock(&gauges.ack_problem), problem.clone());
    if let Some(problem) = problem {
        gauges.lost_acks.fetch_add(1, Ordering::Relaxed);
        if before.as_ref() != Some(&problem) {
            tracing::error!("{}", plain(&problem));
        }
    }
}
