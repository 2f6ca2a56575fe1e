//! Sending the baseline's `app` and `sensors` to a service that asks for them.

use std::collections::VecDeque;

use super::topics::Topics;
use crate::{
    config::AppConfig,
    kafka::Sender,
    listener::core::{Core, Options},
    wire::{self, BaselinePart, BaselineRequest, Kind, Record},
};

/// An ack waits behind no more than these.
const PARTS_IN_A_TURN: usize = 8;

pub(super) struct BaselineSender {
    config: AppConfig,
    digest: String,
    unsent: VecDeque<BaselinePart>,
}

impl BaselineSender {
    pub fn new(config: &AppConfig) -> Self {
        Self {
            digest: wire::baseline_digest(&config.baseline_text()),
            config: config.clone(),
            unsent: VecDeque::new(),
        }
    }

    pub fn digest(&self) -> &str {
        &self.digest
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// A request in the backlog is left unanswered: a service that still waits asks again.
    pub fn on_record(&mut self, record: &Record, options: &Options) {
        let Some(message) = &record.message else {
            return;
        };
        if message.kind != Kind::RequestBaseline || record.backlog || !self.unsent.is_empty() {
            return;
        }
        let request_to_us = BaselineRequest {
            replica: options.replica.clone(),
            instance: options.instance.clone(),
            digest: self.digest.clone(),
        };
        if message.json() == Some(request_to_us) {
            self.unsent = BaselinePart::split(&self.config.baseline_text()).into();
        }
    }

    pub fn send(&mut self, core: &Core, sender: &Sender, topics: &Topics) {
        if sender.has_room() {
            for part in self.unsent.drain(..self.unsent.len().min(PARTS_IN_A_TURN)) {
                let record = core.route(part.to_record());
                sender.post(topics.of(&record), &record);
            }
        }
    }
}
