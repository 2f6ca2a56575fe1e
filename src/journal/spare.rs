//! The file that the next commit will be written to, opened while it is still empty. A worker then
//! need not find, open and close a file while other workers wait for its core.

use std::{
    fs::File,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
};

use super::{commit_file::CommitFile, format::SPARE, image::Image, reader};

/// A larger commit is read by its name, since opening it is then a small part of the work.
const MAX_BYTES: u64 = 1 << 16;

pub(crate) struct Spare {
    /// Stays open after it has been read, so that closing it delays no other worker.
    file: File,
    has_been_read: bool,
}

impl Spare {
    /// `None` if the directory has none just now, or its listener is of a release that makes none.
    pub fn open(dir: &Path) -> Option<Self> {
        let (file, _) = reader::open(&dir.join(SPARE)).ok()??;
        Some(Self {
            file,
            has_been_read: false,
        })
    }

    /// Call it once a file has appeared under the name of the commit that follows `image`. Applies
    /// that commit and returns true if the spare has become it. Whatever else the spare holds is no
    /// fault: the file is then to be read by its name.
    pub fn apply_to(&mut self, image: &mut Image) -> bool {
        self.read()
            .is_some_and(|commit| image.apply(commit).is_ok())
    }

    fn read(&mut self) -> Option<CommitFile> {
        if std::mem::replace(&mut self.has_been_read, true) {
            return None;
        }
        let metadata = self.file.metadata().ok()?;
        // Without a name, it holds a commit that was given up.
        if metadata.nlink() == 0 || metadata.len() > MAX_BYTES {
            return None;
        }
        let mut bytes = vec![0; metadata.len() as usize];
        self.file.read_exact_at(&mut bytes, 0).ok()?;
        CommitFile::unseal(bytes).ok()
    }
}
