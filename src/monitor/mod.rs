//! The worker's side: following a config directory.

mod follower;
mod hints;
mod workspaces;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

pub(crate) use follower::Follower;
use hints::{Inbox, Watches};
use workspaces::AllWorkspaces;

use crate::{
    Error,
    config::{AppConfig, Workspaces},
    error::Result,
    sync::{join, spawn},
};

/// How often the directory is read without an event, and how often while it cannot be watched.
const LOOK: Duration = Duration::from_secs(1);
const LOOK_UNWATCHED: Duration = Duration::from_millis(250);
/// A report waits this long, so that other workers get the processor first and a burst costs few.
const REPORT_DELAY: Duration = Duration::from_millis(5);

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
    inbox: Arc<Inbox>,
    thread: Option<JoinHandle<()>>,
}

/// The directories that one monitor follows.
trait Followed: Send + 'static {
    fn followers(&mut self) -> impl Iterator<Item = &mut Follower>;

    /// Adds and removes followers, before any is read. Returns whether it did.
    fn rearrange(&mut self) -> bool {
        false
    }

    /// Called after followers have been read.
    fn announce(&mut self) {}
}

impl Followed for Follower {
    fn followers(&mut self) -> impl Iterator<Item = &mut Follower> {
        std::iter::once(self)
    }
}

impl ConfigFileMonitor {
    /// Starts following `dir`. When this returns, `config` holds what the directory does. A
    /// directory that does not exist yet is followed once the listener makes it.
    ///
    /// # Errors
    /// The directory's files may not be read, or are in a newer format.
    pub fn start(config: &AppConfig, dir: impl AsRef<Path>) -> Result<Self> {
        let dir = absolute(dir.as_ref())?;
        Self::run(Follower::new(config, dir.clone()), dir)
    }

    /// Follows every workspace under `dir`, with one watcher, as they come and go. When this
    /// returns, those that the directory has are open.
    ///
    /// # Errors
    /// As [`start`](Self::start).
    pub fn start_all(workspaces: &Workspaces, dir: impl AsRef<Path>) -> Result<Self> {
        let dir = absolute(dir.as_ref())?;
        Self::run(AllWorkspaces::new(workspaces, &dir)?, dir)
    }

    fn run(followed: impl Followed, dir: PathBuf) -> Result<Self> {
        let inbox = Arc::new(Inbox::default());
        let mut engine = Engine { followed, watches: Watches::new(inbox.clone()), next_look: Instant::now() };
        engine.look();
        engine.followed.followers().filter(|it| it.image().is_none()).try_for_each(Follower::catch_up)?;
        let own_inbox = inbox.clone();
        let thread = spawn("mdx-monitor", move || engine.run(&own_inbox))?;
        Ok(Self { dir, inbox, thread: Some(thread) })
    }
}

/// Fixes the meaning of a relative path now, in case the process changes directory.
pub(crate) fn absolute(dir: &Path) -> Result<PathBuf> {
    std::path::absolute(dir)
        .map_err(|cause| Error::input(format_args!("unusable config directory: {cause}")).at(dir))
}

struct Engine<F> {
    followed: F,
    watches: Watches,
    next_look: Instant,
}

impl<F: Followed> Engine<F> {
    fn run(mut self, inbox: &Inbox) {
        let mut report_at = None::<Instant>;
        loop {
            let pending = inbox.take(report_at.map_or(self.next_look, |at| at.min(self.next_look)));
            if pending.stop {
                return;
            }
            if pending.everything || Instant::now() >= self.next_look || self.followed.rearrange() {
                self.look();
                continue;
            }
            for follower in self.followed.followers().filter(|it| pending.dirs.contains(it.dir())) {
                // The follower has logged it, and the next look tries again.
                let _ = follower.catch_up();
                report_at.get_or_insert_with(|| Instant::now() + REPORT_DELAY);
            }
            self.followed.announce();
            if report_at.take_if(|at| Instant::now() >= *at).is_some() {
                self.followed.followers().for_each(Follower::report);
            }
        }
    }

    fn look(&mut self) {
        self.followed.rearrange();
        // Watch first and read second, so that nothing falls between the two.
        let watched = self.watches.keep(self.followed.followers().map(|it| Follower::dir(it)));
        self.followed.followers().for_each(Follower::look);
        self.followed.announce();
        self.followed.followers().for_each(Follower::report);
        self.next_look = Instant::now() + if watched { LOOK } else { LOOK_UNWATCHED };
    }
}

impl Drop for ConfigFileMonitor {
    fn drop(&mut self) {
        self.inbox.post(|pending| pending.stop = true);
        join(self.thread.take());
    }
}

impl fmt::Debug for ConfigFileMonitor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ConfigFileMonitor").field("dir", &self.dir).finish_non_exhaustive()
    }
}
