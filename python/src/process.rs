//! Things with threads, in a process that may fork.

use std::{
    os::fd::RawFd,
    sync::{Mutex, MutexGuard, PoisonError},
};

use mdx_config::binding;
use pyo3::prelude::*;

use crate::raise;

/// A file for `faulthandler`, which leads to the end of the worker's report.
#[pyclass(frozen, module = "mdx_config._native")]
pub struct SigtermMark(pub &'static binding::SigtermMark, RawFd);

#[pymethods]
impl SigtermMark {
    #[new]
    fn new() -> PyResult<Self> {
        let (mark, number) = binding::SigtermMark::open()?;
        Ok(Self(mark, number))
    }

    fn fileno(&self) -> RawFd {
        self.1
    }
}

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
