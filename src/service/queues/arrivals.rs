//! Taking events that have reached a Kafka topic or a webhook off their queues.

use super::pacer::DISPATCHER;
use crate::service::{api_error::ApiResult, shared::Service, store::Forwarded};

/// Each arrival is a workspace, a subscription and how far its events have come. They share one
/// commit.
pub(super) fn confirm(service: &Service, arrivals: &[(&str, &str, Forwarded)]) -> ApiResult<()> {
    if arrivals.is_empty() {
        return Ok(());
    }
    service.pacer.in_turn(DISPATCHER, || {
        service.repository().write(|store| {
            for (workspace, id, forwarded) in arrivals {
                store.confirm_forwarded(workspace, id, forwarded)?;
            }
            Ok(())
        })
    })
}
