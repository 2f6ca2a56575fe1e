//! One attempt to post a message.

use std::time::Duration;

use ureq::{
    Agent,
    http::{StatusCode, header},
};
use url::Url;

use super::{Message, Secret};
use crate::{
    service::http_client::{agent_settings, describe_failure},
    support::{clock, timers},
};

#[derive(Clone)]
pub(in crate::service) struct Client(Agent);

pub(in crate::service) struct PostError {
    /// It never has the URL's path, or anything that the receiver has written.
    pub cause: String,
    pub status: Option<StatusCode>,
    /// What the receiver has asked for.
    pub retry_after: Option<Duration>,
}

impl PostError {
    pub fn new(cause: impl ToString) -> Self {
        Self {
            cause: cause.to_string(),
            status: None,
            retry_after: None,
        }
    }
}

impl Client {
    pub fn new() -> Self {
        let settings = agent_settings()
            .timeout_global(Some(timers::WEBHOOK_TIMEOUT.get()))
            .max_idle_connections(0)
            .user_agent(concat!("mdx-config/", env!("CARGO_PKG_VERSION")));
        Self(settings.build().into())
    }

    /// It blocks.
    pub fn post(&self, url: &Url, secret: &Secret, message: &Message) -> Result<(), PostError> {
        let timestamp = clock::wall_ms() / 1000;
        let signature = secret.sign(&message.id, timestamp, &message.body);
        let response = self
            .0
            .post(url.as_str())
            .header(header::CONTENT_TYPE, "application/json")
            .header("webhook-id", &message.id)
            .header("webhook-timestamp", timestamp)
            .header("webhook-signature", signature)
            .send(&message.body)
            .map_err(|error| {
                PostError::new(describe_failure(
                    &error,
                    "the receiver",
                    timers::WEBHOOK_TIMEOUT.get(),
                ))
            })?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let seconds = response.headers().get(header::RETRY_AFTER);
        let seconds = seconds.and_then(|text| text.to_str().ok()?.parse().ok());
        let hint = if status.is_redirection() {
            ", and redirects are not followed"
        } else {
            ""
        };
        Err(PostError {
            cause: format!("the receiver has answered {status}{hint}"),
            status: Some(status),
            retry_after: seconds.map(Duration::from_secs),
        })
    }
}
