//! The one writer of a config directory.

use std::{
    fs, io, mem,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant, SystemTime},
};

use super::{
    directory::Directory,
    format::{
        self, CHECKPOINT, Checkpoint, Commit, FORMAT, FileError, KEPT_EPOCHS, POSITION,
        PREVIOUS_CHECKPOINT, PositionFile, Progress, REVISION, Tenancy, random_id,
    },
    image::{Base, Image, ListenerImage},
    reader,
    retention::Retention,
    revision::RevisionFile,
};
use crate::{
    config::{Difference, State},
    stamps::Provenance,
    support::{
        clock,
        error::{Error, Result},
        sync::spawn,
        text::plain,
    },
};

/// What the directory held when the listener started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    /// No usable checkpoint, or one that was to be discarded.
    Nothing,
    State,
}

/// Tells one version of a file from another without reading it.
type Fingerprint = (u64, u64, i64, i64);

pub(crate) struct Writer {
    directory: Arc<Directory>,
    seed: String,
    /// Workers are given only the temporary overrides that reach this id.
    replica: String,
    epoch: String,
    /// See [`Checkpoint::ancestors`].
    ancestors: Vec<(String, u64)>,
    state: Arc<State>,
    progress: Progress,
    provenance: Provenance,
    /// As the checkpoint and the commits have it. The position file, which each write replaces,
    /// adds the rest.
    journalled: Provenance,
    /// See [`Checkpoint::provisional`].
    is_provisional: bool,
    /// The checkpoint is to be renewed though no commit has passed it.
    must_renew: bool,
    /// The version and fingerprint of the checkpoint. `None` while the directory does not hold our
    /// state.
    checkpoint: Option<(u64, Fingerprint)>,
    commits: Retention,
    has_spare: bool,
    renewal: Option<JoinHandle<io::Result<Renewed>>>,
    /// Renewals of a large state are spaced out, to keep them to a small share of the time.
    next_renewal: Instant,
}

struct Renewed {
    checkpoint: (u64, Fingerprint),
    took: Duration,
}

impl Writer {
    /// Locks the directory and lays the overrides in it over `baseline`, unless told to start
    /// `fresh`. Nothing is written until the first [`commit`](Self::commit) or
    /// [`repair`](Self::repair). `replica` makes the replica's id from the directory's seed.
    pub fn open(
        path: &Path,
        baseline: &Arc<State>,
        fresh: bool,
        replica: impl FnOnce(&str) -> String,
    ) -> Result<(Self, Found)> {
        let directory = Directory::claim(path)?;
        let (image, bad_files) = reader::load(path, Base::Today(baseline));
        for bad_file in &bad_files {
            match bad_file.error {
                FileError::Newer(_) => return Err(Error::storage(bad_file)),
                FileError::Unreadable(_) if !fresh => return Err(Error::storage(bad_file)),
                _ => tracing::warn!("{}; setting it aside", plain(&bad_file.to_string())),
            }
            if let Some(name) = bad_file.path.file_name() {
                let _ = directory.set_aside(&name.to_string_lossy());
            }
        }
        let stored = image.and_then(|mut image| Some((image.listener.take()?, image)));
        let seed = stored
            .as_ref()
            .map_or_else(random_id, |(listener, _)| listener.seed.clone());
        let mut writer = Self {
            directory: Arc::new(directory),
            replica: replica(&seed),
            seed,
            epoch: String::new(),
            ancestors: Vec::new(),
            state: baseline.clone().with_version(1),
            progress: Progress::default(),
            provenance: Provenance::default(),
            journalled: Provenance::default(),
            is_provisional: !fresh,
            must_renew: false,
            checkpoint: None,
            commits: Retention::default(),
            has_spare: false,
            renewal: None,
            next_renewal: Instant::now(),
        };
        let Some((listener, image)) = stored else {
            return Ok((writer, Found::Nothing));
        };
        if fresh {
            writer.state = baseline.clone().with_version(image.state.version + 1);
            return Ok((writer, Found::Nothing));
        }
        writer.resume(image, listener);
        Ok((writer, Found::State))
    }

    fn resume(&mut self, mut image: Image, mut listener: ListenerImage) {
        self.progress.clone_from(image.progress());
        if let Ok(Some(stored)) = reader::read_file::<PositionFile>(self.path(), POSITION)
            && (&stored.epoch, stored.version) == (&image.epoch, image.state.version)
        {
            self.progress = stored.progress;
            if let (Some(provenance), Some(changes)) = (&mut listener.provenance, stored.provenance)
            {
                provenance.apply(changes);
            }
        }
        let mut draft = image.state.draft();
        for (key, refusal) in &image.refused {
            tracing::warn!(
                "the stored override of {} is not applied: {}",
                plain(&key.to_string()),
                plain(&refusal.reason)
            );
            draft.set_dormant(key.sensor.as_deref(), &key.name, refusal.set.as_deref());
        }
        self.state = draft.finish().with_version(image.state.version + 1);
        self.ancestors = listener.ancestors;
        self.add_ancestor(image.epoch, image.state.version);
        self.provenance = listener.provenance.unwrap_or_else(|| {
            // A directory that has stored no update has its values from a reply, of any age.
            let last_update_ms = self.progress.last_update_ms.unwrap_or_else(clock::wall_ms);
            self.progress.needs_reply |=
                self.state.digest == 0 && self.progress.last_update_ms.is_none();
            Provenance::of_unstamped(
                self.progress.position(),
                self.progress.needs_reply,
                last_update_ms,
            )
        });
        self.provenance.finish_loading(&self.state);
    }

    fn add_ancestor(&mut self, epoch: String, version: u64) {
        self.ancestors.push((epoch, version));
        self.ancestors
            .drain(..self.ancestors.len().saturating_sub(KEPT_EPOCHS));
    }

    /// Drops what was found unless it is from this incarnation of the workspace. Returns whether it
    /// did.
    pub fn discard_unless_incarnation(&mut self, incarnation: &str, baseline: &Arc<State>) -> bool {
        let is_other = self
            .progress
            .tenancy
            .as_ref()
            .is_none_or(|tenancy| tenancy.incarnation != incarnation);
        if is_other {
            let tenancy = Some(Tenancy {
                incarnation: incarnation.into(),
                enabled: true,
            });
            self.progress = Progress {
                tenancy,
                ..Progress::default()
            };
            self.provenance = Provenance::default();
            self.state = baseline.clone().with_version(self.state.version);
        }
        is_other
    }

    pub fn path(&self) -> &PathBuf {
        &self.directory.path
    }

    /// Whether the last listener on the directory ended without stopping.
    pub fn was_abandoned(&self) -> bool {
        self.directory.was_abandoned
    }

    /// See [`Directory::announce_stop`].
    pub fn announce_stop(&self) {
        self.directory.announce_stop();
    }

    pub fn replica(&self) -> &str {
        &self.replica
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

    pub fn provenance(&self) -> &Provenance {
        &self.provenance
    }

    /// Lets running workers take what the directory holds, from the next checkpoint on. Returns
    /// whether that is new.
    pub fn end_provisional(&mut self) -> bool {
        self.must_renew |= self.is_provisional;
        mem::take(&mut self.is_provisional)
    }

    /// Makes `state` durable, as the next version if any value differs. After an error the
    /// values are those from before, though the version and the epoch may be new.
    pub fn commit(
        &mut self,
        state: Arc<State>,
        progress: &Progress,
        provenance: &Provenance,
    ) -> io::Result<()> {
        let state = state.with_version(self.state.version + 1);
        let differences = self.state.differences(&state);
        let has_other_values = !differences.is_empty();
        let is_dormant = |difference: &Difference| {
            self.state
                .dormant_text(difference.sensor_id(), difference.key.name())
                .is_some()
        };
        let touches_dormant =
            !Arc::ptr_eq(&state.dormant, &self.state.dormant) || differences.iter().any(is_dormant);
        let seen = state.seen_by(&self.replica);
        let mut commit = Commit::new(&self.epoch, (&self.replica, &seen), &differences, progress);
        let state = if has_other_values {
            state
        } else {
            state.with_version(self.state.version)
        };
        let holds_our_state =
            self.directory.is_held() && self.checkpoint.is_some() && self.fingerprint().is_ok();
        // Only a checkpoint has dormant overrides.
        if !holds_our_state || touches_dormant {
            return self.commit_anew(
                state,
                progress,
                provenance,
                has_other_values.then_some(commit),
            );
        }
        if !has_other_values {
            // Setting a value again makes it newer, and that must outlast a crash as a change does.
            if provenance.stamps.differs_from(&self.provenance.stamps) {
                self.write_position(progress, provenance)?;
            }
            self.state = state;
            return Ok(());
        }
        commit.provenance = Some(provenance.changes_since(&self.journalled));
        let name = format::commit_name(commit.version);
        let bytes = format::seal(&commit);
        // Workers get it first. If a power cut tears it, nobody has had its ack, and the position
        // in the file before it leads back to its records.
        self.has_spare = false;
        let staged = self.directory.stage_unsynced(&bytes)?;
        let stored = self
            .directory
            .rename_into_place(staged, &name)
            .and_then(|file| file.sync_all())
            .and_then(|()| self.directory.sync());
        if let Err(cause) = stored {
            // Workers may have read the file, or have it open as the spare. A new epoch takes them
            // back, and its number stays used, so that no version means two things.
            self.directory.remove(&name);
            self.state = self.state.clone().with_version(commit.version);
            self.abandon_epoch();
            return Err(cause);
        }
        self.commits
            .add(commit.version, bytes.len() as u64, SystemTime::now());
        self.state = state;
        self.progress.clone_from(progress);
        self.provenance.clone_from(provenance);
        self.journalled.clone_from(provenance);
        Ok(())
    }

    /// Ends an epoch in which workers may have read something that could not be stored.
    fn abandon_epoch(&mut self) {
        let epoch = mem::replace(&mut self.epoch, random_id());
        self.add_ancestor(epoch, self.state.version);
        self.checkpoint = None;
    }

    /// Does in advance what can be done of the next [`commit`](Self::commit).
    pub fn prepare(&mut self) {
        if !self.has_spare && self.checkpoint.is_some() && self.directory.is_held() {
            self.directory.make_spare();
            self.has_spare = true;
        }
    }

    /// Commits by writing the new state whole.
    fn commit_anew(
        &mut self,
        state: Arc<State>,
        progress: &Progress,
        provenance: &Provenance,
        commit: Option<Commit>,
    ) -> io::Result<()> {
        let state_before = mem::replace(&mut self.state, state);
        let progress_before = mem::replace(&mut self.progress, progress.clone());
        let provenance_before = mem::replace(&mut self.provenance, provenance.clone());
        if let Err(cause) = self.start_anew() {
            self.state = state_before;
            self.progress = progress_before;
            self.provenance = provenance_before;
            return Err(cause);
        }
        let Some(commit) = commit else { return Ok(()) };
        // Only upstream's workers need this file, so the change stands without it.
        let epoch = self.epoch.clone();
        let version = self.state.version;
        let bytes = format::seal(&Commit {
            epoch,
            version,
            ..commit
        });
        if self
            .directory
            .write_atomically(&format::commit_name(version), &bytes)
            .is_ok()
        {
            self.commits
                .add(version, bytes.len() as u64, SystemTime::now());
        }
        Ok(())
    }

    /// Tells workers which of the service's revisions the last commit reflects. It is not synced,
    /// since it is said again after a restart.
    pub fn write_revision(&self, revision: u64) -> io::Result<()> {
        let file = RevisionFile {
            format: FORMAT,
            epoch: self.epoch.clone(),
            version: self.state.version,
            revision,
        };
        self.directory
            .write_unsynced(REVISION, &format::seal(&file))
    }

    /// Stores progress that changed no value, if there is any.
    pub fn store_position(
        &mut self,
        progress: &Progress,
        provenance: &Provenance,
    ) -> io::Result<()> {
        let is_stored = self.progress == *progress
            && self.provenance.ends == provenance.ends
            && self.provenance.log.generation() == provenance.log.generation();
        if is_stored || self.checkpoint.is_none() {
            return Ok(());
        }
        self.write_position(progress, provenance)
    }

    fn write_position(&mut self, progress: &Progress, provenance: &Provenance) -> io::Result<()> {
        let stored = PositionFile {
            format: FORMAT,
            epoch: self.epoch.clone(),
            version: self.state.version,
            progress: progress.clone(),
            provenance: Some(provenance.changes_since(&self.journalled)),
        };
        self.directory
            .write_atomically(POSITION, &format::seal(&stored))?;
        self.directory.sync()?;
        self.progress = stored.progress;
        self.provenance.clone_from(provenance);
        Ok(())
    }

    /// Writes the whole state again if the directory no longer holds it.
    pub fn repair(&mut self) -> io::Result<()> {
        if self
            .renewal
            .as_ref()
            .is_some_and(|renewal| !renewal.is_finished())
        {
            return Ok(());
        }
        let renewed = self.finish_renewal();
        let expected = self.checkpoint.map(|(_, fingerprint)| fingerprint);
        if self.directory.is_held() && expected.is_some() && self.fingerprint().ok() == expected {
            return renewed;
        }
        self.start_anew()
    }

    /// Fails unless a small file can be written now.
    pub fn check_writable(&self) -> io::Result<()> {
        self.directory.stage(b"probe").map(drop)
    }

    /// Starts to renew the checkpoint, on a thread of its own, if commits have passed it.
    pub fn renew(&mut self) {
        if self.renewal.is_none() && (self.must_renew || Instant::now() >= self.next_renewal) {
            self.renew_now();
        }
    }

    pub fn renew_now(&mut self) {
        let Some((previous, _)) = self.checkpoint else {
            return;
        };
        if previous == self.state.version && !self.must_renew {
            return;
        }
        self.must_renew = false;
        // What follows the checkpoint that is about to become the previous one must stay.
        let pruned = self.commits.prune(previous, SystemTime::now());
        let directory = self.directory.clone();
        let write = self.checkpoint_writer();
        let renewal = spawn("mdx-checkpoint", move || {
            let started = Instant::now();
            // Pruning comes first, so that it can make room on a full disk.
            directory.link(CHECKPOINT, PREVIOUS_CHECKPOINT)?;
            for version in pruned {
                directory.remove(&format::commit_name(version));
            }
            let pruning = started.elapsed();
            let checkpoint = write()?;
            directory.sync()?;
            Ok(Renewed {
                checkpoint,
                took: started.elapsed() - pruning,
            })
        });
        match renewal {
            Ok(renewal) => self.renewal = Some(renewal),
            Err(error) => tracing::warn!("{error}"),
        }
    }

    /// Waits for a renewal that is under way.
    pub fn finish_renewal(&mut self) -> io::Result<()> {
        let Some(Ok(outcome)) = self.renewal.take().map(JoinHandle::join) else {
            return Ok(());
        };
        self.must_renew |= outcome.is_err();
        let Renewed { checkpoint, took } = outcome?;
        self.checkpoint = self.checkpoint.and(Some(checkpoint));
        self.next_renewal = Instant::now() + (took * 10).min(Duration::from_secs(30));
        Ok(())
    }

    /// Begins a new epoch with a checkpoint of the whole state, which makes every worker load it.
    fn start_anew(&mut self) -> io::Result<()> {
        let _ = self.finish_renewal();
        let expected = self.checkpoint.take().map(|(_, fingerprint)| fingerprint);
        // Attempts that fail again and again must not crowd out the epochs that workers are in.
        if expected.is_some() {
            self.add_ancestor(self.epoch.clone(), self.state.version);
        }
        let is_intact = self.directory.is_held() && self.fingerprint().ok() == expected;
        if expected.is_some() && !is_intact {
            let path = self.path().to_string_lossy();
            tracing::warn!(
                "{} was deleted, emptied, swapped or changed; writing the config again",
                plain(&path)
            );
        }
        if !self.directory.is_held() {
            self.directory = Arc::new(Directory::claim(self.path()).map_err(io::Error::other)?);
            self.has_spare = false;
        }
        let versions = self
            .directory
            .names()
            .into_iter()
            .filter_map(|name| format::commit_version(&name));
        let mut versions: Vec<u64> = versions.collect();
        versions.sort_unstable();
        let newest = versions
            .last()
            .copied()
            .unwrap_or(1)
            .max(self.state.version);
        self.state = self.state.clone().with_version(newest);
        self.epoch = random_id();
        self.commits = Retention::default();
        for version in versions {
            if let Ok(file) = fs::symlink_metadata(self.path().join(format::commit_name(version))) {
                let written = file.modified().unwrap_or(SystemTime::UNIX_EPOCH);
                self.commits.add(version, file.len(), written);
            }
        }
        // While this fails, workers are shown no epoch that would have to be abandoned.
        self.directory.sync()?;
        self.checkpoint = Some(self.checkpoint_writer()()?);
        if let Err(cause) = self.directory.sync() {
            self.abandon_epoch();
            return Err(cause);
        }
        self.journalled.clone_from(&self.provenance);
        self.must_renew = false;
        // A checkpoint of the old epoch must not stand in for this one. A copy, since a second name
        // would share any damage.
        let copy = fs::read(self.path().join(CHECKPOINT))
            .and_then(|bytes| self.directory.write_atomically(PREVIOUS_CHECKPOINT, &bytes));
        if copy.is_err() {
            self.directory.remove(PREVIOUS_CHECKPOINT);
        }
        Ok(())
    }

    /// What it writes outlasts a power cut only after the directory has been synced.
    fn checkpoint_writer(&self) -> impl FnOnce() -> io::Result<(u64, Fingerprint)> + Send + use<> {
        let directory = self.directory.clone();
        let epoch = self.epoch.clone();
        let seed = self.seed.clone();
        let replica = self.replica.clone();
        let state = self.state.clone();
        let progress = self.progress.clone();
        let provenance = self.provenance.clone();
        let provisional = self.is_provisional;
        let ancestors = self.ancestors.clone();
        move || {
            let checkpoint =
                Checkpoint::new(&epoch, &seed, (&replica, &state), &progress, &provenance);
            let bytes = format::seal(&Checkpoint {
                provisional,
                ancestors,
                ..checkpoint
            });
            // Its fingerprint is taken before anyone else can touch it.
            let staged = directory.stage(&bytes)?;
            let written = fingerprint(staged.path())?;
            directory.rename_into_place(staged, CHECKPOINT)?;
            Ok((state.version, written))
        }
    }

    fn fingerprint(&self) -> io::Result<Fingerprint> {
        fingerprint(&self.path().join(CHECKPOINT))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.finish_renewal();
    }
}

fn fingerprint(file: &Path) -> io::Result<Fingerprint> {
    fs::metadata(file).map(|metadata| {
        (
            metadata.ino(),
            metadata.len(),
            metadata.mtime(),
            metadata.mtime_nsec(),
        )
    })
}
