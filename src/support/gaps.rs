//! How long something usually keeps quiet between two signs of progress.

use std::{collections::VecDeque, time::Duration};

/// Enough to hold a long one of an uneven rhythm, and few enough that one hang is soon forgotten.
const REMEMBERED: usize = 16;

#[derive(Default)]
pub(crate) struct Gaps(VecDeque<Duration>);

impl Gaps {
    pub fn add(&mut self, gap: Duration) {
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back(gap);
    }

    pub fn longest(&self) -> Duration {
        self.0.iter().copied().max().unwrap_or_default()
    }
}
