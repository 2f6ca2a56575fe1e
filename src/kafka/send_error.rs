//! Why a record was not confirmed, and whether the topic may have it all the same.

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::codes::{is_denial, is_retriable};

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(crate) enum SendError {
    #[error("the record is too large for the broker; raise the topic's max.message.bytes")]
    TooLarge,
    /// The topic may have the record all the same.
    #[error("{0}")]
    Unconfirmed(String),
    /// See [`is_denial`].
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    Refused(String),
    /// The broker has refused the last of several attempts. An earlier one may have left the record
    /// in its log, as when a replica fell behind while that waited for it.
    #[error("{0}")]
    RefusedAfterRetries(String),
}

impl SendError {
    /// Whether the topic may have the record, or may yet get it.
    pub fn may_have_arrived(&self) -> bool {
        matches!(self, Self::Unconfirmed(_) | Self::RefusedAfterRetries(_))
    }

    /// Whether it has the broker's own reason, which says more than a time-out.
    pub fn is_refusal(&self) -> bool {
        matches!(
            self,
            Self::Denied(_) | Self::Refused(_) | Self::RefusedAfterRetries(_)
        )
    }
}

impl From<&KafkaError> for SendError {
    fn from(error: &KafkaError) -> Self {
        match error.rdkafka_error_code() {
            Some(
                Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidMessageSize,
            ) => Self::TooLarge,
            Some(Code::MessageTimedOut) => {
                Self::Unconfirmed("the broker did not take the record in time".into())
            }
            Some(
                code @ (Code::RequestTimedOut
                | Code::NotEnoughReplicasAfterAppend
                | Code::OperationTimedOut
                | Code::TimedOutQueue
                | Code::BrokerTransportFailure
                | Code::PurgeInflight),
            ) => Self::Unconfirmed(code.to_string()),
            Some(code @ Code::InvalidTimestamp) => Self::Refused(format!(
                "{code}; this host's clock is too far from the broker's"
            )),
            // Kafka promises nothing for an unknown error.
            Some(code) if is_retriable(code) || code == Code::Unknown => {
                Self::RefusedAfterRetries(code.to_string())
            }
            Some(code) if is_denial(code) => Self::Denied(code.to_string()),
            Some(code) => Self::Refused(code.to_string()),
            None => Self::Refused(error.to_string()),
        }
    }
}
