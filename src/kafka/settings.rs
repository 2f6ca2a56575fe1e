//! How to reach the topic.

use std::fmt;

use rdkafka::{ClientConfig, error::KafkaError};

use crate::{Error, config::Baseline, error::Result, limits, text::quote, workspace};

const DEFAULT_BROKERS: &str = "localhost:9092";
const DEFAULT_TOPIC: &str = "mdx-notification";

/// The brokers, the topic, and any librdkafka settings.
#[derive(Clone)]
#[must_use]
pub struct KafkaSettings {
    pub(crate) brokers: String,
    pub(crate) topic: String,
    pub(crate) workspace: Option<String>,
    extra: Vec<(String, String)>,
}

impl Default for KafkaSettings {
    /// `localhost:9092` and `mdx-notification`.
    fn default() -> Self {
        Self::new(DEFAULT_BROKERS)
    }
}

impl KafkaSettings {
    /// These brokers, as `host:port,host:port`, and the topic `mdx-notification`.
    pub fn new(brokers: impl Into<String>) -> Self {
        Self { brokers: brokers.into(), topic: DEFAULT_TOPIC.into(), workspace: None, extra: Vec::new() }
    }

    /// The baseline's `kafka.brokers`, and its `kafka.topics` entry named `notification`. What it
    /// does not give is as in [`default`](Self::default).
    ///
    /// # Errors
    /// One of those has the wrong type.
    pub fn from_baseline(baseline: &Baseline) -> Result<Self> {
        let kafka = baseline.section("kafka").unwrap_or(&serde_json::Value::Null);
        let text = |value: &serde_json::Value, path: &str, default: &str| match value {
            serde_json::Value::Null => Ok(default.to_owned()),
            _ => value
                .as_str()
                .map(Into::into)
                .ok_or_else(|| baseline.fault(format_args!("{path} must be a string"))),
        };
        if !(kafka.is_null() || kafka.is_object())
            || !(kafka["topics"].is_null() || kafka["topics"].is_array())
        {
            return Err(
                baseline.fault("kafka must be an object, and kafka.topics a list of {name, value} pairs")
            );
        }
        let entry =
            kafka["topics"].as_array().into_iter().flatten().find(|topic| topic["name"] == "notification");
        let topic = entry.map_or(&serde_json::Value::Null, |entry| &entry["value"]);
        let settings = Self::new(text(&kafka["brokers"], "kafka.brokers", DEFAULT_BROKERS)?);
        Ok(settings.topic(text(topic, "the value of the notification topic", DEFAULT_TOPIC)?))
    }

    /// Other brokers.
    pub fn brokers(self, brokers: impl Into<String>) -> Self {
        Self { brokers: brokers.into(), ..self }
    }

    /// Another topic.
    pub fn topic(self, topic: impl Into<String>) -> Self {
        Self { topic: topic.into(), ..self }
    }

    /// Uses a workspace's topic, `<topic>.<workspace>`. A listener also uses its directory.
    pub fn workspace(self, workspace: impl Into<String>) -> Self {
        Self { workspace: Some(workspace.into()), ..self }
    }

    /// Any librdkafka setting, such as `sasl.username`. TLS and SCRAM need the feature `tls`.
    pub fn set(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.extra.push((name.into(), value.into()));
        self
    }

    /// The name of the topic in use, checked.
    pub(crate) fn full_topic(&self) -> Result<String> {
        self.workspace.as_deref().map(workspace::check_name).transpose()?;
        let topic = workspace::topic(&self.topic, self.workspace.as_deref());
        check_topic(&self.topic).and(check_topic(&topic)).map(|()| topic)
    }

    pub(super) fn producer(&self, delivery_timeout: std::time::Duration) -> Result<ClientConfig> {
        let config = self.client(&[
            ("linger.ms", "0"),
            ("acks", "all"),
            // The hash that Java and kafkajs use, so that an ack cannot overtake its upsert.
            ("partitioner", "murmur2"),
            // Keeps the order across a retry, also on brokers that refuse idempotent producers.
            ("max.in.flight.requests.per.connection", "1"),
            // Our questions about the topic time out early behind a slow record. Reconnecting at the
            // first of those would send that record twice.
            ("socket.max.fails", "10"),
            ("message.max.bytes", &(limits::DOCUMENT_BYTES + (1 << 20)).to_string()),
            ("message.timeout.ms", &delivery_timeout.as_millis().to_string()),
            // Only the service may bring a workspace's topic into being.
            ("allow.auto.create.topics", &self.workspace.is_none().to_string()),
        ])?;
        let codec = ["compression.codec", "compression.type"].into_iter().filter_map(|name| config.get(name));
        match codec.into_iter().find(|codec| !["none", "gzip"].contains(codec)) {
            Some(codec) => Err(Error::input(format_args!(
                "compression {} cannot be used: upstream's API reads only gzip",
                quote(codec)
            ))),
            None => Ok(config),
        }
    }

    pub(super) fn consumer(&self) -> Result<ClientConfig> {
        let mut config = self.client(&[
            // librdkafka wants a name even for partitions assigned by hand. No group is joined.
            ("group.id", "mdx-config"),
            ("queued.max.messages.kbytes", "16384"),
            ("queued.min.messages", "10000"),
            ("fetch.queue.backoff.ms", "10"),
            ("fetch.error.backoff.ms", "100"),
        ])?;
        // The reader keeps its own position, and must hear when the topic no longer has it.
        config
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            .set("auto.offset.reset", "error");
        Ok(config)
    }

    pub(super) fn client(&self, defaults: &[(&str, &str)]) -> Result<ClientConfig> {
        if self.brokers.trim().is_empty() {
            return Err(Error::input("no Kafka brokers are given"));
        }
        let common = [
            ("bootstrap.servers", &*self.brokers),
            ("client.id", "mdx-config"),
            ("socket.nagle.disable", "true"),
            ("socket.keepalive.enable", "true"),
            ("reconnect.backoff.max.ms", "1000"),
            ("enable.metrics.push", "false"),
        ];
        let mut config = ClientConfig::new();
        let extra = self.extra.iter().map(|(name, value)| (&**name, &**value));
        for (name, value) in common.into_iter().chain(defaults.iter().copied()).chain(extra) {
            config.set(name, value);
        }
        Ok(config)
    }

    /// rdkafka's own message repeats the value, which may be a password.
    pub(super) fn refusal(&self, error: KafkaError) -> Error {
        let mut message = match error {
            KafkaError::ClientConfig(_, cause, name, _) => {
                format!("Kafka setting {} is refused: {cause}", quote(&name))
            }
            other => other.to_string(),
        };
        let secrets = self.extra.iter().filter(|(name, value)| !value.is_empty() && is_secret(name));
        secrets.for_each(|(_, value)| message = message.replace(value, "[hidden]"));
        if !cfg!(feature = "tls") && (message.contains("SSL") || message.contains("SASL mechanism")) {
            message.push_str("; TLS and SCRAM need a build with the feature `tls`");
        }
        Error::input(message)
    }
}

fn is_secret(name: &str) -> bool {
    ["pass", "secret", "token", "key", "jaas", "oauthbearer"].iter().any(|word| name.contains(word))
}

pub(crate) fn check_topic(topic: &str) -> Result<()> {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b"._-".contains(&c);
    if (1..=249).contains(&topic.len()) && topic.bytes().all(allowed) && topic != "." && topic != ".." {
        return Ok(());
    }
    Err(Error::input(format_args!(
        "{} cannot name a topic: use 1 to 249 letters, digits, '.', '_' and '-'",
        quote(topic)
    )))
}

impl fmt::Debug for KafkaSettings {
    /// Leaves out the values of librdkafka settings, which may be secret.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let names: Vec<&String> = self.extra.iter().map(|(name, _)| name).collect();
        f.debug_struct("KafkaSettings")
            .field("brokers", &self.brokers)
            .field("topic", &self.topic)
            .field("workspace", &self.workspace)
            .field("settings", &names)
            .finish()
    }
}
