//! Limits on work, in the processor time of the thread that does it. By the wall clock, a thread of
//! low priority on a busy host would use up its limit by waiting, and get almost nothing done.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// It means something only on the thread that made it.
pub(super) struct Budget {
    began_at: Duration,
    limit: Duration,
}

impl Budget {
    pub fn new(limit: Duration) -> Self {
        Self {
            began_at: thread_time(),
            limit,
        }
    }

    pub fn used(&self) -> Duration {
        thread_time().saturating_sub(self.began_at)
    }

    pub fn is_used_up(&self) -> bool {
        self.used() >= self.limit
    }
}

fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn work_uses_a_budget_up_and_waiting_does_not() {
        let limit = Duration::from_millis(50);
        let budget = Budget::new(limit);
        std::thread::sleep(2 * limit);
        assert!(!budget.is_used_up());
        let began = Instant::now();
        while !budget.is_used_up() {
            assert!(began.elapsed().as_secs() < 60, "work is not counted");
        }
    }
}
