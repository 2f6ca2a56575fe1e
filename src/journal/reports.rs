//! What each worker leaves for the listener: how far it has come, in a file that it keeps locked.
//!
//! The kernel drops the lock when the worker dies, and not when it is paused or slow. That tells
//! the two apart with no heartbeat, and across pid namespaces.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::{FileExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Image, SigtermMark,
    format::{self, FORMAT, WORKERS, random_id},
    reader::leads_to,
};
use crate::{
    config::{Tally, Trouble},
    support::{limits, text::clip},
    topic::position::Position,
    validation::Address,
};

/// On a busy machine, other threads run on between a signal's mark and the end of the process.
const TIME_TO_END: Duration = Duration::from_millis(500);

#[cfg(feature = "listener")]
const MAX_REPORT_BYTES: u64 = 1 << 20;

/// How far a worker has come, and how it is doing.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Report {
    pub format: u32,
    /// Empty until the worker has read a checkpoint.
    pub epoch: String,
    pub version: u64,
    pub pid: u32,
    /// The worker's name, which is that of its program unless it has chosen one.
    pub program: String,
    /// The directory that it follows, by the path that it uses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dir: Option<String>,
    /// The topic position that `version` reflects.
    pub position: Position,
    /// The first few of the items that the worker's catalog refuses.
    pub refused: Vec<Refused>,
    pub refused_count: usize,
    /// Keys that the worker's program uses and its catalog lacks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trouble: Option<Trouble>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Tally>,
    /// The longest time that has lately passed between two of its reports of progress.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap_ms: Option<u64>,
    /// Along with progress: the newest version of which the program has taken a snapshot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_version: Option<u64>,
    /// It shares its work with siblings that a server replaces at will, so only their sum counts.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_pooled: bool,
    /// As a pooled one, but there may be none of its kind for a while.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_short_lived: bool,
    /// If SIGTERM ends it, there will be more in this file after the report's line.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub marks_sigterm: bool,
    /// It has stopped cleanly, and has left this file so that its trouble or its progress is seen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_stopped: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Refused {
    pub key: Address,
    pub reason: String,
}

impl Report {
    pub fn of(dir: &Path, image: Option<&mut Image>) -> Self {
        let program = std::env::args_os()
            .next()
            .map(PathBuf::from)
            .unwrap_or_default();
        let program = program
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let dir = dir.to_str().map(Into::into);
        let blank = Self {
            format: FORMAT,
            pid: std::process::id(),
            program,
            dir,
            ..Self::default()
        };
        let Some(image) = image else { return blank };
        let position = image.progress().position();
        let refused = image.refused.iter().take(limits::LISTED_KEYS);
        Self {
            epoch: image.epoch.clone(),
            version: image.state.version,
            position,
            refused: refused
                .map(|(key, refusal)| Refused {
                    key: key.clone(),
                    reason: clip(&refusal.reason, 300).into(),
                })
                .collect(),
            refused_count: image.refused.len(),
            ..blank
        }
    }
}

#[cfg(feature = "listener")]
pub(super) fn read_report(file: &File, is_alive: bool) -> Option<Report> {
    let mut bytes = vec![0; file.metadata().ok()?.len().min(MAX_REPORT_BYTES) as usize];
    file.read_exact_at(&mut bytes, 0).ok()?;
    let line = bytes.split_inclusive(|byte| *byte == b'\n').next()?;
    let mut report: Report = format::unseal(line).ok()?;
    let has_had_sigterm = report.marks_sigterm && line.len() < bytes.len();
    report.has_stopped = !is_alive && (report.has_stopped || has_had_sigterm);
    Some(report)
}

/// A worker's own report file. Dropping it removes the file, unless it is [left](Self::leave).
pub(crate) struct ReportFile {
    path: PathBuf,
    file: File,
    size: usize,
    /// When a [mark](SigtermMark) was first seen after the report.
    marked_since: Option<Instant>,
    is_left: bool,
}

impl ReportFile {
    pub fn create(
        dir: &Path,
        report: &Report,
        sigterm_mark: Option<&SigtermMark>,
    ) -> io::Result<Self> {
        let workers = dir.join(WORKERS);
        let mut staging = tempfile::Builder::new();
        let staged = staging.prefix(".").tempfile_in(&workers)?;
        // Whatever the umask, since a listener under another user id must be able to try the lock.
        staged
            .as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        // Locked before it has its name, so that the listener never takes a new worker for dead.
        staged.as_file().lock()?;
        let bytes = format::seal(report);
        staged.as_file().write_all_at(&bytes, 0)?;
        if let Some(sigterm_mark) = sigterm_mark {
            sigterm_mark.lead_to(staged.path())?;
        }
        let path = workers.join(format!("{}-{}", report.pid, &random_id()[..8]));
        Ok(Self {
            file: staged.persist(&path)?,
            path,
            size: bytes.len(),
            marked_since: None,
            is_left: false,
        })
    }

    /// Lets go of the file as a worker that dies does. The listener reads it, and removes it.
    pub fn leave(mut self) {
        self.is_left = true;
    }

    /// False once the directory was deleted, emptied or swapped for one without this file.
    pub fn is_in_place(&self) -> bool {
        leads_to(&self.path, &self.file)
    }

    #[cfg(feature = "listener")]
    pub fn remove(&self) {
        let _ = fs::remove_file(&self.path);
    }

    /// Removes the [mark](SigtermMark) of a signal that has not ended this process, such as one for a
    /// child that had just been forked.
    pub fn unmark(&mut self, now: Instant) {
        if !self.is_marked() {
            self.marked_since = None;
        } else if now >= *self.marked_since.get_or_insert(now) + TIME_TO_END {
            let _ = self.file.set_len(self.size as u64);
            self.marked_since = None;
        }
    }

    fn is_marked(&self) -> bool {
        let length = self.file.metadata().map(|file| file.len());
        length.is_ok_and(|length| length > self.size as u64)
    }

    /// Writes in place, which wakes nobody. The checksum shows the listener a half-written report.
    pub fn write(&mut self, report: &Report) -> io::Result<()> {
        let bytes = format::seal(report);
        self.file.write_all_at(&bytes, 0)?;
        let has_shrunk = bytes.len() < self.size && !self.is_marked();
        self.size = bytes.len();
        if has_shrunk {
            self.file.set_len(bytes.len() as u64)?;
        }
        Ok(())
    }
}

impl Drop for ReportFile {
    fn drop(&mut self) {
        if !self.is_left {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Shows the listener that a worker which cannot write a report exists, by a lock on `workers/`.
pub(crate) struct PresenceLock {
    path: PathBuf,
    folder: File,
}

impl PresenceLock {
    pub fn show(dir: &Path) -> Option<Self> {
        let path = dir.join(WORKERS);
        let folder = File::open(&path).ok()?;
        folder
            .try_lock_shared()
            .ok()
            .map(|()| Self { path, folder })
    }

    pub fn is_in_place(&self) -> bool {
        leads_to(&self.path, &self.folder)
    }
}

#[cfg(all(test, feature = "listener"))]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_mark_outlasts_a_look_and_a_shorter_report_until_the_process_has_had_time_to_end() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join(WORKERS)).unwrap();
        let report = |program: &str| Report {
            program: program.into(),
            marks_sigterm: true,
            ..Report::of(dir.path(), None)
        };
        let mut file = ReportFile::create(dir.path(), &report("longer"), None).unwrap();
        let mut end = File::options().append(true).open(&file.path).unwrap();
        end.write_all(b"Stack").unwrap();
        let has_stopped = |file: &ReportFile| read_report(&file.file, false).unwrap().has_stopped;

        let now = Instant::now();
        file.unmark(now);
        file.write(&report("short")).unwrap();
        assert!(has_stopped(&file));
        file.unmark(now + TIME_TO_END);
        assert!(!has_stopped(&file));
    }
}
