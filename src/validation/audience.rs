//! Temporary overrides that only some replicas run.

use std::{collections::BTreeSet, sync::Arc};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[cfg(feature = "listener")]
use super::Temporary;

/// The ids of the replicas that run a temporary override. Every other replica stores it, and reads
/// the value beneath. Copies are cheap.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Audience(Arc<BTreeSet<String>>);

impl Audience {
    pub fn includes(&self, replica: &str) -> bool {
        self.0.contains(replica)
    }

    #[cfg(feature = "service")]
    pub fn ids(&self) -> impl ExactSizeIterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

impl<T: Into<String>> FromIterator<T> for Audience {
    fn from_iter<I: IntoIterator<Item = T>>(ids: I) -> Self {
        Self(Arc::new(ids.into_iter().map(Into::into).collect()))
    }
}

/// Temporary overrides with one audience. Records and files list them apart from the others, so that
/// a reader that knows no audiences cannot take them for everyone's.
#[cfg(feature = "listener")]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Aimed {
    pub audience: Audience,
    pub temporary: Vec<Temporary>,
}

#[cfg(feature = "listener")]
impl Aimed {
    /// Puts an item with the others of its audience.
    pub fn add_to(all: &mut Vec<Self>, audience: &Audience, item: Temporary) {
        match all.iter_mut().rfind(|aimed| aimed.audience == *audience) {
            Some(aimed) => aimed.temporary.push(item),
            None => all.push(Self {
                audience: audience.clone(),
                temporary: vec![item],
            }),
        }
    }

    /// Each item with its audience.
    pub fn items(all: &[Self]) -> impl Iterator<Item = (&Temporary, &Audience)> {
        all.iter()
            .flat_map(|aimed| aimed.temporary.iter().map(|item| (item, &aimed.audience)))
    }
}
