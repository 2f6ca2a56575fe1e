//! One workspace's trials. They begin and end with records of the topic, so every leader finds the
//! same. Each says what is due, and the workspace's queue of proposals sends that.

mod course;
mod edits;
mod guard_watch;
mod readings;
mod run;
mod stages;
mod stored;
mod verdict;

use std::{cmp::Reverse, collections::BTreeMap, sync::Arc, time::Duration};

use serde_json::json;

use self::stored::{StoredRun, StoredTrial};
pub(in crate::service) use self::{
    edits::{Portion, StepEdit},
    run::{Due, Phase, Run},
    stages::Stages,
};
use crate::{
    config::State,
    fleet::{Fleet, Identity},
    service::{
        model::{Names, Trial},
        store::{self, Store},
    },
    stamps::Timers,
    support::clock::{self, Now},
    topic::position::Offset,
    validation::{Address, Verdict},
    wire::{
        Header, Message, ReaderState, Renewal, TrialCause, TrialEnd, TrialState, TrialStep,
        TrialTerms,
    },
};

/// How many that have ended are listed.
const REMEMBERED: usize = 100;

/// Copies are cheap.
#[derive(Clone)]
pub(in crate::service) struct Trials {
    workspace: String,
    /// By id.
    all: Arc<BTreeMap<u64, Trial>>,
    /// By id, the ends that its temporary overrides have named, but for those that had passed at its
    /// last step. A trial that is no longer listed stays here and in the store until they all have,
    /// because an undo could bring its value back.
    ends: Arc<BTreeMap<u64, Vec<i64>>>,
    running: BTreeMap<u64, Run>,
}

/// An update that has been applied.
pub(super) struct AppliedUpdate<'a> {
    pub at: Offset,
    pub update: &'a Message<'a>,
    pub verdict: &'a Verdict,
    pub revision: u64,
    pub timers: &'a Timers,
    pub fleet: &'a Fleet,
    pub now: Now,
    pub time_ms: i64,
}

/// What a trial is judged by.
pub(super) struct Watch<'a> {
    pub overrides: &'a State,
    pub fleet: &'a Fleet,
    /// The replicas that were not gone a moment ago.
    pub listeners: &'a [(Identity, u64)],
    pub reader: ReaderState,
    pub is_caught_up: bool,
    pub now: Duration,
}

impl Trials {
    /// `ends` are the stored [`Timers::ends`].
    pub(super) fn load(
        store: &Store,
        workspace: &str,
        overrides: &State,
        ends: &BTreeMap<i64, i64>,
        now: Now,
    ) -> store::Result<Self> {
        let mut all = BTreeMap::new();
        let mut running = BTreeMap::new();
        let mut ends_by_trial = BTreeMap::new();
        for (mut row, stored) in store.trials::<StoredTrial, StoredRun>(workspace)? {
            row.complete(stored.as_ref());
            let trial = row.trial;
            ends_by_trial.insert(trial.id, row.ends);
            if let Some(stored) = stored {
                let deadline = now.steady + Timers::stored_left(stored.until, ends, now);
                let mut run = stored.into_run(&trial, deadline);
                run.refused = Arc::new(refused_values(store, workspace, &run, overrides)?);
                let tried = run
                    .refused
                    .keys()
                    .filter(|key| run.keys.tried.contains(key));
                let refused = Names::from_iter(tried.map(Address::to_string));
                if refused.count > 0 && now.steady < deadline {
                    let cause = format!("the service's catalog now refuses its value of {refused}");
                    run.condemn(TrialCause::new(cause), true);
                }
                running.insert(trial.id, run);
            }
            all.insert(trial.id, trial);
        }
        let mut trials = Self {
            workspace: workspace.into(),
            all: Arc::new(all),
            ends: Arc::new(ends_by_trial),
            running,
        };
        trials.shorten_list();
        Ok(trials)
    }

    /// Newest first.
    pub fn list(&self) -> impl Iterator<Item = &Trial> {
        self.all.values().rev()
    }

    pub fn get(&self, id: u64) -> Option<&Trial> {
        self.all.get(&id)
    }

    pub fn run(&self, id: u64) -> Option<&Run> {
        self.running.get(&id)
    }

    pub fn running(&self) -> impl ExactSizeIterator<Item = &Run> {
        self.running.values()
    }

    /// The trials, running or not, that may have made a temporary override with this end. The
    /// revision that began each says which it has made.
    pub fn ending_at(&self, until: i64) -> impl Iterator<Item = u64> {
        let ends = self.ends.iter();
        ends.filter_map(move |(id, ends)| ends.contains(&until).then_some(*id))
    }

    /// For each end that a running trial names, the time that is left.
    pub(super) fn time_left(&self, now: Now) -> impl Iterator<Item = (i64, Duration)> {
        self.running()
            .map(move |run| (run.until, run.deadline.saturating_sub(now.steady)))
    }

    /// The overrides without the values that are on trial.
    pub fn beneath(&self, overrides: &State) -> Arc<State> {
        let mut draft = overrides.draft();
        for key in self.running().flat_map(Run::held) {
            if let Some(layers) = overrides.layers(key.sensor.as_deref(), &key.name) {
                let sensor = key.sensor.as_deref().map(Into::into);
                draft.change(sensor.as_ref(), &layers.key, |layers| {
                    layers.temporary = None;
                });
            }
        }
        draft.finish()
    }

    /// The running trials that have one of an update's keys.
    pub fn touched_by(&self, verdict: &Verdict) -> Vec<u64> {
        let touched = self.running().filter(|run| run.is_touched_by(verdict));
        touched.map(|run| run.id).collect()
    }

    /// The trial that the update with this reference has begun, last renewed or ended.
    pub fn of_update(&self, reference: &str) -> Option<&Trial> {
        self.list().find(|trial| {
            trial.reference == reference
                || trial.end_reference.as_deref() == Some(reference)
                || self
                    .run(trial.id)
                    .is_some_and(|run| run.reference == reference)
        })
    }

    pub(super) fn on_update(
        &mut self,
        store: &Store,
        applied: &AppliedUpdate,
    ) -> store::Result<()> {
        let step = applied.update.json_header(Header::Trial);
        match &step {
            Some(TrialStep::End(end)) if end.state != TrialState::Running => {
                let reference = Some(applied.update.reference);
                self.end(store, end.clone(), reference, applied.time_ms)?;
            }
            Some(TrialStep::GiveWay { part_of: Some(end) }) => {
                if let Some(run) = self.running.get_mut(&end.trial) {
                    run.give_way(applied.verdict);
                    run.on_part_of(end);
                    self.save(store, end.trial)?;
                }
            }
            Some(TrialStep::Renew(renewal)) if self.running.contains_key(&renewal.trial) => {
                return self.renew(store, applied, *renewal);
            }
            _ => {}
        }
        for id in self.touched_by(applied.verdict) {
            self.give_way(store, id, applied)?;
        }
        if let Some(TrialStep::Start(terms)) = step {
            self.start(store, applied, terms)?;
        }
        Ok(())
    }

    fn start(
        &mut self,
        store: &Store,
        applied: &AppliedUpdate,
        terms: TrialTerms,
    ) -> store::Result<()> {
        let Some(until) = applied.until() else {
            return Ok(());
        };
        let (trial, run) = course::start(applied, terms, until);
        let id = trial.id;
        self.running.insert(id, run);
        Arc::make_mut(&mut self.ends).insert(id, vec![until]);
        self.announce(store, "started", &trial, applied.time_ms)?;
        Arc::make_mut(&mut self.all).insert(id, trial);
        self.save(store, id)
    }

    fn renew(
        &mut self,
        store: &Store,
        applied: &AppliedUpdate,
        renewal: Renewal,
    ) -> store::Result<()> {
        let id = renewal.trial;
        let trial = Arc::make_mut(&mut self.all).get_mut(&id);
        let (Some(run), Some(trial), Some(until)) =
            (self.running.get_mut(&id), trial, applied.until())
        else {
            return Ok(());
        };
        let (stage_before, was_paused) = (trial.stage, trial.paused_with_ms.is_some());
        run.renew(trial, applied, renewal, until);
        let ends = Arc::make_mut(&mut self.ends).entry(id).or_default();
        ends.retain(|end_ms| *end_ms >= applied.time_ms);
        ends.push(until);
        let what = match (was_paused, renewal.is_paused) {
            _ if trial.stage > stage_before => Some("advanced"),
            (false, true) => Some("paused"),
            (true, false) => Some("resumed"),
            _ => None,
        };
        if let Some(what) = what {
            self.announce(store, what, &self.all[&id], applied.time_ms)?;
        }
        self.save(store, id)
    }

    fn give_way(&mut self, store: &Store, id: u64, applied: &AppliedUpdate) -> store::Result<()> {
        let trial = Arc::make_mut(&mut self.all).get_mut(&id);
        let (Some(run), Some(trial)) = (self.running.get_mut(&id), trial) else {
            return Ok(());
        };
        for key in run.give_way(applied.verdict) {
            trial.superseded_keys.push(&key.to_string());
        }
        let has_nothing_left = run.held().next().is_none();
        match run.ending() {
            Some(end) if has_nothing_left => self.end(store, end, None, applied.time_ms),
            _ => self.save(store, id),
        }
    }

    /// Moves each on as the fleet and the time demand, and ends those that have lapsed. Returns
    /// whether one has just come to need every replica's status.
    pub(super) fn judge(
        &mut self,
        store: &Store,
        watch: &Watch,
        now_ms: i64,
    ) -> store::Result<bool> {
        let mut needs_statuses = false;
        for id in Vec::from_iter(self.running.keys().copied()) {
            self.keep_readings(
                id,
                Now {
                    steady: watch.now,
                    wall_ms: now_ms,
                },
            );
            let (Some(run), Some(trial)) = (self.running.get_mut(&id), self.all.get(&id)) else {
                continue;
            };
            if let (Phase::Lapsed { .. }, Some(end)) = (&run.phase, run.ending()) {
                self.end(store, end, None, now_ms)?;
                continue;
            }
            let was_condemned = run.harm().is_some();
            needs_statuses |= run.judge(trial, watch);
            let has_news = run.save_at.take_if(|time| watch.now >= *time);
            if has_news.is_some() || !was_condemned && run.harm().is_some() {
                self.save(store, id)?;
            }
        }
        Ok(needs_statuses)
    }

    /// What happened meanwhile is not known, so none can be kept.
    pub(super) fn on_gap(&mut self, store: &Store) -> store::Result<()> {
        for id in Vec::from_iter(self.running.keys().copied()) {
            if let Some(run) = self.running.get_mut(&id) {
                let cause = TrialCause::new("the service has missed records of the topic");
                run.condemn(cause.unproven(), false);
            }
            self.save(store, id)?;
        }
        Ok(())
    }

    /// The answer to [`Due::Lapse`]. The trial ends with the next commit.
    pub(super) fn lapse(&mut self, id: u64) {
        if let Some(run) = self.running.get_mut(&id) {
            run.lapse();
        }
    }

    /// A trial ends only once.
    fn end(
        &mut self,
        store: &Store,
        TrialEnd {
            trial: id,
            state,
            cause,
            evidence,
        }: TrialEnd,
        reference: Option<&str>,
        time_ms: i64,
    ) -> store::Result<()> {
        let (Some(_), Some(trial)) = (self.running.remove(&id), self.all.get(&id)) else {
            return Ok(());
        };
        let mut trial = Trial {
            state,
            paused_with_ms: None,
            cause,
            evidence,
            ended: Some(clock::iso(time_ms)),
            end_reference: reference.map(Into::into),
            ..trial.clone()
        };
        if let Some(stage) = trial.current_stage_mut() {
            stage.ended = Some(clock::iso(time_ms));
        }
        self.announce(store, &state.in_words().replace(' ', "-"), &trial, time_ms)?;
        Arc::make_mut(&mut self.all).insert(id, trial);
        self.save(store, id)?;
        self.shorten_list();
        let is_over = |id: &u64, ends: &mut Vec<i64>| {
            !self.all.contains_key(id) && ends.iter().all(|end_ms| *end_ms < time_ms)
        };
        for (id, _) in Arc::make_mut(&mut self.ends).extract_if(.., is_over) {
            store.remove_trial(&self.workspace, id)?;
        }
        Ok(())
    }

    /// Of those that have ended, the last to do so stay listed.
    fn shorten_list(&mut self) {
        let ended = self.list().filter(|trial| trial.ended.is_some());
        let mut ended = Vec::from_iter(ended);
        ended.sort_by_key(|trial| Reverse(&trial.ended));
        let older = ended.into_iter().skip(REMEMBERED);
        for id in Vec::from_iter(older.map(|trial| trial.id)) {
            Arc::make_mut(&mut self.all).remove(&id);
        }
    }

    fn announce(
        &self,
        store: &Store,
        what: &str,
        trial: &Trial,
        time_ms: i64,
    ) -> store::Result<()> {
        let cause = trial.cause.as_ref();
        let data = json!({
            "trial": trial.id,
            "keys": trial.keys.first,
            "keyCount": trial.keys.count,
            "author": trial.author,
            "message": trial.message,
            "stage": trial.stage,
            "stageCount": trial.stages.len(),
            "select": trial.current_stage().and_then(|stage| stage.select.as_ref()),
            "guard": cause.and_then(|cause| cause.guard.as_ref()),
            "reason": cause.map(|cause| &cause.reason),
            "replica": cause.and_then(|cause| cause.replica.as_ref()),
            "worker": cause.and_then(|cause| cause.worker.as_ref()),
            "unproven": cause.map(|cause| cause.unproven),
        });
        store.emit(&self.workspace, time_ms, [(format!("trial.{what}"), data)])
    }

    fn save(&self, store: &Store, id: u64) -> store::Result<()> {
        let Some(trial) = self.get(id).cloned() else {
            return Ok(());
        };
        let ends = self.ends.get(&id).cloned().unwrap_or_default();
        let run = self.run(id).map(StoredRun::of);
        store.save_trial(
            &self.workspace,
            id,
            &StoredTrial { trial, ends },
            run.as_ref(),
        )
    }
}

/// See [`Run::refused`].
fn refused_values(
    store: &Store,
    workspace: &str,
    run: &Run,
    overrides: &State,
) -> store::Result<BTreeMap<Address, String>> {
    let mut refused = BTreeMap::new();
    for key in run.held() {
        let layers = overrides.layers(key.sensor.as_deref(), &key.name);
        if layers.is_none_or(|layers| layers.temporary.is_none()) {
            let value = store.temporary_value(workspace, key)?;
            refused.insert(key.clone(), value.unwrap_or_default());
        }
    }
    Ok(refused)
}
