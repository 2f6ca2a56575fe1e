//! What the thread that reads the topics shares with the threads that answer requests.

use std::{
    sync::{
        Condvar, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicI64},
    },
    time::{Duration, Instant},
};

use super::{ServiceSettings, api_error::Answer, repository::Books};
use crate::{kafka::Sender, support::sync::lock};

pub(super) struct Hub {
    pub settings: ServiceSettings,
    pub sender: Sender,
    pub stop: AtomicBool,
    /// Told after each commit that wrote something.
    pub committed: event_listener::Event,
    pub last_sent_ms: AtomicI64,
    /// Workspaces are created, changed and deleted one at a time.
    pub workspace_turn: Mutex<()>,
    books: Mutex<Books>,
    advanced: Condvar,
}

impl Hub {
    pub fn new(settings: ServiceSettings, sender: Sender, books: Books) -> Self {
        Self {
            settings,
            sender,
            stop: false.into(),
            committed: event_listener::Event::new(),
            last_sent_ms: 0.into(),
            workspace_turn: Mutex::new(()),
            books: Mutex::new(books),
            advanced: Condvar::new(),
        }
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        lock(&self.books)
    }

    pub fn announce_progress(&self) {
        self.advanced.notify_all();
    }

    /// Looks again each time the reader has moved on, until `found` gives something or fails.
    pub fn wait<T>(
        &self,
        timeout: Duration,
        mut found: impl FnMut(&Books) -> Answer<Option<T>>,
    ) -> Answer<Option<T>> {
        let deadline = Instant::now() + timeout;
        let mut books = self.books();
        loop {
            let outcome = found(&books)?;
            let left = deadline.saturating_duration_since(Instant::now());
            if outcome.is_some() || left.is_zero() {
                return Ok(outcome);
            }
            books = self.advanced.wait_timeout(books, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
}
