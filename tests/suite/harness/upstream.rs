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

/// The app values of a Python replica that has asked under `reference`, after each record that it
/// applies. It drops a record that is no newer than the last.
pub fn python_replica(records: &[Record], reference: &str) -> Vec<BTreeMap<String, String>> {
    let mut steps = Vec::new();
    let mut values = BTreeMap::new();
    let mut newest_ms = 0;
    for record in records {
        let is_for_it =
            record.is("upsert") || record.is("upsert-all") && record.reference() == reference;
        let items = record.body["config"]["app"].as_array();
        if !is_for_it || record.time_ms <= newest_ms || items.is_none() {
            continue;
        }
        newest_ms = record.time_ms;
        for item in items.into_iter().flatten() {
            let text = |field: &str| item[field].as_str().unwrap().to_owned();
            values.insert(text("name"), text("value"));
        }
        steps.push(values.clone());
    }
    steps
}
