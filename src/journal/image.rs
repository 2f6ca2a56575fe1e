//! States to files and back. Reading runs the ladder again, with the reader's own catalog.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashSet;

use super::format::{Checkpoint, Commit, FORMAT, MAX_VERSION, Progress, UpperLayers};
use crate::{
    catalog::{Catalog, KeyInfo, Scope, Value},
    config::{Difference, Draft, Layers, State, baseline_layer, value_hash},
    stamps::Provenance,
    validation::{Address, Patch, Reason, allowlisted, parsed},
};

impl Commit {
    /// The file for the step that leads to `after`.
    pub fn new(epoch: &str, after: &State, differences: &[Difference], progress: &Progress) -> Self {
        let mut effective = Patch::new();
        let mut layers = Vec::new();
        for difference in differences {
            let sensor = difference.sensor_id();
            let name = difference.key.name();
            let set = difference.after.and_then(Layers::set_text);
            let temporary = difference.after.and_then(Layers::temporary_text);
            if let (Some(value), None) = (set, temporary) {
                effective.push(sensor, name, value);
                continue;
            }
            // Upstream's workers cannot remove a value, so they are given the one beneath.
            if let Some((value, _)) = after.effective(sensor, name) {
                effective.push(sensor, name, &*value.text);
            }
            layers.push(UpperLayers {
                sensor: sensor.map(Into::into),
                name: name.into(),
                set: set.map(Into::into),
                temporary: temporary.map(|(value, until)| (value.into(), until)),
            });
        }
        let Patch { app, sensors } = effective;
        let epoch = epoch.to_owned();
        Self {
            format: FORMAT,
            epoch,
            version: after.version,
            app,
            sensors,
            layers,
            progress: progress.clone(),
            provenance: None,
        }
    }
}

impl Checkpoint {
    pub fn new(epoch: &str, seed: &str, state: &State, progress: &Progress, provenance: &Provenance) -> Self {
        let mut baseline = Patch::new();
        for (sensor, layers) in state.cells() {
            if let Some(value) = &layers.baseline {
                // A boolean from the environment is written as it was read: workers may have another.
                let text = match value.parsed.get::<bool>() {
                    Some(resolved) if value.text.starts_with('$') => resolved.to_string(),
                    _ => value.text.to_string(),
                };
                baseline.push(sensor.map(|id| &**id), layers.key.name(), text);
            }
        }
        let (overrides, temporary) = state.overrides();
        let mut dormant = Patch::new();
        for (key, text) in state.dormant.iter() {
            dormant.push(key.sensor.as_deref(), &key.name, text);
        }
        Self {
            format: FORMAT,
            epoch: epoch.into(),
            version: state.version,
            seed: seed.into(),
            baseline,
            overrides,
            temporary,
            dormant,
            retired: state.retired.iter().copied().collect(),
            progress: progress.clone(),
            provisional: false,
            ancestors: Vec::new(),
            provenance: Some(provenance.changes_since(&Provenance::default())),
        }
    }
}

/// An item in the directory that the reader's catalog does not take.
#[derive(Debug, Clone)]
pub(crate) struct Refusal {
    pub reason: String,
    /// The text of the override, if there is one.
    pub set: Option<String>,
}

/// What a reader has made of the directory so far.
#[derive(Clone)]
pub(crate) struct Image {
    pub epoch: String,
    pub seed: String,
    pub state: Arc<State>,
    pub progress: Progress,
    pub refused: BTreeMap<Address, Refusal>,
    /// `None` for a worker, which has no use for it, and in a directory that the last release wrote.
    pub provenance: Option<Provenance>,
    /// See [`Checkpoint::ancestors`].
    pub ancestors: Vec<(String, u64)>,
    /// The latest epochs that this reader has left behind, oldest first.
    pub former_epochs: Vec<String>,
    pub(super) is_listeners: bool,
}

/// Whose baseline a checkpoint's overrides are laid over.
#[derive(Clone, Copy)]
pub(crate) enum Base<'a> {
    /// The checkpoint's own, as a worker wants it. The state is the worker's last good one: a value
    /// that its catalog refuses stays as it is there.
    Stored(&'a State),
    /// Today's, as a listener that restarts wants it.
    Today(&'a State),
}

impl Image {
    pub fn of(checkpoint: Checkpoint, base: Base) -> Self {
        let mut refused = BTreeMap::new();
        let (draft, catalog, last_good) = match base {
            Base::Today(state) => {
                let mut draft = state.draft();
                let is_former = |&(sensor, name, value): &(Option<&str>, &str, &str)| {
                    let is_dynamic = state.catalog.dynamic(Scope::of(sensor), name).is_some();
                    let today = state.layers(sensor, name).and_then(Layers::baseline_text);
                    is_dynamic && today.is_none_or(|today| today != value && !today.starts_with('$'))
                };
                let former = checkpoint
                    .baseline
                    .items()
                    .filter(is_former)
                    .map(|(sensor, name, value)| value_hash(sensor, name, value));
                for hash in checkpoint.retired.iter().copied().chain(former) {
                    draft.retire(hash);
                }
                (draft, &state.catalog, None)
            }
            Base::Stored(state) => {
                let baseline =
                    baseline_layer(&checkpoint.baseline, &state.catalog, |sensor, name, value, rule| {
                        let reason =
                            Reason::Invalid { name: name.into(), value: value.into(), rule }.to_string();
                        refused.insert(Address::new(sensor, name), Refusal { reason, set: None });
                    });
                (baseline.draft(), &state.catalog, Some(state))
            }
        };
        let mut replay = Replay { draft, catalog, refused: &mut refused, last_good, sensor: None };
        if matches!(base, Base::Today(_)) {
            for (sensor, name, value) in checkpoint.dormant.items() {
                replay.put(sensor, name, Some(value), None);
            }
        }
        for (sensor, name, value) in checkpoint.overrides.items() {
            replay.put(sensor, name, Some(value), None);
        }
        for item in &checkpoint.temporary {
            replay.add_temporary(item.sensor.as_deref(), &item.name, &item.value, item.until);
        }
        let state = replay.draft.finish().with_version(checkpoint.version.min(MAX_VERSION));
        let mut provenance = None;
        if let (Base::Today(_), Some(stored)) = (base, checkpoint.provenance) {
            provenance.insert(Provenance::default()).apply(stored);
        }
        let Checkpoint { epoch, seed, progress, ancestors, .. } = checkpoint;
        let is_listeners = matches!(base, Base::Today(_));
        Self {
            epoch,
            seed,
            state,
            progress,
            refused,
            provenance,
            ancestors,
            former_epochs: Vec::new(),
            is_listeners,
        }
    }

    pub fn apply(&mut self, commit: Commit) {
        let draft = self.state.draft();
        let catalog = &self.state.catalog;
        let mut replay = Replay { draft, catalog, refused: &mut self.refused, last_good: None, sensor: None };
        let layered: HashSet<_> =
            commit.layers.iter().map(|upper| (upper.sensor.as_deref(), &*upper.name)).collect();
        let effective = Patch { app: commit.app, sensors: commit.sensors };
        for (sensor, name, value) in
            effective.items().filter(|&(sensor, name, _)| !layered.contains(&(sensor, name)))
        {
            replay.put(sensor, name, Some(value), None);
        }
        for upper in &commit.layers {
            let temporary = upper.temporary.as_ref().map(|(value, until)| (&**value, *until));
            replay.put(upper.sensor.as_deref(), &upper.name, upper.set.as_deref(), temporary);
        }
        let mut draft = replay.draft;
        if self.is_listeners {
            // A worker keeps its last good value. A listener would store that as the override for good.
            for (key, _) in self.refused.iter().filter(|(_, refusal)| refusal.set.is_some()) {
                if let Some(older) = self.state.layers(key.sensor.as_deref(), &key.name) {
                    let sensor = key.sensor.as_deref().map(Into::into);
                    draft.change(sensor.as_ref(), &older.key, |layers| layers.set = None);
                }
            }
        }
        self.state = draft.finish().with_version(commit.version);
        self.progress = commit.progress;
        if let (Some(provenance), Some(stored)) = (&mut self.provenance, commit.provenance) {
            provenance.apply(stored);
        }
    }
}

struct Replay<'a> {
    draft: Draft,
    catalog: &'a Catalog,
    refused: &'a mut BTreeMap<Address, Refusal>,
    last_good: Option<&'a State>,
    /// The id last used, so that a sensor's items share one allocation.
    sensor: Option<Arc<str>>,
}

impl Replay<'_> {
    fn put(&mut self, sensor: Option<&str>, name: &str, set: Option<&str>, temporary: Option<(&str, i64)>) {
        let checked = allowlisted(self.catalog, Scope::of(sensor), name).and_then(|key| {
            let value = |text| parsed(key, text);
            let temporary = temporary.map(|(text, until)| Ok((value(text)?, until))).transpose()?;
            Ok((key, set.map(value).transpose()?, temporary))
        });
        if !self.refused.is_empty() {
            self.refused.remove(&Address::new(sensor, name));
        }
        match checked {
            Ok((key, set, temporary)) => {
                self.change(sensor, key, |layers| {
                    layers.set = set;
                    layers.temporary = temporary;
                });
            }
            // A deletion of what this reader never had.
            Err(_) if set.is_none() && temporary.is_none() => {}
            Err(reason) => self.refuse(sensor, name, set, &reason),
        }
    }

    fn add_temporary(&mut self, sensor: Option<&str>, name: &str, text: &str, until: i64) {
        let checked: Result<(&KeyInfo, Value), Reason> =
            allowlisted(self.catalog, Scope::of(sensor), name).and_then(|key| Ok((key, parsed(key, text)?)));
        match checked {
            Ok((key, value)) => self.change(sensor, key, |layers| layers.temporary = Some((value, until))),
            Err(reason) => {
                let refusal = Refusal { reason: reason.to_string(), set: None };
                self.refused.entry(Address::new(sensor, name)).or_insert(refusal);
            }
        }
    }

    fn refuse(&mut self, sensor: Option<&str>, name: &str, set: Option<&str>, reason: &Reason) {
        let refusal = Refusal { reason: reason.to_string(), set: set.map(Into::into) };
        self.refused.insert(Address::new(sensor, name), refusal);
        if let Some(kept) =
            self.last_good.and_then(|state| state.layers(sensor, name)).filter(|layers| layers.set.is_some())
        {
            self.change(sensor, &kept.key, |layers| layers.set = kept.set.clone());
        }
    }

    fn change(&mut self, sensor: Option<&str>, key: &KeyInfo, change: impl FnOnce(&mut Layers)) {
        if self.sensor.as_deref() != sensor {
            self.sensor = sensor.map(Into::into);
        }
        self.draft.change(self.sensor.as_ref(), key, change);
    }
}
