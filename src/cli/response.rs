//! The service's answer to a request, and the failure that it stands for.

use std::io::{BufReader, Cursor, Read};

use serde::de::DeserializeOwned;
use ureq::http::StatusCode;

use super::{Failure, Result};
use crate::service::model::{Code, Effect, Problem};

/// What is read of an error.
const ERROR_BYTES: u64 = 4 << 20;

pub(super) struct Response {
    pub status: StatusCode,
    /// And not from a proxy before it.
    pub is_from_service: bool,
    /// See [`TAKES_KEYS`](crate::service::model::TAKES_KEYS).
    pub takes_keys: bool,
    pub content_type: String,
    pub body: Box<dyn Read>,
    /// Of an error that has been [received](Self::received).
    pub code: Option<Code>,
    pub effect: Option<Effect>,
}

impl Response {
    pub fn read<T: DeserializeOwned>(self) -> Result<T> {
        let status = self.status;
        serde_json::from_reader(BufReader::new(self.body)).map_err(|cause| {
            Failure::Unconfirmed(format!(
                "the answer ({status}) is not the config service's: {cause}"
            ))
        })
    }

    /// Takes in the whole body, since an answer that breaks off is as good as lost.
    pub fn received(mut self) -> Result<Self> {
        let mut body = Vec::new();
        self.body.read_to_end(&mut body).map_err(|cause| {
            Failure::Unconfirmed(format!("the service's answer has broken off: {cause}"))
        })?;
        if !self.status.is_success()
            && let Ok(Problem { code, effect, .. }) = serde_json::from_slice(&body)
        {
            self.code = code;
            self.effect = effect;
        }
        self.body = Box::new(Cursor::new(body));
        Ok(self)
    }

    pub fn is_event_stream(&self) -> bool {
        self.status.is_success() && self.content_type.starts_with("text/event-stream")
    }

    pub fn succeeded(self) -> Result<Self> {
        if self.status.is_success() {
            Ok(self)
        } else {
            Err(self.failure())
        }
    }

    /// Fails where asking again may give another answer.
    pub fn unless_unsettled(self) -> Result<Self> {
        if self.status.is_server_error() && !self.is_half_done() {
            Err(self.failure())
        } else {
            Ok(self)
        }
    }

    /// Whether a refusal has cut the request short. A repeat would only do the same half again.
    pub fn is_half_done(&self) -> bool {
        let is_refusal = self.status.is_client_error() || self.code == Some(Code::KafkaRefused);
        is_refusal && self.effect == Some(Effect::Unknown)
    }

    /// For an answer that is not the one that was asked for.
    pub fn failure(self) -> Failure {
        let status = self.status;
        let problem = serde_json::from_reader(BufReader::new(self.body.take(ERROR_BYTES)));
        let Ok(problem) = problem else {
            let message = if status == StatusCode::PAYLOAD_TOO_LARGE {
                format!("the request is too large for a proxy before the service ({status})")
            } else {
                format!("the answer ({status}) is not the config service's")
            };
            return if status.is_server_error() {
                Failure::Unconfirmed(message)
            } else {
                Failure::failed(message)
            };
        };
        let (code, effect) = classify(status, &problem);
        let error = problem.error;
        match code {
            _ if effect == Effect::Unknown => Failure::Unconfirmed(error),
            _ if status.is_server_error() => Failure::Unavailable(error),
            Code::BadRequest => Failure::usage(error),
            Code::Unauthorized => Failure::failed(format_args!(
                "{error}; set MDX_CONFIG_TOKEN or give --token"
            )),
            Code::NoSuchRoute | Code::MethodNotAllowed => Failure::failed(format_args!(
                "{error}; the service may be of an older release"
            )),
            _ => Failure::failed(error),
        }
    }
}

/// Releases up to 0.2.0 give neither, so there the status and the words must do.
fn classify(status: StatusCode, problem: &Problem) -> (Code, Effect) {
    let error = &problem.error;
    let code = problem.code.unwrap_or(match status {
        StatusCode::BAD_REQUEST => Code::BadRequest,
        StatusCode::UNAUTHORIZED => Code::Unauthorized,
        StatusCode::METHOD_NOT_ALLOWED => Code::MethodNotAllowed,
        StatusCode::NOT_FOUND if error.starts_with("there is no such route") => Code::NoSuchRoute,
        _ => Code::Other,
    });
    let seems_unknown = status.is_server_error() && !error.starts_with("nothing was");
    let effect = problem.effect.unwrap_or(if seems_unknown {
        Effect::Unknown
    } else {
        Effect::None
    });
    (code, effect)
}
