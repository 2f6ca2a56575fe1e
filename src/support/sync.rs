//! Small helpers for threads.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Mutex, MutexGuard, PoisonError},
    thread::{Builder, JoinHandle},
};

use crate::support::error::{Error, Result};

/// Locks a mutex even if a holder panicked. Ours guard values that are whole between any two calls.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    Builder::new()
        .name(name.to_owned())
        .spawn(work)
        .map_err(|cause| Error::system(format_args!("cannot start the thread {name}: {cause}")))
}

/// Waits for a thread, unless the caller is that thread: a handler may drop what called it.
pub(crate) fn join(thread: Option<JoinHandle<()>>) {
    if let Some(thread) =
        thread.filter(|handle| handle.thread().id() != std::thread::current().id())
    {
        // The panic hook has already reported a panic.
        let _ = thread.join();
    }
}

/// Runs the application's code, so that its panic does not end one of our threads. The error is the
/// panic's message.
pub(crate) fn catch_panic<T>(what: &str, code: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(code)).map_err(|panic| {
        tracing::error!("{what} panicked; carrying on without its result");
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or(panic.downcast_ref::<&str>().copied());
        message.unwrap_or("no message").into()
    })
}
