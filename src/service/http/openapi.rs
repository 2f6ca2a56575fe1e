//! The OpenAPI document, which is made from the same table as the router.

use axum::http::Method;
use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{
    admission::Traffic, api::Operation, body::BodyUse, limits, write_headers::LONGEST_KEY,
};
use crate::{
    service::model::{NO_LEADER, Problem},
    support::{limits::ID_CHARS, timers},
};

pub(super) struct Document {
    paths: Map<String, Value>,
    schemas: SchemaGenerator,
}

impl Document {
    pub fn new() -> Self {
        let settings = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into());
        Self {
            paths: Map::new(),
            schemas: settings.into_generator(),
        }
    }

    /// An operation with the query `Q`, the body `B` and the answer `R`.
    pub fn add<Q: JsonSchema, B: JsonSchema, R: JsonSchema>(
        &mut self,
        operation: &Operation,
        path: &str,
    ) {
        let query = Q::json_schema(&mut self.schemas).to_value();
        let mut parameters = path_parameters(path);
        parameters.extend(query_parameters(&query));
        let mut success = json!({
            "description": "Done.",
            "content": {operation.content_type: {"schema": self.schemas.subschema_for::<R>()}},
        });
        let mut responses = json!({
            "default": refer("responses", "Problem"),
            "503": refer("responses", "Unavailable"),
        });
        if operation.needs_leader && operation.method == Method::GET {
            success["headers"][NO_LEADER] = refer("headers", "NoLeader");
        }
        if operation.is_proposal {
            parameters.push(refer("parameters", "IdempotencyKey"));
        }
        if operation.is_config_write || operation.is_tagged {
            parameters.extend(["IfMatch", "IfNoneMatch"].map(|name| refer("parameters", name)));
            responses["412"] = refer("responses", "PreconditionFailed");
        }
        if operation.is_tagged {
            success["headers"]["ETag"] = refer("headers", "ETag");
            responses["304"] = refer("responses", "NotModified");
        }
        if operation.traffic() == Traffic::Stream {
            parameters.push(refer("parameters", "LastEventId"));
        }
        responses[operation.success.as_str()] = success;
        let mut entry =
            json!({"summary": operation.summary, "parameters": parameters, "responses": responses});
        if operation.body_use != BodyUse::None {
            entry["requestBody"] = json!({
                "description": format!("At most {} MiB.", operation.body_limit() >> 20),
                "required": operation.body_use == BodyUse::Required,
                "content": {"application/json": {"schema": self.schemas.subschema_for::<B>()}},
            });
            entry["responses"]["408"] = refer("responses", "TooSlow");
            entry["responses"]["413"] = refer("responses", "TooLarge");
        }
        self.paths.entry(path).or_insert(json!({}))[operation.method.as_str().to_lowercase()] =
            entry;
    }

    pub fn add_probe(&mut self, path: &str, summary: &str) {
        let answer = |description| {
            json!({
                    "description": description,
                    "content": {"application/json": {"schema": {"type": "object"}}},
            })
        };
        let responses = json!({"200": answer("It is."), "503": answer("It is not.")});
        let probe = json!({"get": {"summary": summary, "security": [], "responses": responses}});
        self.paths.insert(path.into(), probe);
    }

    pub fn finish(mut self) -> Value {
        let responses = responses(&self.schemas.subschema_for::<Problem>().to_value());
        json!({
            "openapi": "3.1.0",
            "info": {"title": "mdx-config service", "version": "1", "description": bounds()},
            "security": [{}, {"token": []}],
            "paths": self.paths,
            "components": {
                "schemas": self.schemas.definitions(),
                "parameters": request_headers(),
                "headers": response_headers(),
                "responses": responses,
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        })
    }
}

fn refer(kind: &str, name: &str) -> Value {
    json!({"$ref": format!("#/components/{kind}/{name}")})
}

fn path_parameters(path: &str) -> Vec<Value> {
    let names = path
        .split('/')
        .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let parameter = |name| {
        let mut schema = json!({"type": "string", "minLength": 1});
        match name {
            "workspace" => schema["maxLength"] = 63.into(),
            "id" => schema["maxLength"] = 64.into(),
            "sensor" => schema["maxLength"] = ID_CHARS.into(),
            _ => {}
        }
        json!({"name": name, "in": "path", "required": true, "schema": schema})
    };
    names.map(parameter).collect()
}

fn query_parameters(query: &Value) -> Vec<Value> {
    let parameter = |(name, schema): (&String, &Value)| {
        let required = query["required"]
            .as_array()
            .is_some_and(|all| all.iter().any(|listed| listed == name));
        json!({"name": name, "in": "query", "required": required, "schema": schema})
    };
    query["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(parameter)
        .collect()
}

fn bounds() -> String {
    format!(
        "A request's line and headers may have {} KiB, and a connection's first must arrive within \
         {} s. A body may have {} MiB, before and after gzip or deflate. A client that takes \
         nothing of its answer for {} s is cut off. Each workspace has a share of the requests and \
         bytes in flight, past which the answer is 503 with Retry-After.",
        limits::HEAD_BYTES >> 10,
        timers::FIRST_HEAD_TIME.get().as_secs(),
        limits::BODY_BYTES >> 20,
        timers::ANSWER_STALL.get().as_secs(),
    )
}

fn request_headers() -> Value {
    let header = |name: &str, description: &str| {
        json!({
                "name": name,
                "in": "header",
                "description": description,
                "schema": {"type": "string"},
        })
    };
    json!({
        "IfMatch": header(
            "If-Match",
            "Revisions, as in `\"7\", \"8\"`, or `*` for any. At another the answer is 412. A weak \
             tag counts as a strong one.",
        ),
        "IfNoneMatch": header(
            "If-None-Match",
            "In the form of If-Match. At one of these revisions a read gets 304, and a write 412.",
        ),
        "IdempotencyKey": header(
            "Idempotency-Key",
            &format!(
                "Any text of up to {LONGEST_KEY} bytes. A repeat of a request that has taken \
                 effect gets its outcome again. Another request with that key gets 422."
            ),
        ),
        "LastEventId": header("Last-Event-ID", "The id of the event to go on after."),
    })
}

fn response_headers() -> Value {
    let header =
        |description: &str| json!({"description": description, "schema": {"type": "string"}});
    json!({
        "ETag": header("The revision, in quotes."),
        "NoLeader": header("Set if no leader was found, so that the answer may be old."),
        "RetryAfter": header("Seconds. Set if a limit has kept the request out, with no effect."),
    })
}

fn responses(problem: &Value) -> Value {
    let response = |description: &str| {
        json!({
            "description": description,
            "content": {"application/json": {"schema": problem}},
        })
    };
    let mut unavailable = response("The service is busy, or lacks Kafka or a leader.");
    unavailable["headers"]["Retry-After"] = refer("headers", "RetryAfter");
    let too_slow = format!(
        "The body has taken over {} s, or has paused for {} s.",
        timers::BODY_TIME.get().as_secs(),
        timers::BODY_SILENCE.get().as_secs()
    );
    json!({
        "Problem": response("Not done, unless its `effect` is `unknown`."),
        "Unavailable": unavailable,
        "PreconditionFailed": response("A condition does not hold."),
        "TooSlow": response(&too_slow),
        "TooLarge": response("The body is over its limit, or is too large for the broker."),
        "NotModified": {
            "description": "The client has this revision.",
            "headers": {"ETag": refer("headers", "ETag")},
        },
    })
}
