//! The body that all of upstream's records share. No field may ever be added to it.

use crate::{
    input::{document, json::Json},
    support::{
        limits,
        text::{clip, quote, to_json},
    },
    validation::Outcome,
};

/// Upstream overwrites these three, so a sender may leave them in.
const FIELDS: [&str; 6] = [
    "status",
    "config",
    "error",
    "event_type",
    "reference_id",
    "timestamp",
];

pub(super) fn write(
    status: Option<Outcome>,
    error: Option<&str>,
    config: impl FnOnce(&mut String),
) -> String {
    let mut body = format!("{{\"status\":{},\"config\":", to_json(&status));
    config(&mut body);
    body.extend([",\"error\":", &to_json(&error), "}"]);
    body
}

/// Parses a body and refuses foreign fields, then hands `read` the tree and the text.
pub(super) fn read<T>(
    body: Option<&[u8]>,
    read: impl FnOnce(&Json, &str) -> Result<T, String>,
) -> Result<T, String> {
    let text = body_text(body)?;
    let json = Json::parse(&text).map_err(|cause| format!("record body is {cause}"))?;
    json.fields().ok_or("record body is not a JSON object")?;
    let foreign: Vec<String> = json.other_fields(&FIELDS).into_iter().map(quote).collect();
    if !foreign.is_empty() {
        return Err(format!(
            "unrecognized envelope keys: [{}]",
            clip(&foreign.join(", "), limits::QUOTED_CHARS)
        ));
    }
    read(&json, &text)
}

pub(super) fn body_text(body: Option<&[u8]>) -> Result<std::borrow::Cow<'_, str>, String> {
    let body = body
        .filter(|body| !body.is_empty())
        .ok_or("record body is empty")?;
    document::decode(body).map_err(|cause| format!("record body: {cause}"))
}

pub(super) fn check_shape(envelope: &Json) -> Result<(), String> {
    let is_wrong =
        |name: &&str| !matches!(envelope.get(name), None | Some(Json::Null | Json::Text(_)));
    match ["status", "error"].into_iter().find(is_wrong) {
        Some(name) => Err(format!(
            "invalid envelope shape: '{name}' must be a string or null"
        )),
        None => Ok(()),
    }
}
