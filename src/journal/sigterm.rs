//! How a worker that has no handler for SIGTERM shows that it was not killed.
//!
//! Its runtime writes something to a descriptor and then lets the signal end the process, as
//! Python's `faulthandler` can. That lands after the report, in the same file.

use std::{fs::OpenOptions, io, os::fd::OwnedFd, path::Path, sync::Mutex};

use rustix::io::{DupFlags, dup3};

use crate::support::sync::lock;

/// A descriptor that keeps its number, and leads to the end of the process's latest report.
pub struct SigtermMark(Mutex<OwnedFd>);

impl SigtermMark {
    /// It is never closed, since the signal may come at any time. Also gives the number.
    ///
    /// # Errors
    /// The process has no descriptor left.
    #[cfg(feature = "listener")]
    pub fn open() -> io::Result<(&'static Self, std::os::fd::RawFd)> {
        let nowhere = OwnedFd::from(OpenOptions::new().write(true).open("/dev/null")?);
        let number = std::os::fd::AsRawFd::as_raw_fd(&nowhere);
        Ok((Box::leak(Box::new(Self(Mutex::new(nowhere)))), number))
    }

    pub(super) fn lead_to(&self, report: &Path) -> io::Result<()> {
        let end = OpenOptions::new().append(true).open(report)?;
        Ok(dup3(&end, &mut lock(&self.0), DupFlags::CLOEXEC)?)
    }
}
