//! How a write ends.

use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::{Code, Effect, Trial, ValueChange},
    },
    validation::Outcome,
};

#[derive(Debug)]
pub(in crate::service) enum WriteOutcome {
    /// Its record has been read back, and what follows from it is committed.
    Applied(Box<Applied>),
    /// It cannot be done as it was asked for, and has had no effect.
    Refused(ApiError),
    /// The service could not send it, and it has had no effect.
    NotSent(ApiError),
    /// It may have taken effect, or may yet. The error has its reference.
    Unknown(ApiError),
}

/// What the service made of an update when it read it.
#[derive(Debug, Clone)]
pub(in crate::service) struct Applied {
    pub reference: String,
    pub status: Outcome,
    pub error: Option<String>,
    /// `None` if it has made none.
    pub revision: Option<u64>,
    pub changes: Vec<ValueChange>,
    /// The trial that it has begun or ended.
    pub trial: Option<Trial>,
    /// Why the topic of a workspace that it has deleted stays.
    pub topic_kept: Option<String>,
    /// It is from the history, for a write that repeats an `Idempotency-Key`.
    pub is_repeat: bool,
}

impl Applied {
    /// With no revision and no changes.
    pub(super) fn success(reference: String) -> Self {
        Self {
            reference,
            status: Outcome::Success,
            error: None,
            revision: None,
            changes: Vec::new(),
            trial: None,
            topic_kept: None,
            is_repeat: false,
        }
    }
}

impl WriteOutcome {
    pub(super) fn without_effect(error: ApiError) -> Self {
        let error = ApiError {
            effect: Effect::None,
            ..error
        };
        if error.status.is_server_error() {
            Self::NotSent(error.not_sent())
        } else {
            Self::Refused(error)
        }
    }

    pub fn unknown(code: Code, cause: impl std::fmt::Display, reference: &str) -> Self {
        Self::Unknown(ApiError {
            reference: Some(reference.into()),
            ..ApiError::unknown(code, cause)
        })
    }

    pub fn into_result(self) -> ApiResult<Applied> {
        match self {
            Self::Applied(applied) => Ok(*applied),
            Self::Refused(error) | Self::NotSent(error) | Self::Unknown(error) => Err(error),
        }
    }
}
