//! What a trial's start and its renewals do to it.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{
    AppliedUpdate, Phase, Run, Stages,
    guard_watch::GuardWatch,
    run::{Keys, keys_of},
};
use crate::{
    fleet::{Observations, Reach},
    service::model::{Names, Plot, Trial, TrialGuard, TrialStage},
    support::{clock, timers},
    validation::{Audience, sensor_order},
    wire::{Author, Renewal, StageBy, TrialState, TrialTerms},
};

/// A stage that lacks no more than this, or a tenth of its time, is not worth a renewal.
const NEGLIGIBLE: Duration = Duration::from_millis(500);

impl AppliedUpdate<'_> {
    /// The end that its temporary overrides name.
    pub(super) fn until(&self) -> Option<i64> {
        Some(self.verdict.ops.first()?.action.timed()?.until)
    }

    fn present_replicas(&self) -> Audience {
        self.fleet
            .present()
            .map(|(identity, _)| &identity.replica)
            .collect()
    }

    /// The sensors that it gives a value on every replica.
    fn sensors(&self) -> Names {
        let ops = self.verdict.ops.iter();
        let given = ops.filter(|op| {
            op.action
                .timed()
                .is_some_and(|timed| timed.audience.is_none())
        });
        let mut ids = Vec::from_iter(BTreeSet::from_iter(
            given.filter_map(|op| op.sensor.as_deref()),
        ));
        ids.sort_by_cached_key(|id| sensor_order(id));
        ids.into_iter().collect()
    }
}

fn due_ms(until: i64) -> i64 {
    until.saturating_sub(clock::millis(timers::TRIAL_GRACE.get()))
}

/// The trial that an update begins. `until` is [the update's](AppliedUpdate::until).
pub(super) fn start(applied: &AppliedUpdate, terms: TrialTerms, until: i64) -> (Trial, Run) {
    let Author { name, message } = Author::of(applied.update);
    let as_dated = clock::millis(clock::span(applied.time_ms, due_ms(until))).unsigned_abs();
    let stage_ms = terms.stage_ms.unwrap_or(as_dated);
    let selections = terms.stages.iter().cloned().map(Some).chain([None]);
    let guard = |text: &String| TrialGuard {
        guard: text.clone(),
        problem: None,
        breaches: 0,
        readings: Plot::default(),
    };
    let mut trial = Trial {
        id: applied.revision,
        state: TrialState::Running,
        keys: Names::from_iter(keys_of(applied.verdict).map(|key| key.to_string())),
        superseded_keys: Names::default(),
        author: name,
        message,
        started: clock::iso(applied.time_ms),
        due: String::new(),
        ended: None,
        cause: None,
        reference: applied.update.reference.into(),
        end_reference: None,
        limits: terms.limits,
        evidence: None,
        stages: selections
            .map(|select| TrialStage {
                select,
                ..TrialStage::default()
            })
            .collect(),
        stage: 0,
        stage_by: terms.stage_by,
        stage_ms,
        paused_with_ms: None,
        guards: terms.guards.iter().map(guard).collect(),
        progress: Plot::default(),
    };
    let mut run = Run {
        id: trial.id,
        at: applied.at,
        reference: String::new(),
        until,
        deadline: Duration::ZERO,
        keys: Arc::new(Keys {
            tried: keys_of(applied.verdict).collect(),
            ..Keys::default()
        }),
        refused: Arc::default(),
        phase: Phase::Watching,
        stages: Stages {
            selections: terms.stages,
            by: terms.stage_by,
            length_ms: stage_ms,
            number: 0,
        },
        reach: Reach::default(),
        stage_began_ms: applied.time_ms,
        first_replicas: applied.present_replicas(),
        paused_with_ms: None,
        guards: Vec::new(),
        guards_read_at: terms.guards_read_at,
        observations: Observations::default(),
        save_at: None,
        asked_when: Duration::ZERO,
        plotted_when: applied.now.steady,
    };
    let first = Renewal {
        trial: trial.id,
        stage: 1,
        left_ms: stage_ms,
        is_paused: false,
    };
    run.renew(&mut trial, applied, first, until);
    // Its end was worked out before it was sent, and slow guards or a large patch may lie between.
    let sent_ms = applied.update.timestamp_ms().unwrap_or(applied.time_ms);
    let length = run.stage_length();
    if clock::span(sent_ms, due_ms(until)) + (length / 10).max(NEGLIGIBLE) < length {
        run.phase = Phase::Extending(length);
    }
    (trial, run)
}

impl Run {
    /// Takes in an update that has set its temporary overrides anew, until that time.
    pub(super) fn renew(
        &mut self,
        trial: &mut Trial,
        applied: &AppliedUpdate,
        renewal: Renewal,
        until: i64,
    ) {
        self.at = applied.at;
        self.reference = applied.update.reference.into();
        self.until = until;
        self.deadline = applied.now.steady + applied.timers.left(until, applied.now);
        self.paused_with_ms = renewal.is_paused.then_some(renewal.left_ms);
        if self.is_open() {
            self.phase = Phase::Watching;
        }
        if (self.stages.number + 1..=self.stages.count()).contains(&renewal.stage) {
            self.begin_stage(trial, applied, renewal.stage);
        }

        let stage_due_ms = match self.paused_with_ms {
            Some(left_ms) => applied.time_ms.saturating_add_unsigned(left_ms),
            None => due_ms(until),
        };
        let later_stages = (self.stages.count() - self.stages.number) as u64;
        trial.due = clock::iso(
            stage_due_ms.saturating_add_unsigned(later_stages.saturating_mul(trial.stage_ms)),
        );
        trial.paused_with_ms = self.paused_with_ms;
        if let Some(stage) = trial.current_stage_mut() {
            stage.due = (!renewal.is_paused).then(|| clock::iso(stage_due_ms));
        }
    }

    fn begin_stage(&mut self, trial: &mut Trial, applied: &AppliedUpdate, number: usize) {
        let audience = applied.verdict.audience().cloned();
        self.stages.number = number;
        self.stage_began_ms = applied.time_ms;
        let replicas = audience
            .clone()
            .unwrap_or_else(|| applied.present_replicas());
        self.reach.add(applied.at, applied.time_ms, audience);
        let guards = trial.guards.iter();
        self.guards = guards
            .map(|shown| GuardWatch::new(&shown.guard, applied.now.steady))
            .collect();

        let time = Some(clock::iso(applied.time_ms));
        if let Some(earlier) = trial.current_stage_mut() {
            earlier.ended.clone_from(&time);
        }
        trial.stage = number;
        if let Some(stage) = trial.current_stage_mut() {
            stage.started = time;
            stage.replicas = Some(Names::of_audience(&replicas));
            stage.sensors = (self.stages.by == StageBy::Sensor).then(|| applied.sensors());
        }
    }
}
