//! The records of the state topic.

use serde::{Deserialize, Serialize};

use crate::kafka::StateRecord;

pub(in crate::service) const FORMAT: u8 = 1;
pub(super) const HEAD_KEY: &str = "head";
const HEARTBEAT_PREFIX: &str = "instance/";
/// A longer value is split, so that no row is too large for the topic.
pub(super) const PART_BYTES: usize = 256 << 10;

/// One instance of the service.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::service) struct Member {
    /// The same after a restart on the same host, with the same `--data` and `--http`.
    pub id: String,
    /// Random, and new with each start.
    pub process: String,
    pub host: String,
    /// Where the others reach it, as `host:port`.
    pub address: String,
}

/// A commit's place among all: a later term comes after any commit of an earlier one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::service) struct Version {
    pub term: u64,
    pub commit: u64,
}

/// The last record of each transaction.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::service) struct Head {
    /// Random, and as old as the database from which the topic was first filled.
    pub state: String,
    /// That database was one of format 1, whose older copies have no `state`.
    pub is_migrated: bool,
    pub version: Version,
    /// The sum of the hashes of all rows. A reader with another has missed a record.
    pub digest: u64,
    pub leader: Member,
    /// The latest times that the topic was filled from a file, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub refills: Vec<Succession>,
    /// The latest other times that an instance took the lead, oldest first. The topic may have lost
    /// its end before one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub takeovers: Vec<Succession>,
}

/// Where a leader went on from.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(in crate::service) struct Succession {
    /// The file's last commit.
    pub from: Version,
    /// The one that began with it.
    pub term: u64,
}

impl Head {
    /// Whether this state leaves out a commit of its own past, because a leader went on from an
    /// earlier one.
    pub fn leaves_out(&self, commit: Version) -> bool {
        let mut successions = self.refills.iter().chain(&self.takeovers);
        successions.any(|next| commit > next.from && commit.term < next.term)
    }
}

/// What each instance says every second, outside any transaction.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::service) struct Heartbeat {
    pub member: Member,
    pub leads: bool,
    /// The last commit in its file.
    pub version: Version,
    /// By its own steady clock, for when it reads this back.
    pub sent_us: u64,
    /// Why it cannot lead.
    pub problem: Option<String>,
    /// Rises with each release that stores something which an earlier leader would get wrong.
    /// Release 0.2.0 sends none.
    #[serde(default)]
    pub level: u32,
}

impl Heartbeat {
    /// It heeds a trial's limits on progress.
    pub const LEVEL: u32 = 1;
}

pub(in crate::service) enum Decoded<'a> {
    /// A row, a part of one, or the tombstone of either.
    Row(&'a str, Option<&'a [u8]>),
    Head(Head),
    Heartbeat(Heartbeat),
    /// The instance with this id has stopped, or has long been gone.
    Left(&'a str),
    Unreadable,
}

pub(in crate::service) fn decode<'a>(record: &StateRecord<'a>) -> Decoded<'a> {
    let decoded = match (record.key.strip_prefix(HEARTBEAT_PREFIX), record.value) {
        (Some(id), None) => return Decoded::Left(id),
        (Some(_), Some(value)) => serde_json::from_slice(value).map(Decoded::Heartbeat),
        (None, value) if record.key == HEAD_KEY => {
            serde_json::from_slice(value.unwrap_or_default()).map(Decoded::Head)
        }
        (None, value) => return Decoded::Row(record.key, value),
    };
    decoded.unwrap_or(Decoded::Unreadable)
}

pub(in crate::service) fn heartbeat_key(id: &str) -> String {
    format!("{HEARTBEAT_PREFIX}{id}")
}

/// The keys for a value of this length: `<key>#1` and so on for its first parts, and then the row's
/// own for the last.
pub(super) fn part_keys(key: &str, length: usize) -> impl Iterator<Item = String> {
    let numbered = (1..length.div_ceil(PART_BYTES)).map(move |number| format!("{key}#{number}"));
    numbered.chain([key.to_owned()])
}

/// Puts the parts of a row together again.
#[derive(Default)]
pub(super) struct Parts {
    key: String,
    value: Vec<u8>,
}

impl Parts {
    /// Gives the row's value once it is complete; `None` inside it is a tombstone. Where compaction
    /// has taken parts, a later version of the row follows.
    pub fn add(&mut self, key: &str, value: Option<&[u8]>) -> Option<Option<Vec<u8>>> {
        // A row's own key ends with its JSON list.
        let (row, number) = match key.rsplit_once('#') {
            Some((row, number)) if !key.ends_with(']') => (row, Some(number)),
            _ => (key, None),
        };
        if self.key != row || number == Some("1") || value.is_none() {
            self.key = row.into();
            self.value.clear();
        }
        self.value.extend(value.unwrap_or_default());
        number
            .is_none()
            .then(|| value.map(|_| std::mem::take(&mut self.value)))
    }
}
