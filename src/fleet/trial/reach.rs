//! Which replicas a trial has reached, and by which update each.

use serde::{Deserialize, Serialize};

use crate::{topic::position::Offset, validation::Audience};

/// For each stage that has begun, its first update and its replicas, which are `None` for all.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Reach(Vec<(Offset, Option<Audience>)>);

impl Reach {
    pub fn add(&mut self, at: Offset, audience: Option<Audience>) {
        // Stages by sensor reach every replica with the first.
        if self.0.is_empty() || self.audience().is_some() {
            self.0.push((at, audience));
        }
    }

    /// The update that gave a replica the change, or would have. `None` if no stage has it yet.
    pub fn since(&self, replica: &str) -> Option<Offset> {
        let (at, _) = self.0.iter().find(|(_, audience)| {
            audience
                .as_ref()
                .is_none_or(|audience| audience.includes(replica))
        })?;
        Some(*at)
    }

    pub fn includes(&self, replica: &str) -> bool {
        self.since(replica).is_some()
    }

    /// `None` once that is every replica.
    pub fn audience(&self) -> Option<&Audience> {
        self.0.last()?.1.as_ref()
    }

    pub fn updates(&self) -> impl Iterator<Item = Offset> {
        self.0.iter().map(|(at, _)| *at)
    }
}
