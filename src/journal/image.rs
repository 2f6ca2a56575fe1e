//! From files to states. Reading runs the ladder again, with the reader's own catalog.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashSet;

use super::{
    commit_file::CommitFile,
    format::{Checkpoint, FileError, MAX_VERSION, Progress},
};
use crate::{
    catalog::{Catalog, KeyInfo, Scope, Value},
    config::{Draft, Layers, State, baseline_layer},
    validation::{Address, Audience, Reason, Temporary, Timed, allowlisted, parsed},
};
#[cfg(feature = "listener")]
use crate::{config::value_hash, stamps::Provenance, validation::Aimed};

/// An item in the directory that the reader's catalog does not take.
#[derive(Debug, Clone)]
pub(crate) struct Refusal {
    pub reason: String,
    /// The text of the override, if there is one.
    #[cfg_attr(
        not(feature = "listener"),
        expect(dead_code, reason = "only a listener keeps it")
    )]
    pub set: Option<String>,
}

/// What a reader has made of the directory so far.
pub(crate) struct Image {
    pub epoch: String,
    pub state: Arc<State>,
    progress: Progress,
    /// The last commit, until its progress has been asked for.
    unparsed: Option<CommitFile>,
    pub refused: BTreeMap<Address, Refusal>,
    /// The latest epochs that this reader has left behind, oldest first.
    pub former_epochs: Vec<String>,
    /// `None` for a worker.
    #[cfg(feature = "listener")]
    pub listener: Option<ListenerImage>,
}

/// What only a listener that restarts needs of the directory.
#[cfg(feature = "listener")]
pub(crate) struct ListenerImage {
    pub seed: String,
    /// See [`Checkpoint::ancestors`].
    pub ancestors: Vec<(String, u64)>,
    /// `None` in a directory that the last release wrote.
    pub provenance: Option<Provenance>,
}

/// Whose baseline a checkpoint's overrides are laid over.
#[derive(Clone, Copy)]
pub(crate) enum Base<'a> {
    /// The checkpoint's own, as a worker wants it. The state is the worker's last good one: a value
    /// that its catalog refuses stays as it is there.
    Stored(&'a State),
    /// Today's, as a listener that restarts wants it.
    #[cfg(feature = "listener")]
    Today(&'a State),
}

impl Image {
    pub fn of(checkpoint: Checkpoint, base: Base) -> Self {
        let mut refused = BTreeMap::new();
        let mut replay = match base {
            Base::Stored(last_good) => Replay::for_worker(&checkpoint, last_good, &mut refused),
            #[cfg(feature = "listener")]
            Base::Today(baseline) => Replay::for_listener(&checkpoint, baseline, &mut refused),
        };
        for (sensor, name, value) in checkpoint.overrides.items() {
            replay.put(sensor, name, Some(value), None);
        }
        for item in &checkpoint.temporary {
            replay.add_temporary(item, None);
        }
        #[cfg(feature = "listener")]
        let is_listeners = matches!(base, Base::Today(_));
        #[cfg(feature = "listener")]
        if is_listeners {
            replay.add_aimed(&checkpoint.aimed);
        }
        let state = replay
            .draft
            .finish()
            .with_version(checkpoint.version.min(MAX_VERSION));
        Self {
            epoch: checkpoint.epoch,
            state,
            progress: checkpoint.progress,
            unparsed: None,
            refused,
            former_epochs: Vec::new(),
            #[cfg(feature = "listener")]
            listener: is_listeners.then(|| ListenerImage {
                seed: checkpoint.seed,
                ancestors: checkpoint.ancestors,
                provenance: checkpoint.provenance.map(Provenance::from),
            }),
        }
    }

    pub fn progress(&mut self) -> &Progress {
        if let Some(Ok(progress)) = self.unparsed.take().map(|file| file.progress()) {
            self.progress = progress;
        }
        &self.progress
    }

    /// After an error the image is as it was.
    pub(super) fn apply(&mut self, file: CommitFile) -> Result<(), FileError> {
        let commit = file.step()?;
        if commit.epoch != self.epoch || commit.version != self.state.version + 1 {
            return Err(FileError::Damaged("it is from another run of versions"));
        }
        #[cfg(feature = "listener")]
        let mut aimed = Vec::new();
        #[cfg(feature = "listener")]
        if let Some(listener) = &mut self.listener {
            let bookkeeping = file.bookkeeping()?;
            aimed = bookkeeping.aimed;
            self.progress = bookkeeping.progress;
            if let (Some(provenance), Some(changes)) =
                (&mut listener.provenance, bookkeeping.provenance)
            {
                provenance.apply(changes);
            }
        }
        let draft = self.state.draft();
        let catalog = &self.state.catalog;
        let mut replay = Replay {
            draft,
            catalog,
            refused: &mut self.refused,
            last_good: None,
            sensor: None,
        };
        let layered: HashSet<_> = commit
            .layers
            .iter()
            .map(|upper| (upper.sensor.as_deref(), &*upper.name))
            .collect();
        for (sensor, name, value) in commit
            .items()
            .filter(|&(sensor, name, _)| !layered.contains(&(sensor, name)))
        {
            replay.put(sensor, name, Some(value), None);
        }
        for upper in &commit.layers {
            let temporary = upper
                .temporary
                .as_ref()
                .map(|(value, until)| (&**value, *until));
            replay.put(
                upper.sensor.as_deref(),
                &upper.name,
                upper.set.as_deref(),
                temporary,
            );
        }
        #[cfg(feature = "listener")]
        if self.listener.is_some() {
            replay.add_aimed(&aimed);
            replay.drop_refused_overrides(&self.state);
        }
        self.state = replay.draft.finish().with_version(commit.version);
        self.unparsed = Some(file);
        Ok(())
    }
}

/// Lays a file's items over a state, through the allowlist and the value rules.
struct Replay<'a> {
    draft: Draft,
    catalog: &'a Catalog,
    refused: &'a mut BTreeMap<Address, Refusal>,
    last_good: Option<&'a State>,
    /// The id last used, so that a sensor's items share one allocation.
    sensor: Option<Arc<str>>,
}

impl<'a> Replay<'a> {
    /// Starts from the checkpoint's baseline.
    fn for_worker(
        checkpoint: &Checkpoint,
        last_good: &'a State,
        refused: &'a mut BTreeMap<Address, Refusal>,
    ) -> Self {
        let catalog = &last_good.catalog;
        let baseline = baseline_layer(
            &checkpoint.baseline,
            catalog,
            |sensor, name, value, rule| {
                let reason = Reason::Invalid {
                    name: name.into(),
                    value: value.into(),
                    rule,
                }
                .to_string();
                refused.insert(Address::new(sensor, name), Refusal { reason, set: None });
            },
        );
        Self {
            draft: baseline.draft(),
            catalog,
            refused,
            last_good: Some(last_good),
            sensor: None,
        }
    }

    /// Starts from today's baseline, retires the values that have left it, and tries the dormant
    /// overrides.
    #[cfg(feature = "listener")]
    fn for_listener(
        checkpoint: &Checkpoint,
        baseline: &'a State,
        refused: &'a mut BTreeMap<Address, Refusal>,
    ) -> Self {
        let catalog = &baseline.catalog;
        let mut draft = baseline.draft();
        for &hash in &checkpoint.retired {
            draft.retire(hash);
        }
        for (sensor, name, value) in checkpoint.baseline.items() {
            let is_dynamic = catalog.dynamic(Scope::of(sensor), name).is_some();
            let today = baseline
                .layers(sensor, name)
                .and_then(Layers::baseline_text);
            let has_left = today.is_none_or(|today| today != value && !today.starts_with('$'));
            if is_dynamic && has_left {
                draft.retire(value_hash(sensor, name, value));
            }
        }
        let mut replay = Self {
            draft,
            catalog,
            refused,
            last_good: None,
            sensor: None,
        };
        for (sensor, name, value) in checkpoint.dormant.items() {
            replay.put(sensor, name, Some(value), None);
        }
        replay
    }

    /// A worker keeps its last good value. A listener would store that as the override for good.
    #[cfg(feature = "listener")]
    fn drop_refused_overrides(&mut self, before: &State) {
        for (key, _) in self
            .refused
            .iter()
            .filter(|(_, refusal)| refusal.set.is_some())
        {
            if let Some(older) = before.layers(key.sensor.as_deref(), &key.name) {
                let sensor = key.sensor.as_deref().map(Into::into);
                self.draft
                    .change(sensor.as_ref(), &older.key, |layers| layers.set = None);
            }
        }
    }

    fn put(
        &mut self,
        sensor: Option<&str>,
        name: &str,
        set: Option<&str>,
        temporary: Option<(&str, i64)>,
    ) {
        let checked = allowlisted(self.catalog, Scope::of(sensor), name).and_then(|key| {
            let value = |text| parsed(key, text);
            let temporary = temporary
                .map(|(text, until)| {
                    Ok(Timed {
                        value: value(text)?,
                        until,
                        audience: None,
                    })
                })
                .transpose()?;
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

    #[cfg(feature = "listener")]
    fn add_aimed(&mut self, aimed: &[Aimed]) {
        for (item, audience) in Aimed::items(aimed) {
            self.add_temporary(item, Some(audience.clone()));
        }
    }

    fn add_temporary(&mut self, item: &Temporary, audience: Option<Audience>) {
        let (sensor, name, until) = (item.sensor.as_deref(), &*item.name, item.until);
        let checked: Result<(&KeyInfo, Value), Reason> =
            allowlisted(self.catalog, Scope::of(sensor), name)
                .and_then(|key| Ok((key, parsed(key, &item.value)?)));
        match checked {
            Ok((key, value)) => self.change(sensor, key, |layers| {
                layers.temporary = Some(Timed {
                    value,
                    until,
                    audience,
                });
            }),
            Err(reason) => {
                let refusal = Refusal {
                    reason: reason.to_string(),
                    set: None,
                };
                self.refused
                    .entry(Address::new(sensor, name))
                    .or_insert(refusal);
            }
        }
    }

    fn refuse(&mut self, sensor: Option<&str>, name: &str, set: Option<&str>, reason: &Reason) {
        let refusal = Refusal {
            reason: reason.to_string(),
            set: set.map(Into::into),
        };
        self.refused.insert(Address::new(sensor, name), refusal);
        if let Some(kept) = self
            .last_good
            .and_then(|state| state.layers(sensor, name))
            .filter(|layers| layers.set.is_some())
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
