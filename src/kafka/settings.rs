//! How to reach the topic.

use std::fmt;

use crate::{
    config::Baseline,
    support::{
        error::{Error, Result},
        text::quote,
    },
    topic::workspace,
};

const DEFAULT_BROKERS: &str = "localhost:9092";
const DEFAULT_TOPIC: &str = "mdx-notification";
const SETTING_PREFIX: &str = "MDX_CONFIG_KAFKA_";

/// The brokers, the topic, and any librdkafka settings.
#[derive(Clone)]
#[must_use]
pub struct KafkaSettings {
    pub(crate) brokers: String,
    pub(crate) topic: String,
    pub(crate) workspace: Option<String>,
    pub(super) extra: Vec<(String, String)>,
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
        Self {
            brokers: brokers.into(),
            topic: DEFAULT_TOPIC.into(),
            workspace: None,
            extra: Vec::new(),
        }
    }

    /// The baseline's `kafka.brokers`, and its `kafka.topics` entry named `notification`. What it
    /// does not give is as in [`default`](Self::default).
    ///
    /// # Errors
    /// One of those has the wrong type.
    pub fn from_baseline(baseline: &Baseline) -> Result<Self> {
        let kafka = baseline
            .section("kafka")
            .unwrap_or(&serde_json::Value::Null);
        let text = |value: &serde_json::Value, path: &str, default: &str| match value {
            serde_json::Value::Null => Ok(default.to_owned()),
            _ => value
                .as_str()
                .map(Into::into)
                .ok_or_else(|| baseline.error(format_args!("{path} must be a string"))),
        };
        let is_object = kafka.is_null() || kafka.is_object();
        let has_topic_list = kafka["topics"].is_null() || kafka["topics"].is_array();
        if !is_object || !has_topic_list {
            return Err(baseline
                .error("kafka must be an object, and kafka.topics a list of {name, value} pairs"));
        }
        let entry = kafka["topics"]
            .as_array()
            .into_iter()
            .flatten()
            .find(|topic| topic["name"] == "notification");
        let topic = entry.map_or(&serde_json::Value::Null, |entry| &entry["value"]);
        let settings = Self::new(text(&kafka["brokers"], "kafka.brokers", DEFAULT_BROKERS)?);
        Ok(settings.topic(text(
            topic,
            "the value of the notification topic",
            DEFAULT_TOPIC,
        )?))
    }

    /// Other brokers.
    pub fn brokers(self, brokers: impl Into<String>) -> Self {
        Self {
            brokers: brokers.into(),
            ..self
        }
    }

    /// Another topic.
    pub fn topic(self, topic: impl Into<String>) -> Self {
        Self {
            topic: topic.into(),
            ..self
        }
    }

    /// Uses a workspace's topic, `<topic>.<workspace>`. A listener also uses its directory.
    pub fn workspace(self, workspace: impl Into<String>) -> Self {
        Self {
            workspace: Some(workspace.into()),
            ..self
        }
    }

    /// Any librdkafka setting, such as `sasl.username`. TLS and SCRAM need the feature `tls`.
    ///
    /// One that would break a promise, such as `acks=0`, is refused when the settings are used.
    pub fn set(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.extra.push((name.into(), value.into()));
        self
    }

    /// A setting that any which the user gives takes the place of.
    pub(crate) fn unless_given(mut self, name: &str, value: &str) -> Self {
        self.extra.insert(0, (name.into(), value.into()));
        self
    }

    /// The name of the topic in use, checked.
    pub(crate) fn full_topic(&self) -> Result<String> {
        if let Some(name) = &self.workspace {
            workspace::check_name(name)?;
        }
        let topic = workspace::topic(&self.topic, self.workspace.as_deref());
        check_topic(&self.topic)?;
        check_topic(&topic)?;
        Ok(topic)
    }

    /// The name of the fleet topic that goes with it.
    pub(crate) fn fleet_topic(&self) -> String {
        workspace::fleet_topic(&self.topic, self.workspace.as_deref())
    }
}

/// librdkafka settings from variables: `MDX_CONFIG_KAFKA_SASL_PASSWORD` is `sasl.password`.
pub fn settings_in_environment() -> Vec<(String, String)> {
    let settings = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.to_str()?.strip_prefix(SETTING_PREFIX)?;
        Some((
            name.to_lowercase().replace('_', "."),
            value.into_string().ok()?,
        ))
    });
    settings
        .filter(|(name, value)| !value.is_empty() && !is_service_link(name, value))
        .collect()
}

/// The variable that gives a setting.
pub(super) fn variable_for(name: &str) -> String {
    format!("{SETTING_PREFIX}{}", name.to_uppercase().replace('.', "_"))
}

/// Whether it is one of the variables that Kubernetes makes for a Service whose name starts with
/// `mdx-config-kafka`. No setting of librdkafka's looks like one.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_protocol = |word: &str| ["tcp", "udp", "sctp"].contains(&word);
    let words: Vec<&str> = name.split('.').collect();
    let names_service = words
        .windows(2)
        .any(|pair| matches!(pair, ["service", "host" | "port"]));
    let names_one_port = words.windows(3).any(|three| {
        three[0] == "port" && three[1].parse::<u16>().is_ok() && is_protocol(three[2])
    });
    let is_first_port = words.ends_with(&["port"])
        && value
            .split_once("://")
            .is_some_and(|(scheme, _)| is_protocol(scheme));
    names_service || names_one_port || is_first_port
}

pub(crate) fn check_topic(topic: &str) -> Result<()> {
    let allowed = |c: u8| c.is_ascii_alphanumeric() || b"._-".contains(&c);
    if (1..=249).contains(&topic.len())
        && topic.bytes().all(allowed)
        && topic != "."
        && topic != ".."
    {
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
