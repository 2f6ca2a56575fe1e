//! Changes on trial.

use std::{fmt, time::Duration};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Names;
use crate::{
    support::clock,
    wire::{StageBy, TrialCause, TrialEvidence, TrialLimits, TrialState},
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
    /// When it is to be kept, if nothing holds it up.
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
    /// The last is for all. A trial that has ended under release 0.2.0 has none.
    #[serde(default)]
    pub stages: Vec<TrialStage>,
    /// The number of the last that has begun, from 1.
    #[serde(default)]
    pub stage: usize,
    #[serde(default)]
    pub stage_by: StageBy,
    /// How long each is to last.
    #[serde(default)]
    pub stage_ms: u64,
    /// While it is paused: what is left of its stage's time.
    #[serde(default)]
    pub paused_with_ms: Option<u64>,
    #[serde(default)]
    pub guards: Vec<TrialGuard>,
    /// The rate of the replicas that it has reached, in percent of theirs before.
    #[serde(default)]
    pub progress: Plot,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct TrialStage {
    /// A label, a count, a share or a pattern. Null for the last stage.
    pub select: Option<String>,
    /// Those that were given the change at its start, the earlier stages' among them.
    pub replicas: Option<Names>,
    /// The same, where the stages are by sensor.
    pub sensors: Option<Names>,
    pub started: Option<String>,
    /// When its time is up; null before it has begun, and in a pause.
    pub due: Option<String>,
    pub ended: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct TrialGuard {
    /// As it was given.
    pub guard: String,
    /// Why its last reading did not hold.
    pub problem: Option<String>,
    /// How many of its readings have broken it.
    pub breaches: u64,
    pub readings: Plot,
}

/// Oldest first. The older ones are thinned out, to leave 60 at most.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Plot(pub Vec<Point>);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Point {
    /// Since the trial's start.
    pub ms: u64,
    /// Null where there was no reading.
    pub value: Option<f64>,
    pub bound: Option<f64>,
}

impl Plot {
    const MOST: usize = 60;

    pub fn add(&mut self, point: Point) {
        if self.0.len() >= Self::MOST {
            // The point whose neighbours are closest goes, so that the rest stay evenly spread.
            let span = |index: &usize| self.0[index + 1].ms.saturating_sub(self.0[index - 1].ms);
            let crowded = (1..self.0.len() - 1).min_by_key(span);
            self.0.remove(crowded.unwrap_or_default());
        }
        self.0.push(point);
    }
}

impl Trial {
    /// For how long it is meant to run.
    pub fn length(&self) -> Duration {
        self.time_until(&self.due)
    }

    pub fn current_stage(&self) -> Option<&TrialStage> {
        self.stages.get(self.stage.checked_sub(1)?)
    }

    pub fn current_stage_mut(&mut self) -> Option<&mut TrialStage> {
        self.stages.get_mut(self.stage.checked_sub(1)?)
    }

    /// As in `stage 1 of 3 (ring=canary) on east`. `number` is from 1.
    #[cfg(feature = "cli")]
    pub fn describe_stage(&self, number: usize) -> String {
        let stage = self.stages.get(number.wrapping_sub(1));
        let select = stage.and_then(|stage| stage.select.as_deref());
        let reached = stage.and_then(|stage| stage.sensors.as_ref().or(stage.replicas.as_ref()));
        format!(
            "stage {number} of {} ({}){}",
            self.stages.len(),
            select.unwrap_or("all"),
            reached
                .map(|names| format!(" on {names}"))
                .unwrap_or_default()
        )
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
        let stage = if self.stages.len() > 1 {
            format!(" in stage {} of {}", self.stage, self.stages.len())
        } else {
            String::new()
        };
        match (self.state, &self.cause) {
            (TrialState::Running, _) if self.paused_with_ms.is_some() => {
                write!(f, ", and paused{stage}: {}", self.keys)
            }
            (TrialState::Running, _) => write!(f, " until {}: {}", self.due, self.keys),
            (_, Some(cause)) => write!(f, "{stage}: {}", cause.reason),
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

/// Who steers or ends a trial, and why.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TrialDecision {
    /// Why, for the history.
    pub message: Option<String>,
    /// Who, for the history. A token's name takes its place.
    pub author: Option<String>,
}

/// Who begins a trial's next stage, and why.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct NextStage {
    /// The stage that the trial must be in, from 1. Otherwise the answer is 409.
    pub from: Option<usize>,
    /// Why, for the history.
    pub message: Option<String>,
    /// Who, for the history. A token's name takes its place.
    pub author: Option<String>,
}
