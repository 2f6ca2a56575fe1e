//! One workspace's trials. They begin and end with records of the topic, so every leader finds the
//! same. This decides what is due; `service/trial_keeper.rs` sends it.

mod run;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use serde_json::json;

pub(in crate::service) use self::run::Run;
use self::run::{Closing, keys_of};
use crate::{
    config::State,
    fleet::{Fleet, Identity},
    service::{
        model::{Names, Trial},
        store::{self, Store},
    },
    support::{clock, timers},
    topic::position::Offset,
    validation::{Action, Verdict},
    wire::{Author, Header, Message, ReaderState, TrialCause, TrialState, TrialStep},
};

/// How many that have ended are listed.
const REMEMBERED: usize = 100;

/// Copies are cheap.
#[derive(Clone)]
pub(in crate::service) struct Trials {
    workspace: String,
    /// By id.
    all: Arc<BTreeMap<u64, Trial>>,
    /// By id, the [ends](Self::ends) of those that are no longer listed. Each stays in the store
    /// until its end has passed, because an undo could bring its value back until then.
    unlisted: Arc<BTreeMap<u64, i64>>,
    running: BTreeMap<u64, (Arc<Run>, Closing)>,
}

/// An update that has been applied.
pub(super) struct Applied<'a> {
    pub at: Offset,
    pub update: &'a Message<'a>,
    pub verdict: &'a Verdict,
    pub revision: u64,
    pub overrides: &'a State,
    pub time_ms: i64,
}

/// What a trial is judged by.
pub(super) struct Watch<'a> {
    pub fleet: &'a Fleet,
    /// The replicas that were not gone a moment ago.
    pub listeners: &'a [(Identity, u64)],
    pub reader: ReaderState,
    pub is_caught_up: bool,
    /// Until a temporary override that names this end has ended.
    pub time_left: &'a dyn Fn(i64) -> Duration,
}

impl Trials {
    pub(super) fn load(store: &Store, workspace: &str) -> store::Result<Self> {
        let mut all = BTreeMap::new();
        let mut running = BTreeMap::new();
        for (trial, run) in store.trials::<Run>(workspace)? {
            if let Some(run) = run {
                running.insert(trial.id, (Arc::new(run), Closing::default()));
            }
            all.insert(trial.id, trial);
        }
        let mut trials = Self {
            workspace: workspace.into(),
            all: Arc::new(all),
            unlisted: Arc::default(),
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
        self.running.get(&id).map(|(run, _)| &**run)
    }

    pub fn running_count(&self) -> usize {
        self.running.len()
    }

    /// The ends that the temporary overrides of these trials name, or have named.
    pub fn ends(&self) -> BTreeSet<i64> {
        let listed = self.list().map(end_of_override);
        listed.chain(self.unlisted.values().copied()).collect()
    }

    /// The overrides without the values that are on trial.
    pub fn beneath(&self, overrides: &State) -> Arc<State> {
        let mut draft = overrides.draft();
        for (run, _) in self.running.values() {
            for (key, layers) in run.held_in(overrides) {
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
        let running = self.running.iter();
        let touched = running.filter(|(_, (run, _))| run.is_touched_by(verdict));
        touched.map(|(id, _)| *id).collect()
    }

    /// The trials for which an update is to be sent, each with its kind.
    pub fn due_steps(&self) -> impl Iterator<Item = (u64, TrialStep)> {
        let running = self.running.iter();
        running.filter_map(|(&id, (run, closing))| Some((id, run.due_step(id, closing)?)))
    }

    pub(super) fn on_update(&mut self, store: &Store, applied: &Applied) -> store::Result<()> {
        let step = applied.update.json_header(Header::Trial);
        if let Some(TrialStep::End {
            trial,
            state,
            cause,
        }) = &step
            && *state != TrialState::Running
        {
            let reference = Some(applied.update.reference);
            self.end(
                store,
                *trial,
                (*state, cause.clone()),
                reference,
                applied.time_ms,
            )?;
        }
        for id in self.touched_by(applied.verdict) {
            self.give_way(store, id, applied)?;
        }
        if step == Some(TrialStep::Start) {
            self.start(store, applied)?;
        }
        Ok(())
    }

    fn start(&mut self, store: &Store, applied: &Applied) -> store::Result<()> {
        let Some(&Action::SetUntil(_, until)) = applied.verdict.ops.first().map(|op| &op.action)
        else {
            return Ok(());
        };
        let Author { name, message } = Author::of(applied.update);
        let trial = Trial {
            id: applied.revision,
            state: TrialState::Running,
            keys: Names::from_iter(keys_of(applied.verdict).map(|key| key.to_string())),
            superseded_keys: Names::default(),
            author: name,
            message,
            started: clock::iso(applied.time_ms),
            due: clock::iso(until.saturating_sub(clock::millis(timers::TRIAL_GRACE.get()))),
            ended: None,
            cause: None,
            reference: applied.update.reference.into(),
            end_reference: None,
        };
        let run = Run::new(applied.at, until, keys_of(applied.verdict).collect());
        self.running
            .insert(trial.id, (Arc::new(run), Closing::default()));
        self.announce(store, "started", &trial, applied.time_ms)?;
        self.save(store, trial)
    }

    fn give_way(&mut self, store: &Store, id: u64, applied: &Applied) -> store::Result<()> {
        let (Some((run, _)), Some(trial)) = (self.running.get_mut(&id), self.all.get(&id)) else {
            return Ok(());
        };
        let mut trial = trial.clone();
        for key in Arc::make_mut(run).give_way(applied.verdict, applied.overrides) {
            trial.superseded_keys.push(&key.to_string());
        }
        let is_over = run.has_nothing_left();
        self.save(store, trial)?;
        if is_over {
            let outcome = (TrialState::Superseded, None);
            self.end(store, id, outcome, None, applied.time_ms)?;
        }
        Ok(())
    }

    /// Decides what is due. Returns whether a trial has just come to need every replica's status.
    pub(super) fn judge(&mut self, store: &Store, watch: &Watch) -> store::Result<bool> {
        let mut needs_statuses = false;
        let mut harmful = Vec::new();
        for (id, (run, closing)) in &mut self.running {
            let (None, Some(trial)) = (&run.harm, self.all.get(id)) else {
                continue;
            };
            let had_asked = closing.asked_at.is_some();
            if let Some(cause) = run.judge(&trial.reference, closing, watch) {
                harmful.push((*id, cause));
            }
            needs_statuses |= !had_asked && closing.asked_at.is_some();
        }
        for (id, cause) in harmful {
            self.condemn(store, id, cause)?;
        }
        Ok(needs_statuses)
    }

    /// What happened meanwhile is not known, so none can be kept.
    pub(super) fn on_gap(&mut self, store: &Store) -> store::Result<()> {
        for id in Vec::from_iter(self.running.keys().copied()) {
            let cause = TrialCause::new("the service has missed records of the topic");
            self.condemn(store, id, cause)?;
        }
        Ok(())
    }

    fn condemn(&mut self, store: &Store, id: u64, cause: TrialCause) -> store::Result<()> {
        let (Some((run, _)), Some(trial)) = (self.running.get_mut(&id), self.all.get(&id)) else {
            return Ok(());
        };
        Arc::make_mut(run).harm.get_or_insert(cause);
        self.save(store, trial.clone())
    }

    /// The running trials whose temporary overrides have no time left.
    pub(super) fn lapsed(&self, time_left: impl Fn(i64) -> Duration) -> Vec<u64> {
        let running = self.running.iter();
        let lapsed = running.filter(|(_, (run, _))| time_left(run.until).is_zero());
        lapsed.map(|(id, _)| *id).collect()
    }

    /// Ends a trial whose temporary override has ended by itself.
    pub(super) fn on_lapse(&mut self, store: &Store, id: u64, now_ms: i64) -> store::Result<()> {
        let harm = self.run(id).and_then(|run| run.harm.clone());
        let cause = harm.unwrap_or_else(|| {
            TrialCause::new("the service was away at its end, so the override has ended by itself")
        });
        self.end(
            store,
            id,
            (TrialState::TakenBack, Some(cause)),
            None,
            now_ms,
        )
    }

    /// An update that comes after a lapse still has the last word, as it has on the values.
    fn end(
        &mut self,
        store: &Store,
        id: u64,
        (state, cause): (TrialState, Option<TrialCause>),
        reference: Option<&str>,
        time_ms: i64,
    ) -> store::Result<()> {
        let Some(trial) = self.all.get(&id).cloned() else {
            return Ok(());
        };
        self.running.remove(&id);
        let trial = Trial {
            state,
            cause,
            ended: Some(clock::iso(time_ms)),
            end_reference: reference.map(Into::into),
            ..trial
        };
        self.announce(store, &state.in_words().replace(' ', "-"), &trial, time_ms)?;
        self.save(store, trial)?;
        self.shorten_list();
        let unlisted = Arc::make_mut(&mut self.unlisted);
        for (id, _) in unlisted.extract_if(.., |_, end_ms| *end_ms < time_ms) {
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
        for (id, end_ms) in Vec::from_iter(older.map(|trial| (trial.id, end_of_override(trial)))) {
            Arc::make_mut(&mut self.all).remove(&id);
            Arc::make_mut(&mut self.unlisted).insert(id, end_ms);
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
            "reason": cause.map(|cause| &cause.reason),
            "replica": cause.and_then(|cause| cause.replica.as_ref()),
            "worker": cause.and_then(|cause| cause.worker.as_ref()),
        });
        store.emit(&self.workspace, time_ms, [(format!("trial.{what}"), data)])
    }

    fn save(&mut self, store: &Store, trial: Trial) -> store::Result<()> {
        store.save_trial(&self.workspace, &trial, self.run(trial.id))?;
        Arc::make_mut(&mut self.all).insert(trial.id, trial);
        Ok(())
    }
}

fn end_of_override(trial: &Trial) -> i64 {
    clock::parse_iso(&trial.due).unwrap_or_default() + clock::millis(timers::TRIAL_GRACE.get())
}
