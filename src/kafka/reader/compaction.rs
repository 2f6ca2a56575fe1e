//! Warns of a topic that is compacted. Every update has the same key, so compaction keeps only one.

use std::{sync::mpsc, time::Duration};

use futures_executor::block_on;
use rdkafka::{
    admin::{AdminClient, AdminOptions, ResourceSpecifier},
    error::KafkaResult,
};

use crate::{
    kafka::{context::Context, settings::KafkaSettings},
    support::{error::Result, sync::spawn, timers},
};

/// Topics come in bursts, and one client serves a burst.
const LINGER: Duration = Duration::from_millis(200);

/// Asks on a thread of its own, which ends by itself once this is dropped.
pub(super) struct CompactionCheck {
    questions: mpsc::Sender<String>,
    compacted: mpsc::Receiver<String>,
}

impl CompactionCheck {
    pub fn start(settings: KafkaSettings) -> Result<Self> {
        let (questions, inbox) = mpsc::channel::<String>();
        let (outbox, compacted) = mpsc::channel();
        spawn("mdx-describe", move || {
            let mut has_said_what_it_lacks = false;
            while let Ok(first) = inbox.recv() {
                let Some(admin) = connect(&settings) else {
                    return;
                };
                let burst = std::iter::from_fn(|| inbox.recv_timeout(LINGER).ok());
                for topic in std::iter::once(first).chain(burst) {
                    match describe(&admin, &topic, "cleanup.policy") {
                        Ok(Some(policy)) if policy.contains("compact") => {
                            tracing::warn!(
                                "the topic {topic} is compacted, so a reader that is away \
                                 misses updates; set its cleanup.policy to delete"
                            );
                            let _ = outbox.send(topic);
                        }
                        Ok(None) if !has_said_what_it_lacks => {
                            has_said_what_it_lacks = true;
                            tracing::info!(
                                "cannot check that the topic {topic} is not compacted: that \
                                 takes the right DescribeConfigs on it"
                            );
                        }
                        // A broker that does not answer one question will not answer the next.
                        Err(_) => while inbox.try_recv().is_ok() {},
                        Ok(_) => {}
                    }
                }
            }
        })?;
        Ok(Self {
            questions,
            compacted,
        })
    }

    pub fn ask(&self, topic: &str) {
        // Without the thread there is only no warning.
        let _ = self.questions.send(topic.into());
    }

    /// The next topic that was found to be compacted.
    pub fn found(&self) -> Option<String> {
        self.compacted.try_recv().ok()
    }
}

pub(in crate::kafka) fn connect(settings: &KafkaSettings) -> Option<AdminClient<Context>> {
    settings
        .client(&[])
        .ok()?
        .create_with_context(Context::new(settings))
        .ok()
}

/// One of the topic's settings, or `None` if the broker withholds it.
pub(in crate::kafka) fn describe(
    admin: &AdminClient<Context>,
    topic: &str,
    setting: &str,
) -> KafkaResult<Option<String>> {
    let options = AdminOptions::new().request_timeout(Some(timers::DESCRIBE_TIMEOUT.get()));
    let answers = block_on(admin.describe_configs([&ResourceSpecifier::Topic(topic)], &options))?;
    let settings = answers.into_iter().next().and_then(Result::ok);
    Ok(settings.and_then(|settings| settings.get(setting)?.value.clone()))
}
