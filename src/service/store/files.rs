//! The files under `--data`: claiming them, and putting them back if someone removes them.

use std::{
    fs::{self, DirBuilder, File},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
};

use rusqlite::{Connection, OpenFlags};

use super::Store;
use crate::support::error::{Error, Result};

const DATABASE: &str = "service.sqlite3";
const WAL: &str = "service.sqlite3-wal";
const WAL_INDEX: &str = "service.sqlite3-shm";
const STAGED: &str = "service.sqlite3-new";
const LOCK: &str = "lock";
const FULL_WAL_BYTES: u64 = 64 << 20;

/// The directory, and which files its names led to when the database was opened.
#[derive(Clone)]
pub(super) struct Files {
    dir: PathBuf,
    inodes: [Option<u64>; 4],
}

impl Files {
    pub fn in_dir(dir: &Path) -> Self {
        let inode = |name| fs::metadata(dir.join(name)).ok().map(|found| found.ino());
        Self {
            dir: dir.into(),
            inodes: [LOCK, DATABASE, WAL, WAL_INDEX].map(inode),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn database(&self) -> PathBuf {
        self.dir.join(DATABASE)
    }

    pub fn connect(&self, access: OpenFlags) -> rusqlite::Result<Connection> {
        Connection::open_with_flags(self.database(), access | OpenFlags::SQLITE_OPEN_NO_MUTEX)
    }

    pub fn are_in_place(&self) -> bool {
        Self::in_dir(&self.dir).inodes == self.inodes
    }

    /// SQLite starts the WAL anew only at a moment when nothing reads, and never shrinks it. Once
    /// it is full, each commit tries to empty it, and new reads make way.
    pub fn is_wal_full(&self) -> bool {
        fs::metadata(self.dir.join(WAL)).is_ok_and(|wal| wal.len() > FULL_WAL_BYTES)
    }
}

/// Creates the directory if need be, and locks it for as long as the result is kept.
pub(super) fn claim(dir: &Path) -> Result<File> {
    let failed = |cause: &dyn std::fmt::Display| Error::storage(cause).at(dir);
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(dir)
        .map_err(|cause| failed(&cause))?;
    let lock = File::create(dir.join(LOCK)).map_err(|cause| failed(&cause))?;
    lock.try_lock()
        .map_err(|_| failed(&"another service is using this directory"))?;
    Ok(lock)
}

impl Store {
    /// Whether a file has been deleted or replaced, so that commits no longer reach the directory.
    pub fn has_lost_its_files(&self) -> bool {
        !self.files.are_in_place()
    }

    /// Writes what the open connection still sees to the directory, and goes on in that copy.
    pub fn restore_files(&mut self) -> Result<()> {
        let dir = self.files.dir.clone();
        let failed = |cause: &dyn std::fmt::Display| Error::storage(cause).at(&dir);
        let lock_inode = Files::in_dir(&dir).inodes[0];
        if lock_inode != self.files.inodes[0] {
            self.lock = Some(claim(&dir)?);
            self.files.inodes[0] = Files::in_dir(&dir).inodes[0];
            // Another try must still follow if this one fails.
            self.files.inodes[1] = Some(0);
        }
        let staged = dir.join(STAGED);
        remove(&staged).map_err(|cause| failed(&cause))?;
        self.db
            .execute("VACUUM INTO ?1", [staged.to_string_lossy()])
            .map_err(|cause| failed(&cause))?;
        let put_in_place = || {
            File::open(&staged)?.sync_all()?;
            remove(&dir.join(WAL))?;
            remove(&dir.join(WAL_INDEX))?;
            fs::rename(&staged, dir.join(DATABASE))?;
            File::open(&dir)?.sync_all()
        };
        put_in_place().map_err(|cause| failed(&cause))?;
        let mut restored = self.another_writer().map_err(|cause| failed(&cause))?;
        if self.tracker.is_some() {
            restored
                .track(super::Tracking::Rows)
                .map_err(|cause| failed(&cause))?;
        }
        restored.lock = self.lock.take();
        *self = restored;
        Ok(())
    }
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
