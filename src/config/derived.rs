//! Values that are built from the config, and rebuilt when it changes.

use std::{
    fmt,
    sync::{Arc, Mutex},
};

use arc_swap::ArcSwap;

use super::{AppConfig, Filter, Snapshot, State};
use crate::support::sync::lock;

/// A cached value that is never older than the config. See [`AppConfig::derive`].
pub struct Derived<T> {
    config: AppConfig,
    filter: Filter,
    /// The value travels with the state that it is right for, so a read that overlaps an update
    /// cannot put an old value back as current.
    cache: ArcSwap<(Arc<State>, Arc<T>)>,
    /// Locked only to rebuild, so that threads which meet the same change build once.
    build: Mutex<Builder<T>>,
}

type Builder<T> = Box<dyn FnMut(&Snapshot) -> T + Send>;

impl AppConfig {
    /// Builds a value now and caches it. The first [`get`](Derived::get) after a change that
    /// `filter` selects builds it again, on the caller's thread.
    ///
    /// `filter` must select every key that `build` reads.
    pub fn derive<T>(
        &self,
        filter: Filter,
        mut build: impl FnMut(&Snapshot) -> T + Send + 'static,
    ) -> Derived<T> {
        filter.check(&self.state());
        let now = self.snapshot();
        let cache = ArcSwap::from_pointee((now.state().clone(), Arc::new(build(&now))));
        Derived {
            config: self.clone(),
            filter,
            cache,
            build: Mutex::new(Box::new(build)),
        }
    }
}

impl<T> Derived<T> {
    /// The value for the current config.
    pub fn get(&self) -> Arc<T> {
        let cache = self.cache.load();
        if Arc::ptr_eq(&cache.0, self.config.snapshot().state()) {
            return cache.1.clone();
        }
        let mut build = lock(&self.build);
        let cache = self.cache.load();
        let now = self.config.snapshot();
        let stale = self.filter.sees_a_change(&cache.0, now.state());
        let value = if stale {
            Arc::new(build(&now))
        } else {
            cache.1.clone()
        };
        self.cache
            .store(Arc::new((now.state().clone(), value.clone())));
        value
    }
}

impl<T> fmt::Debug for Derived<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Derived").field(&self.filter).finish()
    }
}
