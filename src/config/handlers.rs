//! Code that runs when a matching value changes.

use std::{
    fmt,
    sync::{
        Arc, Mutex, TryLockError, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{AppConfig, Change, Filter, Shared, Snapshot, State};
use crate::support::sync::{catch_panic, lock};

type Callback = Box<dyn FnMut(&Snapshot, &[Change]) + Send>;

pub(super) struct Handler {
    filter: Filter,
    /// A call counts as the program's read of that version.
    is_programs: bool,
    /// Apart from `turn`, so that a handler can drop its own guard.
    active: AtomicBool,
    /// Set when there may be a newer state. Whoever holds `turn` looks again after letting go, so
    /// a handler that applies a patch itself neither deadlocks nor misses it.
    due: AtomicBool,
    turn: Mutex<Turn>,
}

struct Turn {
    /// `None` before the first call.
    seen: Option<Arc<State>>,
    callback: Callback,
}

/// Keeps a handler registered. Dropping it ends the calls, though not one that is under way.
#[must_use = "the handler is removed when its guard is dropped"]
pub struct HandlerGuard {
    config: Weak<Shared>,
    handler: Arc<Handler>,
}

impl AppConfig {
    /// Calls `handler` now, with all that is set and matches, and then after each step that changes
    /// what a matching key reads as. A change to the sensor `default` counts for each sensor that
    /// inherits it.
    ///
    /// Later calls run one at a time on the thread that applies the step, and a worker reports the
    /// step as applied only when they return. A panic is logged, and counts as
    /// [trouble](Self::report_trouble).
    pub fn on_change(
        &self,
        filter: Filter,
        handler: impl FnMut(&Snapshot, &[Change]) + Send + 'static,
    ) -> HandlerGuard {
        self.add_handler(filter, Box::new(handler), true)
    }

    pub(crate) fn add_handler(
        &self,
        filter: Filter,
        callback: Callback,
        is_programs: bool,
    ) -> HandlerGuard {
        filter.check(&self.state());
        let turn = Mutex::new(Turn {
            seen: None,
            callback,
        });
        let handler = Arc::new(Handler {
            filter,
            is_programs,
            active: true.into(),
            due: false.into(),
            turn,
        });
        {
            // Held from before others can see the handler, so that the first call is made here.
            let mut turn = lock(&handler.turn);
            Arc::make_mut(&mut lock(&self.0.handlers)).push(handler.clone());
            handler.call(&mut turn, self);
        }
        handler.catch_up(self);
        HandlerGuard {
            config: Arc::downgrade(&self.0),
            handler,
        }
    }
}

impl Handler {
    pub(super) fn catch_up(&self, config: &AppConfig) {
        self.due.store(true, Ordering::SeqCst);
        while self.due.load(Ordering::SeqCst) {
            let mut turn = match self.turn.try_lock() {
                Ok(turn) => turn,
                Err(TryLockError::Poisoned(turn)) => turn.into_inner(),
                Err(TryLockError::WouldBlock) => return,
            };
            self.due.store(false, Ordering::SeqCst);
            self.call(&mut turn, config);
        }
    }

    fn call(&self, turn: &mut Turn, config: &AppConfig) {
        let now = config.state();
        let before = turn.seen.replace(now.clone());
        let changes = self.filter.changes_since(before.as_deref(), &now);
        if self.active.load(Ordering::SeqCst) && (before.is_none() || !changes.is_empty()) {
            if self.is_programs {
                config.note_handled(now.version);
            }
            let outcome = catch_panic("a config handler", || {
                (turn.callback)(&Snapshot::of(now.clone()), &changes);
            });
            if let Err(message) = outcome {
                config.note_trouble(&format!("a handler panicked: {message}"));
            }
        }
    }
}

impl Drop for HandlerGuard {
    fn drop(&mut self) {
        self.handler.active.store(false, Ordering::SeqCst);
        if let Some(config) = self.config.upgrade() {
            Arc::make_mut(&mut lock(&config.handlers))
                .retain(|other| !Arc::ptr_eq(other, &self.handler));
        }
    }
}

impl fmt::Debug for HandlerGuard {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("HandlerGuard")
            .field(&self.handler.filter)
            .finish()
    }
}
