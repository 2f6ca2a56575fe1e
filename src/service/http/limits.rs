//! The bounds of the HTTP server. `docs/limits.md` explains them.

use rustix::process::{Resource, getrlimit};

pub(super) const HEAD_BYTES: usize = 128 << 10;

/// As in upstream's API. It holds before and after decompression.
pub(super) const BODY_BYTES: usize = 50 << 20;
/// For a body that a read token may send. Parsed, one can take 80 times its size.
pub(super) const READ_BODY_BYTES: usize = 4 << 20;
/// A request with a longer one waits for its turn among the large ones.
pub(super) const LARGE_BODY_BYTES: usize = 256 << 10;
/// A body up to this size is taken however many others are on their way.
pub(super) const SMALL_BODY_BYTES: usize = 16 << 10;

/// Of the bodies, or the unsent answers, of one kind of traffic.
pub(super) const BYTES_IN_FLIGHT: usize = 96 << 20;
pub(super) const WORKSPACE_BYTES_IN_FLIGHT: usize = 32 << 20;

pub(super) const SERVICE_CONNECTIONS: usize = 2048;
#[cfg(feature = "cli")]
pub(super) const LISTENER_CONNECTIONS: usize = 64;
const FEWEST_CONNECTIONS: usize = 16;
/// Left for Kafka's clients and the database.
const OTHER_FILES: u64 = 128;
/// Its socket, and either the database and its WAL or a connection to the leader.
const FILES_PER_CONNECTION: u64 = 3;

/// As many of the `wanted` connections as the limit on open files has room for.
pub(super) fn connections(wanted: usize) -> usize {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = files.saturating_sub(OTHER_FILES) / FILES_PER_CONNECTION;
    usize::try_from(room)
        .unwrap_or(wanted)
        .clamp(FEWEST_CONNECTIONS, wanted)
}
