//! The config in memory: baseline, layers, snapshots, the applier and handlers.

mod applier;
mod baseline;
mod baseline_items;
mod derived;
mod draft;
mod filter;
mod handlers;
mod label;
mod progress;
mod reads;
pub(crate) mod registry;
#[cfg(feature = "listener")]
mod replica_baseline;
mod section;
mod sensors;
mod snapshot;
mod stack;
mod state;
mod streak;
mod trouble;
mod updates;
mod workspaces;

use std::{
    fmt,
    sync::{Arc, Mutex},
};

pub use applier::ConfigApplier;
use arc_swap::ArcSwap;
pub use baseline::Baseline;
pub(crate) use baseline::layer as baseline_layer;
pub use derived::Derived;
pub(crate) use draft::Draft;
#[cfg(feature = "listener")]
pub(crate) use draft::value_hash;
pub use filter::{Change, Filter};
pub use handlers::HandlerGuard;
pub(crate) use label::Label;
pub(crate) use progress::Tally;
#[cfg(feature = "service")]
pub(crate) use replica_baseline::ReplicaBaseline;
pub use section::Layer;
pub(crate) use section::Layers;
pub use snapshot::{Entry, Sensor, Snapshot};
#[cfg(feature = "service")]
pub(crate) use stack::Resolved;
pub(crate) use stack::Stack;
pub(crate) use state::{Difference, State};
pub(crate) use trouble::{Trouble, Wake};
pub use updates::Updates;
pub use workspaces::Workspaces;

pub(crate) use crate::validation::DEFAULT_SENSOR;
use crate::{catalog::Catalog, support::error::Result};

/// A process's live config. Clones share it, and reading never waits.
#[derive(Clone)]
pub struct AppConfig(Arc<Shared>);

struct Shared {
    current: ArcSwap<State>,
    /// The state with nothing but defaults and the baseline.
    initial: Arc<State>,
    baseline: Baseline,
    handlers: Mutex<Arc<Vec<Arc<handlers::Handler>>>>,
    applied: event_listener::Event,
    troubles: trouble::Troubles,
    reads: reads::Reads,
    counters: progress::Counters,
    /// Shared by the configs of one worker's workspaces.
    label: Arc<Mutex<Label>>,
}

impl AppConfig {
    /// A config with every key at its default. This suits a worker, which gets the baseline's `app`
    /// and `sensors` from the directory.
    pub fn new(catalog: Catalog) -> Self {
        let initial = State::empty(&catalog.for_one_config());
        Self::starting_from(initial, Baseline::default(), Arc::default())
    }

    /// A config that starts from a baseline. This suits the main process.
    ///
    /// # Errors
    /// The baseline has a bad value for a key of the catalog. The message names each such key.
    pub fn with_baseline(catalog: Catalog, baseline: Baseline) -> Result<Self> {
        Ok(Self::starting_from(
            baseline.to_state(&catalog.for_one_config())?,
            baseline,
            Arc::default(),
        ))
    }

    fn starting_from(initial: Arc<State>, baseline: Baseline, label: Arc<Mutex<Label>>) -> Self {
        let current = ArcSwap::new(initial.clone());
        Self(Arc::new(Shared {
            current,
            initial,
            baseline,
            handlers: Mutex::default(),
            applied: Default::default(),
            troubles: Default::default(),
            reads: Default::default(),
            counters: Default::default(),
            label,
        }))
    }

    /// The config as it is now. This takes no lock and allocates nothing.
    #[inline]
    pub fn snapshot(&self) -> Snapshot {
        let state = self.0.current.load();
        self.0.reads.note(state.version);
        Snapshot::borrowed(state)
    }

    /// The keys that this config knows.
    pub fn catalog(&self) -> &Catalog {
        &self.0.initial.catalog
    }

    /// The baseline that this config was made with, for its other sections.
    pub fn baseline(&self) -> &Baseline {
        &self.0.baseline
    }

    pub(crate) fn state(&self) -> Arc<State> {
        self.0.current.load_full()
    }

    pub(crate) fn initial(&self) -> &Arc<State> {
        &self.0.initial
    }

    /// A handler of the program's is about to be called, on this thread.
    pub(crate) fn note_handled(&self, version: u64) {
        self.0.reads.note_handled(version);
    }

    /// The newest version of which the program has taken a snapshot.
    pub(crate) fn newest_snapshot(&self) -> u64 {
        self.0.reads.newest_snapshot()
    }

    /// Another config of this worker, with this one's catalog and baseline, and none of its overrides
    /// or handlers.
    pub(crate) fn sibling(&self) -> Self {
        Self::starting_from(
            self.0.initial.clone(),
            self.0.baseline.clone(),
            self.0.label.clone(),
        )
    }

    /// Another config of this worker, for other keys.
    pub(crate) fn sibling_with(&self, catalog: Catalog) -> Self {
        let initial = State::empty(&catalog.for_one_config());
        Self::starting_from(initial, Baseline::default(), self.0.label.clone())
    }

    /// As [`sibling`](Self::sibling), but of another worker. It takes no lock.
    #[cfg(feature = "listener")]
    pub(crate) fn for_child(&self) -> Self {
        Self::starting_from(
            self.0.initial.clone(),
            self.0.baseline.clone(),
            Arc::default(),
        )
    }
}

impl fmt::Debug for AppConfig {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("AppConfig")
            .field(&Snapshot::of(self.state()))
            .finish()
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
