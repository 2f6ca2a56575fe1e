//! A config directory that this process has locked, and durable writes into it.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use rustix::fs::{Mode, OFlags};
use tempfile::{NamedTempFile, TempPath};

use super::{
    format::{LOCK, SPARE, WORKERS},
    reader::leads_to,
};
use crate::support::error::{Error, Result};

const STAGING_PREFIX: &str = ".staging-";
/// A listener stops within this time.
const STOPPING_TIME: Duration = Duration::from_secs(5);

pub(super) struct Directory {
    pub path: PathBuf,
    /// Holds the lock. While the path still leads to this file, the directory there is ours.
    lock: File,
    /// The last listener has left its name in the lock file, so it did not stop cleanly.
    pub was_abandoned: bool,
}

pub(crate) fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

impl Directory {
    /// Creates the directory if need be, locks it, and clears what a killed writer left.
    pub fn claim(path: &Path) -> Result<Self> {
        let failed = |what: &str, cause: io::Error| {
            Error::storage(format_args!("cannot {what}: {cause}")).at(path)
        };
        create(path).map_err(|cause| failed("create the config directory", cause))?;
        let handle =
            File::open(path).map_err(|cause| failed("open the config directory", cause))?;
        if handle
            .metadata()
            .is_ok_and(|metadata| metadata.mode() & 0o002 != 0)
        {
            let advice =
                "any user can write to this directory; run chmod o-w on it, or use a subdirectory";
            return Err(Error::storage(advice).at(path));
        }
        let mut options = OpenOptions::new();
        let options = options
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o644);
        let mut lock = options
            .open(path.join(LOCK))
            .map_err(|cause| failed("create the lock file", cause))?;
        match lock_when_free(&lock) {
            Ok(()) => {}
            Err(TryLockError::Error(cause)) => {
                return Err(failed("lock the config directory", cause));
            }
            Err(TryLockError::WouldBlock) => {
                let mut holder = String::new();
                let _ = lock.take(200).read_to_string(&mut holder);
                return Err(Error::storage(format_args!(
                    "another listener ({}) holds the lock on this directory; stop it, or use \
                     another directory",
                    holder.trim()
                ))
                .at(path));
            }
        }
        let was_abandoned = lock.metadata().is_ok_and(|metadata| metadata.len() > 0);
        // All works without the name, so a full disk need not stop us here.
        let _ = lock
            .set_len(0)
            .and_then(|()| writeln!(lock, "pid {} on {}", std::process::id(), host_name()));
        let _ = DirBuilder::new().mode(0o775).create(path.join(WORKERS));
        let directory = Self {
            path: path.into(),
            lock,
            was_abandoned,
        };
        for name in directory
            .names()
            .iter()
            .filter(|name| name.starts_with(STAGING_PREFIX))
        {
            directory.remove(name);
        }
        Ok(directory)
    }

    /// Tells the next listener that this one stops cleanly, and that the lock is worth waiting for.
    pub fn announce_stop(&self) {
        let _ = self.lock.set_len(0);
    }

    /// False once the directory was deleted, emptied or swapped.
    pub fn is_held(&self) -> bool {
        leads_to(&self.path.join(LOCK), &self.lock)
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .collect()
    }

    pub fn remove(&self, name: &str) {
        // What cannot be removed now is tried again at the next start.
        let _ = fs::remove_file(self.path.join(name));
    }

    /// A synced file under a name that workers ignore. Dropping it removes it.
    pub fn stage(&self, bytes: &[u8]) -> io::Result<NamedTempFile> {
        let staged = self.create_staged()?;
        staged.as_file().write_all(bytes)?;
        staged.as_file().sync_all()?;
        Ok(staged)
    }

    /// As [`stage`](Self::stage), but a power cut can leave it empty or torn. It uses up the spare,
    /// so only one thread may call it.
    pub fn stage_unsynced(&self, bytes: &[u8]) -> io::Result<NamedTempFile> {
        let staged = self.open_spare().or_else(|_| self.create_staged())?;
        staged.as_file().write_all(bytes)?;
        Ok(staged)
    }

    fn create_staged(&self) -> io::Result<NamedTempFile> {
        tempfile::Builder::new()
            .prefix(STAGING_PREFIX)
            .suffix(".tmp")
            .permissions(Permissions::from_mode(0o644))
            .tempfile_in(&self.path)
    }

    /// Without it a step is only slower.
    pub fn make_spare(&self) {
        self.remove(SPARE);
        let mut options = OpenOptions::new();
        let options = options.write(true).create_new(true).mode(0o644);
        let _ = options.open(self.path.join(SPARE));
    }

    fn open_spare(&self) -> io::Result<NamedTempFile> {
        let path = self.path.join(SPARE);
        let flags = OFlags::WRONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::open(&path, flags, Mode::empty())?);
        let found = file.metadata()?;
        // A backup made of hard links may have a second name for it.
        if !found.is_file() || found.len() > 0 || found.nlink() > 1 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Ok(NamedTempFile::from_parts(
            file,
            TempPath::try_from_path(path)?,
        ))
    }

    /// Makes a file appear whole under `name`. It outlasts a power cut only after
    /// [`sync`](Self::sync).
    pub fn write_atomically(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.rename_into_place(self.stage(bytes)?, name).map(drop)
    }

    /// As [`write_atomically`](Self::write_atomically), but a power cut can leave it empty or torn.
    pub fn write_unsynced(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let staged = self.create_staged()?;
        staged.as_file().write_all(bytes)?;
        self.rename_into_place(staged, name).map(drop)
    }

    /// The second half of [`write_atomically`](Self::write_atomically).
    pub fn rename_into_place(&self, staged: NamedTempFile, name: &str) -> io::Result<File> {
        let target = self.path.join(name);
        staged.persist(&target).or_else(|failure| {
            // Someone's folder under our name would otherwise block every later write.
            if failure.error.kind() != io::ErrorKind::IsADirectory {
                return Err(failure.error);
            }
            self.set_aside(name)?;
            failure
                .file
                .persist(&target)
                .map_err(|failure| failure.error)
        })
    }

    /// Gives a file a second name, in place of whatever had that name.
    pub fn link(&self, name: &str, second_name: &str) -> io::Result<()> {
        self.remove(second_name);
        let from = self.path.join(name);
        let to = self.path.join(second_name);
        fs::hard_link(&from, &to).or_else(|_| fs::copy(&from, &to).map(drop))
    }

    /// Keeps a file that we cannot use for a person to look at.
    pub fn set_aside(&self, name: &str) -> io::Result<()> {
        fs::rename(
            self.path.join(name),
            self.path.join(format!("{name}.damaged")),
        )
    }

    /// Goes by the path, as renames do. A copy made of hard links that has taken the directory's
    /// place has our lock too.
    pub fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        if self.is_held() {
            self.remove(SPARE);
        }
        if !std::thread::panicking() {
            self.announce_stop();
        }
        // Closing would not be enough while a child between fork and exec shares the descriptor.
        let _ = self.lock.unlock();
    }
}

/// Waits only for a listener that has [announced its stop](Directory::announce_stop).
fn lock_when_free(lock: &File) -> Result<(), TryLockError> {
    let started = Instant::now();
    loop {
        let is_stopping = lock.metadata().is_ok_and(|metadata| metadata.len() == 0);
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) if is_stopping && started.elapsed() < STOPPING_TIME => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

/// Creates a directory and its parents durably, following a symlink whose target is gone.
fn create(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => return Ok(()),
        Ok(_) => return Err(io::ErrorKind::NotADirectory.into()),
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
        Err(_) => {}
    }
    let Some(parent) = path.parent() else {
        return Err(io::ErrorKind::NotFound.into());
    };
    if let Ok(target) = fs::read_link(path) {
        return create(&parent.join(target));
    }
    create(parent)?;
    DirBuilder::new().recursive(true).mode(0o755).create(path)?;
    File::open(parent)?.sync_all()
}
