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
        model::{Code, Nothing},
        requests::writes::new_reference,
    },
    support::{clock, text::quote},
    validation::Patch,
    wire::{Update, check_api_request},
};

const DOC_TYPE: &str = "behavior-analytics";

/// Upstream ignores a query, whatever is in it.
#[derive(Deserialize, JsonSchema)]
struct AnyQuery {}

#[derive(JsonSchema)]
#[schemars(rename_all = "camelCase")]
#[expect(dead_code, reason = "it is here for its schema")]
struct Submitted {
    reference_id: String,
    /// `pending`; or `failure`, with `config` null and an `error`, if Kafka did not take it.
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
    api.add_raw::<AnyQuery, Patch, Submitted>(update.creates(), |call, _, body| {
        Ok(Body(submit(&call, body)?).into_response())
    });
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

fn submit(call: &Call, patch: &str) -> ApiResult<serde_json::Value> {
    check_doc_type(call)?;
    check_api_request(&Json::parse(patch)?).map_err(ApiError::bad_request)?;
    let service = &call.service;
    let _right_of_way = service.pacer.begin_write();
    let no_broker = |error: ApiError| ApiError {
        status: StatusCode::UNPROCESSABLE_ENTITY,
        ..error
    };
    service.await_topic("").map_err(no_broker)?;
    let sender = service.sender_in_term("").map_err(no_broker)?;
    let reference = new_reference();
    let write_lock = service.repository().workspace("")?.write_lock();
    let _shared = write_lock
        .read()
        .unwrap_or_else(std::sync::PoisonError::into_inner);
    let sent = service.send(
        &sender,
        &service.settings.kafka.topic,
        &reference,
        &Update::Upsert(patch.into()),
        &call.author(),
        None,
    );
    let mut repository = service.repository();
    // The reader files it too, but the caller may ask before it has got there.
    let filed = repository.write(|store| {
        store.add_submission(&reference, Some(patch), clock::wall_ms())?;
        match &sent {
            Ok(_) => Ok(()),
            Err(error) => store.fail_submission(&reference, &error.message),
        }
    });
    let Err(error) = sent else {
        // Only a commit in the same term shows that no successor was ahead of the record.
        if sender.term().is_some() && (filed.is_err() || !repository.is_in_term_of("", &sender)) {
            return Err(ApiError::unknown(
                Code::Unconfirmed,
                format_args!(
                    "the update is on the topic, but it is not known whether it counts; ask for the \
                 status of {reference}"
                ),
            ));
        }
        return Ok(json!({"referenceId": reference, "status": "pending"}));
    };
    Ok(json!({
        "referenceId": reference,
        "status": "failure",
        "config": null,
        "error": error.message,
    }))
}
