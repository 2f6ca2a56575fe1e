//! The term of a leader among the service's instances, by which readers ignore its predecessor.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One instance's time as the leader. All that it sends carries this.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Term {
    /// The id of the service's state. Terms of different ones say nothing about each other.
    pub state: String,
    pub number: u64,
}

#[cfg(feature = "listener")]
impl Term {
    pub fn is_before(&self, other: &Self) -> bool {
        self.state == other.state && self.number < other.number
    }

    /// From `<state>:<number>`.
    pub fn parse(text: &str) -> Option<Self> {
        // It is stored with each reader's position.
        if text.len() > 100 {
            return None;
        }
        let (state, number) = text.split_once(':')?;
        Some(Self {
            state: state.into(),
            number: number.parse().ok()?,
        })
    }
}

impl std::fmt::Display for Term {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}:{}", self.state, self.number)
    }
}
