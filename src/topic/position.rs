//! Where a record is in a topic, and how far a reader has come.

use std::collections::BTreeMap;
#[cfg(feature = "listener")]
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::term::Term;

/// Where one record is.
#[cfg(feature = "listener")]
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
pub(crate) struct Offset {
    pub partition: i32,
    pub offset: i64,
}

/// How far a reader has come: for each partition, the offset that it reads next.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Position(pub BTreeMap<i32, i64>);

#[cfg(feature = "listener")]
impl Position {
    pub fn next(&self, partition: i32) -> i64 {
        self.0.get(&partition).copied().unwrap_or(0)
    }

    /// Whether the reader has read that record.
    pub fn includes(&self, record: Offset) -> bool {
        record.offset < self.next(record.partition)
    }

    /// Whether the reader has read all that `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        other
            .0
            .iter()
            .all(|(&partition, &next)| next <= self.next(partition))
    }

    pub fn pass(&mut self, record: Offset) {
        self.0
            .insert(record.partition, record.offset.saturating_add(1));
    }
}

/// A position that can be checked against the topic before reading goes on from it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Bookmark {
    pub topic: String,
    pub position: Position,
    /// A hash of the last record read in each partition. If the record there is now another, the
    /// topic is another, whatever its name.
    #[serde(rename = "marks")]
    pub record_hashes: BTreeMap<i32, u32>,
    /// The id of the Kafka cluster, where it gives one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    /// The latest term of the service that each partition has shown.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub terms: BTreeMap<i32, Term>,
}

#[cfg(feature = "listener")]
impl Bookmark {
    pub fn pass(&mut self, record: Offset, hash: u32) {
        self.position.pass(record);
        self.record_hashes.insert(record.partition, hash);
    }

    /// Takes in a record's term. Returns false if a later leader has written before it.
    pub fn admit_term(&mut self, partition: i32, term: Term) -> bool {
        if self
            .terms
            .get(&partition)
            .is_some_and(|latest| term.is_before(latest))
        {
            return false;
        }
        self.terms.insert(partition, term);
        true
    }
}

#[cfg(feature = "listener")]
impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.partition, self.offset)
    }
}

#[cfg(feature = "listener")]
impl Offset {
    pub fn parse(text: &str) -> Option<Self> {
        let (partition, offset) = text.split_once(':')?;
        Some(Self {
            partition: partition.parse().ok()?,
            offset: offset.parse().ok()?,
        })
    }
}
