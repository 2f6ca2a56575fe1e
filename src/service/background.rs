//! Work that must not take a processor from a write.

use std::{panic::resume_unwind, thread::Builder};

use crate::support::error::{Error, Result};

/// On Linux each thread has a nice value of its own. At this one it gets a tenth of the time of a
/// thread that competes with it.
#[cfg(target_os = "linux")]
const NICE: i32 = 10;

/// Runs `work` on a thread of low priority, and waits for it. It must not lock the repository: a
/// write would then wait for a thread that others go before.
pub(super) fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = Builder::new()
            .name("mdx-read".into())
            .spawn_scoped(scope, || {
                #[cfg(target_os = "linux")]
                let _ = rustix::process::nice(NICE);
                work()
            });
        let thread = thread
            .map_err(|cause| Error::system(format_args!("cannot start a thread: {cause}")))?;
        Ok(thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
    })
}
