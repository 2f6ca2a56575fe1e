//! The service's HTTP side.

mod access;
mod admission;
mod api;
mod body;
mod connections;
mod console;
mod leader_check;
mod limits;
mod openapi;
mod origins;
mod pass_on;
mod query;
mod quota;
mod routes;
mod server;
mod streams;
mod tokens;
mod upstream;
mod write_headers;

use std::sync::{Arc, atomic::Ordering};

use admission::Admission;
use api::{Api, Operation, RouteScope};
use arc_swap::ArcSwapOption;
use axum::{
    Router,
    extract::State,
    http::{HeaderMap, HeaderValue, Method, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
pub(super) use origins::Origins;
pub(crate) use server::Server;
pub(super) use tokens::Tokens;

use super::{
    api_error::{ApiError, ApiResult},
    model::{Caller, Nothing},
    shared::Service,
};
use crate::{service::model::Code, support::error::Result};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

#[derive(Clone)]
struct Context {
    service: Arc<Service>,
    tokens: Arc<ArcSwapOption<Tokens>>,
    origins: Origins,
    admission: Arc<Admission>,
}

impl Context {
    fn identify(&self, headers: &HeaderMap) -> ApiResult<Caller> {
        access::identify(self.tokens.load().as_deref(), &self.origins, headers)
    }
}

fn api() -> Api {
    let mut api = Api::new();
    for add in [
        upstream::add,
        routes::config,
        routes::trials,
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
    let mut document = api().document;
    document.add_probe("/healthz", "Whether the process is running");
    document.add_probe("/livez", "The same, in the form of upstream's API");
    document.add_probe(
        "/readyz",
        "Whether this instance leads and stores its topic, or reaches the leader and could take over",
    );
    document.add_probe(
        "/readyz/reads",
        "Whether this instance can answer reads, as it still can while Kafka is away",
    );
    document.finish()
}

pub(super) fn start(
    socket: server::Socket,
    service: Arc<Service>,
    tokens: Arc<ArcSwapOption<Tokens>>,
    origins: Origins,
) -> Result<Server> {
    let connections = limits::connections(limits::SERVICE_CONNECTIONS);
    let admission = Admission::new(service.clone(), connections);
    let checks = leader_check::keep_checking(service.instances.clone());
    Server::start(
        socket,
        router(Context {
            service,
            tokens,
            origins,
            admission,
        }),
        connections,
        checks,
    )
}

fn router(context: Context) -> Router {
    // The probes say one word each, and so need no token. They wait for nothing.
    let is_ready = async |State(Context { service, .. })| server::probe(service.is_ready());
    let answers_reads =
        async |State(Context { service, .. })| server::probe(service.answers_reads());
    let is_running = async |State(Context { service, .. }), headers: HeaderMap| {
        if leader_check::is_misdirected(&headers, &service.instances.view()) {
            return ApiError::new(Code::NotLeader, "this instance does not lead").into_response();
        }
        server::probe(!service.stop.load(Ordering::SeqCst)).into_response()
    };
    let mut router = api()
        .router
        .merge(console::router())
        .merge(upstream::probe())
        .route(leader_check::PATH, get(is_running))
        .route("/readyz", get(is_ready))
        .route("/readyz/reads", get(answers_reads))
        .fallback(async || {
            ApiError::new(
                Code::NoSuchRoute,
                "there is no such route; /v1/openapi.json lists them",
            )
        })
        .method_not_allowed_fallback(async || {
            ApiError::new(
                Code::MethodNotAllowed,
                "this route does not take that method",
            )
        });
    if let Some(cors) = context.origins.layer() {
        router = router.layer(cors);
    }
    router.layer(map_response(harden)).with_state(context)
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
