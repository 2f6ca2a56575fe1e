//! Sending a write so that its outcome is known: after a lost answer it is repeated under the same
//! `Idempotency-Key`, which makes it take effect once.

use std::time::{Duration, Instant};

use serde::Serialize;
use ureq::http::Method;

use super::{Failure, Result, client::Client, output, response::Response};
use crate::{
    journal::random_id,
    service::model::{Code, IDEMPOTENCY_KEY},
    support::timers,
};

const PAUSE: Duration = Duration::from_millis(500);

pub(super) struct WriteRequest<'a, Q> {
    pub method: Method,
    pub path: &'a str,
    pub query: &'a Q,
    pub body: String,
    /// The revision that the config must be at.
    pub condition: Option<u64>,
    /// For all attempts together.
    pub timeout: Option<Duration>,
}

impl Client {
    /// Gives an answer that says what has happened. Without one it fails with
    /// [`Failure::Unconfirmed`], unless the request is known to have had no effect.
    pub fn write<Q: Serialize>(&self, request: &WriteRequest<Q>) -> Result<Response> {
        let started = Instant::now();
        let mut headers = vec![(IDEMPOTENCY_KEY, random_id())];
        let condition = request.condition.map(|revision| format!("\"{revision}\""));
        headers.extend(condition.map(|tag| ("if-match", tag)));
        let attempt = |client: &Client| {
            let WriteRequest {
                method,
                path,
                query,
                body,
                ..
            } = request;
            let response = client.send(method.clone(), path, query, body, &headers)?;
            response.received()?.unless_unsettled()
        };
        let first_client = request.timeout.map(|timeout| self.within(timeout));
        let lost = match attempt(first_client.as_ref().unwrap_or(self)) {
            Err(Failure::Unconfirmed(cause)) => cause,
            answer => return answer,
        };
        let budget = request
            .timeout
            .unwrap_or(started.elapsed() + timers::REPEAT_WAIT.get());
        let mut is_announced = false;
        while started.elapsed() + PAUSE < budget {
            if !std::mem::replace(&mut is_announced, true) {
                output::to_stderr("note", format_args!("{lost}; asking what became of it"));
            }
            std::thread::sleep(PAUSE);
            let time_left = || self.within(budget.saturating_sub(started.elapsed()));
            let answer = match time_left().takes_idempotency_keys() {
                Ok(true) => attempt(&time_left()),
                Ok(false) => break,
                Err(failure) => Err(failure),
            };
            match answer {
                Ok(response) if settles_the_first(&response) => return Ok(response),
                Err(failure) if failure.may_pass() => {}
                _ => break,
            }
        }
        Err(Failure::Unconfirmed(lost))
    }
}

/// An error says only that the repeat has had no effect. These the service gives only once it has
/// found that the first attempt has had none either, or they would have refused that too.
fn settles_the_first(response: &Response) -> bool {
    response.status.is_success()
        || response.is_half_done()
        || matches!(
            response.code,
            Some(
                Code::BadRequest
                    | Code::InvalidChange
                    | Code::PreconditionFailed
                    | Code::TooLarge
                    | Code::Conflict
                    | Code::WorkspaceDisabled
                    | Code::WorkspaceExists
                    | Code::TrialRunning
                    | Code::TrialEnded
            )
        )
}
