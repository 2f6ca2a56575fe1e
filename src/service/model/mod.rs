//! The bodies of the JSON API. The service and its command line share them.

mod baseline_check;
mod changes;
mod effective;
mod feeds;
mod problems;
mod trials;
mod writes;

pub(crate) use baseline_check::*;
pub(crate) use changes::*;
pub(crate) use effective::*;
pub(crate) use feeds::*;
pub(crate) use problems::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub(crate) use trials::*;
pub(crate) use writes::*;

/// A header. On an answer: it is from the last leader's file, because no leader was found, and may
/// be old. On a request that one instance passes to another: such an answer will do.
pub(crate) const NO_LEADER: &str = "mdx-no-leader";

/// A header with which a write can be repeated, and takes effect only once.
pub(crate) const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// A header on each successful answer of an instance that heeds [`IDEMPOTENCY_KEY`]. Releases up to
/// 0.2.0 ignore the key, and would make a change a second time.
pub(crate) const TAKES_KEYS: &str = "mdx-idempotency";

/// No parameters, no body, or nothing to say.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Nothing {}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewWorkspace {
    pub name: String,
    /// Use the topic even if it has someone else's records. Those are passed over.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub adopt: bool,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct DeletedWorkspace {
    pub topic: String,
    /// Why the topic was not deleted; null if it was.
    pub topic_kept: Option<String>,
    /// The names of the tokens that are bound to it. They also open a later workspace of that name.
    pub bound_tokens: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct WorkspaceView {
    pub name: String,
    pub enabled: bool,
    pub topic: String,
    pub revision: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct WorkspaceList {
    pub workspaces: Vec<WorkspaceView>,
}

/// Who the service takes the caller for.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Identity")]
pub(crate) struct Caller {
    /// The token's name; null where the service has no tokens.
    pub name: Option<String>,
    pub may_write: bool,
    /// The one workspace that the token is for.
    pub workspace: Option<String>,
    /// The service's clock.
    pub time: String,
}

/// One `serve` process.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct InstanceView {
    pub id: String,
    pub host: String,
    /// Where the other instances reach it.
    pub address: String,
    pub role: InstanceRole,
    /// Why it cannot store a change.
    pub problem: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum InstanceRole {
    Leader,
    Standby,
    /// It has no state topic, and so can have no standby.
    Alone,
    Gone,
}

impl InstanceRole {
    pub const ALL: [Self; 4] = [Self::Leader, Self::Standby, Self::Alone, Self::Gone];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Standby => "standby",
            Self::Alone => "alone",
            Self::Gone => "gone",
        }
    }
}
