//! The headers that say how a write is meant. A route that cannot heed one refuses it.

use axum::http::{HeaderMap, Uri, header};

use super::{
    admission::Traffic,
    api::{Call, Operation},
};
use crate::service::{
    api_error::{ApiError, ApiResult},
    conditions::Conditions,
    model::IDEMPOTENCY_KEY,
    proposals::Reference,
};

pub(super) const LONGEST_KEY: usize = 255;

pub(super) fn refuse_unheeded(operation: &Operation, headers: &HeaderMap) -> ApiResult<()> {
    if !matches!(operation.traffic(), Traffic::Write | Traffic::Queue) {
        return Ok(());
    }
    if !operation.is_proposal && headers.contains_key(IDEMPOTENCY_KEY) {
        return Err(ApiError::bad_request(
            "this request takes no Idempotency-Key, so a repeat of it would count again",
        ));
    }
    if !operation.is_config_write && Conditions::of(headers)?.depend_on_revision() {
        return Err(ApiError::bad_request(
            "this request takes no revision in If-Match or If-None-Match",
        ));
    }
    Ok(())
}

/// The reference for a write with an `Idempotency-Key`. A key is its caller's own, and counts
/// within one workspace.
pub(super) fn reference_of_key(
    call: &Call,
    operation: &Operation,
    uri: &Uri,
    body: &str,
) -> ApiResult<Option<Reference>> {
    let values = |name| {
        call.headers
            .get_all(name)
            .iter()
            .map(|value| value.as_bytes())
    };
    let key = match Vec::from_iter(values(IDEMPOTENCY_KEY))[..] {
        _ if !operation.is_proposal => return Ok(None),
        [] => return Ok(None),
        [key] if (1..=LONGEST_KEY).contains(&key.len()) => key,
        _ => {
            return Err(ApiError::bad_request(format_args!(
                "give one Idempotency-Key, of 1 to {LONGEST_KEY} bytes"
            )));
        }
    };
    let caller = call.caller.name.as_deref().unwrap_or_default();
    let target = uri.path_and_query().map_or("", |target| target.as_str());
    let mut request = Vec::from([operation.method.as_str(), target, body].map(str::as_bytes));
    for name in [header::IF_MATCH.as_str(), header::IF_NONE_MATCH.as_str()] {
        request.push(name.as_bytes());
        request.extend(values(name));
    }
    Ok(Some(Reference::of_key(&[caller.as_bytes(), key], &request)))
}
