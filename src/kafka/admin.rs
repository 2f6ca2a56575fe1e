//! Creating and deleting topics. Both block.

use std::time::{Duration, Instant};

use futures_executor::block_on;
use rdkafka::{
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication, TopicResult},
    error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code},
};

use super::{
    KafkaSettings, Sender,
    context::{Context, TopicError, TopicErrorKind},
    reader::compaction::connect,
};
use crate::support::{
    error::{Error, Result},
    timers,
};

/// As in upstream's deployments.
const CONFIG_RECORD_BYTES: &str = "10485760";

type Setting = (&'static str, &'static str);

/// What a topic is for, which decides the settings of a new one. Each has one partition, so that it
/// keeps order.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TopicKind {
    Config,
    Events,
    Fleet,
    State,
}

impl TopicKind {
    fn needed_settings(self) -> &'static [Setting] {
        match self {
            // All records have one key, so a broker that compacts by default would keep only one.
            Self::Config | Self::Events | Self::Fleet => &[("cleanup.policy", "delete")],
            Self::State => &[("cleanup.policy", "compact")],
        }
    }

    /// Each is left out where the broker's policy refuses it.
    fn preferred_settings(self) -> &'static [Setting] {
        match self {
            Self::Config => &[("max.message.bytes", CONFIG_RECORD_BYTES)],
            Self::Events => &[],
            // Nobody looks further back than a few heartbeats.
            Self::Fleet => &[
                ("max.message.bytes", CONFIG_RECORD_BYTES),
                ("retention.ms", "3600000"),
                ("segment.ms", "3600000"),
            ],
            Self::State => &[
                ("max.message.bytes", "1048588"),
                // Only closed segments are compacted, and only then does a deleted row leave.
                ("segment.ms", "3600000"),
                ("segment.bytes", "67108864"),
                ("max.compaction.lag.ms", "3600000"),
                ("min.compaction.lag.ms", "60000"),
            ],
        }
    }
}

/// Gives the broker's answer for the one topic in the request.
fn request(
    settings: &KafkaSettings,
    send: impl AsyncFnOnce(&AdminClient<Context>, AdminOptions) -> KafkaResult<Vec<TopicResult>>,
) -> Result<(), Code> {
    let admin = connect(settings).ok_or(Code::Fail)?;
    let options = AdminOptions::new()
        .request_timeout(Some(timers::ADMIN_TIMEOUT.get()))
        .operation_timeout(Some(timers::ADMIN_TIMEOUT.get()));
    let results = block_on(send(&admin, options)).map_err(|error| match error {
        KafkaError::AdminOp(code) => code,
        _ => Code::Fail,
    })?;
    let failure = results.into_iter().find_map(Result::err);
    failure.map_or(Ok(()), |(_, code)| Err(code))
}

/// Returns false if the topic exists already.
fn request_creation(settings: &KafkaSettings, topic: &str, kind: TopicKind) -> Result<bool, Code> {
    let create = |preferred: &[Setting], is_dry_run: bool| {
        // -1 takes the broker's own replication factor.
        let mut new = NewTopic::new(topic, 1, TopicReplication::Fixed(-1));
        new.config = [kind.needed_settings(), preferred].concat();
        request(settings, async |admin, options| {
            admin
                .create_topics([&new], &options.validate_only(is_dry_run))
                .await
        })
    };
    let preferred = kind.preferred_settings();
    let mut answer = create(preferred, false);
    if let Err(code @ (Code::PolicyViolation | Code::InvalidConfig)) = answer {
        answer = allowed_among(preferred, |tried| create(tried, true)).and_then(|allowed| {
            create(&allowed, false)?;
            let refused = preferred
                .iter()
                .filter(|setting| !allowed.contains(setting));
            let refused = Vec::from_iter(refused.map(|(name, value)| format!("{name}={value}")));
            tracing::warn!(
                "the topic {topic} was created without {}, which the broker refused: {code}",
                refused.join(", ")
            );
            Ok(())
        });
    }
    match answer {
        Ok(()) => Ok(true),
        Err(Code::TopicAlreadyExists) => Ok(false),
        Err(code) => Err(code),
    }
}

/// The broker does not say which setting it refuses, so each is tried with those before it.
fn allowed_among(
    settings: &[Setting],
    try_them: impl Fn(&[Setting]) -> Result<(), Code>,
) -> Result<Vec<Setting>, Code> {
    let mut allowed = Vec::new();
    for setting in settings {
        allowed.push(*setting);
        match try_them(&allowed) {
            Ok(()) => {}
            Err(Code::PolicyViolation | Code::InvalidConfig) => drop(allowed.pop()),
            Err(code) => return Err(code),
        }
    }
    Ok(allowed)
}

/// Makes sure that the topic exists. Returns whether this call is known to have created it.
pub(crate) fn create_topic(
    settings: &KafkaSettings,
    sender: &Sender,
    topic: &str,
    kind: TopicKind,
) -> Result<bool, TopicError> {
    let deadline = Instant::now() + 2 * timers::ADMIN_TIMEOUT.get();
    let mut failure = None;
    let mut asked = false;
    let mut is_created = false;
    loop {
        match sender.watermarks(topic) {
            Ok(_) => return Ok(is_created),
            Err(error) if error.kind.is_about_the_brokers() => return Err(error),
            Err(error) if asked && (failure.is_some() || Instant::now() > deadline) => {
                let cause = failure.map_or(error.message, |code: Code| code.to_string());
                // A user who may not create topics is told so of one that exists, too.
                let kind = match error.kind {
                    TopicErrorKind::Unavailable => TopicErrorKind::Unavailable,
                    _ => TopicErrorKind::of(failure),
                };
                return Err(TopicError {
                    kind,
                    message: format!("cannot create the topic {topic}: {cause}"),
                });
            }
            // A new topic takes a moment to get a leader, and one that is being deleted to go.
            Err(_) if asked => std::thread::sleep(Duration::from_millis(100)),
            Err(_) => {}
        }
        if !is_created {
            match request_creation(settings, topic, kind) {
                Ok(is_new) => is_created = is_new,
                Err(code) => failure = Some(code),
            }
        }
        // The state must not go into a topic that has the broker's defaults, and so its retention.
        if failure.is_some() && kind != TopicKind::State {
            // A broker that takes no such request may still create a topic when asked about it.
            let asking = settings.clone().set("allow.auto.create.topics", "true");
            if let Ok(sender) = Sender::new(&asking, timers::ADMIN_TIMEOUT.get()) {
                let _ = sender.watermarks(topic);
            }
        }
        asked = true;
    }
}

pub(crate) fn delete_topic(settings: &KafkaSettings, topic: &str) -> Result<()> {
    let answer = request(settings, async |admin, options| {
        admin.delete_topics(&[topic], &options).await
    });
    match answer {
        Ok(()) | Err(Code::UnknownTopicOrPartition) => Ok(()),
        Err(code) => Err(Error::broker(code)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_setting_that_is_refused_is_left_out() {
        let settings = [("a", "1"), ("b", "2"), ("c", "3")];
        let failing_on_b = |code| {
            allowed_among(&settings, |tried| {
                if tried.contains(&settings[1]) {
                    Err(code)
                } else {
                    Ok(())
                }
            })
        };
        assert_eq!(
            failing_on_b(Code::PolicyViolation),
            Ok(vec![settings[0], settings[2]])
        );
        assert_eq!(failing_on_b(Code::NotController), Err(Code::NotController));
    }
}
