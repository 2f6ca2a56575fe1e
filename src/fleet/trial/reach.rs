//! Which replicas a trial has reached, and by which update each.

use serde::{Deserialize, Serialize};

use crate::{topic::position::Offset, validation::Audience};

/// Each stage that has begun.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reach(Vec<Widening>);

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Widening {
    /// The stage's first update.
    at: Offset,
    time_ms: i64,
    /// `None` for all.
    audience: Option<Audience>,
}

impl Reach {
    pub fn add(&mut self, at: Offset, time_ms: i64, audience: Option<Audience>) {
        // Stages by sensor reach every replica with the first.
        if self.0.is_empty() || self.audience().is_some() {
            self.0.push(Widening {
                at,
                time_ms,
                audience,
            });
        }
    }

    fn first_with(&self, replica: &str) -> Option<&Widening> {
        self.0.iter().find(|widening| {
            let audience = widening.audience.as_ref();
            audience.is_none_or(|audience| audience.includes(replica))
        })
    }

    /// The update that gave a replica the change, or would have. `None` if no stage has it yet.
    pub fn since(&self, replica: &str) -> Option<Offset> {
        Some(self.first_with(replica)?.at)
    }

    /// The time of that update.
    pub fn since_ms(&self, replica: &str) -> Option<i64> {
        Some(self.first_with(replica)?.time_ms)
    }

    pub fn includes(&self, replica: &str) -> bool {
        self.since(replica).is_some()
    }

    /// Whether the last stage has added it to those of an earlier one.
    pub fn has_just_added(&self, replica: &str) -> bool {
        self.0.len() > 1 && self.since(replica) == self.updates().last()
    }

    /// `None` once that is every replica.
    pub fn audience(&self) -> Option<&Audience> {
        self.0.last()?.audience.as_ref()
    }

    pub fn updates(&self) -> impl Iterator<Item = Offset> {
        self.0.iter().map(|widening| widening.at)
    }
}
