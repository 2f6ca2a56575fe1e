//! Which of the service's revisions a version reflects. The service numbers a change only once it
//! has read it back, so this comes after the version's own file.

use std::path::Path;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Image, format::REVISION, reader::read_file};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct RevisionFile {
    pub format: u32,
    pub epoch: String,
    pub version: u64,
    pub revision: u64,
}

/// `None` unless the directory says it of this very version, and the reader has taken all of that.
pub(crate) fn revision_of(dir: &Path, image: &Image) -> Option<u64> {
    let file: RevisionFile = read_file(dir, REVISION).ok()??;
    let is_of_image = (&file.epoch, file.version) == (&image.epoch, image.state.version);
    (is_of_image && image.refused.is_empty()).then_some(file.revision)
}
