//! From what the fleet shows to a running trial's next phase.

use std::time::Duration;

use super::{Phase, Run, Watch};
use crate::{
    fleet::{Asked, TrialFinding, TrialUpdate, WorkCheck},
    service::model::Trial,
    support::timers,
    topic::position::Position,
    wire::TrialCause,
};

/// Between two requests for every replica's status. A larger fleet is asked less often.
const SHORTEST_SPACING: Duration = Duration::from_millis(750);
const SPACING_PER_REPLICA: Duration = Duration::from_millis(20);

/// What the replicas' statuses add up to.
enum Finding {
    Harmful(TrialCause),
    /// It waits for what a replica will tell by itself.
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
            Phase::Watching => None,
            Phase::Closing { asked_at } | Phase::Proven { asked_at } => Some(asked_at.clone()),
            Phase::Keeping | Phase::TakingBack { .. } | Phase::Lapsed { .. } => return false,
        };
        if self.observations.update(watch.fleet, self.at, watch.now) {
            self.unsaved_since.get_or_insert(watch.now);
        }
        let awaited = watch.listeners.iter().map(|(identity, _)| identity);
        if let Some(incident) = watch.fleet.incident_after(self.at, awaited) {
            self.condemn(incident, true);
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
            (Finding::Awaited(cause) | Finding::Doubtful(cause), _) if is_too_late => {
                self.condemn(cause, true);
            }
            (Finding::Sound, _) if is_too_late => {
                let cause = TrialCause::new("the service could not keep it in time");
                self.condemn(cause.unproven(), true);
            }
            (_, None) if time_left <= timers::TRIAL_GRACE.get() => return self.close(watch),
            (_, None) => return self.asks_for_stalls(trial, spacing, watch.now),
            (Finding::Sound, Some(asked_at)) => self.phase = Phase::Proven { asked_at },
            (Finding::Doubtful(_), Some(_)) if matches!(self.phase, Phase::Closing { .. }) => {
                // There must be time for a few rounds, and for the answers to the last.
                let spacing = spacing.min(timers::LAST_CHANCE.get() / 2);
                if watch.now >= self.asked_when + spacing
                    && time_left > timers::LAST_CHANCE.get() + spacing
                {
                    return self.close(watch);
                }
            }
            (Finding::Awaited(_) | Finding::Doubtful(_), Some(_)) => {}
        }
        false
    }

    fn finding(&self, trial: &Trial, watch: &Watch, asked_at: Option<&Position>) -> Finding {
        let update = TrialUpdate {
            at: self.at,
            reference: &trial.reference,
            keys: &self.keys.tried,
            until: self.until,
        };
        let work = WorkCheck {
            fleet: watch.fleet,
            at: self.at,
            limits: trial.limits,
            observations: &self.observations,
        };
        let after_start = |time: Duration| {
            let whole = trial.length() + timers::TRIAL_GRACE.get();
            whole.saturating_sub(self.deadline.saturating_sub(time))
        };
        let finding = watch.fleet.judge_trial(&update, &watch.reader, asked_at);
        match (finding, work.harm(after_start(watch.now), watch.now)) {
            (TrialFinding::Harmful(cause), _) | (_, Some(cause)) => Finding::Harmful(cause),
            (TrialFinding::Unproven(cause), None) => Finding::Awaited(cause),
            (TrialFinding::Sound, None) => {
                let after_start = after_start(self.asked_when);
                let asked = Asked {
                    after_start,
                    after_due: after_start.saturating_sub(trial.length()),
                };
                work.doubt(asked).map_or(Finding::Sound, Finding::Doubtful)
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
