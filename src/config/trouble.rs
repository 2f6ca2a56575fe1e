//! What has gone wrong in the program that uses a config. A change on trial is taken back for it.

use std::{
    fmt::Display,
    sync::{Arc, Mutex, atomic::Ordering},
    time::Instant,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    AppConfig,
    streak::{Reading, Streak},
};
use crate::support::{
    sync::lock,
    text::{clip, plain},
};

/// Every status of the replica may repeat it.
const CAUSE_CHARS: usize = 300;

/// The latest thing that has gone wrong in a program.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Trouble {
    /// Counts up from 1, so that a repeat is news too.
    pub number: u64,
    /// The latest version that any of its troubles counts against.
    pub version: u64,
    pub cause: String,
    /// When it was, by the host's clock.
    #[serde(default, rename = "timeMs", skip_serializing_if = "Option::is_none")]
    pub time_ms: Option<i64>,
}

pub(crate) type Wake = Arc<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub(super) struct Troubles {
    latest: Mutex<Option<Trouble>>,
    streak: Mutex<Option<Streak>>,
    wake: Mutex<Option<Wake>>,
}

impl AppConfig {
    /// Says that the program is not working as it should, such as when its queue overflows or it
    /// has stopped detecting anything.
    ///
    /// Any change that is on trial (`mdx-config set --trial`), and that the program has read, is
    /// taken back. Operators see about the first 280 characters of `what`, also with no trial, so
    /// keep secrets out of it. It is logged, though a repeat is not, and does no other I/O.
    pub fn report_trouble(&self, what: impl Display) {
        let cause = format!("it reported trouble: {what}");
        let reads = &self.0.reads;
        let newest = self.newest_read();
        let reading = Reading {
            newest,
            is_own: reads.last_on_this_thread() == Some(newest),
            is_unfinished: reads.running_steps.load(Ordering::Relaxed) > 0,
        };
        let version = Streak::add(&mut lock(&self.0.troubles.streak), &reading, Instant::now());
        let previous = self.add_trouble(&cause, version);
        if previous.is_none_or(|previous| previous.cause != clip(&cause, CAUSE_CHARS)) {
            tracing::warn!("this program reports trouble: {}", plain(&what.to_string()));
        }
    }

    /// For what the library itself notices. `cause` follows the name of the worker.
    pub(crate) fn note_trouble(&self, cause: &str) {
        self.add_trouble(cause, self.newest_read());
    }

    /// A program that has read nothing is taken to go by the present version in some other way.
    fn newest_read(&self) -> u64 {
        self.0
            .reads
            .newest()
            .unwrap_or_else(|| self.state().version)
    }

    /// Returns the trouble before this one.
    fn add_trouble(&self, cause: &str, version: u64) -> Option<Trouble> {
        let current = self.state().version;
        let mut latest = lock(&self.0.troubles.latest);
        // The listener sees only the latest, which must not hide one at a later version.
        let earlier = latest.as_ref().map_or(0, |previous| previous.version);
        let trouble = Trouble {
            number: latest.as_ref().map_or(1, |previous| previous.number + 1),
            version: version.max(earlier).min(current),
            cause: clip(cause, CAUSE_CHARS).into(),
            time_ms: Some(jiff::Timestamp::now().as_millisecond()),
        };
        let previous = latest.replace(trouble);
        drop(latest);
        self.wake_reporter();
        previous
    }

    pub(super) fn wake_reporter(&self) {
        if let Some(wake) = &*lock(&self.0.troubles.wake) {
            wake();
        }
    }

    pub(crate) fn trouble(&self) -> Option<Trouble> {
        lock(&self.0.troubles.latest).clone()
    }

    /// Has `wake` called after each trouble or change of name, in place of any earlier one.
    pub(crate) fn wake_on_trouble(&self, wake: &Wake) {
        *lock(&self.0.troubles.wake) = Some(wake.clone());
    }
}

/// A panic can end the program's only working thread, and leave the process and its monitor alive.
impl Drop for AppConfig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.note_trouble("a thread that uses the config panicked");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::{
        catalog::{Catalog, keys},
        config::ConfigApplier,
        validation::Patch,
    };

    fn step(config: &AppConfig) {
        let value = config.state().version + 1;
        ConfigApplier::new(config).apply(&Patch::new().set(&keys::BEHAVIOR_MAX_POINTS, value));
    }

    fn read_elsewhere(config: &AppConfig) {
        thread::scope(|scope| drop(scope.spawn(|| config.snapshot().version())));
    }

    fn version_of_trouble(config: &AppConfig) -> u64 {
        config.report_trouble("no frames");
        config.trouble().unwrap().version
    }

    fn config() -> AppConfig {
        let config = AppConfig::new(Catalog::behavior_analytics());
        step(&config);
        config
    }

    #[test]
    fn trouble_counts_against_the_newest_version_that_was_read_or_else_the_present() {
        let config = config();
        assert_eq!(version_of_trouble(&config), 1);
        config.snapshot();
        step(&config);
        assert_eq!(version_of_trouble(&config), 1);
        config.snapshot();
        assert_eq!(version_of_trouble(&config), 2);
    }

    #[test]
    fn a_thread_that_is_still_at_a_troubled_frame_keeps_its_version_and_a_watchdog_does_not() {
        for (was_troubled, expected) in [(true, 1), (false, 2)] {
            let config = config();
            config.snapshot();
            if was_troubled {
                version_of_trouble(&config);
            }
            step(&config);
            read_elsewhere(&config);
            assert_eq!(version_of_trouble(&config), expected);
        }
    }

    #[test]
    fn a_thread_that_panics_with_the_config_is_trouble() {
        let config = config();
        let own = config.clone();
        let working = thread::spawn(move || panic!("out of bounds in {own:?}"));
        assert!(working.join().is_err());
        assert!(config.trouble().unwrap().cause.contains("panicked"));
    }
}
