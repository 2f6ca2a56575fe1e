//! Who may read which value, and what each stage has shown, from the topic alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{World, operators::all_keys};
use crate::{
    config::State,
    fleet::Health,
    support::clock,
    topic::position::{Offset, Position},
    validation::{Address, Aimed, Edit, Patch, Temporary},
    wire::{Header, Kind, Message, Outgoing, Status, TrialState, TrialStep, TrialTerms, submitted},
};

/// Above the baseline's and the built-in values.
const FIRST_VALUE: u64 = 10_000;

#[derive(Default)]
pub struct Model {
    values: u64,
    term: u64,
    /// Each ring that a replica has ever been in.
    rings: BTreeSet<(String, &'static str)>,
    /// The values that have been set for good.
    lasting: BTreeSet<(Address, u64)>,
    /// Where each key was last changed.
    changed_at: BTreeMap<Address, Offset>,
    /// By their value.
    trials: BTreeMap<u64, TrialModel>,
    /// Every status, and where it is in the topic.
    statuses: Vec<(Offset, Status)>,
    good_readings: Vec<Duration>,
}

struct TrialModel {
    reference: String,
    terms: TrialTerms,
    stage: usize,
    stage_began: (Offset, Duration),
    /// For how long its stage had run before its last update, and when that was sent unless it was a pause.
    has_run: Duration,
    runs_since: Option<Duration>,
    /// The replicas that it has been given to, each with the update that did so.
    replicas: BTreeMap<String, Offset>,
    /// The same for all other replicas.
    everyone_since: Option<Offset>,
    /// The keys that have been given to every replica.
    open_keys: BTreeSet<Address>,
    /// The keys that no other update has changed since.
    held: BTreeSet<Address>,
    until: i64,
    /// Its override has once ended before the next update came.
    has_lapsed: bool,
}

impl TrialModel {
    fn since(&self, replica: &str) -> Option<Offset> {
        self.replicas.get(replica).copied().or(self.everyone_since)
    }
}

impl Model {
    pub fn new_value(&mut self) -> u64 {
        self.values += 1;
        FIRST_VALUE + self.values
    }

    pub fn on_label(&mut self, replica: &str, ring: &'static str) {
        self.rings.insert((replica.into(), ring));
    }

    pub fn on_good_reading(&mut self, time: Duration) {
        self.good_readings.push(time);
    }

    /// What a stage must have shown before the service goes on by itself. It had `read` so far.
    fn check_evidence(&self, trial: &TrialModel, read: &Position, now: Duration) {
        let (began_at, began) = trial.stage_began;
        let length = Duration::from_millis(trial.terms.stage_ms.unwrap());
        let runs_since = trial.runs_since.expect("it has gone on in a pause");
        // A step is dated a moment after it is worked out.
        let slack = Duration::from_secs(1);
        assert!(
            trial.has_run + now.saturating_sub(runs_since) + slack >= length,
            "its stage was cut short"
        );
        let statuses = self.statuses.iter().filter(|(at, _)| read.includes(*at));
        let of_members = Vec::from_iter(
            statuses.filter_map(|(_, status)| Some((status, trial.since(&status.replica)?))),
        );
        for (status, since) in &of_members {
            let incident = status.incident.as_ref();
            assert!(
                incident.is_none_or(|incident| !incident.after.includes(*since)),
                "it has gone on after {incident:?}"
            );
        }
        let last: BTreeMap<_, _> = of_members
            .iter()
            .map(|(status, _)| (&status.replica, status))
            .collect();
        assert!(
            last.values()
                .any(|status| !status.leaving && status.reader.position.includes(began_at)),
            "a stage with no replica has passed"
        );
        let readings = self
            .good_readings
            .iter()
            .filter(|time| **time >= began)
            .count();
        assert!(
            trial.terms.guards.is_empty() || readings > 0,
            "a stage has passed with no reading"
        );
    }

    /// A stage has those before it, and no more than it selects.
    fn check_selection(&self, trial: &TrialModel, edit: &Edit) {
        let Some(selection) = trial.terms.stages.get(trial.stage - 1) else {
            return assert_eq!(edit.aimed, []);
        };
        let Some(Aimed { audience, .. }) = edit
            .aimed
            .first()
            .filter(|aimed| aimed.audience.ids().len() > 0)
        else {
            let most = if selection == "50%" { 2 } else { 1 };
            return assert!(
                edit.temporary.len() <= most,
                "{selection} has selected {edit:?}"
            );
        };
        assert_eq!(edit.temporary, []);
        assert!(trial.replicas.keys().all(|id| audience.includes(id)));
        let mut added = audience
            .ids()
            .filter(|id| !trial.replicas.contains_key(*id));
        match &**selection {
            "ring=canary" => assert!(added.all(|id| self.rings.contains(&(id.into(), "canary")))),
            count => assert!(added.count() <= count.parse().unwrap_or(3)),
        }
    }

    fn on_edit(&mut self, at: Offset, message: &Message, (now, now_ms): (Duration, i64)) {
        let edit: Edit = message.json().unwrap();
        let aimed = Aimed::items(&edit.aimed).map(|(item, _)| item);
        let timed: Vec<&Temporary> = aimed.chain(&edit.temporary).collect();
        let key_of = |item: &Temporary| Address::new(item.sensor.as_deref(), &item.name);
        let keys: BTreeSet<_> = timed
            .iter()
            .copied()
            .map(key_of)
            .chain(edit.delete.clone())
            .collect();
        let read: Position = message.json_header(Header::UnlessChangedSince).unwrap();
        if keys
            .iter()
            .filter_map(|key| self.changed_at.get(key))
            .any(|at| !read.includes(*at))
        {
            return;
        }
        let is_automatic = message.header(Header::Author).is_none();
        let step = message.json_header(Header::Trial).unwrap();
        let value = timed.first().map(|item| item.value.parse::<u64>().unwrap());
        let (mut trial, stage, is_paused) = match step {
            TrialStep::Start(terms) => (
                TrialModel::new(message.reference, terms, keys.clone(), at),
                1,
                false,
            ),
            TrialStep::Renew(renewal) => (
                self.trials.remove(&value.unwrap()).unwrap(),
                renewal.stage,
                renewal.is_paused,
            ),
            TrialStep::End(_) | TrialStep::GiveWay { .. } => {
                if let (true, TrialStep::End(end)) = (is_automatic, step)
                    && end.state == TrialState::Kept
                {
                    // The record may also uncover later changes.
                    let mut values = edit.set.items().map(|(.., value)| value.parse().unwrap());
                    let trial = values.find_map(|value| self.trials.get(&value)).unwrap();
                    assert_eq!(
                        trial.stage,
                        trial.terms.stages.len() + 1,
                        "it was kept before its last stage"
                    );
                    self.check_evidence(trial, &read, now);
                }
                return self.on_change(at, keys, &edit.set);
            }
        };
        let sent = now - clock::span(message.timestamp_ms().unwrap(), now_ms);
        trial.has_lapsed |= now_ms >= trial.until;
        if stage > trial.stage {
            if is_automatic {
                self.check_evidence(&trial, &read, now);
            }
            trial.stage += 1;
            trial.stage_began = (at, now);
            trial.has_run = Duration::ZERO;
            self.check_selection(&trial, &edit);
            for id in edit.aimed.iter().flat_map(|aimed| aimed.audience.ids()) {
                trial.replicas.entry(id.into()).or_insert(at);
            }
            trial.open_keys.extend(edit.temporary.iter().map(key_of));
            trial.everyone_since = trial
                .everyone_since
                .or((!edit.temporary.is_empty()).then_some(at));
        } else {
            trial.has_run += trial
                .runs_since
                .map_or(Duration::ZERO, |since| sent.saturating_sub(since));
        }
        trial.runs_since = (!is_paused).then_some(sent);
        trial.until = timed[0].until;
        self.on_change(at, keys, &Patch::new());
        self.trials.insert(value.unwrap(), trial);
    }

    fn on_change(&mut self, at: Offset, mut keys: BTreeSet<Address>, set: &Patch) {
        for (sensor, name, value) in set.items() {
            keys.insert(Address::new(sensor, name));
            self.lasting
                .insert((Address::new(sensor, name), value.parse().unwrap()));
        }
        for trial in self.trials.values_mut() {
            trial.held.retain(|key| !keys.contains(key));
        }
        self.changed_at
            .extend(keys.into_iter().map(|key| (key, at)));
    }
}

impl TrialModel {
    fn new(reference: &str, terms: TrialTerms, held: BTreeSet<Address>, at: Offset) -> Self {
        Self {
            reference: reference.into(),
            terms,
            stage: 0,
            stage_began: (at, Duration::ZERO),
            has_run: Duration::ZERO,
            runs_since: None,
            replicas: BTreeMap::new(),
            everyone_since: None,
            open_keys: BTreeSet::new(),
            held,
            until: i64::MAX,
            has_lapsed: false,
        }
    }
}

fn read(state: &State, key: &Address) -> u64 {
    let (value, _) = state.effective(key.sensor.as_deref(), &key.name).unwrap();
    value.text.parse().unwrap()
}

impl World {
    pub fn on_appended(&mut self, at: Offset, record: &Outgoing) {
        let message = record.as_message().unwrap();
        if let Some(term) = message.term() {
            if term.number < self.model.term {
                return;
            }
            self.model.term = term.number;
        }
        match message.kind {
            Kind::Status => self.model.statuses.push((at, message.json().unwrap())),
            Kind::Upsert => {
                let patch = serde_json::from_str(&submitted(&message).unwrap()).unwrap();
                self.model.on_change(at, BTreeSet::new(), &patch);
            }
            Kind::Edit => {
                self.trace(format_args!(
                    "{at}: {} {}",
                    message.header(Header::Trial).unwrap(),
                    record.body
                ));
                self.model
                    .on_edit(at, &message, (self.time, self.now().wall_ms));
            }
            _ => {}
        }
    }

    /// It reads no value that was not meant for it, and keeps one for as long as its trial runs.
    pub fn check_worker(&mut self, index: usize) {
        let now_ms = self.now().wall_ms;
        let replica = &mut self.replicas[index];
        let state = replica.worker.follower.config().state();
        for key in all_keys() {
            let value = read(&state, &key);
            if value > FIRST_VALUE && !self.model.lasting.contains(&(key.clone(), value)) {
                let trial = &self.model.trials[&value];
                assert!(
                    trial.open_keys.contains(&key) || trial.replicas.contains_key(&replica.id),
                    "{} reads {value} for {key} from outside its stages",
                    replica.id
                );
            }
            let before = replica
                .reads
                .insert(key.clone(), value)
                .filter(|before| *before != value);
            if let Some(trial) = before.and_then(|before| self.model.trials.get(&before)) {
                assert!(
                    !trial.held.contains(&key) || trial.has_lapsed || now_ms >= trial.until,
                    "{} has gone from {before:?} to {value} for {key} within a trial",
                    replica.id
                );
            }
        }
    }

    /// No trial is taken back for a replica that it has not reached.
    pub fn check_causes(&self) {
        for trial in self.workspace().trials().list() {
            if let Some(replica) = trial
                .cause
                .as_ref()
                .and_then(|cause| cause.replica.as_ref())
            {
                let mut all = self.model.trials.values();
                let model = all
                    .find(|model| model.reference == trial.reference)
                    .unwrap();
                assert!(model.since(replica).is_some(), "{trial}");
            }
        }
    }

    pub fn check_all_are_current(&self) {
        let own = self.workspace();
        for replica in own.fleet().view(Some(&own.reader_state())).replicas {
            assert!(
                replica.state == Health::Gone || replica.is_current_with_its_workers(),
                "{replica:?}"
            );
        }
    }

    /// No trial runs, and none has left its value behind.
    pub fn check_all_agree(&self) {
        let own = self.workspace();
        assert_eq!(
            own.trials().running().len(),
            0,
            "{:?}",
            own.trials().list().next()
        );
        let overrides = own.state().overrides();
        assert_eq!((overrides.temporary.len(), overrides.aimed.len()), (0, 0));
        for replica in &self.replicas {
            let state = replica.worker.follower.config().state();
            assert_eq!(
                state.digest,
                own.state().digest,
                "{}: {:?}",
                replica.id,
                state.overrides()
            );
        }
        self.check_all_are_current();
    }

    pub fn check_all_read(&self, value: u64) {
        for replica in &self.replicas {
            assert_eq!(
                replica.reads,
                all_keys().into_iter().map(|key| (key, value)).collect()
            );
        }
    }
}
