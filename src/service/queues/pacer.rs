//! Keeping the commits that queues make out of the way of writes.

use std::{
    sync::Mutex,
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{service::turns::Turns, support::sync::lock};

/// No workspace has this name.
pub(super) const DISPATCHER: &str = "*";

/// While there are writes, a turn is followed by a rest that is this many times as long.
const REST_FACTOR: u32 = 4;
/// After this long without a write, no more are expected.
const QUIET: Duration = Duration::from_secs(1);
/// So that queues go on however many writes there are.
const LONGEST_WAIT: Duration = Duration::from_millis(150);
const POLL: Duration = Duration::from_millis(1);

/// Every change of a subscription or a queue takes a turn here. So a write seldom waits for such a
/// commit, and what a turn has read of a queue still holds when it commits.
pub(in crate::service) struct Pacer {
    turns: Turns,
    rest_ends: Mutex<Instant>,
    writes: Mutex<Writes>,
}

#[derive(Default)]
struct Writes {
    in_progress: usize,
    last_ended_at: Option<Instant>,
}

/// Turns wait while one of these is kept.
pub(in crate::service) struct RightOfWay<'a>(&'a Pacer);

impl Pacer {
    pub fn new() -> Self {
        Self {
            turns: Turns::new(1, 1),
            rest_ends: Instant::now().into(),
            writes: Mutex::default(),
        }
    }

    pub fn begin_write(&self) -> RightOfWay<'_> {
        lock(&self.writes).in_progress += 1;
        RightOfWay(self)
    }

    /// `whose` is a request's workspace, or [`DISPATCHER`].
    pub fn in_turn<T>(&self, whose: &str, work: impl FnOnce() -> T) -> T {
        let _turn = futures_executor::block_on(self.turns.take(whose));
        let mut rest_ends = lock(&self.rest_ends);
        let deadline = Instant::now() + LONGEST_WAIT;
        while self.must_wait(*rest_ends) && Instant::now() < deadline {
            sleep(POLL);
        }
        let started = Instant::now();
        let outcome = work();
        *rest_ends = Instant::now() + started.elapsed() * REST_FACTOR;
        outcome
    }

    fn must_wait(&self, rest_ends: Instant) -> bool {
        let writes = lock(&self.writes);
        let are_more_expected = writes.last_ended_at.is_some_and(|at| at.elapsed() < QUIET);
        writes.in_progress > 0 || are_more_expected && Instant::now() < rest_ends
    }
}

impl Drop for RightOfWay<'_> {
    fn drop(&mut self) {
        let mut writes = lock(&self.0.writes);
        writes.in_progress -= 1;
        writes.last_ended_at = Some(Instant::now());
    }
}
