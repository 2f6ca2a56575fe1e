//! File events, reduced to hints that a directory is worth reading.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};

use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{ModifyKind, RenameMode},
};

use crate::support::{sync::lock, text::plain};

/// What has happened since the monitor last asked. Repeats merge, so it cannot grow.
#[derive(Default)]
pub(super) struct Pending {
    pub dirs: BTreeSet<PathBuf>,
    /// Events were lost.
    pub everything: bool,
    pub stop: bool,
    report_at: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Inbox {
    pending: Mutex<Pending>,
    posted: Condvar,
}

impl Inbox {
    pub fn post(&self, add: impl FnOnce(&mut Pending)) {
        add(&mut lock(&self.pending));
        self.posted.notify_one();
    }

    pub fn ask_for_report(&self, delay: Duration) {
        let mut pending = lock(&self.pending);
        if pending.report_at.is_none() {
            pending.report_at = Some(Instant::now() + delay);
            drop(pending);
            // Even waking the monitor's thread can wait until other workers have had their turn.
            std::thread::yield_now();
            self.posted.notify_one();
        }
    }

    /// Waits until there is something to do, or until `deadline`.
    pub fn take(&self, deadline: Instant) -> Pending {
        let mut pending = lock(&self.pending);
        loop {
            let left = pending
                .report_at
                .map_or(deadline, |at| at.min(deadline))
                .saturating_duration_since(Instant::now());
            if left.is_zero() || !pending.dirs.is_empty() || pending.everything || pending.stop {
                return std::mem::take(&mut pending);
            }
            pending = self
                .posted
                .wait_timeout(pending, left)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
        }
    }

    fn on_event(&self, event: notify::Result<notify::Event>, at_once: &AtOnce) {
        let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
            self.post(|pending| pending.everything = true);
            return;
        };
        // One rename comes as `From`, `To` and `Both`, and one hint will do.
        if matches!(
            event.kind,
            EventKind::Modify(ModifyKind::Name(RenameMode::From | RenameMode::Both))
        ) {
            return;
        }
        for dir in event
            .paths
            .iter()
            .filter(|path| !at_once(path))
            .filter_map(|path| path.parent())
        {
            self.post(|pending| {
                pending.dirs.insert(dir.into());
            });
        }
    }
}

/// Deals with a file that has appeared, or returns false to leave it to a hint.
type AtOnce = Arc<dyn Fn(&Path) -> bool + Send + Sync>;

/// One watcher for any number of directories.
pub(super) struct Watches {
    inbox: Arc<Inbox>,
    at_once: AtOnce,
    watcher: Option<RecommendedWatcher>,
    /// A watch is on an inode. It must be made again when the path leads to another.
    watched: BTreeMap<PathBuf, Identity>,
    warned: bool,
}

/// The time of creation is there because a new directory often gets a deleted one's inode number.
type Identity = (u64, u64, Option<std::time::SystemTime>);

impl Watches {
    pub fn new(inbox: Arc<Inbox>, at_once: AtOnce) -> Self {
        Self {
            inbox,
            at_once,
            watcher: None,
            watched: BTreeMap::new(),
            warned: false,
        }
    }

    /// Watches these directories and no others. Returns whether events can be expected from all.
    pub fn keep<'a>(&mut self, dirs: impl Iterator<Item = &'a Path>) -> bool {
        let identity = |dir: &Path| {
            fs::metadata(dir)
                .ok()
                .map(|metadata| (metadata.dev(), metadata.ino(), metadata.created().ok()))
        };
        let wanted: BTreeMap<&Path, Option<Identity>> =
            dirs.map(|dir| (dir, identity(dir))).collect();
        self.watched.retain(|dir, was| {
            let same = wanted.get(&**dir) == Some(&Some(*was));
            if !same && let Some(watcher) = &mut self.watcher {
                // It fails if the kernel has dropped the watch already.
                let _ = watcher.unwatch(dir);
            }
            same
        });
        for (&dir, identity) in &wanted {
            let Some(identity) = *identity else { continue };
            if self.watched.contains_key(dir) {
                continue;
            }
            match self.watch(dir) {
                Ok(()) => {
                    self.watched.insert(dir.into(), identity);
                }
                Err(cause) if !self.warned => {
                    self.warned = true;
                    let message = format!(
                        "cannot watch {} ({cause}); looking four times a second instead",
                        dir.display()
                    );
                    tracing::warn!("{}", plain(&message));
                }
                Err(_) => {}
            }
        }
        self.watched.len() == wanted.len()
    }

    fn watch(&mut self, dir: &Path) -> notify::Result<()> {
        let watcher = match &mut self.watcher {
            Some(watcher) => watcher,
            None => {
                // Unmasked, each worker's every `open` would wake all the others.
                let settings =
                    notify::Config::default().with_event_kinds(EventKindMask::MODIFY_NAME);
                let inbox = self.inbox.clone();
                let at_once = self.at_once.clone();
                self.watcher.insert(RecommendedWatcher::new(
                    move |event| inbox.on_event(event, &at_once),
                    settings,
                )?)
            }
        };
        watcher.watch(dir, RecursiveMode::NonRecursive)
    }
}
