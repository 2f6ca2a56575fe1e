//! Another party on the topic, which shares no code with the product.

use std::{collections::HashMap, time::Duration};

use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    message::{Header, Headers, OwnedHeaders},
    producer::{BaseProducer, BaseRecord, Producer},
};

use super::{Broker, PATIENCE, Value, eventually, json};

pub const CONFIG_KEY: &str = "behavior-analytics-config";

#[derive(Debug, Clone)]
pub struct Record {
    pub key: String,
    pub headers: HashMap<String, String>,
    pub body: Value,
    bytes: Vec<u8>,
    pub time_ms: i64,
    pub offset: i64,
}

impl Record {
    pub fn is(&self, event: &str) -> bool {
        self.headers
            .get("event.type")
            .is_some_and(|kind| kind == event)
    }

    pub fn reference(&self) -> &str {
        self.headers.get("reference-id").map_or("", |id| id)
    }
}

pub struct Peer {
    topic: String,
    config: ClientConfig,
    producer: BaseProducer,
    consumer: BaseConsumer,
    /// Partition 0 from its beginning, as far as it has been read.
    pub seen: Vec<Record>,
    /// For the records that follow.
    pub time_ms: Option<i64>,
    pub partition: i32,
    sent: usize,
    requests_taken: usize,
}

impl Peer {
    pub fn new(broker: &Broker, topic: &str) -> Self {
        let mut config = broker.client();
        let mut consumer = config.clone();
        consumer
            .set("group.id", "peer")
            .set("enable.auto.commit", "false")
            .set("auto.offset.reset", "earliest");
        let consumer: BaseConsumer = consumer
            .set("fetch.wait.max.ms", "25")
            .set("fetch.queue.backoff.ms", "10")
            .create()
            .unwrap();
        let mut assignment = TopicPartitionList::new();
        assignment
            .add_partition_offset(topic, 0, Offset::Beginning)
            .unwrap();
        consumer.assign(&assignment).unwrap();
        config
            .set("linger.ms", "0")
            .set("message.max.bytes", "20000000")
            .set("max.in.flight", "1");
        let (topic, producer) = (topic.into(), config.create().unwrap());
        Self {
            topic,
            config,
            producer,
            consumer,
            seen: Vec::new(),
            time_ms: None,
            partition: 0,
            sent: 0,
            requests_taken: 0,
        }
    }

    pub fn use_codec(&mut self, codec: &str) {
        self.flush();
        self.producer = self
            .config
            .set("compression.codec", codec)
            .create()
            .unwrap();
    }

    pub fn send_raw(
        &self,
        key: Option<&[u8]>,
        headers: &[(&str, Option<&[u8]>)],
        body: Option<&[u8]>,
    ) {
        let headers = headers
            .iter()
            .fold(OwnedHeaders::new(), |all, &(key, value)| {
                all.insert(Header { key, value })
            });
        let mut record = BaseRecord::<[u8], [u8]>::to(&self.topic)
            .partition(self.partition)
            .headers(headers);
        record.key = key;
        record.payload = body;
        record.timestamp = self.time_ms;
        self.producer
            .send(record)
            .map_err(|(error, _)| error)
            .unwrap();
        self.producer.poll(Duration::ZERO);
    }

    pub fn send(&self, event: &str, reference: &str, body: impl AsRef<[u8]>) {
        let headers = [
            ("event.type", Some(event.as_bytes())),
            ("reference-id", Some(reference.as_bytes())),
        ];
        self.send_raw(Some(CONFIG_KEY.as_bytes()), &headers, Some(body.as_ref()));
    }

    /// Sends copies of records, with their times or with new ones.
    pub fn send_again(&mut self, records: &[Record], keeps_times: bool) {
        for record in records {
            let headers = Vec::from_iter(
                record
                    .headers
                    .iter()
                    .map(|(name, value)| (&**name, Some(value.as_bytes()))),
            );
            self.time_ms = keeps_times.then_some(record.time_ms);
            self.send_raw(Some(record.key.as_bytes()), &headers, Some(&record.bytes));
        }
        self.time_ms = None;
        self.flush();
    }

    pub fn flush(&self) {
        super::until("the broker to take the records", || {
            self.producer.poll(Duration::ZERO);
            self.producer.in_flight_count() == 0
        });
    }

    /// Sends an upsert as upstream's API does, and gives its reference id.
    pub fn upsert(&mut self, config: &Value) -> String {
        self.sent += 1;
        let reference = format!("video-analytics-api-{}-{}", self.sent, fastrand::u32(..));
        self.send(
            "upsert",
            &reference,
            json!({"status": "success", "config": config, "error": null}).to_string(),
        );
        reference
    }

    /// Sends an upsert, and gives the body of its first ack.
    #[track_caller]
    pub fn update(&mut self, config: &Value) -> Value {
        let reference = self.upsert(config);
        self.ack(&reference)
    }

    #[track_caller]
    pub fn ack(&mut self, reference: &str) -> Value {
        self.nth(0, |record| {
            record.is("ack") && record.reference() == reference
        })
        .body
    }

    /// The id of the next `request-config` that has not been given before.
    #[track_caller]
    pub fn request(&mut self) -> String {
        self.requests_taken += 1;
        self.nth(self.requests_taken - 1, |record| {
            record.is("request-config")
        })
        .reference()
        .into()
    }

    pub fn reply(&self, reference: &str, config: &Value) {
        self.send(
            "upsert-all",
            reference,
            json!({"status": "success", "config": config, "error": null}).to_string(),
        );
    }

    #[track_caller]
    pub fn nth(&mut self, n: usize, wanted: impl Fn(&Record) -> bool) -> Record {
        eventually(
            || format!("record {n} of its kind"),
            || {
                self.read();
                self.seen
                    .iter()
                    .filter(|record| wanted(record))
                    .nth(n)
                    .cloned()
            },
        )
    }

    /// All records of a kind that the topic holds now.
    pub fn all(&mut self, event: &str) -> Vec<Record> {
        self.everything()
            .into_iter()
            .filter(|record| record.is(event))
            .collect()
    }

    pub fn everything(&mut self) -> Vec<Record> {
        let (_, end) = self.watermarks();
        super::until("the end of the topic", || {
            self.read();
            self.seen.last().map_or(0, |record| record.offset + 1) >= end
        });
        self.seen.clone()
    }

    pub fn watermarks(&self) -> (i64, i64) {
        self.flush();
        self.producer
            .client()
            .fetch_watermarks(&self.topic, 0, PATIENCE)
            .unwrap()
    }

    pub fn groups(&self) -> Vec<String> {
        self.consumer
            .fetch_group_list(None, PATIENCE)
            .unwrap()
            .groups()
            .iter()
            .map(|group| group.name().into())
            .collect()
    }

    pub fn read(&mut self) {
        while let Some(next) = self.consumer.poll(Duration::ZERO) {
            let Ok(record) = next else { continue };
            let text = |bytes: Option<&[u8]>| {
                String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned()
            };
            let headers = record.headers().into_iter().flat_map(Headers::iter);
            self.seen.push(Record {
                key: text(record.key()),
                headers: headers
                    .map(|header| (header.key.into(), text(header.value)))
                    .collect(),
                body: serde_json::from_slice(record.payload().unwrap_or_default())
                    .unwrap_or_default(),
                bytes: record.payload().unwrap_or_default().into(),
                time_ms: record.timestamp().to_millis().unwrap_or(-1),
                offset: record.offset(),
            });
        }
    }
}
