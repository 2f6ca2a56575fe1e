//! What Kafka's error codes say: that waiting may help, or that it certainly will not.

use rdkafka::error::RDKafkaErrorCode as Code;

/// Whether it is certainly a lack of rights or features. Any other error may pass.
pub(super) fn is_denial(code: Code) -> bool {
    matches!(
        code,
        Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::TransactionalIdAuthorizationFailed
            | Code::PolicyViolation
            | Code::InvalidTopic
            | Code::UnsupportedVersion
            | Code::UnsupportedFeature
    )
}

/// Those that Kafka's protocol calls retriable, as of 3.8.
pub(super) fn is_retriable(code: Code) -> bool {
    matches!(
        code,
        Code::InvalidMessage
            | Code::UnknownTopicOrPartition
            | Code::LeaderNotAvailable
            | Code::NotLeaderForPartition
            | Code::RequestTimedOut
            | Code::ReplicaNotAvailable
            | Code::NetworkException
            | Code::CoordinatorLoadInProgress
            | Code::CoordinatorNotAvailable
            | Code::NotCoordinator
            | Code::NotEnoughReplicas
            | Code::NotEnoughReplicasAfterAppend
            | Code::NotController
            | Code::ConcurrentTransactions
            | Code::KafkaStorageError
            | Code::FetchSessionIdNotFound
            | Code::InvalidFetchSessionEpoch
            | Code::ListenerNotFound
            | Code::FencedLeaderEpoch
            | Code::UnknownLeaderEpoch
            | Code::OffsetNotAvailable
            | Code::PreferredLeaderNotAvailable
            | Code::EligibleLeadersNotAvailable
            | Code::ElectionNotNeeded
            | Code::UnstableOffsetCommit
            | Code::ThrottlingQuotaExceeded
            | Code::UnknownTopicId
            | Code::InconsistentTopicId
    )
}

#[cfg(test)]
mod tests {
    use rdkafka::{error::KafkaError, types::RDKafkaRespErr};

    use super::*;
    use crate::kafka::SendError;

    /// From `Errors.java` in Apache Kafka 3.8.0. rdkafka has no name for 106.
    const RETRIABLE: [i32; 28] = [
        2, 3, 5, 6, 7, 9, 13, 14, 15, 16, 19, 20, 41, 51, 56, 70, 71, 72, 74, 75, 78, 80, 83, 84,
        88, 89, 100, 103,
    ];

    #[test]
    fn what_kafka_calls_retriable_is_no_denial_and_never_shows_that_a_record_was_not_stored() {
        for number in 1..=120 {
            let Ok(code) = RDKafkaRespErr::try_from(number).map(Code::from) else {
                continue;
            };
            assert_eq!(is_retriable(code), RETRIABLE.contains(&number), "{code}");
            if is_retriable(code) {
                let error = SendError::from(&KafkaError::MessageProduction(code));
                assert!(!is_denial(code) && error.may_have_arrived(), "{code}");
            }
        }
    }
}
