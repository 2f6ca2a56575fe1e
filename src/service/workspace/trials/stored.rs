//! A trial as the table `trials` has it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Phase, Run, Stages, guard_watch::GuardWatch, run::Keys};
use crate::{
    fleet::{Observations, Reach},
    service::model::{Trial, TrialStage},
    support::{clock, timers},
    topic::position::Offset,
    validation::{Address, Audience},
    wire::{StageBy, TrialCause},
};

/// The column `trial`.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredTrial {
    #[serde(flatten)]
    pub trial: Trial,
    /// See [`Trials::ends`](super::Trials::ends). Release 0.2.0 stores none.
    #[serde(default)]
    pub ends: Vec<i64>,
}

/// The column `run`. What a leader has found of the phases before the end, the next finds anew.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct StoredRun {
    at: Offset,
    pub until: i64,
    keys: BTreeSet<Address>,
    hiding: BTreeSet<Address>,
    harm: Option<TrialCause>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_missed_records: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_partly_kept: bool,
    #[serde(default)]
    observations: Observations,
    /// `None` from release 0.2.0, which also drops it.
    #[serde(default)]
    course: Option<Course>,
}

/// What release 0.2.0 does not know of a trial.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Course {
    /// That release would keep a trial without its stages, guards or pause. So it is shown a `harm`,
    /// and takes the trial back.
    is_harm_for_older: bool,
    reference: String,
    stages: Stages,
    reach: Reach,
    stage_began_ms: i64,
    first_replicas: Audience,
    paused_with_ms: Option<u64>,
    guards: Vec<GuardWatch>,
    guards_read_at: Option<f64>,
}

impl StoredTrial {
    /// Fills in what release 0.2.0 has left out. `run` is that of one that runs.
    pub fn complete(&mut self, run: Option<&StoredRun>) {
        let trial = &mut self.trial;
        if self.ends.is_empty() {
            let due_ms = clock::parse_iso(&trial.due).unwrap_or_default();
            self.ends
                .push(due_ms + clock::millis(timers::TRIAL_GRACE.get()));
        }
        if run.is_some() && trial.stages.is_empty() {
            trial.stage = 1;
            trial.stage_ms = clock::millis(trial.length()).unsigned_abs();
            trial.stages.push(TrialStage {
                started: Some(trial.started.clone()),
                due: Some(trial.due.clone()),
                ..TrialStage::default()
            });
        }
    }
}

impl StoredRun {
    pub fn of(run: &Run) -> Self {
        let is_plain =
            run.stages.count() == 1 && run.guards.is_empty() && run.reach.updates().eq([run.at]);
        let is_harm_for_older = run.is_open() && !is_plain;
        let for_older = is_harm_for_older.then(|| {
            TrialCause::new("an instance of release 0.2.0 has come to lead, and knows no stages, guards or pauses")
        });
        Self {
            at: run.at,
            until: run.until,
            keys: run.keys.tried.clone(),
            hiding: run.keys.hiding.clone(),
            harm: run.harm().cloned().or(for_older),
            has_missed_records: !run.knows_beneath(),
            is_partly_kept: run.phase == Phase::Keeping,
            observations: run.observations.clone(),
            course: Some(Course {
                is_harm_for_older,
                reference: run.reference.clone(),
                stages: run.stages.clone(),
                reach: run.reach.clone(),
                stage_began_ms: run.stage_began_ms,
                first_replicas: run.first_replicas.clone(),
                paused_with_ms: run.paused_with_ms,
                guards: run.guards.clone(),
                guards_read_at: run.guards_read_at,
            }),
        }
    }

    pub fn into_run(self, trial: &Trial, deadline: Duration) -> Run {
        let course = self
            .course
            .unwrap_or_else(|| Course::of_one_stage(trial, self.at));
        Run {
            id: trial.id,
            at: self.at,
            reference: course.reference,
            until: self.until,
            deadline,
            keys: Arc::new(Keys {
                tried: self.keys,
                hiding: self.hiding,
            }),
            refused: Arc::default(),
            phase: match self.harm {
                Some(cause) if !course.is_harm_for_older => Phase::TakingBack {
                    cause,
                    knows_beneath: !self.has_missed_records,
                },
                _ if self.is_partly_kept => Phase::Keeping,
                _ => Phase::Watching,
            },
            stages: course.stages,
            reach: course.reach,
            stage_began_ms: course.stage_began_ms,
            first_replicas: course.first_replicas,
            paused_with_ms: course.paused_with_ms,
            guards: course.guards,
            guards_read_at: course.guards_read_at,
            observations: self.observations,
            save_at: None,
            asked_when: Duration::ZERO,
            plotted_when: Duration::ZERO,
        }
    }
}

impl Course {
    fn of_one_stage(trial: &Trial, at: Offset) -> Self {
        let began_ms = clock::parse_iso(&trial.started).unwrap_or_default();
        let mut reach = Reach::default();
        reach.add(at, began_ms, None);
        Self {
            is_harm_for_older: false,
            reference: trial.reference.clone(),
            stages: Stages {
                selections: Vec::new(),
                by: StageBy::Replica,
                length_ms: trial.stage_ms,
                number: 1,
            },
            reach,
            stage_began_ms: began_ms,
            first_replicas: Audience::default(),
            paused_with_ms: None,
            guards: Vec::new(),
            guards_read_at: None,
        }
    }
}
