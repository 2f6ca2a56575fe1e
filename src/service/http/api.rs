//! One table of operations, from which both the router and the OpenAPI document are made.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json, Router,
    extract::{FromRequestParts, Path, Request, State},
    http::{HeaderMap, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
    routing::{MethodFilter, on},
};
use schemars::JsonSchema;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    Context,
    access::Access,
    admission::{Ticket, Traffic},
    body::{BodyUse, decompress, read_body},
    limits::{BODY_BYTES, LARGE_BODY_BYTES, READ_BODY_BYTES},
    openapi::Document,
    pass_on::Incoming,
    query::{Repeated, parse_query},
    write_headers::{reference_of_key, refuse_unheeded},
};
use crate::{
    input::document,
    service::{
        api_error::{ApiError, ApiResult},
        background::in_background,
        instances::Role,
        model::{Caller, Code, NO_LEADER, Nothing, TAKES_KEYS, WriteOptions},
        proposals::Reference,
        shared::Service,
    },
    support::{clock, text::clip},
    topic::workspace::{self, REGISTRY, TEMPLATE},
};

pub(super) const EVENT_STREAM: &str = "text/event-stream";

/// Whose business an operation is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RouteScope {
    /// Under `/v1` for the workspace with no name, and under `/v1/workspaces/{workspace}`.
    Workspace,
    /// The service's own, and so closed to a token that is bound to a workspace.
    Service,
    /// Any caller's. It shows a bound token only what is that token's.
    Anyone,
}

#[derive(Clone)]
pub(super) struct Operation {
    pub method: Method,
    pub path: &'static str,
    pub scope: RouteScope,
    pub access: Access,
    pub summary: &'static str,
    pub success: StatusCode,
    pub content_type: &'static str,
    /// Not for a path whose last part, left out, would make it another route's.
    pub takes_trailing_slash: bool,
    /// Otherwise any instance answers it by itself.
    pub needs_leader: bool,
    /// Its answer has an `ETag`.
    pub is_tagged: bool,
    pub body_use: BodyUse,
    /// It goes through a queue of proposals, and so takes an `Idempotency-Key`.
    pub is_proposal: bool,
    /// It takes [`WriteOptions`] and conditions.
    pub is_config_write: bool,
    /// Of one request: it is a dry run, and so a read.
    pub is_dry_run: bool,
}

impl Operation {
    /// One of a workspace, that needs a write token unless it is a `GET`.
    pub fn new(method: Method, path: &'static str, summary: &'static str) -> Self {
        let access = if method == Method::GET {
            Access::Read
        } else {
            Access::Write
        };
        Self {
            method,
            path,
            scope: RouteScope::Workspace,
            access,
            summary,
            success: StatusCode::OK,
            content_type: "application/json",
            takes_trailing_slash: false,
            needs_leader: true,
            is_tagged: false,
            body_use: BodyUse::Required,
            is_proposal: false,
            is_config_write: false,
            is_dry_run: false,
        }
    }

    pub fn scope(self, scope: RouteScope) -> Self {
        Self { scope, ..self }
    }

    pub fn on_any_instance(self) -> Self {
        Self {
            needs_leader: false,
            ..self
        }
    }

    pub fn tagged(self) -> Self {
        Self {
            is_tagged: true,
            ..self
        }
    }

    pub fn proposes(self) -> Self {
        Self {
            is_proposal: true,
            ..self
        }
    }

    pub fn with_optional_body(self) -> Self {
        Self {
            body_use: BodyUse::Optional,
            ..self
        }
    }

    pub fn body_limit(&self) -> usize {
        match self.access {
            Access::Read => READ_BODY_BYTES,
            Access::Write => BODY_BYTES,
        }
    }

    pub fn traffic(&self) -> Traffic {
        if self.content_type == EVENT_STREAM {
            Traffic::Stream
        } else if self.method == Method::GET || !self.needs_leader || self.is_dry_run {
            Traffic::Read
        } else if self.access == Access::Read {
            Traffic::Queue
        } else {
            Traffic::Write
        }
    }

    pub fn creates(self) -> Self {
        Self {
            success: StatusCode::CREATED,
            ..self
        }
    }
}

/// A request that has been let in.
#[derive(Clone)]
pub(super) struct Call {
    pub service: Arc<Service>,
    pub context: Context,
    pub ticket: Arc<Ticket>,
    pub caller: Caller,
    /// From the route alone. Empty for the workspace with no name.
    pub workspace: String,
    pub headers: HeaderMap,
    /// For the update, if the request makes one.
    pub reference: Reference,
    pub repeated: Repeated,
    parameters: HashMap<String, String>,
}

impl Call {
    pub fn parameter(&self, name: &str) -> &str {
        self.parameters.get(name).map_or("", |value| value)
    }
}

pub(super) struct Api {
    pub router: Router<Context>,
    pub document: Document,
}

impl Api {
    pub fn new() -> Self {
        Self {
            router: Router::new(),
            document: Document::new(),
        }
    }

    /// An operation with a query `Q` and a JSON body `B` that answers with JSON. It may block.
    pub fn add<Q, B, R>(&mut self, operation: Operation, work: fn(&Call, Q, B) -> ApiResult<R>)
    where
        Q: DeserializeOwned + JsonSchema + Send + 'static,
        B: DeserializeOwned + JsonSchema + 'static,
        R: Serialize + JsonSchema + 'static,
    {
        self.add_raw::<Q, B, R>(operation, move |call, query, body| {
            // serde would take a list for the fields in their order.
            if body.trim_start().starts_with('[') {
                return Err(ApiError::bad_request(
                    "the body must be a JSON object, not a list",
                ));
            }
            let body = serde_json::from_str(if body.trim().is_empty() { "{}" } else { body })
                .map_err(|cause| {
                    ApiError::bad_request(format_args!(
                        "the body cannot be used: {}",
                        clip(&cause.to_string(), 1000)
                    ))
                })?;
            Ok(Json(work(&call, query, body)?).into_response())
        });
    }

    /// As [`add`](Self::add), but `work` gets the body as text and makes its own response. `B` and
    /// `R` serve only the document.
    pub fn add_raw<Q, B, R>(
        &mut self,
        mut operation: Operation,
        work: impl Fn(Call, Q, &str) -> ApiResult<Response> + Copy + Send + Sync + 'static,
    ) where
        Q: DeserializeOwned + JsonSchema + Send + 'static,
        B: JsonSchema,
        R: JsonSchema,
    {
        if B::schema_name() == Nothing::schema_name() {
            operation.body_use = BodyUse::None;
        }
        if Q::schema_name() == WriteOptions::schema_name() {
            operation.is_proposal = true;
            operation.is_config_write = true;
        }
        let prefixes: &[&str] = if operation.scope == RouteScope::Workspace {
            &["/v1", "/v1/workspaces/{workspace}"]
        } else {
            &[""]
        };
        for path in prefixes
            .iter()
            .map(|prefix| format!("{prefix}{}", operation.path))
        {
            self.document.add::<Q, B, R>(&operation, &path);
            let filter =
                MethodFilter::try_from(operation.method.clone()).unwrap_or(MethodFilter::GET);
            let with_slash = operation.takes_trailing_slash.then(|| format!("{path}/"));
            let operation = operation.clone();
            let handler =
                move |State(context), request| handle(context, operation.clone(), request, work);
            for path in std::iter::once(path).chain(with_slash) {
                self.router =
                    std::mem::take(&mut self.router).route(&path, on(filter, handler.clone()));
            }
        }
    }
}

async fn handle<Q: DeserializeOwned + Send + 'static>(
    context: Context,
    mut operation: Operation,
    request: Request,
    work: impl FnOnce(Call, Q, &str) -> ApiResult<Response> + Copy + Send + 'static,
) -> ApiResult<Response> {
    let (mut parts, body) = request.into_parts();
    let call = admit(&context, &mut operation, &mut parts).await?;
    let ticket = call.ticket.clone();
    let request = Incoming {
        body: read_body(&parts.headers, body, &operation, &ticket).await?,
        is_read: matches!(operation.traffic(), Traffic::Read | Traffic::Stream),
        method: parts.method,
        uri: parts.uri,
        headers: parts.headers,
    };
    let answer = answer(&operation, call, request, work).await;
    Ok(ticket.count_answer(answer.into_response()))
}

async fn answer<Q: DeserializeOwned + Send + 'static>(
    operation: &Operation,
    call: Call,
    request: Incoming,
    work: impl FnOnce(Call, Q, &str) -> ApiResult<Response> + Copy + Send + 'static,
) -> ApiResult<Response> {
    let instances = &call.service.instances;
    loop {
        if operation.needs_leader
            && let Some(response) = request.pass_on(instances).await?
        {
            return Ok(response);
        }
        let before = instances.view();
        let was_standby = before.role == Role::Standby;
        let may_be_old = operation.needs_leader && !before.decides();
        let answer = answer_here(operation, call.clone(), &request, work).await;
        // A read that a change of role has cut short is tried again.
        let view = instances.view();
        let has_stepped_down =
            view.role == Role::Standby && (!was_standby || view.problem().is_none());
        if !(answer.is_err() && request.is_read && operation.needs_leader && has_stepped_down) {
            let caveat = may_be_old.then_some([(NO_LEADER, "1")]);
            let mut response = (caveat, [(TAKES_KEYS, "1")], answer?).into_response();
            if response.status() == StatusCode::OK {
                *response.status_mut() = operation.success;
            }
            return Ok(response);
        }
    }
}

async fn answer_here<Q: DeserializeOwned + Send + 'static>(
    operation: &Operation,
    mut call: Call,
    request: &Incoming,
    work: impl FnOnce(Call, Q, &str) -> ApiResult<Response> + Send + 'static,
) -> ApiResult<Response> {
    let (query, repeated) = parse_query::<Q>(&request.uri, operation.is_config_write)?;
    call.repeated = repeated;
    let body = request.body.clone();
    let operation = operation.clone();
    let (is_read, uri) = (request.is_read, request.uri.clone());
    let ticket = call.ticket.clone();
    ticket
        .run(move || {
            call.service.show_file_if_needed();
            if call.workspace == TEMPLATE && call.caller.may_write {
                call.service.ensure_template()?;
            }
            let answer = move || {
                let body = decompress(&call.headers, body, &operation, &call.ticket)?;
                if body.len() > LARGE_BODY_BYTES {
                    call.ticket.await_large_turn()?;
                }
                let text = document::decode(&body)
                    .map_err(|cause| ApiError::bad_request(format_args!("the body: {cause}")))?;
                if operation.body_use == BodyUse::Required && text.trim().is_empty() {
                    return Err(ApiError::bad_request(
                        "the body is empty, and this request needs one in JSON",
                    ));
                }
                if let Some(reference) = reference_of_key(&call, &operation, &uri, &text)? {
                    call.reference = reference;
                }
                work(call, query, &text)
            };
            if is_read {
                in_background(answer)?
            } else {
                answer()
            }
        })
        .await
}

/// Runs before the body is read, so that a caller without a token cannot make the service hold one.
async fn admit(context: &Context, operation: &mut Operation, parts: &mut Parts) -> ApiResult<Call> {
    let caller = context.identify(&parts.headers)?;
    operation.is_dry_run = operation.is_config_write
        && parse_query::<WriteOptions>(&parts.uri, true).is_ok_and(|(options, _)| options.dry_run);
    // A write token's dry run may be as large as its write.
    if operation.is_dry_run && !caller.may_write {
        operation.access = Access::Read;
    }
    caller.check_access(operation.access)?;
    let parameters = Path::<HashMap<String, String>>::from_request_parts(parts, &()).await;
    let Path(parameters) = parameters.map_err(|cause| ApiError::bad_request(cause.body_text()))?;
    if let Some((name, _)) = parameters.iter().find(|(_, value)| value.is_empty()) {
        return Err(ApiError::bad_request(format_args!(
            "the {name} in the path is empty"
        )));
    }
    let named = if operation.scope == RouteScope::Workspace {
        parameters.get("workspace")
    } else {
        None
    };
    let workspace = named.cloned().unwrap_or_default();
    if operation.scope != RouteScope::Anyone {
        caller.check_workspace(&workspace)?;
    }
    if let Some(name) = named {
        workspace::check_name(name)?;
    }
    let changes_the_config = operation.method != Method::GET
        && !operation.path.starts_with("/subscriptions")
        && operation.path != "/resync";
    if workspace == REGISTRY && changes_the_config {
        return Err(ApiError::forbidden(format_args!(
            "{REGISTRY} changes only through the workspace routes"
        )));
    }
    refuse_unheeded(operation, &parts.headers)?;
    // What a bound token asks on any route counts against its own workspace.
    let share = caller.workspace.as_ref().unwrap_or(&workspace);
    let ticket = context
        .admission
        .admit(operation.traffic(), share, parts.extensions.get())?;
    Ok(Call {
        service: context.service.clone(),
        context: context.clone(),
        ticket,
        caller,
        workspace,
        headers: parts.headers.clone(),
        reference: Reference::new(clock::wall_ms()),
        repeated: Repeated::default(),
        parameters,
    })
}

impl IntoResponse for ApiError {
    fn into_response(mut self) -> Response {
        let status = self.status;
        let challenge =
            (self.code == Code::Unauthorized).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        let retry = (self.code == Code::Busy).then_some([(header::RETRY_AFTER, "1")]);
        let mut body = self
            .verdict
            .take()
            .map_or(json!({}), |verdict| json!(verdict));
        if let (Some(body), Value::Object(problem)) =
            (body.as_object_mut(), json!(self.into_problem()))
        {
            body.extend(problem);
        }
        (status, challenge, retry, Json(body)).into_response()
    }
}
