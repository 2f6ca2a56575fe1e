//! Keys: name, scope, type, rule, default, description, and whether an update may change them.

mod export;
mod field_order;
#[cfg(feature = "service")]
mod fields;
mod key;
pub mod keys;
mod mistakes;
mod rule;
mod scalars;
mod structured;
#[cfg(feature = "listener")]
mod typed;
mod value;
mod value_types;

use std::sync::{Arc, LazyLock};

#[cfg(feature = "service")]
pub(crate) use export::CatalogFile;
use indexmap::IndexMap;
pub use key::{AppKey, Key, KeyInfo, Scope, SensorKey};
use mistakes::Mistakes;
pub(crate) use rule::Form;
pub use rule::Rule;
pub(crate) use scalars::is_integer;
#[cfg(feature = "listener")]
pub use typed::Typed;
pub(crate) use value::{Parsed, Value};

use crate::support::{
    error::{Error, Result},
    text::quote,
};

type Section = IndexMap<Arc<str>, KeyInfo, foldhash::fast::RandomState>;

/// The keys that an application knows. Clones are cheap.
#[derive(Debug, Clone, Default)]
pub struct Catalog {
    sections: Arc<[Section; 2]>,
    mistakes: Mistakes,
}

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
        let sections = Arc::make_mut(&mut self.sections);
        for key in keys {
            sections[key.scope() as usize].insert(key.shared_name().clone(), key);
        }
        self
    }

    /// Every key: app keys first, each section in the order of declaration.
    pub fn keys(&self) -> impl Iterator<Item = &KeyInfo> {
        self.sections.iter().flat_map(IndexMap::values)
    }

    /// The key with this name.
    pub fn get(&self, scope: Scope, name: &str) -> Option<&KeyInfo> {
        self.sections[scope as usize].get(name)
    }

    /// The same keys, with no mistakes noted yet and none shared.
    pub(crate) fn for_one_config(self) -> Self {
        Self {
            mistakes: Mistakes::default(),
            ..self
        }
    }

    pub(crate) fn mistakes(&self) -> &Mistakes {
        &self.mistakes
    }

    /// The allowlist.
    pub(crate) fn dynamic(&self, scope: Scope, name: &str) -> Option<&KeyInfo> {
        self.get(scope, name).filter(|key| key.is_dynamic())
    }

    pub(crate) fn in_scope(&self, scope: Scope) -> impl Iterator<Item = &KeyInfo> {
        self.sections[scope as usize].values()
    }
}
