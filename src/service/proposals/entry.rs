//! One proposal in its queue, and what it does next when its turn has come.

use std::time::Duration;

use super::{
    Applied, Job, Proposal, Reference, Steering, Ticket, Work, WriteOutcome,
    flight::{End, Flight, Purpose},
    life::{self, Progress, Step, There, Wanted},
    upkeep::{Chore, Upkeep},
    view::{Target, View},
};
use crate::{
    journal::Tenancy,
    service::{
        api_error::{ApiError, ApiResult},
        model::{Code, Effect, ValueChange},
        workspace::{Portion, Run, StepEdit, Workspace},
    },
    support::clock::Now,
    topic::{term::Term, workspace::TEMPLATE},
    validation::Edit,
    wire::{Author, Outgoing, TrialEdit, TrialEnd, TrialStep, Update},
};

pub(super) struct Entry {
    pub ticket: Ticket,
    pub reference: Reference,
    author: Author,
    /// `None` for the workspace's [upkeep](Upkeep).
    pub work: Option<Work>,
    pub stage: Stage,
    pub arrived_at: Duration,
    /// False once its proposer has had an answer, and where it has none.
    pub is_awaited: bool,
    /// Of the workspace's topic, after the proposal has arrived. For a doubtful record of a service
    /// that runs alone, that of the record's topic, after the doubt.
    pub end: End,
    /// The term in which the history was searched for its key.
    pub looked_up_in: Option<Option<Term>>,
    pub progress: Progress,
    /// What those of its records have changed that were not its last. `None` before the first.
    pub changes_so_far: Option<Vec<ValueChange>>,
    pub refused_steps: u32,
    /// How much of a trial's step its next record has.
    pub portion: Portion,
}

pub(super) enum Stage {
    Waiting,
    /// Its proposer is working out the update.
    Planning(Basis),
    Planned(Basis, Outgoing),
    /// A job of its is running.
    Working,
    Sent(Flight),
}

/// A plan holds for as long as this stays the same.
#[derive(Clone, PartialEq)]
pub(super) struct Basis {
    /// How many records the queue has sent.
    pub sends: u64,
    pub term: Option<Term>,
}

pub(super) enum Next {
    Wait,
    LookUp(Target),
    Plan,
    Run(Job),
    Send(Target, Purpose, Outgoing),
    Lapse(u64),
    Finish(WriteOutcome),
    /// Upkeep that is no longer due.
    Leave,
}

impl Entry {
    pub fn new(proposal: Proposal, now: Now) -> Self {
        Self {
            ticket: proposal.ticket,
            reference: proposal.reference,
            author: proposal.author,
            work: Some(proposal.work),
            is_awaited: true,
            ..Self::for_upkeep(now)
        }
    }

    pub fn for_upkeep(now: Now) -> Self {
        Self {
            ticket: Ticket::new(),
            reference: Reference::new(now.wall_ms),
            author: Author::default(),
            work: None,
            stage: Stage::Waiting,
            arrived_at: now.steady,
            is_awaited: false,
            end: End::default(),
            looked_up_in: None,
            progress: Progress::default(),
            changes_so_far: None,
            refused_steps: 0,
            portion: Portion::default(),
        }
    }

    pub fn flight(&self) -> Option<&Flight> {
        match &self.stage {
            Stage::Sent(flight) => Some(flight),
            _ => None,
        }
    }

    /// Whether nothing may go before it any more.
    pub fn has_begun(&self) -> bool {
        matches!(self.stage, Stage::Working | Stage::Sent(_))
            || self.changes_so_far.is_some()
            || self.progress != Progress::Begun
    }

    /// Whether it can go ahead while `earlier` is not settled.
    pub fn may_follow(&self, earlier: &Self) -> bool {
        let is_plain = |entry: &Self| matches!(entry.work, Some(Work::Send(_)));
        let key = self.reference.key();
        is_plain(self)
            && is_plain(earlier)
            && earlier.flight().is_some_and(|flight| !flight.is_doubtful())
            && (key.is_none() || key != earlier.reference.key())
    }

    /// Whether it must see every record that was in the topic when it arrived, whoever sent that.
    pub fn depends_on_state(&self) -> bool {
        !matches!(self.work, None | Some(Work::Send(_))) && !self.progress.is_registered()
    }

    /// The topics whose state it needs.
    pub fn targets(&self, view: &View) -> &'static [Target] {
        match self.work {
            Some(Work::Life(_)) if self.progress.is_registered() => &[],
            Some(Work::Life(_)) => &[Target::Own, Target::Registry],
            // The last leader may have sent the registry the other half of a change.
            None if There::of(view).repair().is_some() => &[Target::Own, Target::Registry],
            _ => &[Target::Own],
        }
    }

    /// All before it is settled, or is such that it [may follow](Self::may_follow), and its
    /// [topics](Self::targets) are ready.
    pub fn next(&mut self, view: &View, upkeep: &Upkeep, basis: &Basis, now: Now) -> Next {
        if self.depends_on_state() && view.own.is_some() && !self.end.is_read(view, Target::Own) {
            return Next::Wait;
        }
        let history = match self.work {
            Some(Work::Life(_)) => Target::Registry,
            _ => Target::Own,
        };
        if self.reference.key().is_some()
            && !self.progress.is_registered()
            && view.topic(history).is_some()
            && self.looked_up_in != Some(view.term(history))
        {
            return Next::LookUp(history);
        }
        let own = match (&self.work, view.own) {
            (Some(Work::Life(wanted)), _) => return self.step_of_life(wanted, view, now),
            (None, _) => return self.chore(view, upkeep, now),
            (Some(_), None) => return self.fail(ApiError::no_workspace(view.name), view),
            (Some(_), Some(_)) if view.is_listed_as_disabled() => {
                return self.fail(ApiError::disabled(view.name), view);
            }
            (Some(_), Some(own)) => own,
        };
        if own.yields_to_reply(now) {
            return Next::Wait;
        }
        match (&mut self.work, &mut self.stage) {
            (Some(Work::Steer { trial, steering }), _) => {
                let (id, steering) = (*trial, *steering);
                let step = steering.step_for(id, own, self.author.name.as_deref(), now.steady);
                step.and_then(|(run, step)| self.step(own, run, step, &self.author, now))
                    .unwrap_or_else(|error| {
                        self.outcome_of_end_in_parts(own, id, steering)
                            .map_or_else(|| self.fail(error, view), Next::Finish)
                    })
            }
            (_, Stage::Planned(planned_on, _)) if planned_on != basis => Next::Plan,
            (Some(Work::Send(record)), _) | (_, Stage::Planned(_, record)) => {
                // Only its kind matters from here on, and the body can be large.
                let body = std::mem::take(&mut record.body);
                let record = Outgoing {
                    body,
                    ..record.clone()
                };
                Next::Send(Target::Own, Purpose::Update, record)
            }
            _ => Next::Plan,
        }
    }

    fn fail(&self, error: ApiError, view: &View) -> Next {
        Next::Finish(self.outcome_of_failure(error, view))
    }

    /// How it ends if it can go no further, while no record of its is on its way.
    pub fn outcome_of_failure(&self, error: ApiError, view: &View) -> WriteOutcome {
        if self.progress.is_registered() {
            return self.outcome_of_life(Some(error.message), view);
        }
        self.outcome_if_unmade(error)
    }

    /// The same, where the record that would make the change has not been applied.
    pub fn outcome_if_unmade(&self, error: ApiError) -> WriteOutcome {
        if self.changes_so_far.is_none() {
            return WriteOutcome::without_effect(error);
        }
        let sequel = match self.work {
            Some(Work::Steer { .. }) => "the service goes on with it",
            Some(Work::Life(Wanted::Created { .. })) => "the workspace does not exist yet",
            _ => "the service undoes it",
        };
        WriteOutcome::Unknown(ApiError {
            effect: Effect::Unknown,
            message: format!("it is half done, and {sequel}: {}", error.message),
            reference: Some(self.reference.as_str().into()),
            ..error
        })
    }

    /// For while it is not known whether its record counts.
    pub fn outcome_of_doubt(&self, code: Code, cause: &str) -> WriteOutcome {
        let reference = self.reference.as_str();
        let advice = match self.work {
            Some(Work::Life(_)) => "repeat the request".into(),
            _ => format!("if it counts, the history will show it as {reference}"),
        };
        WriteOutcome::unknown(code, format_args!("{cause}; {advice}"), reference)
    }

    fn outcome_of_life(&self, obstacle: Option<String>, view: &View) -> WriteOutcome {
        let topic_kept = match &self.progress {
            Progress::TopicDisposedOf(topic_kept) => topic_kept.clone(),
            _ => obstacle.or(Some("a new workspace has it".into())),
        };
        WriteOutcome::Applied(Box::new(Applied {
            revision: view.own.map(Workspace::revision),
            topic_kept,
            ..Applied::success(self.reference.as_str().into())
        }))
    }

    /// Where an earlier attempt has begun a trial's end, and upkeep has finished it.
    fn outcome_of_end_in_parts(
        &self,
        own: &Workspace,
        id: u64,
        steering: Steering,
    ) -> Option<WriteOutcome> {
        let trial = own
            .trials()
            .get(id)
            .filter(|trial| steering == Steering::End(trial.state))?;
        Some(WriteOutcome::Applied(Box::new(Applied {
            changes: self.changes_so_far.clone()?,
            trial: Some(trial.clone()),
            is_repeat: true,
            ..Applied::success(trial.end_reference.clone()?)
        })))
    }

    fn step_of_life(&self, wanted: &Wanted, view: &View, now: Now) -> Next {
        match life::next_step(wanted, &self.progress, &There::of(view)) {
            Step::Run(job) => Next::Run(job),
            Step::Found(tenancy) => {
                let template = view
                    .template
                    .map(|template| template.state().overrides().set);
                let edit = Edit {
                    set: template.unwrap_or_default(),
                    ..Edit::default()
                };
                let author = Author {
                    name: self.author.name.clone(),
                    message: Some(format!("copied from {TEMPLATE}")),
                };
                let record = tenancy_record(edit, &tenancy, &author, now);
                Next::Send(Target::Own, Purpose::Founding, record)
            }
            Step::Announce(tenancy) => self.announce(&tenancy, now),
            Step::Register(edit) => {
                let record =
                    Update::from(edit).to_undated_record(self.reference.as_str(), &self.author);
                Next::Send(Target::Registry, Purpose::Registration, record)
            }
            Step::AwaitFirstRecord => Next::Wait,
            Step::Refuse(error) => self.fail(error, view),
            Step::Done => Next::Finish(self.outcome_of_life(None, view)),
        }
    }

    fn announce(&self, tenancy: &Tenancy, now: Now) -> Next {
        let record = tenancy_record(Edit::default(), tenancy, &self.author, now);
        Next::Send(Target::Own, Purpose::Announcement, record)
    }

    fn chore(&self, view: &View, upkeep: &Upkeep, now: Now) -> Next {
        let (Some(own), Some(chore)) = (view.own, upkeep.due(view, now.steady)) else {
            return Next::Leave;
        };
        match chore {
            Chore::Repair(_) if upkeep.must_pause(None, now.steady) => Next::Wait,
            Chore::Repair(tenancy) => self.announce(&tenancy, now),
            Chore::Lapse(id) => Next::Lapse(id),
            Chore::Step(id, step) => {
                let Some(run) = own.trials().run(id) else {
                    return Next::Leave;
                };
                let author = Author {
                    name: None,
                    message: Some(describe(run, &step)),
                };
                self.step(own, run, step, &author, now)
                    .unwrap_or(Next::Leave)
            }
        }
    }

    fn step(
        &self,
        own: &Workspace,
        run: &Run,
        step: TrialStep,
        author: &Author,
        now: Now,
    ) -> ApiResult<Next> {
        let StepEdit {
            edit,
            step,
            smaller,
        } = match step {
            TrialStep::Renew(renewal) => run
                .edit_for_renewal(renewal, own.state(), own.fleet(), own.next_update_ms(now))
                .map_err(ApiError::conflict)?,
            _ => run.edit_for(step, own.state(), self.portion),
        };
        let is_whole = !matches!(step, TrialStep::GiveWay { part_of: Some(_) });
        let reference = if is_whole {
            self.reference.as_str().into()
        } else {
            self.reference.for_part()
        };
        let update = Update::Trial(Box::new(TrialEdit {
            edit,
            step,
            unless_changed_since: own.reader_state().position,
        }));
        let purpose = Purpose::TrialStep {
            trial: run.id,
            is_whole,
            smaller,
        };
        let record = update.to_undated_record(&reference, author);
        Ok(Next::Send(Target::Own, purpose, record))
    }
}

fn tenancy_record(edit: Edit, tenancy: &Tenancy, author: &Author, now: Now) -> Outgoing {
    Update::Edit(edit)
        .to_undated_record(Reference::new(now.wall_ms).as_str(), author)
        .with_tenancy(Some(tenancy))
}

/// For the history.
fn describe(run: &Run, step: &TrialStep) -> String {
    let id = run.id;
    match step {
        TrialStep::End(TrialEnd { state, cause, .. }) => {
            let why = cause.as_ref().map(|cause| format!(": {}", cause.reason));
            format!("trial {id} {}{}", state.in_words(), why.unwrap_or_default())
        }
        TrialStep::Renew(renewal) if renewal.stage > run.stages.number => {
            format!("trial {id} goes on to stage {}", renewal.stage)
        }
        TrialStep::Renew(renewal) if renewal.is_paused => format!("trial {id} stays paused"),
        TrialStep::Renew(_) => format!("trial {id} waits for its guards"),
        TrialStep::Start(_) | TrialStep::GiveWay { .. } => {
            format!("trial {id} gives way to a later change")
        }
    }
}
