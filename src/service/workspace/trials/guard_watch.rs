//! What a stage has seen of its guards. Only the time in which a guard was seen to hold counts towards
//! the stage, so one that cannot be read makes the stage wait.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    service::guards::{Check, Guard},
    support::timers,
    wire::TrialCause,
};

const BROKEN_IN_A_ROW: u32 = 3;
const READINGS_A_STAGE: u32 = 24;

/// Between two readings, and between two points of a plot.
pub(super) fn spacing_for(stage_length: Duration) -> Duration {
    (stage_length / READINGS_A_STAGE).clamp(
        timers::SHORTEST_GUARD_SPACING.get(),
        timers::LONGEST_GUARD_SPACING.get(),
    )
}

/// One guard in one stage.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct GuardWatch {
    pub text: String,
    held: Duration,
    /// The time in which it was not seen to hold.
    missed: Duration,
    /// Readings that have broken it since it last held.
    broken: u32,
    /// Why its last reading did not hold.
    pub problem: Option<String>,
    /// How far its time has been counted. A new leader counts from its own start.
    #[serde(skip)]
    counted_until: Option<Duration>,
    /// When its last reading was asked for, if that held.
    #[serde(skip)]
    holds_as_of: Option<Duration>,
    /// The words of the last reading that broke it.
    breach: String,
}

impl GuardWatch {
    pub fn new(text: &str, now: Duration) -> Self {
        Self {
            text: text.into(),
            counted_until: Some(now),
            ..Self::default()
        }
    }

    pub fn guard(&self) -> Result<Guard, String> {
        self.text.parse()
    }

    pub fn on_reading(
        &mut self,
        reading: &Result<Check, String>,
        asked_at: Duration,
        stage_length: Duration,
        now: Duration,
    ) {
        let gap = now.saturating_sub(self.counted_until.replace(now).unwrap_or(now));
        self.holds_as_of = None;
        match reading {
            Ok(Check { holds: true, .. }) => {
                // One reading does not speak for a long time in which none was taken.
                let seen = gap.min(longest_gap(stage_length));
                if self.held >= stage_length {
                    // Else a long pause would add up rare failures until they end the trial.
                    self.missed = self.missed.saturating_sub(seen);
                }
                self.held += seen;
                self.broken = 0;
                self.problem = None;
                self.holds_as_of = Some(asked_at);
            }
            Ok(Check { words, .. }) => {
                self.missed += gap;
                self.broken += 1;
                self.breach.clone_from(words);
                self.problem = Some(words.clone());
            }
            Err(why) => {
                self.missed += gap;
                self.problem = Some(why.clone());
            }
        }
    }

    /// Whether so long has passed without an answer that none will come.
    pub fn is_unanswered(&mut self, stage_length: Duration, now: Duration) -> bool {
        now > *self.counted_until.get_or_insert(now) + 2 * longest_gap(stage_length)
    }

    pub fn breach(&self) -> Option<String> {
        (self.broken > 0).then(|| format!("the guard {} is broken: {}", self.text, self.breach))
    }

    /// Why the trial is to be taken back.
    pub fn harm(&self, stage_length: Duration) -> Option<TrialCause> {
        if self.broken >= BROKEN_IN_A_ROW {
            let what = format!("was broken {} times in a row: {}", self.broken, self.breach);
            return Some(self.cause(&what));
        }
        let problem = self.problem.as_ref()?;
        (self.missed > stage_length.max(timers::GUARD_PATIENCE.get())).then(|| {
            let seconds = self.missed.as_secs();
            self.cause(&format!(
                "is inconclusive, since for {seconds} s it was not seen to hold: {problem}"
            ))
            .unproven()
        })
    }

    /// For how much longer it must be seen to hold, unless it lets a stage pass whose time was up at
    /// `due`.
    pub fn shortfall(&self, stage_length: Duration, due: Duration) -> Option<Duration> {
        let is_enough = self.held >= stage_length && self.holds_as_of >= Some(due);
        (!is_enough).then(|| stage_length.saturating_sub(self.held))
    }

    /// For one with a [shortfall](Self::shortfall).
    pub fn doubt(&self) -> TrialCause {
        let why = self
            .problem
            .as_deref()
            .unwrap_or("it was not read for long enough");
        self.cause(&format!("is inconclusive: {why}")).unproven()
    }

    fn cause(&self, what: &str) -> TrialCause {
        TrialCause {
            guard: Some(self.text.clone()),
            ..TrialCause::new(format!("the guard {} {what}", self.text))
        }
    }
}

/// Between the answers to two readings that follow each other, each of which may take three queries.
fn longest_gap(stage_length: Duration) -> Duration {
    spacing_for(stage_length) + 3 * timers::GUARD_TIMEOUT.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENGTH: Duration = Duration::from_secs(120);

    /// Takes a reading every 5 s from `from` on: `+` holds, `-` is broken, and `?` has no data.
    fn read(watch: &mut GuardWatch, from: u64, readings: &str) -> Duration {
        let mut now = Duration::from_secs(from);
        for reading in readings.chars() {
            now += spacing_for(LENGTH);
            let check = Check {
                holds: reading == '+',
                value: 0.0,
                bound: 1.0,
                words: "its value is 0".into(),
            };
            let reading = if reading == '?' {
                Err("no data".into())
            } else {
                Ok(check)
            };
            watch.on_reading(&reading, now, LENGTH, now);
        }
        now
    }

    fn after(readings: &str) -> (GuardWatch, Duration) {
        let mut watch = GuardWatch::new("up >= 1", Duration::ZERO);
        let now = read(&mut watch, 0, readings);
        (watch, now)
    }

    #[test]
    fn it_takes_three_broken_readings_with_none_between_that_holds() {
        assert_eq!(after("--+--+").0.harm(LENGTH), None);
        let harm = after("+-?-?-?").0.harm(LENGTH).unwrap();
        assert_eq!(
            harm.reason,
            "the guard up >= 1 was broken 3 times in a row: its value is 0"
        );
        assert!(!harm.unproven);
    }

    #[test]
    fn a_stage_passes_only_on_its_whole_time_and_on_a_reading_after_that() {
        assert_eq!(after("").0.shortfall(LENGTH, LENGTH), Some(LENGTH));
        let (watch, now) = after(&"+".repeat(24));
        assert_eq!(watch.shortfall(LENGTH, now), None);
        assert_eq!(
            watch.shortfall(LENGTH, now + Duration::from_secs(1)),
            Some(Duration::ZERO)
        );
        let (watch, now) = after(&("?".repeat(20) + "++++"));
        assert_eq!(watch.shortfall(LENGTH, now), Some(Duration::from_secs(100)));
    }

    #[test]
    fn one_reading_after_a_long_silence_speaks_for_little_of_it() {
        let mut watch = GuardWatch::new("up >= 1", Duration::ZERO);
        assert!(watch.is_unanswered(LENGTH, Duration::from_secs(115)));
        let now = read(&mut watch, 115, "+");
        assert_eq!(watch.shortfall(LENGTH, now), Some(Duration::from_secs(100)));
    }

    #[test]
    fn it_is_inconclusive_after_a_stages_time_without_data_but_not_for_rare_gaps_in_a_long_pause() {
        assert_eq!(after(&"?".repeat(24)).0.harm(LENGTH), None);
        assert!(after(&"?".repeat(25)).0.harm(LENGTH).unwrap().unproven);
        assert_eq!(after(&"+++++++++?".repeat(500)).0.harm(LENGTH), None);
    }
}
