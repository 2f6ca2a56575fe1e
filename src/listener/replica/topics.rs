//! The two topics that a replica writes to.

use crate::{kafka::KafkaSettings, support::error::Result, wire::Outgoing};

pub(super) struct Topics {
    pub config: String,
    pub fleet: String,
}

impl Topics {
    pub fn new(settings: &KafkaSettings) -> Result<Self> {
        Ok(Self {
            config: settings.full_topic()?,
            fleet: settings.fleet_topic(),
        })
    }

    pub fn of(&self, record: &Outgoing) -> &str {
        if record.is_for_fleet_topic {
            &self.fleet
        } else {
            &self.config
        }
    }
}
