//! Trouble that a program reports again and again. What was under way when a change came may still
//! have it, and that is not the change's doing. No clock.

use std::time::{Duration, Instant};

/// How long a streak may outlast the value that caused it, and the least pause that ends one.
const RUN_OUT: Duration = Duration::from_secs(5);
/// Reports that are further apart are no streak.
const LONGEST_GAP: Duration = Duration::from_secs(60);

pub(super) struct Streak {
    /// The one that it counts against.
    version: u64,
    last_at: Instant,
    /// Between its last two reports.
    gap: Duration,
    /// Since when it has been reported though the program had taken in a later version.
    outlasts_since: Option<Instant>,
}

/// What the program has read when it reports trouble.
pub(super) struct Reading {
    pub newest: u64,
    /// The thread that reports has read that itself.
    pub is_own: bool,
    /// Handlers have yet to finish with it.
    pub is_unfinished: bool,
}

impl Streak {
    /// Adds a report to the streak or begins another, and gives the version that it counts against.
    pub fn add(streak: &mut Option<Self>, reading: &Reading, now: Instant) -> u64 {
        let last = streak
            .take()
            .filter(|last| now - last.last_at <= LONGEST_GAP);
        let mut next = Self {
            version: reading.newest,
            last_at: now,
            gap: last
                .as_ref()
                .map_or(Duration::ZERO, |last| now - last.last_at),
            outlasts_since: None,
        };
        if let Some(last) = last
            && last.version < reading.newest
            && !reading.is_own
            && next.gap <= RUN_OUT.max(2 * last.gap)
        {
            let since = match last.outlasts_since {
                Some(since) if !reading.is_unfinished => since,
                _ => now,
            };
            if now - since < RUN_OUT {
                next.version = last.version;
                next.outlasts_since = Some(since);
            }
        }
        streak.insert(next).version
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each report is its second, the newest version, and `own`, `unfinished` or neither.
    fn versions<const N: usize>(reports: [(u64, u64, &str); N]) -> [u64; N] {
        let (start, mut streak) = (Instant::now(), None);
        reports.map(|(second, newest, how)| {
            let reading = Reading {
                newest,
                is_own: how == "own",
                is_unfinished: how == "unfinished",
            };
            Streak::add(&mut streak, &reading, start + Duration::from_secs(second))
        })
    }

    #[test]
    fn a_streak_outlasts_its_value_for_five_seconds_or_until_its_own_thread_reads() {
        assert_eq!(
            versions([(0, 1, ""), (1, 2, ""), (5, 2, ""), (6, 2, "")]),
            [1, 1, 1, 2]
        );
        assert_eq!(versions([(0, 1, ""), (1, 2, ""), (2, 2, "own")]), [1, 1, 2]);
    }

    #[test]
    fn that_time_begins_when_the_handlers_have_finished() {
        let reports = [
            (0, 1, ""),
            (4, 2, "unfinished"),
            (8, 2, "unfinished"),
            (12, 2, ""),
            (13, 2, ""),
        ];
        assert_eq!(versions(reports), [1, 1, 1, 1, 2]);
    }

    #[test]
    fn a_slow_streak_has_one_more_report_and_trouble_after_a_pause_is_new() {
        assert_eq!(
            versions([(0, 1, ""), (20, 1, ""), (40, 2, ""), (60, 2, "")]),
            [1, 1, 1, 2]
        );
        assert_eq!(versions([(0, 1, ""), (1, 1, ""), (7, 2, "")]), [1, 1, 2]);
    }
}
