//! Asking upstream's API for its config, as a replica does.

use std::time::Duration;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::{
    config::ReplicaBaseline,
    journal::random_id,
    service::{
        api_error::{ApiError, ApiResult},
        model::Code,
        shared::Service,
    },
    support::text::clip,
    validation::Outcome,
    wire::{Outgoing, REPLICA_PREFIX},
};

/// As long as upstream's replicas wait.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// Clients wait a minute for an answer.
const LONGEST_REPLY_TIMEOUT: Duration = Duration::from_secs(40);

impl Service {
    /// The API's config, which is read as a baseline is because it has one in it.
    pub(super) fn ask_api(&self, timeout_ms: Option<u64>) -> ApiResult<Option<ReplicaBaseline>> {
        #[derive(Deserialize)]
        struct Body {
            status: Option<Outcome>,
            config: Option<Box<RawValue>>,
            error: Option<String>,
        }
        let timeout = timeout_ms
            .map_or(REPLY_TIMEOUT, Duration::from_millis)
            .min(LONGEST_REPLY_TIMEOUT);
        let workspace = self.await_topic("")?;
        let reference = format!("{REPLICA_PREFIX}{}", random_id());
        let awaited = workspace.api_replies.expect(&reference);
        let topic = &self.settings.kafka.topic;
        self.sender
            .deliver(topic, &Outgoing::request_config(&reference, "import"))
            .map_err(|cause| {
                ApiError::unavailable(format_args!(
                    "nothing was imported: Kafka did not confirm the request: {cause}"
                ))
            })?;
        self.published.wait(timeout, |_| awaited.has_come());
        let body = awaited.take().ok_or_else(|| {
            ApiError::unavailable(format_args!(
                "nothing was imported: upstream's API did not answer on the topic {topic} within \
                 {timeout:?}; it is not running, or has stalled and needs a minute or two"
            ))
        })?;
        let unusable = |cause: &dyn std::fmt::Display| {
            let cause = cause.to_string();
            ApiError::new(
                Code::UpstreamFailed,
                format_args!(
                    "nothing was imported: upstream's API sent no usable config: {}",
                    clip(&cause, 1000)
                ),
            )
        };
        let Body {
            status,
            config,
            error,
        } = serde_json::from_slice(&body).map_err(|cause| unusable(&cause))?;
        if status == Some(Outcome::Failure) {
            return Err(unusable(&error.as_deref().unwrap_or("no cause given")));
        }
        config
            .map(|config| ReplicaBaseline::parse(config.get(), &self.settings.catalog))
            .transpose()
            .map_err(|cause| unusable(&cause))
    }
}
