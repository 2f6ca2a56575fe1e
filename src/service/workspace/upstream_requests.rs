//! When to reply to upstream's replicas. Each asks once, often before its consumer is ready for the
//! reply, and it applies any reply with its id, however late.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use xxhash_rust::xxh3::xxh3_64;

/// From a request to each of its replies.
const REPLIES: [Duration; 3] = [
    Duration::ZERO,
    Duration::from_secs(1),
    Duration::from_secs(5),
];
/// From a reply that an update has overtaken to the next.
const RETRY: Duration = Duration::from_millis(200);
const MAX_DUE: usize = 10_000;
const MAX_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub(super) struct UpstreamRequests {
    /// When to send each reply, and under which id.
    due: BTreeSet<(Duration, String)>,
    /// Hashes of the latest ids under which our own replicas have asked.
    ours: VecDeque<u64>,
}

impl UpstreamRequests {
    pub fn note_as_ours(&mut self, reference: &str) {
        if self.ours.len() == MAX_REMEMBERED {
            self.ours.pop_front();
        }
        self.ours.push_back(xxh3_64(reference.as_bytes()));
    }

    pub fn is_ours(&self, reference: &str) -> bool {
        self.ours.contains(&xxh3_64(reference.as_bytes()))
    }

    /// Plans all the replies, in place of those that were left.
    pub fn start(&mut self, reference: &str, now: Duration) {
        self.due.retain(|(_, planned)| planned != reference);
        for delay in REPLIES {
            self.add(reference, now + delay);
        }
    }

    /// Plans one more.
    pub fn retry(&mut self, reference: &str, now: Duration) {
        self.add(reference, now + RETRY);
    }

    fn add(&mut self, reference: &str, at: Duration) {
        if self.due.len() < MAX_DUE {
            self.due.insert((at, reference.into()));
        }
    }

    pub fn is_due(&self, now: Duration) -> bool {
        self.due.first().is_some_and(|(at, _)| *at <= now)
    }

    /// The id for the reply that is due first.
    pub fn take(&mut self) -> Option<String> {
        self.due.pop_first().map(|(_, reference)| reference)
    }
}
