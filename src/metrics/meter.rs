//! Counting updates, and timing them.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::validation::Outcome;

/// What one reader of one topic counts as it goes.
#[derive(Debug)]
pub(crate) struct Meter {
    outcomes: [AtomicU64; 3],
    latency: Histogram,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            outcomes: Default::default(),
            latency: Histogram::new(exponential_buckets(0.000_25, 2.0, 15)),
        }
    }
}

impl Meter {
    pub fn count(&self, outcome: Outcome, latency: Duration) {
        self.outcomes[outcome as usize].fetch_add(1, Ordering::Relaxed);
        self.latency.observe(latency.as_secs_f64());
    }

    pub fn latency(&self) -> &Histogram {
        &self.latency
    }

    pub fn outcomes(&self, outcome: Outcome) -> u64 {
        self.outcomes[outcome as usize].load(Ordering::Relaxed)
    }
}
