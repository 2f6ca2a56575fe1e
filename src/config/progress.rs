//! How much work the program has done. A change on trial is kept only if that goes on.

use std::sync::atomic::{AtomicU64, Ordering};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::AppConfig;

/// On cache lines of their own, so that counting does not slow other threads' reads.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Counters {
    work: AtomicU64,
    idle_turns: AtomicU64,
}

/// All that a program has reported. Each call changes it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Tally {
    /// The sum of its counts.
    pub work: u64,
    /// How often the count was 0.
    pub idle_turns: u64,
}

impl AppConfig {
    /// Says that the program has finished `count` more frames, messages or whatever it counts. Call
    /// it in every turn of the work loop, with 0 if there was no input.
    ///
    /// A worker that stops calling it shows as stalled, and takes back any change that is on trial
    /// (`mdx-config set --trial`). It takes no lock and does no I/O.
    #[inline]
    pub fn progress(&self, count: u64) {
        let Counters { work, idle_turns } = &self.0.counters;
        match count {
            0 => idle_turns.fetch_add(1, Ordering::Relaxed),
            _ => work.fetch_add(count, Ordering::Relaxed),
        };
    }

    /// `None` until the program has reported progress.
    pub(crate) fn tally(&self) -> Option<Tally> {
        let tally = Tally {
            work: self.0.counters.work.load(Ordering::Relaxed),
            idle_turns: self.0.counters.idle_turns.load(Ordering::Relaxed),
        };
        (tally != Tally::default()).then_some(tally)
    }
}
