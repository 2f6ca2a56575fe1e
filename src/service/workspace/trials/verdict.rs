//! From what the fleet shows to a running trial's next phase.

use std::time::Duration;

use super::{Phase, Run, Watch};
use crate::{
    fleet::{Asked, TrialFinding, TrialUpdate, WorkCheck},
    service::model::Trial,
    support::{clock, timers},
    topic::position::Position,
    validation::Address,
    wire::{StageBy, TrialCause},
};

/// Between two requests for every replica's status. A larger fleet is asked less often.
const SHORTEST_SPACING: Duration = Duration::from_millis(750);
const SPACING_PER_REPLICA: Duration = Duration::from_millis(20);

/// What the replicas say of the time before a trial is stored after this, and so mostly at once.
const SAVE_DELAY: Duration = Duration::from_millis(300);

/// What the replicas' statuses and the guards add up to.
enum Finding {
    Harmful(TrialCause),
    /// It waits for what a replica or a guard will tell by itself.
    Awaited(TrialCause),
    /// Only a later status can show that the work goes on, and that must be asked for.
    Doubtful(TrialCause),
    Sound,
}

impl Run {
    /// Looks at the fleet, and moves on to the phase that follows from it. Returns whether every
    /// replica is to be asked for its status.
    pub(super) fn judge(&mut self, trial: &Trial, watch: &Watch) -> bool {
        let asked_at = match &self.phase {
            Phase::Watching | Phase::Extending(_) => None,
            Phase::Closing { asked_at } | Phase::Proven { asked_at } => Some(asked_at.clone()),
            Phase::Keeping | Phase::TakingBack { .. } | Phase::Lapsed { .. } => return false,
        };
        if self
            .observations
            .update(watch.fleet, &self.reach, watch.now)
        {
            self.save_within(SAVE_DELAY, watch.now);
        }
        let awaited = watch.listeners.iter().map(|(identity, _)| identity);
        let incident = watch.fleet.incident_under(&self.reach, awaited);
        let breach = || {
            self.guards
                .iter()
                .find_map(|guard| guard.harm(self.stage_length()))
        };
        if let Some(cause) = incident.or_else(breach) {
            self.condemn(cause, true);
            return false;
        }
        let time_left = self.deadline.saturating_sub(watch.now);
        if !watch.is_caught_up || time_left.is_zero() {
            return false;
        }
        let spacing = SHORTEST_SPACING.max(SPACING_PER_REPLICA * watch.listeners.len() as u32);
        let is_too_late = time_left < timers::LAST_CHANCE.get();
        match (self.finding(trial, watch, asked_at.as_ref()), asked_at) {
            (Finding::Harmful(cause), _) => self.condemn(cause, true),
            (_, None) if is_too_late && self.awaits_extension() => {
                let cause = TrialCause::new("the service could not renew it in time");
                self.condemn(cause.unproven(), true);
            }
            (Finding::Awaited(cause) | Finding::Doubtful(cause), _) if is_too_late => {
                self.condemn(cause, true);
            }
            (Finding::Sound, _) if is_too_late => {
                let cause = TrialCause::new(match self.next_stage() {
                    Some(_) => "the service could not begin its next stage in time",
                    None => "the service could not keep it in time",
                });
                self.condemn(cause.unproven(), true);
            }
            (_, None) if time_left <= timers::TRIAL_GRACE.get() && !self.awaits_extension() => {
                return self.close(watch);
            }
            (_, None) => return self.asks_for_stalls(trial, spacing, watch.now),
            (Finding::Sound, Some(asked_at)) => self.phase = Phase::Proven { asked_at },
            (finding, Some(asked_at)) => {
                // The next stage's replicas may have gone since it was proven.
                self.phase = Phase::Closing { asked_at };
                if let Some(length) = self.extension_for_guards(time_left) {
                    self.phase = Phase::Extending(length);
                    return false;
                }
                // There must be time for a few rounds, and for the answers to the last.
                let spacing = spacing.min(timers::LAST_CHANCE.get() / 2);
                if matches!(finding, Finding::Doubtful(_))
                    && watch.now >= self.asked_when + spacing
                    && time_left > timers::LAST_CHANCE.get() + spacing
                {
                    return self.close(watch);
                }
            }
        }
        false
    }

    /// Whether its stage is to go on past the end that its temporary overrides name.
    fn awaits_extension(&self) -> bool {
        self.paused_with_ms.is_some() || matches!(self.phase, Phase::Extending(_))
    }

    /// Guards get half of the time for closing a stage. If that is not enough, the stage gets longer.
    fn extension_for_guards(&self, time_left: Duration) -> Option<Duration> {
        let shortfalls = self.guards.iter();
        let shortfalls =
            shortfalls.filter_map(|guard| guard.shortfall(self.stage_length(), self.due_at()));
        let halfway = (timers::TRIAL_GRACE.get() + timers::LAST_CHANCE.get()) / 2;
        (time_left <= halfway).then(|| shortfalls.max())?
    }

    /// What is lacking for a stage whose replicas have shown all that they must.
    fn doubt_beyond_the_fleet(&self, watch: &Watch) -> Option<TrialCause> {
        let mut guards = self.guards.iter();
        let unread = guards.find(|guard| {
            guard
                .shortfall(self.stage_length(), self.due_at())
                .is_some()
        });
        if let Some(guard) = unread {
            return Some(guard.doubt());
        }
        let is_given = |key: &Address| {
            let layers = watch.overrides.layers(key.sensor.as_deref(), &key.name);
            layers.is_some_and(|layers| {
                layers
                    .audience()
                    .is_none_or(|audience| audience.ids().len() > 0)
            })
        };
        let why = if self.stages.by == StageBy::Sensor && !self.keys.tried.iter().any(is_given) {
            "later changes have replaced the values of its stage's sensors".into()
        } else {
            let next = self.next_stage()?.stage;
            self.stages
                .replicas_of(next, self.reach.audience(), watch.fleet)
                .err()?
        };
        Some(TrialCause::new(why).unproven())
    }

    fn finding(&self, trial: &Trial, watch: &Watch, asked_at: Option<&Position>) -> Finding {
        let update = TrialUpdate {
            reach: &self.reach,
            at: self.at,
            reference: &self.reference,
            keys: &self.keys.tried,
            until: self.until,
            is_aimed: self.next_stage().is_some(),
        };
        let work = WorkCheck {
            fleet: watch.fleet,
            reach: &self.reach,
            limits: trial.limits,
            observations: &self.observations,
        };
        let after_start = |time: Duration| {
            let whole = clock::span(self.stage_began_ms, self.until);
            whole.saturating_sub(self.deadline.saturating_sub(time))
        };
        let finding = watch.fleet.judge_trial(&update, &watch.reader, asked_at);
        let now_ms = self.stage_began_ms + clock::millis(after_start(watch.now));
        match (finding, work.harm(now_ms, watch.now)) {
            (TrialFinding::Harmful(cause), _) | (_, Some(cause)) => Finding::Harmful(cause),
            (TrialFinding::Unproven(cause), None) => Finding::Awaited(cause),
            (TrialFinding::Sound, None) => {
                let asked = Asked {
                    after_start: after_start(self.asked_when),
                    after_due: self.asked_when.saturating_sub(self.due_at()),
                };
                let doubt = work.doubt(asked).map(Finding::Doubtful);
                doubt
                    .or_else(|| self.doubt_beyond_the_fleet(watch).map(Finding::Awaited))
                    .unwrap_or(Finding::Sound)
            }
        }
    }

    /// Asks for every replica's last word, again if need be.
    fn close(&mut self, watch: &Watch) -> bool {
        self.phase = Phase::Closing {
            asked_at: watch.reader.position.clone(),
        };
        self.asked_when = watch.now;
        true
    }

    /// A replica tells at once of what it takes for a stall. One of another length shows only in a
    /// status that is sent anyway, or is asked for.
    fn asks_for_stalls(&mut self, trial: &Trial, spacing: Duration, now: Duration) -> bool {
        let Some(limit_ms) = trial.limits.stall_after_ms else {
            return false;
        };
        let is_due = now >= self.asked_when + spacing.max(Duration::from_millis(limit_ms / 4));
        if is_due {
            self.asked_when = now;
        }
        is_due
    }
}
