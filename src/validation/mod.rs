//! The ladder: a pure function from a payload and a catalog to accepted items and typed rejections.

mod advice;
mod audience;
#[cfg(feature = "listener")]
mod edit;
mod ladder;
mod patch;
#[cfg(feature = "service")]
mod patch_file;
mod rejection;
mod verdict;

#[cfg(feature = "cli")]
pub(crate) use advice::MAX_HINTS;
#[cfg(feature = "listener")]
pub(crate) use audience::Aimed;
pub(crate) use audience::Audience;
#[cfg(feature = "listener")]
pub(crate) use edit::Edit;
#[cfg(feature = "listener")]
pub(crate) use ladder::sensor_id;
pub(crate) use ladder::{Source, allowlisted, parsed, validate};
pub use patch::Patch;
#[cfg(feature = "service")]
pub(crate) use patch::sensor_order;
pub(crate) use patch::{Address, DEFAULT_SENSOR, Item, SensorItems, Temporary};
#[cfg(feature = "service")]
pub(crate) use patch_file::read_patch_file;
pub use rejection::{Reason, Rejection};
pub(crate) use verdict::{Action, Op, Timed};
pub use verdict::{Outcome, Verdict};

use crate::{
    catalog::Catalog,
    input::{document, json::Json},
    support::error::Result,
};

impl Verdict {
    /// Runs the ladder on a patch, as a replica with this catalog would. Nothing is applied.
    pub fn of(patch: &Patch, catalog: &Catalog) -> Self {
        validate(&patch.as_json(), catalog, Source::Update)
    }

    /// Runs the ladder on a patch in JSON, which may be UTF-8 or UTF-16 and of any shape.
    ///
    /// # Errors
    /// The bytes are not JSON. The message names the line and column.
    pub fn of_json(patch: &[u8], catalog: &Catalog) -> Result<Self> {
        Ok(validate(
            &Json::parse(&document::decode(patch)?)?,
            catalog,
            Source::Update,
        ))
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
