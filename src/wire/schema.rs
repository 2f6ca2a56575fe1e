//! The envelope as types, for `schemas/envelope.json`. `envelope.rs` writes and reads bodies
//! without them.

use schemars::JsonSchema;

use crate::validation::{Outcome, Patch};

/// The body of an `upsert`, `ack`, `request-config` or `upsert-all` record.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
#[expect(dead_code, reason = "it is here for its schema")]
pub(crate) struct Envelope {
    /// How an update fared. It means nothing in an `upsert`.
    status: Option<Outcome>,
    /// The patch, or the whole config. Null in a request, and with the status `failure`.
    config: Option<Config>,
    error: Option<String>,
}

#[derive(JsonSchema)]
#[schemars(untagged)]
#[expect(dead_code, reason = "see `Envelope`")]
enum Config {
    Patch(Patch),
    Reply(super::reply::Layers),
}
