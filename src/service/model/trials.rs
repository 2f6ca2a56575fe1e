//! Changes on trial.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Names;
use crate::{
    support::clock,
    wire::{TrialCause, TrialEvidence, TrialLimits, TrialState},
};

/// A change that becomes lasting only if the fleet stays healthy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Trial {
    /// The revision that began it.
    pub id: u64,
    pub state: TrialState,
    /// All that it began with.
    pub keys: Names,
    /// Those that a later change has taken out of it.
    pub superseded_keys: Names,
    pub author: Option<String>,
    pub message: Option<String>,
    pub started: String,
    /// When it is to be kept.
    pub due: String,
    pub ended: Option<String>,
    /// Why it was taken back.
    pub cause: Option<TrialCause>,
    /// Names its start under `/updates`.
    pub reference: String,
    /// The same for its end; null if that needed no update.
    pub end_reference: Option<String>,
    #[serde(default)]
    pub limits: TrialLimits,
    /// Once it has ended, if a replica is known to have read its change. It has run from `started` to
    /// `ended`.
    #[serde(default)]
    pub evidence: Option<TrialEvidence>,
}

impl Trial {
    /// For how long it is meant to run.
    pub fn length(&self) -> Duration {
        self.time_until(&self.due)
    }

    pub fn time_until(&self, time: &str) -> Duration {
        let [from_ms, to_ms] =
            [&*self.started, time].map(|time| clock::parse_iso(time).unwrap_or_default());
        clock::span(from_ms, to_ms)
    }
}

/// As in `trial 5 taken back: replica east: it has gone silent`.
impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "trial {} {}", self.id, self.state.in_words())?;
        match (self.state, &self.cause) {
            (TrialState::Running, _) => write!(f, " until {}: {}", self.due, self.keys),
            (_, Some(cause)) => write!(f, ": {}", cause.reason),
            (TrialState::Superseded, None) => write!(f, ": later changes replaced {}", self.keys),
            (_, None) if self.superseded_keys.count > 0 => write!(
                f,
                ", but without {}, which a later change replaced",
                self.superseded_keys
            ),
            (_, None) => write!(f, ": {}", self.keys),
        }
    }
}

/// The running trials and the last 100 that have ended, newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct TrialList {
    pub trials: Vec<Trial>,
}

/// Who ends a trial early, and why.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TrialDecision {
    /// Why, for the history.
    pub message: Option<String>,
    /// Who, for the history. A token's name takes its place.
    pub author: Option<String>,
}
