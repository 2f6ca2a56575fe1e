//! What upstream's programs make of the records on a topic, by the rules of their protocol.

use std::collections::{BTreeMap, BTreeSet};

use super::{CONFIG_KEY, Record, Value};

/// The API's consumer.
#[derive(Default)]
pub struct UpstreamApi {
    /// The config of the last ack that it took.
    pub stored: Value,
    /// The id of each ack that it has thrown on.
    pub stalls: Vec<String>,
    pub pending: BTreeSet<String>,
}

impl UpstreamApi {
    pub fn after(records: &[Record]) -> Self {
        let mut api = Self::default();
        for record in records.iter().filter(|record| record.key == CONFIG_KEY) {
            if record.is("upsert") {
                api.on_upsert(record);
            } else if record.is("ack") {
                api.on_ack(record);
            }
        }
        api
    }

    fn on_upsert(&mut self, upsert: &Record) {
        let mut items = upsert.body["config"]["app"]
            .as_array()
            .into_iter()
            .flatten();
        // Only the API itself sends an upsert with a status.
        if upsert.body["status"] == "success" {
            self.pending.insert(upsert.reference().into());
        } else if upsert.reference() == "kafka" && items.all(|item| item["value"].is_string()) {
            self.pending.insert(format!("kafka-{}", upsert.time_ms));
        }
    }

    fn on_ack(&mut self, ack: &Record) {
        if !self.pending.remove(ack.reference()) {
            self.stalls.push(ack.reference().into());
        } else if ack.body["status"] != "failure" {
            self.stored = ack.body["config"].clone();
        }
    }
}
