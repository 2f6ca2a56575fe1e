//! The configs of all workspaces, for a process that serves them all.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex},
};

use arc_swap::ArcSwap;

use super::AppConfig;
use crate::{
    catalog::Catalog,
    support::sync::{catch_panic, lock},
    topic::workspace::is_reserved,
};

type Hook = Box<dyn FnMut(&str, &AppConfig) + Send>;

/// One [`AppConfig`] for each workspace, and hooks for when one comes or goes. Clones share it.
///
/// Give it to [`ConfigFileMonitor::start_all`](crate::ConfigFileMonitor::start_all) in a worker, or
/// to `ConfigListener::start_all` in the main process. Hooks run on the thread that applies updates
/// for every workspace, so they should be quick. A hook's panic is logged and harms nothing else.
///
/// ```no_run
/// use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, Workspaces, default_dir};
///
/// let workspaces = Workspaces::new(&AppConfig::new(Catalog::behavior_analytics()))
///     .on_open(|name, _config| println!("start the pipelines of {name}"))
///     .on_close(|name, _config| println!("stop the pipelines of {name}"));
/// let _monitor = ConfigFileMonitor::start_all(&workspaces, default_dir())?;
/// # Ok::<(), mdx_config::Error>(())
/// ```
#[derive(Clone)]
pub struct Workspaces {
    model: AppConfig,
    with_reserved: bool,
    open: Arc<ArcSwap<BTreeMap<String, AppConfig>>>,
    on_open: Arc<Mutex<Vec<Hook>>>,
    on_close: Arc<Mutex<Vec<Hook>>>,
}

impl Workspaces {
    /// Each workspace's config will have the catalog and the baseline of `model`.
    pub fn new(model: &AppConfig) -> Self {
        Self {
            model: model.clone(),
            with_reserved: false,
            open: Arc::default(),
            on_open: Arc::default(),
            on_close: Arc::default(),
        }
    }

    /// Calls `hook` once a workspace is being followed and its config is loaded.
    #[must_use]
    pub fn on_open(self, hook: impl FnMut(&str, &AppConfig) + Send + 'static) -> Self {
        lock(&self.on_open).push(Box::new(hook));
        self
    }

    /// Calls `hook` just before a workspace stops being followed: it was deleted, or the listener
    /// or monitor is stopping.
    #[must_use]
    pub fn on_close(self, hook: impl FnMut(&str, &AppConfig) + Send + 'static) -> Self {
        lock(&self.on_close).push(Box::new(hook));
        self
    }

    /// Also shows the reserved `__template__` and `__workspaces__` to hooks and look-ups.
    #[must_use]
    pub fn with_reserved(self) -> Self {
        Self {
            with_reserved: true,
            ..self
        }
    }

    /// The config of a workspace that is open.
    pub fn get(&self, name: &str) -> Option<AppConfig> {
        self.open.load().get(name).cloned()
    }

    /// The workspaces that are open, sorted.
    pub fn names(&self) -> Vec<String> {
        self.open.load().keys().cloned().collect()
    }

    pub(crate) fn wants(&self, name: &str) -> bool {
        self.with_reserved || !is_reserved(name)
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.model.catalog()
    }

    pub(crate) fn new_registry_config(&self) -> AppConfig {
        self.model.sibling_with(super::registry::catalog())
    }

    pub(crate) fn new_config(&self) -> AppConfig {
        self.model.sibling()
    }

    /// Does nothing if the workspace is open already, or is not wanted.
    pub(crate) fn open(&self, name: &str, config: &AppConfig) {
        if self.wants(name) && !self.open.load().contains_key(name) {
            self.change(|open| {
                open.insert(name.into(), config.clone());
            });
            call(&self.on_open, name, config);
        }
    }

    /// Does nothing if the workspace is not open.
    pub(crate) fn close(&self, name: &str) {
        if let Some(config) = self.get(name) {
            call(&self.on_close, name, &config);
            self.change(|open| {
                open.remove(name);
            });
        }
    }

    pub(crate) fn close_all(&self) {
        for name in &self.names() {
            self.close(name);
        }
    }

    fn change(&self, change: impl Fn(&mut BTreeMap<String, AppConfig>)) {
        self.open.rcu(|open| {
            let mut open = BTreeMap::clone(open);
            change(&mut open);
            open
        });
    }
}

fn call(hooks: &Mutex<Vec<Hook>>, name: &str, config: &AppConfig) {
    for hook in lock(hooks).iter_mut() {
        if let Err(message) = catch_panic("a workspace hook", || hook(name, config)) {
            config.note_trouble(&format!("a workspace hook panicked: {message}"));
        }
    }
}

impl fmt::Debug for Workspaces {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Workspaces").field(&self.names()).finish()
    }
}
