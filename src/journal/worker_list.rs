//! The listener's list of its workers. One leaves it only on evidence: the kernel has dropped its
//! lock.

use std::{
    collections::BTreeMap,
    fs::{self, File, TryLockError},
    io,
    path::Path,
    time::{Duration, Instant},
};

use super::{
    FileError, Report,
    format::WORKERS,
    reader::{self, leads_to},
    reports::read_report,
};

/// How long a dead worker is still listed.
const DEAD_WORKERS_LISTED: Duration = Duration::from_secs(60);
/// A worker of the last release lets go of a report that was deleted before it can write another.
const TIME_TO_REPORT_AGAIN: Duration = Duration::from_secs(2);

/// The name of the one entry that stands for all the workers that cannot report.
pub(crate) const UNREPORTED: &str = "unreported";

#[derive(Default)]
pub(crate) struct WorkerList {
    workers: BTreeMap<String, Worker>,
    /// `workers/`, which each worker that cannot write in it keeps locked. Earlier ones are kept
    /// while they are locked.
    folders: Vec<File>,
}

#[derive(Default)]
pub(crate) struct Worker {
    pub report: Report,
    pub died: Option<Instant>,
    /// Kept open, so that its lock can still be tried once it has been deleted.
    file: Option<File>,
    /// When it was found to have let go of a report that was deleted.
    released: Option<Instant>,
}

impl WorkerList {
    /// Reads every report again, and removes the files of workers that have died.
    pub fn refresh(&mut self, dir: &Path, epoch: &str) {
        let folder = dir.join(WORKERS);
        let entries = match fs::read_dir(&folder) {
            Ok(entries) => Some(entries),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
            // Not being able to look is no evidence that anyone has gone.
            Err(_) => return,
        };
        let mut unlisted = std::mem::take(&mut self.workers);
        unlisted.remove(UNREPORTED);
        for entry in entries.into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with('.') {
                continue;
            }
            match reader::open(&entry.path()) {
                Ok(Some((file, _))) => {
                    let Some(is_alive) = is_alive(&entry.path(), &file) else {
                        continue;
                    };
                    let worker = Worker::read(file, is_alive, unlisted.remove(&name));
                    if worker.as_ref().is_none_or(|worker| worker.died.is_some()) {
                        let _ = fs::remove_file(entry.path());
                    }
                    if let Some(worker) = worker {
                        self.workers.insert(name, worker);
                    }
                }
                Err(FileError::Unreadable(_)) => {
                    let worker = unlisted.remove(&name).unwrap_or_default();
                    self.workers.insert(name, worker);
                }
                Ok(None) | Err(_) => {}
            }
        }
        for (name, mut worker) in unlisted {
            if self.still_counts(&mut worker, epoch) {
                self.workers.insert(name, worker);
            }
        }
        if self.has_unreported(&folder) {
            self.workers.insert(UNREPORTED.into(), Worker::default());
        }
    }

    /// Whether a worker whose report is no longer in the directory stays on the list.
    fn still_counts(&self, worker: &mut Worker, epoch: &str) -> bool {
        if let Some(died) = worker.died {
            return !worker.report.has_stopped && died.elapsed() < DEAD_WORKERS_LISTED;
        }
        if let Some(file) = worker.file.take_if(|file| is_locked(file)) {
            // It lives, and has not noticed that its report was deleted.
            if let Some(report) = read_report(&file, true) {
                worker.report = report;
            }
            worker.file = Some(file);
            return true;
        }
        let has_reported_again = self
            .workers
            .values()
            .any(|other| other.report.pid == worker.report.pid);
        let was_left_behind = worker.report.epoch != epoch && !has_reported_again;
        if !was_left_behind {
            return false;
        }
        let released = *worker.released.get_or_insert_with(Instant::now);
        released.elapsed() < TIME_TO_REPORT_AGAIN
    }

    fn has_unreported(&mut self, folder: &Path) -> bool {
        let is_locked = |folder: &File| match folder.try_lock() {
            Ok(()) => folder.unlock().is_err(),
            Err(cause) => matches!(cause, TryLockError::WouldBlock),
        };
        if !self.folders.iter().any(|known| leads_to(folder, known)) {
            self.folders.extend(File::open(folder));
        }
        self.folders.retain(is_locked);
        !self.folders.is_empty()
    }

    /// Takes on the workers that were running before their directory was deleted or replaced.
    pub fn find_workers_of_lost_directory(&mut self, dir: &Path) {
        for (name, file) in super::orphans::find(dir) {
            if is_locked(&file)
                && let Some(worker) = Worker::read(file, true, None)
            {
                self.workers.entry(name).or_insert(worker);
            }
        }
    }

    /// Closes the reports of workers that are counted another way, so as not to run out of
    /// descriptors.
    pub fn close_reports(&mut self, is_counted: impl Fn(&Report) -> bool) {
        for worker in self
            .workers
            .values_mut()
            .filter(|worker| is_counted(&worker.report))
        {
            worker.file = None;
        }
    }

    /// Whether a worker has stopped or died since the last [`refresh`](Self::refresh). This leaves
    /// its report for the next listener.
    pub fn has_ended(&self, dir: &Path, name: &str) -> bool {
        match self.workers.get(name).map(|worker| &worker.file) {
            Some(Some(file)) => !is_locked(file),
            Some(None) if name != UNREPORTED => match reader::open(&dir.join(WORKERS).join(name)) {
                Ok(report) => report.is_none_or(|(file, _)| !is_locked(&file)),
                Err(_) => false,
            },
            _ => false,
        }
    }

    pub fn workers(&self) -> impl Iterator<Item = (&str, &Worker)> {
        self.workers.iter().map(|(name, worker)| (&**name, worker))
    }
}

impl Worker {
    /// `None` for a file that nobody has locked and that holds no report.
    fn read(file: File, is_alive: bool, known: Option<Self>) -> Option<Self> {
        let report = read_report(&file, is_alive);
        if is_alive {
            // A live worker whose report cannot be read counts as one that has applied nothing
            // more.
            let report = report
                .or(known.map(|known| known.report))
                .unwrap_or_default();
            return Some(Self {
                report,
                file: Some(file),
                ..Self::default()
            });
        }
        let died = known
            .as_ref()
            .and_then(|known| known.died)
            .or(Some(Instant::now()));
        Some(Self {
            report: report.or(known.map(|known| known.report))?,
            died,
            ..Self::default()
        })
    }
}

/// `None` for a worker that has stopped. It removes its report and then lets go of it, which may
/// have been just after that was opened here, and is no death.
fn is_alive(path: &Path, report: &File) -> Option<bool> {
    let is_alive = is_locked(report);
    (is_alive || leads_to(path, report)).then_some(is_alive)
}

/// True also where the file system cannot say.
fn is_locked(file: &File) -> bool {
    file.try_lock_shared().is_err()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::reports::ReportFile;

    #[test]
    fn a_worker_that_stops_just_after_its_report_was_opened_has_not_died() {
        for (stops_cleanly, expected) in [(true, None), (false, Some(false))] {
            let dir = tempfile::tempdir().unwrap();
            let folder = dir.path().join(WORKERS);
            fs::create_dir(&folder).unwrap();
            let own = ReportFile::create(dir.path(), &Report::default(), None).unwrap();
            let path = fs::read_dir(folder)
                .unwrap()
                .next()
                .unwrap()
                .unwrap()
                .path();
            let opened = File::open(&path).unwrap();
            assert_eq!(is_alive(&path, &opened), Some(true));
            if stops_cleanly {
                drop(own);
            } else {
                own.leave();
            }
            assert_eq!(is_alive(&path, &opened), expected);
        }
    }
}
