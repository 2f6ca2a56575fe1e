//! Sending the core's acks and requests.

use std::sync::{Arc, atomic::Ordering};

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

pub(super) struct AckSender {
    gauges: Arc<Gauges>,
}

impl AckSender {
    pub fn new(gauges: &Arc<Gauges>) -> Self {
        Self {
            gauges: gauges.clone(),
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
            let topic = topics.of(&record).to_owned();
            let size = record.body.len();
            sender.send(topics.of(&record), &record, move |result| {
                on_ack_delivery(&gauges, &topic, &reference, size, result.err());
            });
        }
    }
}

fn on_ack_delivery(
    gauges: &Gauges,
    topic: &str,
    reference: &str,
    size: usize,
    failure: Option<SendError>,
) {
    let problem = failure.as_ref().map(|cause| match cause {
        SendError::TooLarge => format!(
            "the ack of {reference} ({size} bytes before compression) is too large for the broker \
             and was not sent, though the update is applied; raise max.message.bytes of the \
             topic {topic}"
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
