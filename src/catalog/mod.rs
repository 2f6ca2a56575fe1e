//! Keys: name, scope, type, rule, default, description, and whether an update may change them.

mod export;
mod field_order;
#[cfg(feature = "service")]
mod fields;
mod key;
pub mod keys;
mod rule;
mod scalars;
mod structured;
mod value;
mod value_types;

use std::sync::{Arc, LazyLock};

#[cfg(feature = "service")]
pub(crate) use export::CatalogFile;
use indexmap::IndexMap;
pub use key::{AppKey, Key, KeyInfo, Scope, SensorKey};
pub(crate) use rule::Form;
pub use rule::Rule;
pub(crate) use scalars::is_integer;
pub(crate) use value::{Parsed, Value};

use crate::support::{
    error::{Error, Result},
    text::quote,
};

type Section = IndexMap<Arc<str>, KeyInfo, foldhash::fast::RandomState>;

/// The keys that an application knows. Clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct Catalog(Arc<[Section; 2]>);

impl Catalog {
    /// A catalog with no keys, for an application that brings all of its own.
    pub fn empty() -> Self {
        Self::default()
    }

    /// The keys of VSS behavior-analytics. [`keys`] has their typed handles.
    pub fn behavior_analytics() -> Self {
        static BUILT_IN: LazyLock<Catalog> =
            LazyLock::new(|| Catalog::empty().extended(keys::all()));
        BUILT_IN.clone()
    }

    /// Adds keys from [`declare_keys!`](crate::declare_keys). One that has the name and scope of a
    /// key already here takes its place.
    ///
    /// # Errors
    /// A key has no name, is given twice, or has no default that passes its own rule.
    pub fn with(self, keys: impl IntoIterator<Item = KeyInfo>) -> Result<Self> {
        let keys: Vec<KeyInfo> = keys.into_iter().collect();
        let mut seen = foldhash::HashSet::default();
        for key in &keys {
            let is_first = seen.insert(key.slot());
            let cause = match &key.0.fallback {
                _ if key.name().is_empty() => "it has no name",
                _ if !is_first => "it is declared twice",
                Err(cause) => cause,
                Ok(_) => continue,
            };
            return Err(Error::input(format_args!(
                "key {} cannot be used: {cause}",
                quote(key.name())
            )));
        }
        Ok(self.extended(keys))
    }

    pub(crate) fn extended(mut self, keys: Vec<KeyInfo>) -> Self {
        let sections = Arc::make_mut(&mut self.0);
        for key in keys {
            sections[key.scope() as usize].insert(key.shared_name().clone(), key);
        }
        self
    }

    /// Every key: app keys first, each section in the order of declaration.
    pub fn keys(&self) -> impl Iterator<Item = &KeyInfo> {
        self.0.iter().flat_map(IndexMap::values)
    }

    /// The key with this name.
    pub fn get(&self, scope: Scope, name: &str) -> Option<&KeyInfo> {
        self.0[scope as usize].get(name)
    }

    /// The allowlist.
    pub(crate) fn dynamic(&self, scope: Scope, name: &str) -> Option<&KeyInfo> {
        self.get(scope, name).filter(|key| key.is_dynamic())
    }

    pub(crate) fn in_scope(&self, scope: Scope) -> impl Iterator<Item = &KeyInfo> {
        self.0[scope as usize].values()
    }
}
