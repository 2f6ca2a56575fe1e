//! The service's HTTP side.

mod access;
mod api;
mod body;
mod console;
mod origins;
mod pass_on;
mod routes;
mod server;
mod streams;
mod upstream;

use std::sync::{Arc, atomic::Ordering};

pub(super) use access::Tokens;
use api::{Api, Operation, RouteScope};
use axum::{
    Router,
    extract::State,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
pub(super) use origins::Origins;
pub(crate) use server::Server;

use super::{api_error::ApiError, model::Nothing, shared::Service};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

#[derive(Clone)]
struct Context {
    service: Arc<Service>,
    tokens: Option<Arc<Tokens>>,
    origins: Origins,
}

fn api() -> Api {
    let mut api = Api::new();
    for add in [
        upstream::add,
        routes::config,
        routes::workspaces,
        routes::subscriptions,
        streams::add,
    ] {
        add(&mut api);
    }
    let metrics = Operation {
        content_type: "application/openmetrics-text",
        ..Operation::new(Method::GET, "/metrics", "Metrics for Prometheus")
    };
    api.add_raw::<Nothing, Nothing, String>(
        metrics.scope(RouteScope::Anyone).on_any_instance(),
        |call, _, _| {
            Ok(
                server::metrics(call.service.metrics(call.caller.workspace.as_deref())?)
                    .into_response(),
            )
        },
    );
    api.add(
        Operation::new(Method::GET, "/v1/openapi.json", "This document")
            .scope(RouteScope::Anyone)
            .on_any_instance(),
        |_, _: Nothing, _: Nothing| Ok(openapi()),
    );
    api
}

pub(crate) fn openapi() -> serde_json::Value {
    api().document()
}

pub(super) fn router(service: Arc<Service>, tokens: Option<Tokens>, origins: Origins) -> Router {
    // The probes say one word each, and so need no token.
    let is_ready = async |State(Context { service, .. })| {
        server::probe(
            tokio::task::spawn_blocking(move || service.is_ready())
                .await
                .unwrap_or(false),
        )
    };
    let mut router = api()
        .router
        .merge(console::router())
        .merge(upstream::probe())
        .route(
            "/healthz",
            get(async |State(Context { service, .. })| {
                server::probe(!service.stop.load(Ordering::SeqCst))
            }),
        )
        .route("/readyz", get(is_ready))
        .fallback(async || {
            ApiError::not_found("there is no such route; /v1/openapi.json lists them")
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "this route does not take that method",
            )
        });
    if let Some(cors) = origins.layer() {
        router = router.layer(cors);
    }
    router.layer(map_response(harden)).with_state(Context {
        service,
        tokens: tokens.map(Arc::new),
        origins,
    })
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "same-origin"),
        (
            header::HeaderName::from_static("cross-origin-resource-policy"),
            "same-origin",
        ),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
