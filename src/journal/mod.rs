//! The config directory: its format, its one writer and its reader.

mod directory;
mod format;
mod image;
mod orphans;
mod reader;
mod reports;
mod worker_list;
mod writer;

use std::path::PathBuf;

pub(crate) use directory::host_name;
#[cfg(fuzzing)]
pub(crate) use format::with_checksum;
pub(crate) use format::{Checkpoint, Commit, FileError, PositionFile, Progress, Tenancy, commit_version};
pub(crate) use image::{Base, Image};
pub(crate) use reader::{catch_up, load, read_next};
pub(crate) use reports::{PresenceLock, Refused, Report, ReportFile};
pub(crate) use worker_list::{UNREPORTED, WorkerList};
pub(crate) use writer::{Found, Writer, random_id};

/// The config directory when none is given: `$CONFIG_DIR`, else `/tmp/checkpoint/config`.
pub fn default_dir() -> PathBuf {
    let given = std::env::var_os("CONFIG_DIR").filter(|dir| !dir.is_empty());
    given.map_or_else(|| "/tmp/checkpoint/config".into(), PathBuf::from)
}

#[cfg(test)]
mod tests;
