//! Reading a config directory.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
};
use serde::de::DeserializeOwned;

use super::{
    commit_file::CommitFile,
    format::{self, CHECKPOINT, Checkpoint, FileError, KEPT_EPOCHS, PREVIOUS_CHECKPOINT},
    image::{Base, Image},
};

/// Far past any file that a listener writes.
const MAX_FILE_BYTES: u64 = 2 << 30;

/// Updating a new file's access time would wait for the listener's sync of the directory.
#[cfg(target_os = "linux")]
const NO_ACCESS_TIME: OFlags = OFlags::NOATIME;
#[cfg(not(target_os = "linux"))]
const NO_ACCESS_TIME: OFlags = OFlags::empty();

/// A file that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{} {error}", path.display())]
pub(crate) struct BadFile {
    pub path: PathBuf,
    pub error: FileError,
}

/// Opens a regular file, and gives its size. A pipe in its place must not block the reader.
pub(super) fn open(path: &Path) -> Result<Option<(File, u64)>, FileError> {
    let open = |more| {
        rustix::fs::open(
            path,
            OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC | more,
            Mode::empty(),
        )
    };
    // Only a file's owner may leave its access time alone.
    let file = match open(NO_ACCESS_TIME).or_else(|cause| {
        if cause == Errno::PERM {
            open(OFlags::empty())
        } else {
            Err(cause)
        }
    }) {
        Ok(file) => File::from(file),
        Err(Errno::NOENT) => return Ok(None),
        Err(cause) => return Err(io::Error::from(cause).into()),
    };
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        return Err(FileError::Damaged(
            "it is not a regular file of a likely size",
        ));
    }
    Ok(Some((file, metadata.len())))
}

/// Whether `path` still names the file that is open.
pub(super) fn leads_to(path: &Path, file: &File) -> bool {
    let identity = |metadata: io::Result<fs::Metadata>| {
        metadata
            .ok()
            .map(|metadata| (metadata.dev(), metadata.ino()))
    };
    identity(fs::metadata(path)).is_some_and(|found| Some(found) == identity(file.metadata()))
}

/// Gives up to `limit` bytes of a file to `parse`, if there is such a file.
fn read<T>(
    path: &Path,
    limit: u64,
    parse: impl FnOnce(Vec<u8>) -> Result<T, FileError>,
) -> Result<Option<T>, BadFile> {
    let attempt = || {
        let Some((mut file, size)) = open(path)? else {
            return Ok(None);
        };
        let mut bytes = vec![0; size.min(limit) as usize];
        file.read_exact(&mut bytes)?;
        parse(bytes).map(Some)
    };
    attempt().map_err(|error| BadFile {
        path: path.into(),
        error,
    })
}

pub(super) fn read_file<T: DeserializeOwned>(dir: &Path, name: &str) -> Result<Option<T>, BadFile> {
    read(&dir.join(name), u64::MAX, |bytes| format::unseal(&bytes))
}

/// Applies the file, which must be the commit that follows `image`. Returns false if it is not
/// there.
pub(crate) fn apply_commit(file: &Path, image: &mut Image) -> Result<bool, BadFile> {
    let apply = |bytes| image.apply(CommitFile::unseal(bytes)?);
    Ok(read(file, u64::MAX, apply)?.is_some())
}

/// Applies the commits that follow `image`, with a call of `step` for each, until one is missing.
fn read_on(dir: &Path, image: &mut Image, step: &mut dyn FnMut(&Image)) -> Result<(), BadFile> {
    let next = |image: &Image| dir.join(format::commit_name(image.state.version + 1));
    while apply_commit(&next(image), image)? {
        step(image);
    }
    Ok(())
}

/// The newest state that a checkpoint and the commits after it give, and the files in the way.
pub(crate) fn load(dir: &Path, base: Base) -> (Option<Image>, Vec<BadFile>) {
    let mut bad_files = Vec::new();
    for name in [CHECKPOINT, PREVIOUS_CHECKPOINT] {
        match read_file::<Checkpoint>(dir, name) {
            Ok(Some(checkpoint)) => {
                let mut image = Image::of(checkpoint, base);
                bad_files.extend(read_on(dir, &mut image, &mut |_| ()).err());
                return (Some(image), bad_files);
            }
            Ok(None) => {}
            Err(
                bad_file @ BadFile {
                    error: FileError::Newer(_),
                    ..
                },
            ) => return (None, vec![bad_file]),
            Err(bad_file) => bad_files.push(bad_file),
        }
    }
    (None, bad_files)
}

/// Brings `image` up to date with the directory, calling `step` with each new state. Returns the
/// files that kept it from going further; the image then stays at the last good state.
pub(crate) fn catch_up(
    dir: &Path,
    image: &mut Option<Image>,
    base: Base,
    step: &mut dyn FnMut(&Image),
) -> Vec<BadFile> {
    let Some(current) = image else {
        let (loaded, bad_files) = load(dir, base);
        if let Some(loaded) = &loaded {
            step(loaded);
        }
        *image = loaded;
        return bad_files;
    };
    let mut bad_files: Vec<BadFile> = read_on(dir, current, step).err().into_iter().collect();
    let is_other =
        |epoch: &str, version: u64| epoch != current.epoch || version > current.state.version;
    match read(&dir.join(CHECKPOINT), 256, |bytes| format::head(&bytes)) {
        Ok(Some(head)) if is_other(&head.epoch, head.version) => {}
        Ok(_) => return bad_files,
        Err(bad_file) => return bad_files.into_iter().chain([bad_file]).collect(),
    }
    let checkpoint = match read_file::<Checkpoint>(dir, CHECKPOINT) {
        Ok(Some(checkpoint)) if is_other(&checkpoint.epoch, checkpoint.version) => checkpoint,
        Ok(_) => return bad_files,
        Err(bad_file) => return bad_files.into_iter().chain([bad_file]).collect(),
    };
    let mut former_epochs = current.former_epochs.clone();
    if checkpoint.epoch != current.epoch {
        // A commit of the new run is no fault: it only showed that the old run had ended.
        bad_files.clear();
        if may_be_older(&checkpoint, current) {
            return bad_files;
        }
        former_epochs.push(current.epoch.clone());
        former_epochs.drain(..former_epochs.len().saturating_sub(KEPT_EPOCHS));
    }
    *current = Image::of(checkpoint, Base::Stored(&current.state));
    current.former_epochs = former_epochs;
    bad_files.extend(read_on(dir, current, &mut |_| ()).err());
    step(current);
    bad_files
}

/// Whether a checkpoint of another epoch could take a running worker back to older values.
fn may_be_older(checkpoint: &Checkpoint, current: &Image) -> bool {
    let carries_on = checkpoint
        .ancestors
        .iter()
        .any(|(epoch, version)| *epoch == current.epoch && *version >= current.state.version);
    checkpoint.provisional && !carries_on || current.former_epochs.contains(&checkpoint.epoch)
}
