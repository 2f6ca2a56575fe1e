//! What the `edit` records of a trial say besides their values.

#[cfg(feature = "service")]
use schemars::JsonSchema;
use serde::Deserialize;
#[cfg(feature = "service")]
use serde::Serialize;

use super::{Header, Message};
#[cfg(feature = "service")]
use crate::validation::Edit;
use crate::{
    stamps::Stamp,
    topic::position::Position,
    validation::{Reason, Verdict},
};

/// The header `mdx.trial`.
#[cfg(feature = "service")]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "step", rename_all = "kebab-case")]
pub(crate) enum TrialStep {
    /// The edit's temporary overrides go on trial.
    Start(TrialTerms),
    /// The edit sets them anew, with another end and perhaps for a later stage.
    Renew(Renewal),
    /// The edit takes some keys out of a trial, which goes on. Either they have a later change to
    /// uncover, or the trial's end is too large for one record.
    #[serde(rename_all = "camelCase")]
    GiveWay {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        part_of: Option<TrialEnd>,
    },
    End(TrialEnd),
}

/// How a trial is to run.
#[cfg(feature = "service")]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct TrialTerms {
    #[serde(flatten)]
    pub limits: TrialLimits,
    /// How long each stage lasts. Release 0.2.0 does not say.
    pub stage_ms: Option<u64>,
    /// All but the last, as they were typed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stages: Vec<String>,
    pub stage_by: StageBy,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub guards: Vec<String>,
    /// When they were read before the change, in seconds on the clock of Prometheus.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guards_read_at: Option<f64>,
}

/// What a trial's stages are made of.
#[cfg(feature = "service")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
pub(crate) enum StageBy {
    #[default]
    Replica,
    Sensor,
}

#[cfg(feature = "service")]
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Renewal {
    pub trial: u64,
    /// From 1.
    pub stage: usize,
    /// Of the stage's time.
    pub left_ms: u64,
    /// That time then stands still, and the overrides are renewed again and again.
    pub is_paused: bool,
}

#[cfg(feature = "service")]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct TrialEnd {
    pub trial: u64,
    pub state: TrialState,
    pub cause: Option<TrialCause>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<TrialEvidence>,
}

/// What a trial asks of the workers' progress.
#[cfg(feature = "service")]
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct TrialLimits {
    /// Null to go by each worker's own rhythm.
    pub stall_after_ms: Option<u64>,
    /// The share of its earlier rate that each replica must keep.
    pub min_progress_percent: Option<u32>,
}

/// What was seen while a trial ran.
#[cfg(feature = "service")]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct TrialEvidence {
    /// Those that have read the change.
    pub replicas: usize,
    /// Those that have had it, with any that have ended since.
    pub workers: usize,
    /// The steady workers of the replicas that stayed, at its start and at its end. A server's pool
    /// counts as one.
    pub workers_before: usize,
    pub workers_after: usize,
    /// A second, in whatever the program counts; null where none was measured.
    pub progress_before: Option<f64>,
    pub progress_after: Option<f64>,
}

#[cfg(feature = "service")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum TrialState {
    Running,
    /// The change has become lasting.
    Kept,
    TakenBack,
    /// Later changes have replaced all of its values.
    Superseded,
}

#[cfg(feature = "service")]
impl TrialState {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Kept => "kept",
            Self::TakenBack => "taken back",
            Self::Superseded => "superseded",
        }
    }
}

/// Why a trial was not kept.
#[cfg(feature = "service")]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct TrialCause {
    /// For a person, with the names of the replica and the worker.
    pub reason: String,
    pub replica: Option<String>,
    /// The worker's id; null for a replica's main process.
    pub worker: Option<String>,
    /// The guard that was broken, or could not be read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guard: Option<String>,
    /// No harm was seen, but neither was it shown that the work went on.
    #[serde(default)]
    pub unproven: bool,
}

#[cfg(feature = "service")]
impl TrialCause {
    /// One that is about no replica.
    pub fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            ..Self::default()
        }
    }

    pub fn unproven(self) -> Self {
        Self {
            unproven: true,
            ..self
        }
    }
}

#[cfg(feature = "service")]
#[derive(Debug, Clone)]
pub(crate) struct TrialEdit {
    pub edit: Edit,
    pub step: TrialStep,
    /// See [`Header::UnlessChangedSince`].
    pub unless_changed_since: Position,
}

/// Whether it may be the first to put a trial's values on a replica.
pub(crate) fn begins_stage(update: &Message) -> bool {
    #[derive(Deserialize)]
    struct Tagged {
        step: String,
    }
    let header = update.json_header::<Tagged>(Header::Trial);
    header.is_some_and(|header| matches!(&*header.step, "start" | "renew"))
}

/// The refusal of an update whose sender had not read a change to one of its keys, and has asked
/// not to overwrite any. `stamp` is the update's own, and `stamps_of` gives those of a key's two
/// layers.
pub(crate) fn refusal_if_overtaken(
    update: &Message,
    verdict: &Verdict,
    stamp: Stamp,
    stamps_of: impl Fn(Option<&str>, &str) -> [Option<Stamp>; 2],
) -> Option<Verdict> {
    let read: Position = update.json_header(Header::UnlessChangedSince)?;
    let is_unread = |last: Stamp| last.generation == stamp.generation && !read.includes(last.at);
    let is_overtaken = verdict
        .ops
        .iter()
        .flat_map(|op| stamps_of(op.sensor.as_deref(), op.key.name()))
        .flatten()
        .any(is_unread);
    is_overtaken.then(|| Verdict::refused(Reason::shape("a later change to its keys came first")))
}
