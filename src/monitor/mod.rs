//! The worker's side: following a config directory.

mod alarm;
mod engine;
mod follower;
mod hints;
mod own_report;
mod progress;
mod status;
mod workspaces;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    thread::JoinHandle,
};

use engine::{Directories, Engine};
pub(crate) use follower::Follower;
use hints::Inbox;
pub use status::MonitorStatus;
use workspaces::AllWorkspaces;

use crate::{
    catalog::Catalog,
    config::{AppConfig, Workspaces},
    journal::SigtermMark,
    support::{
        error::{Error, Result},
        sync::{join, lock, spawn},
    },
};

/// Keeps a worker's [`AppConfig`] in step with the config directory, until it is dropped.
///
/// It needs no async runtime. Start it after any `fork`: its threads do not carry over.
///
/// # Recovery
/// The config changes only to a state that the listener committed. While the directory is missing
/// or a file is damaged, the last good config stands and the cause is logged once. Events are only
/// hints: the monitor also looks once a second, which covers lost events and network volumes.
#[must_use = "the config stops following the directory when the monitor is dropped"]
pub struct ConfigFileMonitor {
    dir: PathBuf,
    catalog: Catalog,
    inbox: Arc<Inbox>,
    status: Arc<Mutex<MonitorStatus>>,
    #[cfg(feature = "listener")]
    reports: progress::Reports,
    thread: Option<JoinHandle<()>>,
}

impl ConfigFileMonitor {
    /// Starts following `dir`. When this returns, `config` holds what the directory does. A
    /// directory that does not exist yet is followed once the listener makes it.
    ///
    /// # Errors
    /// The directory's files may not be read, or are in a newer format.
    pub fn start(config: &AppConfig, dir: impl AsRef<Path>) -> Result<Self> {
        Self::start_with_mark(config, dir.as_ref(), None)
    }

    pub(crate) fn start_with_mark(
        config: &AppConfig,
        dir: &Path,
        sigterm_mark: Option<&'static SigtermMark>,
    ) -> Result<Self> {
        let dir = absolute(dir)?;
        let mut follower = Follower::new(config, dir.clone());
        follower.own_report.sigterm_mark = sigterm_mark;
        Self::run(follower, dir, config.catalog())
    }

    #[cfg(feature = "listener")]
    pub(crate) fn announce_end(&self) {
        self.reports.announce_end();
    }

    #[cfg(feature = "listener")]
    pub(crate) fn write_progress(&self) {
        self.reports.write_progress();
    }

    /// Follows every workspace under `dir`, with one watcher, as they come and go. When this
    /// returns, those that the directory has are open.
    ///
    /// # Errors
    /// As [`start`](Self::start).
    pub fn start_all(workspaces: &Workspaces, dir: impl AsRef<Path>) -> Result<Self> {
        let dir = absolute(dir.as_ref())?;
        Self::run(
            AllWorkspaces::new(workspaces, &dir)?,
            dir,
            workspaces.catalog(),
        )
    }

    /// Whether the directory has been loaded, at which version, and what is wrong, for the
    /// program's health checks. A fault shows within a second.
    pub fn status(&self) -> MonitorStatus {
        let mut status = lock(&self.status).clone();
        if let Some(mistakes) = self.catalog.mistakes().summary() {
            status.add_problem(&mistakes);
        }
        status
    }

    fn run(directories: impl Directories, dir: PathBuf, catalog: &Catalog) -> Result<Self> {
        let inbox = Arc::new(Inbox::default());
        let engine = Engine::start(directories, inbox.clone())?;
        let status = engine.status().clone();
        #[cfg(feature = "listener")]
        let reports = engine.reports().clone();
        let thread = spawn("mdx-monitor", move || engine.run())?;
        Ok(Self {
            dir,
            catalog: catalog.clone(),
            inbox,
            status,
            #[cfg(feature = "listener")]
            reports,
            thread: Some(thread),
        })
    }
}

/// Fixes the meaning of a relative path now, in case the process changes directory.
pub(crate) fn absolute(dir: &Path) -> Result<PathBuf> {
    std::path::absolute(dir)
        .map_err(|cause| Error::input(format_args!("unusable config directory: {cause}")).at(dir))
}

impl Drop for ConfigFileMonitor {
    fn drop(&mut self) {
        self.inbox.post(|pending| {
            pending.stop = true;
            pending.has_panicked = std::thread::panicking();
        });
        // A handler that drops the monitor would wait for itself.
        if !engine::is_applying() {
            join(self.thread.take());
        }
    }
}

impl fmt::Debug for ConfigFileMonitor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ConfigFileMonitor")
            .field("dir", &self.dir)
            .finish_non_exhaustive()
    }
}
