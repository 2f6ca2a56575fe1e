//! A request's query. A write's may have `stage` and `guard` several times, which serde does not take.

use axum::{extract::Query, http::Uri};
use serde::de::DeserializeOwned;
use url::form_urlencoded;

use crate::service::api_error::{ApiError, ApiResult};

/// The values of the parameters that may be repeated, in their order.
#[derive(Clone, Default)]
pub(super) struct Repeated {
    pub stage: Vec<String>,
    pub guard: Vec<String>,
}

pub(super) fn parse_query<Q: DeserializeOwned>(
    uri: &Uri,
    is_config_write: bool,
) -> ApiResult<(Q, Repeated)> {
    let mut repeated = Repeated::default();
    let mut others = Vec::new();
    for pair in uri.query().unwrap_or_default().split('&') {
        match form_urlencoded::parse(pair.as_bytes()).next() {
            Some((name, value)) if is_config_write && name == "stage" => {
                repeated.stage.push(value.into());
            }
            Some((name, value)) if is_config_write && name == "guard" => {
                repeated.guard.push(value.into());
            }
            _ => others.push(pair),
        }
    }
    let uri = Uri::try_from(format!("/?{}", others.join("&"))).map_err(ApiError::bad_request)?;
    let Query(query) = Query::try_from_uri(&uri).map_err(|cause| {
        ApiError::bad_request(cause.body_text().replace(
            "Failed to deserialize query string",
            "the query cannot be used",
        ))
    })?;
    Ok((query, repeated))
}
