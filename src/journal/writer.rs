//! The one writer of a config directory.

use std::{
    collections::VecDeque,
    fs, io, mem,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use super::{
    directory::Directory,
    format::{
        self, CHECKPOINT, Checkpoint, Commit, FORMAT, Flaw, PREVIOUS_CHECKPOINT, PROGRESS, Progress,
        ProgressNote, Tenancy,
    },
    image::Base,
    reader,
};
use crate::{Error, config::State, error::Result, sync::spawn, text::plain, validation::Patch};

/// Commits stay for a while after a checkpoint covers them, because upstream's workers read each
/// one, some time after its event.
const KEPT_COMMITS: usize = 256;
const KEPT_BYTES: u64 = 32 << 20;

/// What the directory held when the listener started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    Nothing,
    State,
    /// Files, but no usable checkpoint.
    Wreckage,
}

/// Tells one version of a file from another without reading it.
type Stamp = (u64, u64, i64, i64);

pub(crate) struct Writer {
    directory: Arc<Directory>,
    seed: String,
    epoch: String,
    dormant: Arc<Patch>,
    state: Arc<State>,
    progress: Progress,
    /// The version and stamp of the checkpoint. `None` while the directory does not hold our state.
    checkpoint: Option<(u64, Stamp)>,
    /// Version and size of each commit file, oldest first.
    commits: VecDeque<(u64, u64)>,
    renewal: Option<JoinHandle<io::Result<Renewed>>>,
    /// Renewals of a large state are spaced out, to keep them to a small share of the time.
    next_renewal: Instant,
}

struct Renewed {
    checkpoint: (u64, Stamp),
    took: Duration,
}

impl Writer {
    /// Locks the directory and lays the overrides in it over `baseline`, unless told to start
    /// `fresh`. Nothing is written until the first [`commit`](Self::commit) or [`repair`](Self::repair).
    pub fn open(path: &Path, baseline: &Arc<State>, fresh: bool) -> Result<(Self, Found)> {
        let directory = Directory::claim(path)?;
        let (image, faults) = reader::load(path, Base::Today(baseline));
        for fault in &faults {
            match fault.flaw {
                Flaw::Newer(_) => return Err(Error::storage(fault)),
                Flaw::Unreadable(_) if !fresh => return Err(Error::storage(fault)),
                _ => tracing::warn!("{}; setting it aside", plain(&fault.to_string())),
            }
            let _ = fault.path.file_name().map(|name| directory.set_aside(&name.to_string_lossy()));
        }
        let had_commits = directory.names().iter().any(|name| format::commit_version(name).is_some());
        let mut writer = Self {
            directory: Arc::new(directory),
            seed: random_id(),
            epoch: String::new(),
            dormant: Arc::default(),
            state: baseline.clone(),
            progress: Progress::default(),
            checkpoint: None,
            commits: VecDeque::new(),
            renewal: None,
            next_renewal: Instant::now(),
        };
        let Some(image) = image else {
            let wrecked = !fresh && (had_commits || !faults.is_empty());
            return Ok((writer, if wrecked { Found::Wreckage } else { Found::Nothing }));
        };
        writer.seed.clone_from(&image.seed);
        let state = if fresh { baseline } else { &image.state };
        writer.state = state.clone().with_version(image.state.version + 1);
        if fresh {
            return Ok((writer, Found::Nothing));
        }
        let note = reader::read_file::<ProgressNote>(path, PROGRESS).ok().flatten();
        let note = note.filter(|note| note.epoch == image.epoch && note.version == image.state.version);
        writer.progress = note.map_or(image.progress, |note| note.progress);
        let mut dormant = Patch::new();
        for (address, refusal) in image.refused {
            tracing::warn!(
                "the stored override of {} is not applied: {}",
                plain(&address.to_string()),
                plain(&refusal.reason)
            );
            refusal.set.inspect(|value| dormant.push(address.sensor.as_deref(), &address.name, value));
        }
        writer.dormant = Arc::new(dormant);
        Ok((writer, Found::State))
    }

    /// Drops what was found unless it is from this life of the workspace. Returns whether it did.
    pub fn insist_on(&mut self, generation: &str, baseline: &Arc<State>) -> bool {
        let is_other = self.progress.tenancy.as_ref().is_none_or(|it| it.generation != generation);
        if is_other {
            let tenancy = Some(Tenancy { generation: generation.into(), enabled: true });
            (self.progress, self.dormant) = (Progress { tenancy, ..Progress::default() }, Arc::default());
            self.state = baseline.clone().with_version(self.state.version);
        }
        is_other
    }

    pub fn path(&self) -> &PathBuf {
        &self.directory.path
    }

    pub fn seed(&self) -> &str {
        &self.seed
    }

    pub fn epoch(&self) -> &str {
        &self.epoch
    }

    /// The last state that was committed.
    pub fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Makes `state` durable, as the next version if any value differs. After an error the
    /// directory holds the state that it held before.
    pub fn commit(&mut self, state: Arc<State>, progress: &Progress) -> io::Result<()> {
        let state = state.with_version(self.state.version + 1);
        let differences = self.state.differences(&state);
        if differences.is_empty() {
            self.state = state.with_version(self.state.version);
            return Ok(());
        }
        let commit = Commit::new(&self.epoch, &state, &differences, progress);
        if !self.directory.is_held() || self.checkpoint.is_none() || self.stamp().is_err() {
            return self.commit_anew(state, commit);
        }
        let (name, bytes) = (format::commit_name(commit.version), format::seal(&commit));
        self.directory.place(&name, &bytes)?;
        if let Err(cause) = self.directory.sync() {
            // Workers may have read the file. A new epoch takes them back.
            self.directory.remove(&name);
            self.checkpoint = None;
            return Err(cause);
        }
        self.commits.push_back((commit.version, bytes.len() as u64));
        self.state = state.with_version(commit.version);
        self.progress.clone_from(progress);
        Ok(())
    }

    /// Commits into a directory that does not hold our state, by writing the new state whole.
    fn commit_anew(&mut self, state: Arc<State>, commit: Commit) -> io::Result<()> {
        let before =
            (mem::replace(&mut self.state, state), mem::replace(&mut self.progress, commit.progress.clone()));
        if let Err(cause) = self.start_anew() {
            (self.state, self.progress) = before;
            return Err(cause);
        }
        // Only upstream's workers need this file, so the change stands without it.
        let (epoch, version) = (self.epoch.clone(), self.state.version);
        let bytes = format::seal(&Commit { epoch, version, ..commit });
        if self.directory.place(&format::commit_name(version), &bytes).is_ok() {
            self.commits.push_back((version, bytes.len() as u64));
        }
        Ok(())
    }

    /// Stores progress that changed no value, if there is any.
    pub fn note(&mut self, progress: &Progress) -> io::Result<()> {
        if self.progress == *progress || self.checkpoint.is_none() {
            return Ok(());
        }
        let (epoch, version) = (self.epoch.clone(), self.state.version);
        let note = ProgressNote { format: FORMAT, epoch, version, progress: progress.clone() };
        self.directory.place(PROGRESS, &format::seal(&note))?;
        self.progress = note.progress;
        self.directory.sync()
    }

    /// Writes the whole state again if the directory no longer holds it.
    pub fn repair(&mut self) -> io::Result<()> {
        if self.renewal.as_ref().is_some_and(|renewal| !renewal.is_finished()) {
            return Ok(());
        }
        let renewed = self.finish_renewal();
        let expected = self.checkpoint.map(|(_, stamp)| stamp);
        if self.directory.is_held() && expected.is_some() && self.stamp().ok() == expected {
            return renewed;
        }
        self.start_anew()
    }

    /// Whether a small file can be written now.
    pub fn is_writable(&self) -> bool {
        self.directory.stage(b"probe").is_ok()
    }

    /// Starts to renew the checkpoint, on a thread of its own, if commits have passed it.
    pub fn renew(&mut self) {
        if self.renewal.is_none() && Instant::now() >= self.next_renewal {
            self.renew_now();
        }
    }

    pub fn renew_now(&mut self) {
        let Some((previous, _)) = self.checkpoint.filter(|(version, _)| *version < self.state.version) else {
            return;
        };
        // What follows the checkpoint that is about to become the previous one must stay.
        let mut bytes: u64 = self.commits.iter().map(|(_, size)| size).sum();
        let mut pruned = Vec::new();
        while (self.commits.len() > KEPT_COMMITS || bytes > KEPT_BYTES)
            && let Some((version, size)) = self.commits.pop_front_if(|(version, _)| *version <= previous)
        {
            pruned.push(version);
            bytes -= size;
        }
        let (directory, write) = (self.directory.clone(), self.checkpoint_writer());
        let renewal = spawn("mdx-checkpoint", move || {
            let started = Instant::now();
            // Pruning comes first, so that it can make room on a full disk.
            directory.link(CHECKPOINT, PREVIOUS_CHECKPOINT)?;
            pruned.into_iter().for_each(|version| directory.remove(&format::commit_name(version)));
            let pruning = started.elapsed();
            Ok(Renewed { checkpoint: write()?, took: started.elapsed() - pruning })
        });
        self.renewal = renewal.inspect_err(|error| tracing::warn!("{error}")).ok();
    }

    /// Waits for a renewal that is under way.
    pub fn finish_renewal(&mut self) -> io::Result<()> {
        let Some(Ok(outcome)) = self.renewal.take().map(JoinHandle::join) else { return Ok(()) };
        let Renewed { checkpoint, took } = outcome?;
        self.checkpoint = self.checkpoint.and(Some(checkpoint));
        self.next_renewal = Instant::now() + (took * 10).min(Duration::from_secs(30));
        Ok(())
    }

    /// Begins a new epoch with a checkpoint of the whole state, which makes every worker load it.
    fn start_anew(&mut self) -> io::Result<()> {
        let _ = self.finish_renewal();
        if self.checkpoint.take().is_some() {
            let path = self.path().to_string_lossy();
            tracing::warn!(
                "{} was deleted, emptied, swapped or changed; writing the config again",
                plain(&path)
            );
        }
        if !self.directory.is_held() {
            self.directory = Arc::new(Directory::claim(self.path()).map_err(io::Error::other)?);
        }
        let versions = self.directory.names().into_iter().filter_map(|name| format::commit_version(&name));
        let mut versions: Vec<u64> = versions.collect();
        versions.sort_unstable();
        let newest = versions.last().copied().unwrap_or(1).max(self.state.version);
        self.state = self.state.clone().with_version(newest);
        self.epoch = random_id();
        let size =
            |version| fs::metadata(self.path().join(format::commit_name(version))).map_or(0, |it| it.len());
        self.commits = versions.into_iter().map(|version| (version, size(version))).collect();
        self.checkpoint = Some(self.checkpoint_writer()()?);
        // A checkpoint of the old epoch must not stand in for this one. A copy, since a second name
        // would share any damage.
        let copy = fs::read(self.path().join(CHECKPOINT))
            .and_then(|it| self.directory.place(PREVIOUS_CHECKPOINT, &it));
        if copy.is_err() {
            self.directory.remove(PREVIOUS_CHECKPOINT);
        }
        Ok(())
    }

    fn checkpoint_writer(&self) -> impl FnOnce() -> io::Result<(u64, Stamp)> + Send + use<> {
        let (directory, state, dormant) = (self.directory.clone(), self.state.clone(), self.dormant.clone());
        let (epoch, seed, progress) = (self.epoch.clone(), self.seed.clone(), self.progress.clone());
        move || {
            let bytes = format::seal(&Checkpoint::new(&epoch, &seed, &state, &dormant, &progress));
            // Stamped before anyone else can touch it.
            let staged = directory.stage(&bytes)?;
            let written = stamp(staged.path())?;
            directory.reveal(staged, CHECKPOINT)?;
            directory.sync()?;
            Ok((state.version, written))
        }
    }

    fn stamp(&self) -> io::Result<Stamp> {
        stamp(&self.path().join(CHECKPOINT))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.finish_renewal();
    }
}

fn stamp(file: &Path) -> io::Result<Stamp> {
    fs::metadata(file).map(|it| (it.ino(), it.len(), it.mtime(), it.mtime_nsec()))
}

pub(crate) fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}
