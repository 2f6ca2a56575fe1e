//! Acks: a replica's verdict on an update.

use std::sync::Arc;

use serde::Deserialize;

use super::{Header, Kind, Message, Outgoing, envelope};
use crate::{
    config::State,
    support::{limits, text::clip},
    topic::position::Offset,
    validation::{Outcome, Patch},
};

/// Where the acks of an upsert go, other than each under the config key. Upstream's API reads that
/// key, and its consumer stalls on any ack but the first of an update that it has filed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum AckKey {
    /// Each under the fleet key.
    Fleet,
    /// The same, and one replica sends a whole copy of its own under the config key.
    Once,
}

impl AckKey {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Fleet => "fleet",
            Self::Once => "once",
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        [Self::Fleet, Self::Once]
            .into_iter()
            .find(|key| key.as_str() == text)
    }
}

/// An ack that waits to be sent. It shares its state with others until it is written out.
pub(crate) struct PendingAck {
    /// [`Kind::Ack`] or [`Kind::FleetAck`].
    pub kind: Kind,
    pub reference: String,
    pub acked_offset: Offset,
    pub outcome: Outcome,
    pub error: Option<String>,
    pub config: AckConfig,
}

pub(crate) enum AckConfig {
    Whole(Arc<State>),
    Brief(Patch),
}

impl PendingAck {
    /// As the copy for upstream's API. See [`AckKey::Once`].
    pub fn to_copy(&self, replica: &str, instance: &str) -> Outgoing {
        Outgoing {
            partition: Some(self.acked_offset.partition),
            ..self.to_record(replica, instance).with_ack_key(AckKey::Once)
        }
    }

    pub fn to_record(&self, replica: &str, instance: &str) -> Outgoing {
        let body = envelope::write(Some(self.outcome), self.error.as_deref(), |out| match &self
            .config
        {
            _ if self.outcome == Outcome::Failure => out.push_str("null"),
            AckConfig::Whole(state) => state.write_whole(out),
            AckConfig::Brief(accepted) => out.push_str(&accepted.to_wire()),
        });
        let mut record = Outgoing::new(self.kind, &self.reference, body);
        // So that no reader gets the ack before its update. A plain one has the key of that.
        if self.kind == Kind::FleetAck {
            record.partition = Some(self.acked_offset.partition);
        }
        record
            .with(Header::Replica, Some(replica))
            .with(Header::Instance, Some(instance))
            .with(Header::Answers, Some(self.acked_offset.to_string()))
            .with(Header::Outcome, Some(self.outcome.as_str()))
    }
}

/// One replica's verdict on an update.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Ack {
    /// The replica's id. Upstream's replicas give none.
    pub replica: Option<String>,
    /// How much of the update the replica accepted.
    #[serde(rename = "status")]
    pub outcome: Outcome,
    /// What it refused, and why. This is text from the topic: escape it for a terminal.
    pub error: Option<String>,
}

impl Ack {
    pub(crate) fn of(ack: &Message) -> Option<Self> {
        #[derive(Deserialize)]
        struct Body {
            status: Outcome,
            error: Option<String>,
        }
        // The header spares readers the whole config in the body.
        let Body { status, error } = match ack.header(Header::Outcome).and_then(Outcome::parse) {
            Some(Outcome::Success) => Body {
                status: Outcome::Success,
                error: None,
            },
            _ => ack.json()?,
        };
        let replica = ack
            .header(Header::Replica)
            .map(|id| clip(id, 200).into_owned());
        Some(Self {
            replica,
            outcome: status,
            error: error.map(|text| clip(&text, 2 * limits::ERROR_BYTES).into_owned()),
        })
    }
}
