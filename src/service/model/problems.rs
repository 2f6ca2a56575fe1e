//! The body of an error.

use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What every error is.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Problem {
    /// The cause, for a person. Its words may change.
    pub error: String,
    /// The cause, for a program. Later releases may add others, and those up to 0.2.0 give none.
    #[schemars(with = "Option<String>", extend("examples" = Code::ALL))]
    pub code: Option<Code>,
    /// Releases up to 0.2.0 do not give it.
    pub effect: Option<Effect>,
    /// With an unknown effect: the name under which the history will show the change, if it counts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reference: Option<String>,
}

/// What a request that has failed has done.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Effect {
    /// It has changed nothing, and never will.
    None,
    /// It may have taken effect, or may yet. Repeat it with the same `Idempotency-Key` to find out.
    Unknown,
}

/// `docs/service.md` explains each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Code {
    BadRequest,
    Unauthorized,
    Forbidden,
    NotFound,
    NoSuchRoute,
    MethodNotAllowed,
    TooSlow,
    Conflict,
    WorkspaceDisabled,
    WorkspaceExists,
    TrialRunning,
    TrialEnded,
    PreconditionFailed,
    TooLarge,
    UnsupportedEncoding,
    NotLeader,
    InvalidChange,
    IdempotencyKeyReused,
    Internal,
    UpstreamFailed,
    Busy,
    NoLeader,
    Unavailable,
    KafkaRefused,
    Unconfirmed,
    NotReadBack,
    /// One of a later release's.
    #[serde(other)]
    Other,
}

impl Code {
    pub const ALL: [Self; 26] = [
        Self::BadRequest,
        Self::Unauthorized,
        Self::Forbidden,
        Self::NotFound,
        Self::NoSuchRoute,
        Self::MethodNotAllowed,
        Self::TooSlow,
        Self::Conflict,
        Self::WorkspaceDisabled,
        Self::WorkspaceExists,
        Self::TrialRunning,
        Self::TrialEnded,
        Self::PreconditionFailed,
        Self::TooLarge,
        Self::UnsupportedEncoding,
        Self::NotLeader,
        Self::InvalidChange,
        Self::IdempotencyKeyReused,
        Self::Internal,
        Self::UpstreamFailed,
        Self::Busy,
        Self::NoLeader,
        Self::Unavailable,
        Self::KafkaRefused,
        Self::Unconfirmed,
        Self::NotReadBack,
    ];

    pub fn status(self) -> StatusCode {
        match self {
            Self::BadRequest => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound | Self::NoSuchRoute => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::Conflict
            | Self::WorkspaceDisabled
            | Self::WorkspaceExists
            | Self::TrialRunning
            | Self::TrialEnded => StatusCode::CONFLICT,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::UnsupportedEncoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NotLeader => StatusCode::MISDIRECTED_REQUEST,
            Self::InvalidChange | Self::IdempotencyKeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Internal | Self::Other => StatusCode::INTERNAL_SERVER_ERROR,
            Self::UpstreamFailed => StatusCode::BAD_GATEWAY,
            Self::Busy
            | Self::NoLeader
            | Self::Unavailable
            | Self::KafkaRefused
            | Self::Unconfirmed => StatusCode::SERVICE_UNAVAILABLE,
            Self::NotReadBack => StatusCode::GATEWAY_TIMEOUT,
        }
    }
}
