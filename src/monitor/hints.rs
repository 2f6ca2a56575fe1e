//! File events, reduced to hints that a directory is worth reading.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use notify::{
    EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
    event::{ModifyKind, RenameMode},
};

use super::alarm::Alarm;
use crate::support::{sync::lock, text::plain};

/// What has happened since the monitor last asked. Repeats merge, so it cannot grow.
#[derive(Default)]
pub(super) struct Pending {
    pub dirs: BTreeSet<PathBuf>,
    /// Events were lost.
    pub everything: bool,
    pub stop: bool,
    /// The monitor is stopped by a panic, which counts as the worker's death.
    pub has_panicked: bool,
    report_at: Option<Instant>,
}

impl Pending {
    /// Whatever is done about it ends with a report.
    fn is_urgent(&self) -> bool {
        !self.dirs.is_empty() || self.everything || self.stop
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    pending: Mutex<Pending>,
    /// Set only under the lock on `pending`, so that no later time replaces an earlier one unseen.
    alarm: Alarm,
}

impl Inbox {
    pub fn post(&self, add: impl FnOnce(&mut Pending)) {
        let mut pending = lock(&self.pending);
        add(&mut pending);
        self.alarm.set(Instant::now());
    }

    pub fn ask_for_report(&self, delay: Duration) {
        let mut pending = lock(&self.pending);
        if pending.report_at.is_none() && !pending.is_urgent() {
            self.alarm
                .set(*pending.report_at.insert(Instant::now() + delay));
        }
    }

    /// Waits until there is something to do, or until about `deadline`.
    pub fn take(&self, deadline: Instant) -> Pending {
        loop {
            let mut pending = lock(&self.pending);
            let due = pending.report_at.map_or(deadline, |at| at.min(deadline));
            if pending.is_urgent() || Instant::now() >= due {
                return std::mem::take(&mut pending);
            }
            self.alarm.set(due);
            drop(pending);
            self.alarm.wait();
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
