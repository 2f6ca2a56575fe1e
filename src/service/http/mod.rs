//! The service's HTTP side.

mod access;
mod api;
mod console;
mod routes;
mod server;
mod streams;
mod upstream;

use std::sync::{Arc, atomic::Ordering};

pub(super) use access::Tokens;
use api::{Api, Operation, Reach};
use axum::{
    Router,
    extract::State,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
pub(crate) use server::Server;

use super::{api_error::Fault, model::Nothing, shared::Hub};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

#[derive(Clone)]
struct Context {
    hub: Arc<Hub>,
    tokens: Option<Arc<Tokens>>,
}

fn api() -> Api {
    let mut api = Api::new();
    for add in [upstream::add, routes::config, routes::workspaces, routes::subscriptions, streams::add] {
        add(&mut api);
    }
    let metrics = Operation {
        content_type: "application/openmetrics-text",
        ..Operation::new(Method::GET, "/metrics", "Metrics for Prometheus")
    };
    api.add_raw::<Nothing, Nothing, String>(metrics.reach(Reach::Anyone), |call, _, _| {
        Ok(server::metrics(call.hub.metrics(call.caller.workspace.as_deref())?).into_response())
    });
    api.add(
        Operation::new(Method::GET, "/v1/openapi.json", "This document").reach(Reach::Anyone),
        |_, _: Nothing, _: Nothing| Ok(openapi()),
    );
    api
}

pub(crate) fn openapi() -> serde_json::Value {
    api().document()
}

pub(super) fn router(hub: Arc<Hub>, tokens: Option<Tokens>) -> Router {
    // The probes say one word each, and so need no token.
    let is_ready = async |State(Context { hub, .. })| {
        server::probe(tokio::task::spawn_blocking(move || hub.is_ready()).await.unwrap_or(false))
    };
    api()
        .router
        .merge(console::router())
        .route(
            "/healthz",
            get(async |State(Context { hub, .. })| server::probe(!hub.stop.load(Ordering::SeqCst))),
        )
        .route("/readyz", get(is_ready))
        .fallback(async || Fault::not_found("there is no such route; /v1/openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Fault::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
        .layer(map_response(harden))
        .with_state(Context { hub, tokens: tokens.map(Arc::new) })
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
