//! What the ladder made of a patch.

use std::{fmt, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Address, Audience, Patch, Reason, Rejection,
    patch::{Item, SensorItems},
    rejection::ItemPath,
};
use crate::{
    catalog::{KeyInfo, Value},
    support::limits,
};

/// How much of a patch was accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// Nothing was refused.
    Success,
    /// Some items were accepted and some refused.
    PartialSuccess,
    /// Something was refused and nothing accepted.
    Failure,
}

impl Outcome {
    #[cfg(feature = "listener")]
    pub(crate) const ALL: [Self; 3] = [Self::Success, Self::PartialSuccess, Self::Failure];

    /// The word on the wire.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Success => "success",
            Self::PartialSuccess => "partial-success",
            Self::Failure => "failure",
        }
    }

    #[cfg(feature = "listener")]
    pub(crate) fn parse(word: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|outcome| outcome.as_str() == word)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// One accepted change to one value.
#[derive(Clone)]
pub(crate) struct Op {
    /// The items of one sensor entry share this pointer.
    pub sensor: Option<Arc<str>>,
    pub key: KeyInfo,
    pub action: Action,
}

#[derive(Clone)]
pub(crate) enum Action {
    Set(Value),
    #[cfg(feature = "listener")]
    SetUntil(Timed),
    /// Removes the override and the temporary override.
    #[cfg(feature = "listener")]
    Delete,
}

/// The layer of a temporary override.
#[derive(Clone)]
pub(crate) struct Timed {
    pub value: Value,
    /// In milliseconds after the Unix epoch.
    pub until: i64,
    /// `None` for every replica.
    pub audience: Option<Audience>,
}

impl Timed {
    /// Whether that replica runs it.
    pub fn reaches(&self, replica: &str) -> bool {
        let audience = self.audience.as_ref();
        audience.is_none_or(|audience| audience.includes(replica))
    }
}

impl Action {
    /// The temporary override that it starts.
    #[cfg(feature = "listener")]
    pub fn timed(&self) -> Option<&Timed> {
        match self {
            Self::SetUntil(timed) if timed.until != super::Temporary::ENDED => Some(timed),
            _ => None,
        }
    }

    /// What it sets, for good or for a time.
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Set(value) => Some(value),
            #[cfg(feature = "listener")]
            Self::SetUntil(timed) => Some(&timed.value),
            #[cfg(feature = "listener")]
            Self::Delete => None,
        }
    }

    pub fn is_temporary(&self) -> bool {
        self.value().is_some() && !matches!(self, Self::Set(_))
    }
}

/// The items of a patch that were accepted, and why the others were not.
#[derive(Clone, Default)]
pub struct Verdict {
    pub(crate) ops: Vec<Op>,
    /// Deletions of keys that the catalog lacks, which a reader may still have stored.
    pub(crate) dormant_deletions: Vec<Address>,
    /// Ends of temporary overrides that the catalog refuses, which a reader may still have stored.
    pub(crate) dormant_ends: Vec<Address>,
    pub(super) rejections: Vec<Rejection>,
}

impl Verdict {
    /// A refusal of the whole patch.
    pub(crate) fn refused(reason: Reason) -> Self {
        Self {
            rejections: vec![Rejection {
                path: ItemPath::Whole,
                reason,
            }],
            ..Self::default()
        }
    }

    /// Whether anything was accepted.
    pub(crate) fn has_items(&self) -> bool {
        !self.ops.is_empty() || !self.dormant_deletions.is_empty() || !self.dormant_ends.is_empty()
    }

    /// The sensor and the name of each key that is deleted.
    #[cfg(feature = "listener")]
    pub(crate) fn deletions(&self) -> impl Iterator<Item = (Option<&str>, &str)> {
        let deleted = self
            .ops
            .iter()
            .filter(|op| matches!(op.action, Action::Delete));
        let dormant = self
            .dormant_deletions
            .iter()
            .map(|key| (key.sensor.as_deref(), &*key.name));
        deleted
            .map(|op| (op.sensor.as_deref(), op.key.name()))
            .chain(dormant)
    }

    /// The replicas that it is for, if all of it is temporary and aimed at the same.
    #[cfg(feature = "listener")]
    pub(crate) fn audience(&self) -> Option<&Audience> {
        let mut audiences = self
            .ops
            .iter()
            .map(|op| op.action.timed()?.audience.as_ref());
        let first = audiences.next()??;
        audiences.all(|other| other == Some(first)).then_some(first)
    }

    /// The `status` of an ack.
    pub fn outcome(&self) -> Outcome {
        match (self.rejections.is_empty(), self.ops.is_empty()) {
            (true, _) => Outcome::Success,
            (false, false) => Outcome::PartialSuccess,
            (false, true) => Outcome::Failure,
        }
    }

    /// The accepted items, in the order of the patch.
    pub fn accepted(&self) -> Patch {
        let mut patch = Patch::new();
        for entry in self.ops.chunk_by(|a, b| {
            a.sensor.as_ref().map(Arc::as_ptr) == b.sensor.as_ref().map(Arc::as_ptr)
        }) {
            let mut configs = Vec::new();
            for op in entry {
                if let Some(value) = op.action.value()
                    && !op.action.is_temporary()
                {
                    configs.push(Item {
                        name: op.key.name().into(),
                        value: value.text.to_string(),
                    });
                }
            }
            match &entry[0].sensor {
                None => patch.app.extend(configs),
                Some(_) if configs.is_empty() => {}
                Some(id) => patch.sensors.push(SensorItems {
                    id: id.to_string(),
                    configs,
                }),
            }
        }
        patch
    }

    /// What was refused. One bad item takes its whole sensor entry with it, and only it is listed.
    pub fn rejections(&self) -> &[Rejection] {
        &self.rejections
    }

    /// The `error` of an ack, in upstream's words. It repeats sensor ids as they were sent, so
    /// escape it before it goes to a terminal.
    pub fn error(&self) -> Option<String> {
        let mut text = match self.rejections.as_slice() {
            [] => return None,
            [only] if only.path == ItemPath::Whole => return Some(only.to_string()),
            _ if self.ops.is_empty() => "rejected: ".to_owned(),
            _ => format!("applied {}; rejected: ", self.ops.len()),
        };
        for (index, rejection) in self.rejections.iter().enumerate() {
            if index > 0 {
                text.push_str("; ");
            }
            if text.len() >= limits::ERROR_BYTES {
                text.push_str(&format!("and {} more", self.rejections.len() - index));
                break;
            }
            text.push_str(&rejection.to_string());
        }
        Some(text)
    }
}

impl fmt::Debug for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Verdict")
            .field("accepted", &self.accepted())
            .field("rejections", &self.rejections)
            .finish()
    }
}
