//! From what an operator asks of a trial to its step.

use std::time::Duration;

use super::Steering;
use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        model::Code,
        workspace::{Phase, Run, Workspace},
    },
    wire::{Renewal, TrialCause, TrialEnd, TrialState, TrialStep},
};

impl Steering {
    /// `who` is the operator's name.
    pub(super) fn step_for<'a>(
        self,
        id: u64,
        own: &'a Workspace,
        who: Option<&str>,
        now: Duration,
    ) -> ApiResult<(&'a Run, TrialStep)> {
        let ended = |cause: String| Err(ApiError::new(Code::TrialEnded, cause));
        let refused = |cause: String| Err(ApiError::conflict(cause));
        let trial = own.trials().get(id);
        let trial = trial.ok_or_else(|| ApiError::no_trial(&id.to_string()))?;
        let Some(run) = own.trials().run(id) else {
            return ended(format!("it has ended already: {trial}"));
        };
        let end = |state, cause| {
            TrialStep::End(TrialEnd {
                trial: id,
                state,
                cause,
                evidence: run.evidence(),
            })
        };
        let step = match (&run.phase, self) {
            (Phase::Lapsed { .. }, _) => {
                return ended("the trial's temporary override has ended already".into());
            }
            (Phase::TakingBack { cause, .. }, Self::End(state @ TrialState::TakenBack)) => {
                end(state, Some(cause.clone()))
            }
            (Phase::TakingBack { cause, .. }, _) => {
                return ended(format!("trial {id} is being taken back: {}", cause.reason));
            }
            (_, Self::End(TrialState::Kept) | Self::Next { .. })
                if let Some(breach) = run.breach() =>
            {
                return refused(format!(
                    "{breach}; trial {id} goes no further until that holds"
                ));
            }
            (_, Self::End(state @ TrialState::Kept)) => end(state, None),
            (Phase::Keeping, _) => return ended(format!("trial {id} is being kept")),
            (_, Self::End(state)) => {
                let who = who.unwrap_or("an operator");
                end(state, Some(TrialCause::new(format!("{who} has ended it"))))
            }
            _ if run.is_superseded() => {
                return ended(format!("later changes have replaced trial {id}"));
            }
            (_, Self::Pause) if trial.paused_with_ms.is_some() => {
                return refused(format!("trial {id} is paused already"));
            }
            (_, Self::Resume) if trial.paused_with_ms.is_none() => {
                return refused(format!("trial {id} is not paused"));
            }
            (_, Self::Pause | Self::Resume) => TrialStep::Renew(Renewal {
                is_paused: self == Self::Pause,
                ..run.as_it_stands(now)
            }),
            (_, Self::Next { from: Some(from) }) if from != trial.stage => {
                return refused(format!(
                    "trial {id} is in stage {}, not in {from}",
                    trial.stage
                ));
            }
            (_, Self::Next { .. }) => TrialStep::Renew(run.next_stage().ok_or_else(|| {
                ApiError::conflict(format_args!(
                    "trial {id} is in its last stage; keep it instead"
                ))
            })?),
        };
        Ok((run, step))
    }
}
