//! The library's log, sent to Python as datagrams: a byte with the level, and then the text.

use std::{
    fmt,
    os::{
        fd::{IntoRawFd, RawFd},
        unix::net::UnixDatagram,
    },
    sync::Arc,
};

use arc_swap::ArcSwapOption;
use pyo3::prelude::*;
use tracing::{Event, Level, Metadata, Subscriber, field::Field, level_filters::LevelFilter, span};

/// As `_log.py` has it.
const RECORD_BYTES: usize = 16_384;

/// Not behind a lock, which the child of a `fork` could find held for ever.
static SOCKET: ArcSwapOption<UnixDatagram> = ArcSwapOption::const_empty();

/// Gives a socket, for the caller to own, on which records arrive from now on.
#[pyfunction]
pub fn open_log() -> PyResult<RawFd> {
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.set_nonblocking(true)?;
    SOCKET.store(Some(Arc::new(ours)));
    // It fails only because it has been done before.
    let _ = tracing::subscriber::set_global_default(ToPython);
    Ok(theirs.into_raw_fd())
}

struct ToPython;

impl Subscriber for ToPython {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::INFO)
    }

    fn event(&self, event: &Event) {
        let level = match *event.metadata().level() {
            Level::ERROR => 40,
            Level::WARN => 30,
            _ => 20,
        };
        let mut record = vec![level];
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| {
            record.extend(format!("{value:?}").bytes())
        });
        record.truncate(RECORD_BYTES);
        if let Some(socket) = &*SOCKET.load() {
            // While Python is busy a few hundred records wait. More are dropped, so that an update
            // never waits for a log.
            let _ = socket.send(&record);
        }
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
