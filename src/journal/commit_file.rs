//! A commit as it is read. Every worker does this for every update, on cold caches, so the values
//! are parsed in place and the rest only when it is needed.

use std::borrow::Cow;

use serde::{Deserialize, de::DeserializeOwned};

use super::format::{self, FileError, Progress, UpperLayers};
#[cfg(feature = "listener")]
use crate::{stamps::StoredProvenance, validation::Aimed};

/// Starts the first field after the values. No string can hold it: its quotes are not escaped.
const BOOKKEEPING: &[u8] = b",\"progress\":";

/// A commit whose checksum matches.
pub(super) struct CommitFile {
    bytes: Vec<u8>,
    /// The comma after the values has become a brace, so the bytes before this are an object.
    values_end: usize,
}

/// The fields of a commit before `progress`.
#[derive(Deserialize)]
pub(super) struct Step<'a> {
    #[serde(borrow)]
    pub epoch: Cow<'a, str>,
    pub version: u64,
    app: Vec<Item<'a>>,
    sensors: Vec<SensorItems<'a>>,
    #[serde(default)]
    pub layers: Vec<UpperLayers>,
}

#[derive(Deserialize)]
struct Item<'a> {
    #[serde(borrow)]
    name: Cow<'a, str>,
    #[serde(borrow)]
    value: Cow<'a, str>,
}

#[derive(Deserialize)]
struct SensorItems<'a> {
    #[serde(borrow)]
    id: Cow<'a, str>,
    configs: Vec<Item<'a>>,
}

/// The fields of a commit from `progress` on.
#[cfg(feature = "listener")]
#[derive(Deserialize)]
pub(super) struct Bookkeeping {
    pub progress: Progress,
    pub provenance: Option<StoredProvenance>,
    #[serde(default)]
    pub aimed: Vec<Aimed>,
}

impl CommitFile {
    pub fn unseal(mut bytes: Vec<u8>) -> Result<Self, FileError> {
        format::verify(&bytes)?;
        let comma = bytes
            .windows(BOOKKEEPING.len())
            .position(|window| window == BOOKKEEPING)
            .ok_or(FileError::Damaged("it has no progress"))?;
        bytes[comma] = b'}';
        Ok(Self {
            bytes,
            values_end: comma + 1,
        })
    }

    pub fn step(&self) -> Result<Step<'_>, FileError> {
        format::parse(&self.bytes[..self.values_end])
    }

    #[cfg(feature = "listener")]
    pub fn bookkeeping(&self) -> Result<Bookkeeping, FileError> {
        self.after_values()
    }

    /// Passes over the stamps, of which there may be many.
    pub fn progress(&self) -> Result<Progress, FileError> {
        #[derive(Deserialize)]
        struct Fields {
            progress: Progress,
        }
        self.after_values().map(|Fields { progress }| progress)
    }

    fn after_values<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        format::parse(&[b"{", &self.bytes[self.values_end..]].concat())
    }
}

impl Step<'_> {
    /// Each new effective value, as sensor, name and text.
    pub fn items(&self) -> impl Iterator<Item = (Option<&str>, &str, &str)> {
        let sensors = self
            .sensors
            .iter()
            .map(|sensor| (Some(&*sensor.id), &sensor.configs));
        std::iter::once((None, &self.app))
            .chain(sensors)
            .flat_map(|(sensor, items)| {
                items
                    .iter()
                    .map(move |item| (sensor, &*item.name, &*item.value))
            })
    }
}
