//! Keeping the commits that queues make out of the way of writes.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

/// A turn is followed by a rest that is this many times as long.
const REST_FACTOR: u32 = 4;
/// A turn that takes longer has mostly waited, for a large write or for Kafka.
const LONGEST_REST: Duration = Duration::from_millis(250);

/// Every change of a subscription or a queue takes a turn here. So they have the repository for a
/// fifth of the time at most, and what a turn has read of a queue still holds when it commits.
pub(in crate::service) struct Pacer {
    /// tokio's lock, because that gives turns in the order of arrival.
    rest_ends: Mutex<Instant>,
}

impl Pacer {
    pub fn new() -> Self {
        Self {
            rest_ends: Mutex::new(Instant::now()),
        }
    }

    pub fn in_turn<T>(&self, work: impl FnOnce() -> T) -> T {
        let mut rest_ends = self.rest_ends.blocking_lock();
        std::thread::sleep(rest_ends.saturating_duration_since(Instant::now()));
        let started = Instant::now();
        let outcome = work();
        *rest_ends = Instant::now() + LONGEST_REST.min(started.elapsed() * REST_FACTOR);
        outcome
    }
}
