//! The librdkafka settings of each kind of client: our defaults, with the user's laid over them.

use std::time::Duration;

use rdkafka::{ClientConfig, config::RDKafkaLogLevel, error::KafkaError};

use super::{
    KafkaSettings,
    settings::{settings_in_environment, variable_for},
};
use crate::support::{
    error::{Error, Result},
    limits,
    text::{plain, quote},
};

/// librdkafka's second names for settings, each with the name that we use. rdkafka applies settings
/// in no fixed order, so one that is given under two names would take either value.
const ALIASES: [(&str, &str); 11] = [
    ("metadata.broker.list", "bootstrap.servers"),
    ("max.in.flight", MAX_IN_FLIGHT),
    ("sasl.mechanisms", "sasl.mechanism"),
    (
        "sasl.oauthbearer.client.credentials.client.id",
        "sasl.oauthbearer.client.id",
    ),
    (
        "sasl.oauthbearer.client.credentials.client.secret",
        "sasl.oauthbearer.client.secret",
    ),
    ("max.partition.fetch.bytes", "fetch.message.max.bytes"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("message.send.max.retries", "retries"),
    ("compression.type", "compression.codec"),
    ("request.required.acks", "acks"),
    ("delivery.timeout.ms", "message.timeout.ms"),
];

const MAX_IN_FLIGHT: &str = "max.in.flight.requests.per.connection";
/// Kafka keeps the order of an idempotent producer's requests up to this many at once.
const ORDERED_IN_FLIGHT: u32 = 5;

/// Whether a producer asks the broker to drop the copies that its retries make.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Idempotence {
    IfAllowed,
    Off,
}

impl KafkaSettings {
    pub(super) fn producer(
        &self,
        delivery_timeout: Duration,
        idempotence: Idempotence,
    ) -> Result<ClientConfig> {
        let mut config = self.client(&[
            ("linger.ms", "0"),
            ("acks", "all"),
            // A config shrinks to about a twentieth, and the broker's limit counts what is left.
            // librdkafka takes no codec for one record, and a second producer would lose the order.
            ("compression.codec", "gzip"),
            // A broker refuses a whole batch that is over the topic's limit, and librdkafka does
            // not split it. A record that is larger than this goes alone, so its refusal is its
            // own.
            ("batch.size", "16384"),
            // The hash that Java and kafkajs use, so that an ack cannot overtake its upsert.
            ("partitioner", "murmur2"),
            // Keeps the order across a retry, also on brokers that refuse idempotent producers.
            (MAX_IN_FLIGHT, "1"),
            // These run out in about 3 s. A record then fails with the broker's own reason, where
            // one that reaches its time-out says only that. A change of leader uses none of them.
            ("retries", "7"),
            ("retry.backoff.max.ms", "500"),
            // A broker that is silent with its connection open shows only in requests that time
            // out.
            ("socket.max.fails", "2"),
            (
                "message.max.bytes",
                &(limits::DOCUMENT_BYTES + (1 << 20)).to_string(),
            ),
            (
                "message.timeout.ms",
                &delivery_timeout.as_millis().to_string(),
            ),
            // Only the service may bring a workspace's topic into being.
            (
                "allow.auto.create.topics",
                &self.workspace.is_none().to_string(),
            ),
        ])?;
        // The end of a topic that this client reports must include what an open transaction holds
        // back.
        config.set("isolation.level", "read_uncommitted");

        // librdkafka takes many spellings of a value, and gives each back in one.
        let parsed = config
            .create_native_config()
            .map_err(|error| self.refusal(error))?;
        let value_of = |name: &str| parsed.get(name).unwrap_or_default();
        for (name, _) in self.given() {
            let value = value_of(name);
            if let Some(reason) = broken_promise(name, &value) {
                return Err(self.naming_variables(format!(
                    "Kafka setting {} cannot be {}: {reason}",
                    quote(name),
                    quote(&value)
                )));
            }
        }

        let is_turned_off =
            config.get("enable.idempotence").is_some() && value_of("enable.idempotence") == "false";
        let is_allowed = !is_turned_off && value_of("acks") == "-1" && value_of("retries") != "0";
        if is_allowed && idempotence == Idempotence::IfAllowed {
            config.set("enable.idempotence", "true");
        } else {
            config.set("enable.idempotence", "false");
            config.set(MAX_IN_FLIGHT, "1");
        }
        Ok(config)
    }

    pub(super) fn consumer(&self) -> Result<ClientConfig> {
        let mut config = self.client(&[
            // librdkafka wants a name even for partitions assigned by hand. No group is joined.
            ("group.id", "mdx-config"),
            ("queued.max.messages.kbytes", "16384"),
            ("queued.min.messages", "10000"),
            ("fetch.queue.backoff.ms", "10"),
            ("fetch.error.backoff.ms", "100"),
            // A leader that has gone silent never says that it has a successor, so we must ask.
            ("topic.metadata.refresh.interval.ms", "3000"),
            ("metadata.max.age.ms", "900000"),
        ])?;
        // The reader keeps its own position, and must hear when the topic no longer has it.
        config.set("enable.auto.commit", "false");
        config.set("enable.auto.offset.store", "false");
        config.set("auto.offset.reset", "error");
        config.set("enable.partition.eof", "true");
        config.set("group.protocol", "classic");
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
            // Kafka takes about this long to replace a broker that has gone silent.
            ("socket.timeout.ms", "10000"),
            ("socket.connection.setup.timeout.ms", "10000"),
            ("reconnect.backoff.max.ms", "1000"),
            ("enable.metrics.push", "false"),
        ];
        let mut config = ClientConfig::new();
        for (name, value) in common
            .into_iter()
            .chain(defaults.iter().copied())
            .chain(self.given())
        {
            config.set(name, value);
        }
        config.set_log_level(if self.wants_trace() {
            RDKafkaLogLevel::Debug
        } else {
            RDKafkaLogLevel::Info
        });
        Ok(config)
    }

    /// librdkafka checks settings against each other only when it makes a client. This one is
    /// given no broker, and so does nothing.
    #[cfg(feature = "service")]
    pub(super) fn check_together(
        &self,
        mut config: ClientConfig,
        kind: rdkafka::types::RDKafkaType,
    ) -> Result<()> {
        config.set("bootstrap.servers", "");
        let context = super::context::Context::new(self);
        let client = config
            .create_native_config()
            .and_then(|native| rdkafka::client::Client::new(&config, native, kind, context));
        client
            .map(super::close_later)
            .map_err(|error| self.refusal(error))
    }

    /// The user's settings, in the order given, each under one name.
    fn given(&self) -> impl Iterator<Item = (&str, &str)> {
        self.extra
            .iter()
            .map(|(name, value)| (usual_name(name), &**value))
    }

    pub(super) fn last_given(&self, wanted: &str) -> Option<&str> {
        self.given()
            .filter(|(name, _)| *name == wanted)
            .map(|(_, value)| value)
            .last()
    }

    pub(super) fn wants_trace(&self) -> bool {
        self.last_given("debug")
            .is_some_and(|contexts| !contexts.is_empty())
    }

    pub(super) fn uses_tls(&self) -> bool {
        self.last_given("security.protocol")
            .is_some_and(|protocol| protocol.to_lowercase().contains("ssl"))
    }

    pub(super) fn group(&self) -> &str {
        self.last_given("group.id").unwrap_or("mdx-config")
    }

    /// The text without the value of any setting that may be a secret.
    pub(super) fn without_secrets(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (name, value) in self.given() {
            if !value.is_empty() && is_secret(name) {
                text = text.replace(value, "[hidden]");
            }
        }
        text
    }

    /// rdkafka's own message repeats the value, which may be a password.
    pub(super) fn refusal(&self, error: KafkaError) -> Error {
        let mut message = self.without_secrets(&match error {
            KafkaError::ClientConfig(_, cause, name, _) => {
                format!("Kafka setting {} is refused: {cause}", quote(&name))
            }
            other => other.to_string(),
        });
        if !cfg!(feature = "tls") && (message.contains("SSL") || message.contains("SASL mechanism"))
        {
            message.push_str("; TLS and SCRAM need a build with the feature `tls`");
        }
        self.naming_variables(message)
    }

    /// A refusal, with the variables that have given the settings which it speaks of.
    fn naming_variables(&self, mut message: String) -> Error {
        let mut variables = Vec::new();
        // librdkafka also speaks of settings in words, as in "SASL mechanism".
        let spoken_of = message.to_lowercase().replace(' ', ".");
        for (given, value) in settings_in_environment() {
            let name = usual_name(&given);
            if self.last_given(name) == Some(&value) && spoken_of.contains(name) {
                variables.push(variable_for(&given));
            }
        }
        if !variables.is_empty() {
            message += &format!(" (set by {})", plain(&variables.join(", ")));
        }
        Error::input(message)
    }
}

/// librdkafka takes a topic's setting with or without the prefix `topic.`, and some under a second
/// name.
fn usual_name(name: &str) -> &str {
    let has_prefix_of_its_own = name.starts_with("topic.metadata.") || name == "topic.blacklist";
    let name = if has_prefix_of_its_own {
        name
    } else {
        name.trim_start_matches("topic.")
    };
    ALIASES
        .iter()
        .find(|(alias, _)| *alias == name)
        .map_or(name, |(_, ours)| ours)
}

/// Why a producer must not have this setting, if it must not. `value` is as librdkafka spells it.
fn broken_promise(name: &str, value: &str) -> Option<&'static str> {
    match (name, value) {
        ("acks", "0") => Some("the broker would not confirm an update, nor say where it is"),
        ("delivery.report.only.error", "true") => {
            Some("an update that the broker took would never be confirmed")
        }
        ("message.timeout.ms", "0") => Some("a write would never end while the broker is away"),
        ("queuing.strategy", "lifo") => Some("records would be sent out of order"),
        ("transactional.id", id) if !id.is_empty() => Some("updates are not sent in transactions"),
        ("compression.codec", codec) if !["none", "gzip"].contains(&codec) => {
            Some("upstream's API reads only gzip")
        }
        (MAX_IN_FLIGHT, count)
            if count
                .parse()
                .is_ok_and(|count: u32| count > ORDERED_IN_FLIGHT) =>
        {
            Some("with more than 5, a retry could overtake a later record")
        }
        _ => None,
    }
}

fn is_secret(name: &str) -> bool {
    ["pass", "secret", "token", "key", "jaas", "oauthbearer"]
        .iter()
        .any(|word| name.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn producer(given: &[(&str, &str)]) -> Result<ClientConfig> {
        let mut settings = KafkaSettings::default();
        for (name, value) in given {
            settings = settings.set(*name, *value);
        }
        settings.producer(Duration::from_secs(5), Idempotence::IfAllowed)
    }

    #[test]
    fn a_setting_that_breaks_a_promise_is_refused_under_any_name_and_in_any_spelling() {
        for (name, value, named) in [
            ("acks", "0", "'acks' cannot be '0'"),
            ("request.required.acks", "00", "'acks' cannot be '0'"),
            (
                "delivery.report.only.error",
                "T",
                "'delivery.report.only.error' cannot be 'true'",
            ),
            (
                "delivery.timeout.ms",
                "0",
                "'message.timeout.ms' cannot be '0'",
            ),
            ("topic.acks", "0", "'acks' cannot be '0'"),
            ("topic.request.required.acks", "0", "'acks' cannot be '0'"),
            ("topic.compression.codec", "lz4", "only gzip"),
            ("max.in.flight", "6", "could overtake"),
            ("transactional.id", "mine", "not sent in transactions"),
            ("compression.type", "LZ4", "only gzip"),
        ] {
            let error = producer(&[(name, value)]).unwrap_err().to_string();
            assert!(error.contains(named), "{error}");
        }
        assert!(
            producer(&[("acks", "0"), ("request.required.acks", "all")]).is_ok(),
            "the last one counts"
        );
    }

    #[test]
    fn an_alias_takes_the_place_of_our_default() {
        let config = producer(&[("max.in.flight", "5"), ("queue.buffering.max.ms", "3")]).unwrap();
        assert_eq!(
            (config.get(MAX_IN_FLIGHT), config.get("linger.ms")),
            (Some("5"), Some("3"))
        );
        assert!(
            producer(&[
                ("topic.metadata.refresh.interval.ms", "9"),
                ("topic.blacklist", "x")
            ])
            .is_ok()
        );
        assert!(ALIASES.iter().all(|(alias, _)| config.get(alias).is_none()));
    }

    #[test]
    fn a_producer_is_idempotent_unless_a_setting_rules_that_out_and_then_sends_one_request_at_a_time()
     {
        assert_eq!(
            producer(&[]).unwrap().get("enable.idempotence"),
            Some("true")
        );
        for setting in [("acks", "1"), ("retries", "0"), ("enable.idempotence", "F")] {
            let config = producer(&[setting, ("max.in.flight", "5")]).unwrap();
            assert_eq!(
                (config.get("enable.idempotence"), config.get(MAX_IN_FLIGHT)),
                (Some("false"), Some("1"))
            );
        }
    }
}
