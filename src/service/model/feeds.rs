//! Events, and subscriptions to them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::LARGEST_PAGE;
use crate::{
    service::{
        events::{MAX_PATTERN_BYTES, MAX_PATTERNS},
        selector::{MAX_CONDITION_BYTES, MAX_CONDITIONS},
    },
    support::text::{clip, quote},
};

pub(crate) const LARGEST_MAX_EVENTS: u64 = 1_000_000;

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Event {
    /// Counts up by one within a workspace.
    pub id: u64,
    /// Such as `changed.sensor.cam-7.tripwireMinPoints`.
    pub name: String,
    pub time: String,
    pub workspace: Option<String>,
    pub data: serde_json::Value,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
// From pairs, because `where` may be repeated.
#[serde(try_from = "Vec<(String, String)>")]
#[schemars(!try_from)]
pub(crate) struct EventQuery {
    /// Up to 50 globs of up to 1,000 bytes, with commas between them. Every event unless given.
    pub pattern: Option<String>,
    /// `FIELD=VALUE` or `FIELD!=VALUE`, on the event's data. Repeat it for more; all must hold.
    #[serde(default, rename = "where")]
    #[schemars(length(max = MAX_CONDITIONS), inner(length(max = MAX_CONDITION_BYTES)))]
    pub conditions: Vec<String>,
    /// The id to go on from. A page starts at the oldest event unless given, a stream at the next.
    pub after: Option<u64>,
}

impl EventQuery {
    pub fn patterns(&self) -> Vec<String> {
        let patterns = self.pattern.as_deref().unwrap_or("*");
        patterns.split(',').map(Into::into).collect()
    }
}

impl TryFrom<Vec<(String, String)>> for EventQuery {
    type Error = String;

    fn try_from(pairs: Vec<(String, String)>) -> Result<Self, String> {
        let mut query = Self::default();
        for (name, value) in pairs {
            match &*name {
                "where" => query.conditions.push(value),
                "pattern" if query.pattern.is_none() => query.pattern = Some(value),
                "after" if query.after.is_none() => {
                    query.after = Some(value.parse().map_err(|cause| format!("after: {cause}"))?);
                }
                "pattern" | "after" => return Err(format!("{name} is given twice")),
                _ => {
                    return Err(format!(
                        "unknown field {}, expected `pattern`, `where` or `after`",
                        quote(&clip(&name, 100))
                    ));
                }
            }
        }
        Ok(query)
    }
}

/// Oldest first. A page looks at 1,000 events, for 0.1 s at most, and ends at 4 MiB; so it can be
/// empty although `more` is true.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct EventPage {
    pub events: Vec<Event>,
    /// The `after` of the next page.
    pub next: u64,
    /// Whether there is a next page already.
    pub more: bool,
    /// Events after `after` that the log no longer has, whether they matched or not.
    pub dropped: u64,
}

/// How a subscription's events are delivered. A webhook is a `queue` that the service itself reads,
/// and has the field `webhook`.
// Clients of release 0.1.0 refuse any other value.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Delivery {
    Stream,
    Queue,
    Kafka,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum NewDelivery {
    /// Server-sent events
    Stream,
    /// Kept until a reader confirms them
    Queue,
    /// Forwarded to a Kafka topic
    Kafka,
    /// Posted to a URL, and signed
    Webhook,
}

impl From<NewDelivery> for Delivery {
    fn from(delivery: NewDelivery) -> Self {
        match delivery {
            NewDelivery::Stream => Self::Stream,
            NewDelivery::Queue | NewDelivery::Webhook => Self::Queue,
            NewDelivery::Kafka => Self::Kafka,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Overflow {
    #[default]
    DropOldest,
    DropNewest,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct NewSubscription {
    /// 1 to 64 letters, digits, `-` and `_`. One is made up unless given.
    #[schemars(pattern("^[A-Za-z0-9_-]{1,64}$"))]
    pub id: Option<String>,
    #[schemars(length(min = 1, max = MAX_PATTERNS))]
    #[schemars(inner(length(min = 1, max = MAX_PATTERN_BYTES)))]
    pub patterns: Vec<String>,
    /// Each is `FIELD=VALUE` or `FIELD!=VALUE`, on the event's data. All must hold.
    #[serde(default, rename = "where", skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_CONDITIONS), inner(length(max = MAX_CONDITION_BYTES)))]
    pub conditions: Vec<String>,
    pub delivery: NewDelivery,
    /// Where the delivery `kafka` goes.
    pub topic: Option<String>,
    /// Where the delivery `webhook` goes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// A webhook's key for signing: `whsec_` and 24 to 64 bytes in base64. One is made unless
    /// given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// The subscription ends after this many milliseconds.
    #[schemars(range(min = 1))]
    pub ttl_ms: Option<u64>,
    /// Another subscription, with which this one ends.
    pub owner: Option<String>,
    /// The name of a read token that may take from the queue and confirm.
    pub reader: Option<String>,
    /// How many events may wait: 10,000 unless given; at most 1,000,000.
    #[schemars(range(min = 1, max = LARGEST_MAX_EVENTS))]
    pub max_events: Option<u64>,
    #[serde(default)]
    pub overflow: Overflow,
}

/// What is fixed when a subscription is made.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SubscriptionSpec {
    pub id: String,
    pub workspace: Option<String>,
    pub patterns: Vec<String>,
    #[serde(default, rename = "where", skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<String>,
    pub delivery: Delivery,
    pub topic: Option<String>,
    /// The scheme, host and port of a webhook's URL. The rest may be a secret, and is never shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook: Option<String>,
    pub expires: Option<String>,
    pub owner: Option<String>,
    pub reader: Option<String>,
    pub created_by: Option<String>,
    pub max_events: u64,
    pub overflow: Overflow,
    /// The last event from before the subscription.
    pub after: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Subscription {
    #[serde(flatten)]
    pub spec: SubscriptionSpec,
    /// Events that wait to be confirmed or forwarded.
    pub depth: u64,
    /// Events lost to overflow, ever.
    pub dropped: u64,
    /// Why the last attempt to forward or post its events has failed, if it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct CreatedSubscription {
    #[serde(flatten)]
    pub subscription: Subscription,
    /// A webhook's key for signing, if the service has made it. No other answer has it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct SubscriptionQuery {
    /// Only those that belong to this subscription.
    pub owner: Option<String>,
    /// Only those made with the token of this name.
    pub created_by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct SubscriptionList {
    pub subscriptions: Vec<Subscription>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PeekQuery {
    /// 100 unless given; at most 1,000.
    #[schemars(range(min = 1, max = LARGEST_PAGE))]
    pub limit: Option<usize>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(crate) struct Take {
    /// 100 unless given; at most 1,000.
    #[schemars(range(min = 1, max = LARGEST_PAGE))]
    pub limit: Option<usize>,
    /// Unless confirmed within this many milliseconds, the events come again. 30,000 unless given.
    pub lease_ms: Option<u64>,
}

/// Events from the head of a queue, in order. A batch ends at 4 MiB.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Batch {
    pub events: Vec<Event>,
    /// Events lost to overflow since the last batch that was confirmed.
    pub dropped: u64,
    /// Until then, or until this batch or an earlier one is confirmed, a take gives no events.
    pub leased_until: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Confirm {
    /// The id of the last event that has been dealt with.
    pub through: u64,
}
