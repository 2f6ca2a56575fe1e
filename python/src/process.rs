//! Things with threads, in a process that may fork.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pyo3::prelude::*;

use crate::raise;

/// Holds a monitor or a listener until it is closed. The child of a `fork` has neither its threads
/// nor a right to remove its files, so there it is never dropped.
pub struct Running<T> {
    /// Locked only while the GIL is held, and so never during a `fork`.
    inner: Mutex<Option<T>>,
    pid: u32,
}

impl<T: Send> Running<T> {
    pub fn new(inner: T) -> Self {
        Self {
            inner: Mutex::new(Some(inner)),
            pid: std::process::id(),
        }
    }

    /// `ask` must not wait for anything.
    pub fn ask<R>(&self, ask: impl FnOnce(&T) -> R) -> PyResult<R> {
        match &*self.lock() {
            Some(inner) if self.pid == std::process::id() => Ok(ask(inner)),
            _ => Err(raise("it has been closed")),
        }
    }

    pub fn close(&self, py: Python) {
        let inner = self.take();
        py.detach(|| drop(inner));
    }
}

impl<T> Running<T> {
    fn take(&self) -> Option<T> {
        let inner = self.lock().take();
        if self.pid == std::process::id() {
            return inner;
        }
        std::mem::forget(inner);
        None
    }

    fn lock(&self) -> MutexGuard<'_, Option<T>> {
        self.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Drop for Running<T> {
    fn drop(&mut self) {
        self.take();
    }
}
