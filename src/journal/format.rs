//! The files of a config directory, byte for byte. `docs/directory.md` describes them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64;

#[cfg(feature = "listener")]
use crate::{
    stamps::StoredProvenance,
    validation::{Aimed, Item, SensorItems},
};
use crate::{
    support::text::to_json,
    topic::position::{Bookmark, Position},
    validation::{Patch, Temporary},
};

pub(crate) const FORMAT: u32 = 1;
/// Keeps a foreign file from running the count over.
pub(crate) const MAX_VERSION: u64 = 1 << 53;

/// How many earlier epochs a checkpoint names, and a reader remembers.
pub(super) const KEPT_EPOCHS: usize = 16;

/// Neither name ends in `.json`, so upstream's workers leave both alone.
pub(crate) const CHECKPOINT: &str = "checkpoint";
pub(crate) const PREVIOUS_CHECKPOINT: &str = "checkpoint.previous";
#[cfg(feature = "listener")]
pub(crate) const POSITION: &str = "position";
#[cfg(feature = "listener")]
pub(crate) const LOCK: &str = "lock";
pub(super) const REVISION: &str = "revision";
/// An empty file, made in advance, because creating one is the slowest part of writing a step.
pub(super) const SPARE: &str = ".staging-next.tmp";
pub(crate) const WORKERS: &str = "workers";

pub(crate) fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

pub(crate) fn commit_name(version: u64) -> String {
    format!("config-{version:012}.json")
}

pub(crate) fn commit_version(name: &str) -> Option<u64> {
    let digits = name.strip_prefix("config-")?.strip_suffix(".json")?;
    let is_padded_as_ours = digits.len() == 12 || digits.len() > 12 && !digits.starts_with('0');
    let version = digits.parse().ok()?;
    (is_padded_as_ours && !digits.starts_with('+') && version < MAX_VERSION).then_some(version)
}

/// The first fields of every file, in this order, so that a reader can stop after them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub format: u32,
    pub epoch: String,
    pub version: u64,
}

/// One step: only what changed.
// Readers count on the values coming before `progress`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[cfg(feature = "listener")]
pub(crate) struct Commit {
    pub format: u32,
    /// Names one unbroken run of versions. It is new each time a listener writes its state anew.
    pub epoch: String,
    pub version: u64,
    /// New effective values. Each is an override unless `layers` says otherwise.
    pub app: Vec<Item>,
    pub sensors: Vec<SensorItems>,
    /// The changed values that are not plain overrides now.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub layers: Vec<UpperLayers>,
    pub progress: Progress,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub provenance: Option<StoredProvenance>,
    /// The changed temporary overrides that have an audience. The fields before `progress` have only
    /// those that this replica runs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub aimed: Vec<Aimed>,
}

/// The override and the temporary override of one value. With neither, it was deleted.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct UpperLayers {
    pub sensor: Option<String>,
    pub name: String,
    #[serde(rename = "override")]
    pub set: Option<String>,
    /// The value, and its end in milliseconds after the Unix epoch.
    pub temporary: Option<(String, i64)>,
}

/// The whole state at one version.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Checkpoint {
    pub format: u32,
    pub epoch: String,
    pub version: u64,
    /// Random, and kept across restarts; the replica's default id is made from it.
    pub seed: String,
    pub baseline: Patch,
    pub overrides: Patch,
    /// Those that this replica runs.
    pub temporary: Vec<Temporary>,
    /// Those that have an audience, whether this replica is in it or not. Only a listener reads them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[cfg(feature = "listener")]
    pub aimed: Vec<Aimed>,
    /// Overrides that the listener's present catalog refuses. They return if a later one takes
    /// them.
    pub dormant: Patch,
    /// Hashes of former baseline values, which a reply of upstream's API must not bring back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retired: Vec<u64>,
    pub progress: Progress,
    /// The listener may still lack values that running workers have, so those keep theirs for now.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub provisional: bool,
    /// The latest epochs that this one carries on from, oldest first, each with the last version
    /// taken from it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<(String, u64)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg(feature = "listener")]
    pub provenance: Option<StoredProvenance>,
}

/// Progress that was made after `version` without changing any value.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ProgressNote")]
#[cfg(feature = "listener")]
pub(crate) struct PositionFile {
    pub format: u32,
    pub epoch: String,
    pub version: u64,
    pub progress: Progress,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[cfg(feature = "listener")]
    pub provenance: Option<StoredProvenance>,
}

/// What a listener needs, besides the values, to go on after a restart.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Progress {
    /// Null until the listener has reached its topic.
    pub bookmark: Option<Bookmark>,
    /// When the last update that was accepted arrived.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_update_ms: Option<i64>,
    /// Records may have been missed, and no bootstrap reply has come since.
    #[serde(default, rename = "gap", skip_serializing_if = "std::ops::Not::not")]
    pub needs_reply: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenancy: Option<Tenancy>,
}

impl Progress {
    pub fn position(&self) -> Position {
        self.bookmark
            .as_ref()
            .map(|bookmark| bookmark.position.clone())
            .unwrap_or_default()
    }
}

/// Which incarnation of a workspace the values belong to, and whether it takes updates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Tenancy {
    /// New each time a workspace of this name is created.
    #[serde(rename = "generation")]
    pub incarnation: String,
    pub enabled: bool,
}

/// Why a file cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("is in format {0}, and this release reads up to format {FORMAT}; upgrade mdx-config")]
    Newer(u64),
    #[error("is damaged, edited or not ours ({0})")]
    Damaged(&'static str),
    #[error("cannot be read: {0}")]
    Unreadable(#[from] std::io::Error),
}

const START: &[u8] = b"{\"format\":1,";
const TRAILER: [u8; 32] = *b",\"checksum\":\"0000000000000000\"}\n";

/// The end of a file, with the hash of `body` in place of the zeros.
fn trailer(body: &[u8]) -> [u8; TRAILER.len()] {
    let mut trailer = TRAILER;
    let mut hash = xxh3_64(body);
    for digit in trailer.iter_mut().rev().filter(|byte| **byte == b'0') {
        *digit = b"0123456789abcdef"[hash as usize % 16];
        hash /= 16;
    }
    trailer
}

/// JSON with one more field at the end: a hash of all bytes before that field.
pub(crate) fn seal(file: &impl Serialize) -> Vec<u8> {
    let mut bytes = to_json(file).into_bytes();
    bytes.pop();
    with_checksum(bytes)
}

/// Closes an object whose last brace is missing.
pub(crate) fn with_checksum(mut open: Vec<u8>) -> Vec<u8> {
    open.extend(trailer(&open));
    open
}

pub(crate) fn unseal<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, FileError> {
    verify(bytes)?;
    parse(bytes)
}

/// Checks a file's format number and its checksum.
pub(super) fn verify(bytes: &[u8]) -> Result<(), FileError> {
    // This runs in every worker for every update, so the usual start is not parsed twice.
    if !bytes.starts_with(START) {
        head(bytes)?;
    }
    let (body, end) = bytes.split_at(bytes.len().saturating_sub(TRAILER.len()));
    if end != trailer(body) {
        return Err(FileError::Damaged("its checksum does not match"));
    }
    Ok(())
}

pub(super) fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, FileError> {
    serde_json::from_slice(json)
        .map_err(|_| FileError::Damaged("its fields are not those of its format"))
}

/// Reads the head from the first bytes of a file.
pub(crate) fn head(start: &[u8]) -> Result<Head, FileError> {
    #[derive(Deserialize)]
    struct Numbered {
        format: u64,
    }
    let fields: Vec<&[u8]> = start.split(|&byte| byte == b',').take(3).collect();
    let closed = |count: usize| [&fields[..count.min(fields.len())].join(&b',')[..], b"}"].concat();
    let ours = serde_json::from_slice::<Head>(&closed(3)).ok();
    if let Some(head) = ours.filter(|head| head.format == FORMAT && head.version < MAX_VERSION) {
        return Ok(head);
    }
    match serde_json::from_slice(&closed(1)).or_else(|_| serde_json::from_slice(start)) {
        Ok(Numbered { format }) if format > FORMAT.into() => Err(FileError::Newer(format)),
        _ => Err(FileError::Damaged("it does not start as our files do")),
    }
}
