//! Leaves the processor to the workers for a moment after a commit. Where they outnumber the cores,
//! all that the listener does meanwhile, such as compressing an ack, delays the last of them.

use std::{num::NonZero, thread::available_parallelism, time::Duration};

/// About twice what a worker takes for a small change.
const FOR_A_WORKER: Duration = Duration::from_micros(200);
const LONGEST: Duration = Duration::from_millis(10);

pub(super) struct HeadStart {
    cores: NonZero<usize>,
    until: Option<Duration>,
}

impl Default for HeadStart {
    fn default() -> Self {
        Self {
            cores: available_parallelism().unwrap_or(NonZero::<usize>::MIN),
            until: None,
        }
    }
}

impl HeadStart {
    /// Does nothing until [`is_running`](Self::is_running) has seen the last one end, so a stream
    /// of commits cannot hold back the listener's other work.
    pub fn give(&mut self, workers: usize, commit_began: Duration) {
        let workers_a_core = u32::try_from(workers / self.cores).unwrap_or(u32::MAX);
        let length = (FOR_A_WORKER * workers_a_core).min(LONGEST);
        self.until.get_or_insert(commit_began + length);
    }

    pub fn is_running(&mut self, now: Duration) -> bool {
        self.until.take_if(|until| *until <= now);
        self.until.is_some()
    }

    pub fn until(&self) -> Option<Duration> {
        self.until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_cores(cores: usize) -> HeadStart {
        HeadStart {
            cores: NonZero::new(cores).unwrap(),
            until: None,
        }
    }

    #[test]
    fn it_grows_with_the_workers_on_a_core_up_to_a_limit() {
        for (cores, workers, micros) in [(16, 8, 0), (2, 8, 800), (2, 64, 6_400), (1, 500, 10_000)]
        {
            let mut head_start = on_cores(cores);
            head_start.give(workers, Duration::ZERO);
            assert_eq!(head_start.until(), Some(Duration::from_micros(micros)));
        }
    }

    #[test]
    fn it_ends_even_if_every_turn_has_a_commit() {
        let mut head_start = on_cores(1);
        let free_turns = (0..25).filter(|&millis| {
            let now = Duration::from_millis(millis);
            head_start.give(500, now);
            !head_start.is_running(now)
        });
        assert_eq!(Vec::from_iter(free_turns), [10, 21]);
    }
}
