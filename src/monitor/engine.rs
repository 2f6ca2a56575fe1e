//! When a monitor reads: at once for the commit that it expects, and on its own thread for the
//! rest.

use std::{
    cell::Cell,
    path::Path,
    sync::{Arc, Mutex, mpsc},
    time::{Duration, Instant},
};

use super::{
    Follower, MonitorStatus,
    hints::{Inbox, Watches},
    progress::Reports,
};
use crate::{
    config::Wake,
    support::{error::Result, sync::lock},
};

/// How often the directory is read without an event, and how often while it cannot be watched.
const LOOK: Duration = Duration::from_secs(1);
const LOOK_UNWATCHED: Duration = Duration::from_millis(250);

/// A report waits this long, so that other workers get the processor first and a burst costs few.
const REPORT_DELAY: Duration = Duration::from_millis(8);

/// The directories that one monitor follows.
pub(super) trait Directories: Send + 'static {
    fn followers(&mut self) -> impl Iterator<Item = &mut Follower>;

    /// The follower of `dir`, if its steps need no call of the two methods below.
    fn plain_follower(&mut self, dir: &Path) -> Option<&mut Follower>;

    fn status(&self) -> MonitorStatus;

    /// Adds and removes followers, before any is read. Returns whether it did.
    fn rearrange(&mut self) -> bool {
        false
    }

    /// Called after followers have been read.
    fn announce(&mut self) {}

    /// Called last in each pass, to get ready for the next update.
    fn prepare(&mut self) {}
}

impl Directories for Follower {
    fn followers(&mut self) -> impl Iterator<Item = &mut Follower> {
        std::iter::once(self)
    }

    fn plain_follower(&mut self, _: &Path) -> Option<&mut Follower> {
        Some(self)
    }

    fn status(&self) -> MonitorStatus {
        Follower::status(self)
    }

    /// Only a monitor of one directory does this. With many, each would cost an open file.
    fn prepare(&mut self) {
        self.open_spare();
    }
}

thread_local! {
    static IS_APPLYING: Cell<bool> = const { Cell::new(false) };
}

/// Whether the caller is a handler on a watcher's thread.
pub(super) fn is_applying() -> bool {
    IS_APPLYING.get()
}

pub(super) struct Engine<F> {
    /// `None` once stopped. The watcher's thread only ever tries this lock, so that ours may hold
    /// it while it waits for that thread to add a watch.
    directories: Arc<Mutex<Option<F>>>,
    inbox: Arc<Inbox>,
    status: Arc<Mutex<MonitorStatus>>,
    watches: Watches,
    ask_for_report: Wake,
    next_look: Instant,
    reports: Reports,
    /// Once the program has reported progress.
    progress_writer: Option<mpsc::Sender<()>>,
}

impl<F: Directories> Engine<F> {
    /// Returns once all that is there has been read.
    pub fn start(directories: F, inbox: Arc<Inbox>) -> Result<Self> {
        let directories = Arc::new(Mutex::new(Some(directories)));
        let shared = directories.clone();
        let own_inbox = inbox.clone();
        let ask_for_report: Wake = Arc::new(move || own_inbox.ask_for_report(REPORT_DELAY));
        let after_step = ask_for_report.clone();
        let status = Arc::<Mutex<MonitorStatus>>::default();
        let shared_status = status.clone();
        let at_once = move |file: &Path| {
            let is_applied = apply_at_once(&shared, &shared_status, file).is_some();
            if is_applied {
                after_step();
            }
            is_applied
        };
        let watches = Watches::new(inbox.clone(), Arc::new(at_once));
        let mut engine = Self {
            directories: directories.clone(),
            inbox,
            status,
            watches,
            ask_for_report,
            next_look: Instant::now(),
            reports: Reports::default(),
            progress_writer: None,
        };
        if let Some(directories) = &mut *lock(&directories) {
            // Known to the listener before it reads, so that it never holds values uncounted.
            for follower in directories.followers() {
                follower.report();
            }
            engine.look(directories);
            for follower in directories
                .followers()
                .filter(|follower| follower.image().is_none())
            {
                follower.catch_up()?;
            }
            *lock(&engine.status) = directories.status();
        }
        Ok(engine)
    }

    pub fn status(&self) -> &Arc<Mutex<MonitorStatus>> {
        &self.status
    }

    #[cfg(feature = "listener")]
    pub fn reports(&self) -> &Reports {
        &self.reports
    }

    pub fn run(mut self) {
        let shared = self.directories.clone();
        loop {
            let pending = self.inbox.take(self.next_look);
            let mut directories = lock(&shared);
            if pending.stop
                && let Some(mut stopped) = directories.take()
            {
                for follower in stopped.followers() {
                    follower.stop(pending.has_panicked);
                }
            }
            let Some(directories) = &mut *directories else {
                return;
            };
            let is_look_due = pending.everything || Instant::now() >= self.next_look;
            if is_look_due || directories.rearrange() {
                self.look(directories);
                continue;
            }
            // A follower logs its own faults, and the next look tries again.
            for follower in directories
                .followers()
                .filter(|follower| pending.dirs.contains(follower.dir()))
            {
                let _ = follower.catch_up();
            }
            self.finish_pass(directories);
        }
    }

    fn look(&mut self, directories: &mut F) {
        directories.rearrange();
        // Watch first and read second, so that nothing falls between the two.
        let watched = self.watches.keep(
            directories
                .followers()
                .map(|follower| Follower::dir(follower)),
        );
        for follower in directories.followers() {
            follower.config().wake_on_trouble(&self.ask_for_report);
            follower.look();
        }
        self.finish_pass(directories);
        self.reports.set(
            directories
                .followers()
                .map(|follower| &follower.own_report.shared),
        );
        let mut followers = directories.followers();
        if self.progress_writer.is_none()
            && followers.any(|follower| follower.config().tally().is_some())
        {
            self.reports.write_progress();
            self.progress_writer = self.reports.keep_writing();
        }
        self.next_look = Instant::now() + if watched { LOOK } else { LOOK_UNWATCHED };
    }

    fn finish_pass(&self, directories: &mut F) {
        directories.announce();
        for follower in directories.followers() {
            follower.report();
        }
        *lock(&self.status) = directories.status();
        directories.prepare();
    }
}

/// Applies a file that has just appeared, on the watcher's thread, if it is the very next commit.
/// Handing it to another thread would cost about as much as applying it.
fn apply_at_once(
    directories: &Mutex<Option<impl Directories>>,
    status: &Mutex<MonitorStatus>,
    file: &Path,
) -> Option<()> {
    let mut directories = directories.try_lock().ok()?;
    let directories = directories.as_mut()?;
    let follower = directories.plain_follower(file.parent()?)?;
    IS_APPLYING.set(true);
    let applied = follower.step_to(file);
    IS_APPLYING.set(false);
    *lock(status) = directories.status();
    applied
}
