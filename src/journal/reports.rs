//! What each worker leaves for the listener: how far it has come, in a file that it keeps locked.
//!
//! The kernel drops the lock when the worker dies, and not when it is paused or slow. That tells the
//! two apart with no heartbeat, and across pid namespaces.

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io::{self, Read},
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Image,
    directory::leads_to,
    format::{self, FORMAT, WORKERS},
    random_id, reader,
};
use crate::{limits, position::Position, text::clip, validation::Address};

/// How long a dead worker is still listed.
const MOURNING: Duration = Duration::from_secs(60);
const MAX_REPORT_BYTES: u64 = 1 << 20;

/// A worker's progress.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Report {
    pub format: u32,
    /// Empty until the worker has read a checkpoint.
    pub epoch: String,
    pub version: u64,
    pub pid: u32,
    /// The worker's program.
    pub program: String,
    /// The topic position that `version` reflects.
    pub position: Position,
    /// The first few of the items that the worker's catalog refuses.
    pub refused: Vec<Refused>,
    pub refused_count: usize,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Refused {
    pub key: Address,
    pub reason: String,
}

impl Report {
    pub fn of(image: Option<&Image>) -> Self {
        let program = std::env::args_os().next().map(PathBuf::from).unwrap_or_default();
        let program = program.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let blank = Self { format: FORMAT, pid: std::process::id(), program, ..Self::default() };
        let Some(image) = image else { return blank };
        let refused = image.refused.iter().take(limits::LISTED_KEYS);
        Self {
            epoch: image.epoch.clone(),
            version: image.state.version,
            position: image.progress.bookmark.as_ref().map(|it| it.position.clone()).unwrap_or_default(),
            refused: refused
                .map(|(key, it)| Refused { key: key.clone(), reason: clip(&it.reason, 300).into() })
                .collect(),
            refused_count: image.refused.len(),
            ..blank
        }
    }
}

/// A worker's own report file. Dropping it removes the file.
pub(crate) struct ReportFile {
    path: PathBuf,
    file: File,
    size: usize,
}

impl ReportFile {
    pub fn create(dir: &Path, report: &Report) -> io::Result<Self> {
        let workers = dir.join(WORKERS);
        let mut staging = tempfile::Builder::new();
        let staged = staging.prefix(".").permissions(Permissions::from_mode(0o644)).tempfile_in(&workers)?;
        // Locked before it has its name, so that the listener never takes a new worker for dead.
        staged.as_file().lock()?;
        let bytes = format::seal(report);
        staged.as_file().write_all_at(&bytes, 0)?;
        let path = workers.join(format!("{}-{}", report.pid, &random_id()[..8]));
        Ok(Self { file: staged.persist(&path)?, path, size: bytes.len() })
    }

    /// False once the directory was deleted, emptied or swapped for one without this file.
    pub fn is_in_place(&self) -> bool {
        leads_to(&self.path, &self.file)
    }

    /// Writes in place, which wakes nobody. The checksum shows the listener a half-written report.
    pub fn write(&mut self, report: &Report) -> io::Result<()> {
        let bytes = format::seal(report);
        self.file.write_all_at(&bytes, 0)?;
        if bytes.len() < std::mem::replace(&mut self.size, bytes.len()) {
            self.file.set_len(bytes.len() as u64)?;
        }
        Ok(())
    }
}

impl Drop for ReportFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// The listener's view of its workers.
#[derive(Default)]
pub(crate) struct Roll(BTreeMap<String, Member>);

#[derive(Default)]
pub(crate) struct Member {
    pub report: Report,
    pub died: Option<Instant>,
}

impl Roll {
    /// Reads every report again, and removes the files of workers that have died.
    pub fn call(&mut self, dir: &Path) {
        let mut previous = std::mem::take(&mut self.0);
        for entry in fs::read_dir(dir.join(WORKERS)).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with('.') {
                continue;
            }
            let Ok(Some((file, _))) = reader::open(&entry.path()) else { continue };
            let (known, mut bytes) = (previous.remove(&name), Vec::new());
            let _ = (&file).take(MAX_REPORT_BYTES).read_to_end(&mut bytes);
            let dead = file.try_lock_shared().is_ok();
            if dead {
                let _ = fs::remove_file(entry.path());
            }
            let died = known.as_ref().and_then(|it| it.died).or_else(|| dead.then(Instant::now));
            // A live worker whose report cannot be read counts as one that has applied nothing.
            let report = format::unseal(&bytes).ok().or(known.map(|it| it.report));
            if let Some(report) = report.or_else(|| (!dead).then(Report::default)) {
                self.0.insert(name, Member { report, died });
            }
        }
        previous.retain(|_, member| member.died.is_some_and(|died| died.elapsed() < MOURNING));
        self.0.extend(previous);
    }

    pub fn members(&self) -> impl Iterator<Item = (&str, &Member)> {
        self.0.iter().map(|(name, member)| (&**name, member))
    }
}
