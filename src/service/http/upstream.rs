//! The routes of upstream's API, with its bodies and status codes.

use std::sync::atomic::Ordering;

use axum::{
    Json as Body, Router,
    extract::State,
    http::{Method, StatusCode},
    response::IntoResponse,
    routing::get,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use super::{
    Context,
    api::{Api, Call, Operation, RouteScope},
};
use crate::{
    input::json::Json,
    service::{
        api_error::{ApiError, ApiResult},
        model::{Code, Effect, Nothing, WriteOptions},
        proposals::Work,
    },
    support::{clock, text::quote},
    validation::Patch,
    wire::{Update, check_api_request},
};

const DOC_TYPE: &str = "behavior-analytics";

/// Upstream ignores a query, whatever is in it.
#[derive(Deserialize, JsonSchema)]
struct AnyQuery {}

/// The same, but for the parameters of our own writes, which a caller means to count.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SubmitQuery {
    /// Why, for the history.
    message: Option<String>,
    /// Who, for the history. A token's name takes its place.
    author: Option<String>,
    #[schemars(skip)]
    dry_run: Option<String>,
    #[schemars(skip)]
    trial_ms: Option<String>,
    #[schemars(skip)]
    stall_after_ms: Option<String>,
    #[schemars(skip)]
    min_progress_percent: Option<String>,
    #[schemars(skip)]
    stage: Option<String>,
    #[schemars(skip)]
    stage_by: Option<String>,
    #[schemars(skip)]
    guard: Option<String>,
    #[schemars(skip)]
    only: Option<String>,
    #[schemars(skip)]
    ttl_ms: Option<String>,
    #[schemars(skip)]
    if_unchanged_since: Option<String>,
}

impl SubmitQuery {
    fn into_options(self) -> ApiResult<WriteOptions> {
        let dry_run = self.dry_run.filter(|value| value != "false");
        for (name, value) in [
            ("dryRun", dry_run),
            ("trialMs", self.trial_ms),
            ("stallAfterMs", self.stall_after_ms),
            ("minProgressPercent", self.min_progress_percent),
            ("stage", self.stage),
            ("stageBy", self.stage_by),
            ("guard", self.guard),
            ("only", self.only),
            ("ttlMs", self.ttl_ms),
            ("ifUnchangedSince", self.if_unchanged_since),
        ] {
            if value.is_some() {
                return Err(ApiError::bad_request(format_args!(
                    "upstream's route takes no {name}; use POST /v1/changes"
                )));
            }
        }
        Ok(WriteOptions {
            message: self.message,
            author: self.author,
            ..WriteOptions::default()
        })
    }
}

#[derive(JsonSchema)]
#[schemars(rename_all = "camelCase")]
#[expect(dead_code, reason = "it is here for its schema")]
struct Submitted {
    reference_id: String,
    /// `pending`; or `failure`, with `config` null and an `error`, a `code` and an `effect`, if
    /// Kafka did not confirm it.
    status: String,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SubmissionStatus {
    reference_id: String,
    doc_type: &'static str,
    /// `pending`, or the status of the first ack.
    status: String,
    /// The patch as it was sent; null after a timeout.
    #[schemars(with = "serde_json::Value")]
    config: Option<Box<RawValue>>,
    error: Option<String>,
    timestamp: String,
}

fn operation(method: Method, path: &'static str, summary: &'static str) -> Operation {
    Operation {
        takes_trailing_slash: true,
        ..Operation::new(method, path, summary).scope(RouteScope::Service)
    }
}

/// The API's health check, which needs no token.
pub(super) fn probe() -> Router<Context> {
    let is_alive = async |State(Context { service, .. })| {
        let is_alive = !service.stop.load(Ordering::SeqCst);
        let status = if is_alive {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        (status, Body(json!({"isAlive": is_alive})))
    };
    Router::new()
        .route("/livez", get(is_alive))
        .route("/livez/", get(is_alive))
}

pub(super) fn add(api: &mut Api) {
    let update = operation(
        Method::POST,
        "/config/update/{docType}",
        "Send a patch without waiting for an ack",
    );
    api.add_raw::<SubmitQuery, Patch, Submitted>(
        update.creates().proposes(),
        |call, query, body| Ok(Body(submit(&call, query.into_options()?, body)?).into_response()),
    );
    let status = operation(
        Method::GET,
        "/config/update/status/{docType}/{referenceId}",
        "The first ack of a patch",
    );
    api.add(status, |call, _: AnyQuery, _: Nothing| {
        check_doc_type(call)?;
        let reference = call.parameter("referenceId");
        let found = call
            .service
            .read("")?
            .submission(reference, clock::wall_ms())?;
        let found = found.ok_or_else(|| {
            ApiError::bad_request(format_args!(
                "no update has the reference id {}",
                quote(reference)
            ))
        })?;
        let config = found
            .config
            .and_then(|config| RawValue::from_string(config).ok());
        let status = found.status;
        let error = found.error;
        let timestamp = clock::iso(found.time_ms);
        Ok(SubmissionStatus {
            reference_id: reference.into(),
            doc_type: DOC_TYPE,
            status,
            config,
            error,
            timestamp,
        })
    });
}

fn check_doc_type(call: &Call) -> ApiResult<()> {
    if call.parameter("docType") == DOC_TYPE {
        Ok(())
    } else {
        Err(ApiError::bad_request(format_args!(
            "the only docType is {DOC_TYPE}"
        )))
    }
}

fn submit(call: &Call, options: WriteOptions, patch: &str) -> ApiResult<serde_json::Value> {
    check_doc_type(call)?;
    check_api_request(&Json::parse(patch)?).map_err(ApiError::bad_request)?;
    let write = call.write(options)?;
    let reference = write.reference.as_str();
    let record = Update::Upsert(patch.into()).to_undated_record(reference, &write.author());
    let Err(error) = call.service.propose("", write.proposal(Work::Send(record))) else {
        return Ok(json!({"referenceId": reference, "status": "pending"}));
    };
    match (error.code, error.effect) {
        (Code::KafkaRefused | Code::TooLarge | Code::Unconfirmed, _) => {
            // If the record arrives after all, the reader files it again.
            let _ = call.service.repository().write(|store| {
                store.add_failed_submission(reference, &error.message, clock::wall_ms())
            });
            Ok(json!({
                "referenceId": reference,
                "status": "failure",
                "config": null,
                "error": error.message,
                "code": error.code,
                "effect": error.effect,
            }))
        }
        // Upstream's answer while it has no broker.
        (Code::Unavailable | Code::NoLeader, Effect::None) => Err(ApiError {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            ..error
        }),
        _ => Err(error),
    }
}
