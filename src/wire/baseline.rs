//! `request-baseline` and `baseline`: how the service learns what lies beneath its overrides.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Kind, Outgoing};
use crate::support::text::to_json;

/// Far under any broker's limit on a record, which a whole baseline can exceed.
const PART_BYTES: usize = 32 << 10;

/// The body of a `request-baseline` record. It asks one listener, though many may have the same.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct BaselineRequest {
    pub replica: String,
    /// As in that replica's status.
    pub instance: String,
    pub digest: String,
}

/// The body of a `baseline` record.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct BaselinePart {
    /// XXH3-64, in hex, of the whole text.
    pub digest: String,
    /// Counts from 0.
    pub index: usize,
    pub count: usize,
    /// The parts' texts, in order, are the baseline's `app` and `sensors` as a patch in JSON.
    pub text: String,
}

pub(crate) fn baseline_digest(text: &str) -> String {
    format!("{:016x}", xxh3_64(text.as_bytes()))
}

#[cfg(feature = "service")]
impl BaselineRequest {
    pub fn to_record(&self) -> Outgoing {
        Outgoing::new(Kind::RequestBaseline, &self.digest, to_json(self))
    }
}

impl BaselinePart {
    pub fn split(text: &str) -> Vec<Self> {
        let digest = baseline_digest(text);
        let mut pieces = Vec::new();
        let mut rest = text;
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(rest.floor_char_boundary(PART_BYTES));
            pieces.push(piece);
            rest = after;
        }
        let part = |(index, piece): (usize, &&str)| Self {
            digest: digest.clone(),
            index,
            count: pieces.len(),
            text: piece.to_string(),
        };
        pieces.iter().enumerate().map(part).collect()
    }

    pub fn to_record(&self) -> Outgoing {
        Outgoing::new(Kind::Baseline, &self.digest, to_json(self))
    }
}
