//! The config directory: its format, its one writer and its reader.

mod absence;
mod commit_file;
#[cfg(feature = "listener")]
mod directory;
#[cfg(feature = "listener")]
mod encode;
mod format;
mod image;
#[cfg(feature = "listener")]
mod orphans;
mod reader;
mod reports;
#[cfg(feature = "listener")]
mod retention;
mod revision;
mod sigterm;
mod spare;
#[cfg(feature = "listener")]
mod worker_list;
#[cfg(feature = "listener")]
mod writer;

use std::path::PathBuf;

pub(crate) use absence::{explain_absence, has_checkpoint, workspaces_in};

#[cfg(feature = "listener")]
pub(crate) use directory::host_name;
#[cfg(fuzzing)]
pub(crate) use format::with_checksum;
#[cfg(feature = "cli")]
pub(crate) use format::{Checkpoint, Commit, PositionFile};
pub(crate) use format::{FileError, commit_version};
#[cfg(feature = "listener")]
pub(crate) use format::{Progress, Tenancy, random_id};
pub(crate) use image::{Base, Image};
#[cfg(any(feature = "cli", fuzzing))]
pub(crate) use reader::load;
pub(crate) use reader::{apply_commit, catch_up};
#[cfg(feature = "listener")]
pub(crate) use reports::Refused;
pub(crate) use reports::{PresenceLock, Report, ReportFile};
#[cfg(feature = "cli")]
pub(crate) use revision::RevisionFile;
pub(crate) use revision::revision_of;
pub use sigterm::SigtermMark;
pub(crate) use spare::Spare;
#[cfg(feature = "listener")]
pub(crate) use worker_list::{UNREPORTED, Worker, WorkerList};
#[cfg(feature = "listener")]
pub(crate) use writer::{Found, Writer};

/// The config directory when none is given: `$CONFIG_DIR`, else `/tmp/checkpoint/config`.
pub fn default_dir() -> PathBuf {
    let given = std::env::var_os("CONFIG_DIR").filter(|dir| !dir.is_empty());
    given.map_or_else(|| "/tmp/checkpoint/config".into(), PathBuf::from)
}

#[cfg(all(test, feature = "cli"))]
mod tests;
