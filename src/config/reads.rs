//! Which version the program has read, so that its trouble is held against no later one.

use std::{
    cell::Cell,
    ptr,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering},
};

thread_local! {
    /// The address of a config's [`Reads`], and the version.
    static LAST_READ: Cell<(usize, u64)> = const { Cell::new((0, 0)) };
}

#[derive(Default)]
pub(super) struct Reads {
    /// Of which any thread has taken a snapshot. 0 until that has what a listener wrote.
    newest: AtomicU64,
    /// The same for calls of handlers, which come whether or not the program is at work.
    newest_handled: AtomicU64,
    /// How many steps are calling handlers.
    pub running_steps: AtomicUsize,
}

impl Reads {
    #[inline]
    pub fn note(&self, version: u64) {
        LAST_READ.set((ptr::from_ref(self).addr(), version));
        // Readers share the cache line for as long as none of them writes.
        if self.newest.load(Ordering::Relaxed) < version {
            self.newest.fetch_max(version, Ordering::Relaxed);
        }
    }

    pub fn note_handled(&self, version: u64) {
        LAST_READ.set((ptr::from_ref(self).addr(), version));
        self.newest_handled.fetch_max(version, Ordering::Relaxed);
    }

    pub fn newest_snapshot(&self) -> u64 {
        self.newest.load(Ordering::Relaxed)
    }

    /// In either way.
    pub fn newest(&self) -> Option<u64> {
        let handled = self.newest_handled.load(Ordering::Relaxed);
        Some(handled.max(self.newest_snapshot())).filter(|version| *version > 0)
    }

    /// `None` if the thread has since read another config.
    pub fn last_on_this_thread(&self) -> Option<u64> {
        let (address, version) = LAST_READ.get();
        (address == ptr::from_ref(self).addr()).then_some(version)
    }
}
