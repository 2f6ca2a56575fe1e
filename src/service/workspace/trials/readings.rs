//! The readings of trials: what their guards ask, what the answers do, and the plots.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{Phase, Run, Trials, guard_watch::spacing_for};
use crate::{
    fleet::Fleet,
    service::{
        guards::{Answer, GuardId, Question},
        model::{Point, Trial},
    },
    support::{
        clock::{self, Now},
        timers,
    },
};

/// A leader that takes over lacks the guards' readings of this last stretch, and so takes them again.
const SAVE_DELAY: Duration = Duration::from_secs(15);

impl Trials {
    pub fn questions(&self, fleet: &Fleet) -> Vec<Question> {
        let guarded = self
            .running()
            .filter(|run| run.is_open() && !run.guards.is_empty());
        guarded.flat_map(|run| run.questions(fleet)).collect()
    }

    pub(in crate::service::workspace) fn on_guard_answer(&mut self, answer: Answer, now: Now) {
        let GuardId {
            trial: id,
            stage,
            index,
        } = answer.about;
        let is_current = |run: &&mut Run| run.is_open() && run.stages.number == stage;
        let Some(run) = self.running.get_mut(&id).filter(is_current) else {
            return;
        };
        let length = run.stage_length();
        let trial = Arc::make_mut(&mut self.all).get_mut(&id);
        let (Some(watch), Some(trial)) = (run.guards.get_mut(index), trial) else {
            return;
        };
        let reading = answer
            .samples
            .and_then(|(samples, before)| watch.guard()?.check(&samples, &before));
        watch.on_reading(&reading, answer.asked_at, length, now.steady);
        let is_broken = reading.as_ref().is_ok_and(|check| !check.holds);
        let check = reading.ok();
        let point = Point {
            ms: since_start(trial, now.wall_ms),
            // JSON has no infinity.
            value: check
                .as_ref()
                .map(|check| check.value.clamp(f64::MIN, f64::MAX)),
            bound: check.map(|check| check.bound),
        };
        if let Some(shown) = trial.guards.get_mut(index) {
            shown.problem.clone_from(&watch.problem);
            shown.breaches += u64::from(is_broken);
            shown.readings.add(point);
        }
        run.save_within(SAVE_DELAY, now.steady);
    }

    /// Sees to the readings of one trial that are due with time.
    pub(super) fn keep_readings(&mut self, id: u64, now: Now) {
        let Some(run) = self.running.get_mut(&id).filter(|run| run.is_open()) else {
            return;
        };
        let (length, stage) = (run.stage_length(), run.stages.number);
        if now.steady >= run.plotted_when + spacing_for(length)
            && let Some(percent) = run.progress_percent()
            && let Some(trial) = Arc::make_mut(&mut self.all).get_mut(&id)
        {
            run.plotted_when = now.steady;
            trial.progress.add(Point {
                ms: since_start(trial, now.wall_ms),
                value: Some(percent),
                bound: trial.limits.min_progress_percent.map(f64::from),
            });
        }
        let watches = run.guards.iter_mut().enumerate();
        let unanswered = watches
            .filter_map(|(index, watch)| watch.is_unanswered(length, now.steady).then_some(index));
        for index in Vec::from_iter(unanswered) {
            let answer = Answer {
                about: GuardId {
                    trial: id,
                    stage,
                    index,
                },
                asked_at: now.steady,
                samples: Err("no answer has come from Prometheus".into()),
            };
            self.on_guard_answer(answer, now);
        }
    }
}

fn since_start(trial: &Trial, now_ms: i64) -> u64 {
    let started_ms = clock::parse_iso(&trial.started).unwrap_or(now_ms);
    clock::millis(clock::span(started_ms, now_ms)).unsigned_abs()
}

impl Run {
    fn progress_percent(&self) -> Option<f64> {
        let evidence = self.evidence()?;
        let percent = 100.0 * evidence.progress_after? / evidence.progress_before?;
        percent.is_finite().then_some(percent)
    }

    fn questions(&self, fleet: &Fleet) -> Vec<Question> {
        let present = fleet.present().map(|(identity, _)| &*identity.replica);
        let reached = Vec::from_iter(BTreeSet::from_iter(
            present.filter(|id| self.reach.includes(id)),
        ));
        // Only these can be compared with the time before, however many have come or gone since.
        let lasting = reached
            .iter()
            .copied()
            .filter(|id| self.first_replicas.includes(id));
        let lasting = Vec::from_iter(lasting);
        let added = Vec::from_iter(
            lasting
                .iter()
                .copied()
                .filter(|id| self.reach.has_just_added(id)),
        );
        let is_awaited = matches!(self.phase, Phase::Closing { .. });
        let every = if is_awaited {
            timers::SHORTEST_GUARD_SPACING.get()
        } else {
            spacing_for(self.stage_length())
        };
        let questions = self.guards.iter().enumerate().filter_map(|(index, watch)| {
            let guard = watch.guard().ok()?;
            Some(Question {
                about: GuardId {
                    trial: self.id,
                    stage: self.stages.number,
                    index,
                },
                query: guard.query_for(if guard.is_share() { &lasting } else { &reached }),
                before: (guard.query_for(&lasting), self.guards_read_at),
                of_added: (guard.names_replicas() && !added.is_empty())
                    .then(|| guard.query_for(&added)),
                every,
            })
        });
        questions.collect()
    }
}
