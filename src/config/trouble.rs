//! What has gone wrong in the program that uses a config. A change on trial is taken back for it.

use std::{
    fmt::Display,
    sync::{Arc, Mutex},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::AppConfig;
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
    /// Of the config at that moment.
    pub version: u64,
    pub cause: String,
}

pub(crate) type Wake = Arc<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub(super) struct Troubles {
    latest: Mutex<Option<Trouble>>,
    wake: Mutex<Option<Wake>>,
}

impl AppConfig {
    /// Says that the program is not working as it should, such as when its queue overflows or it
    /// has stopped detecting anything.
    ///
    /// Any change that is on trial (`mdx-config set --trial`) is taken back, and the operator sees
    /// about the first 280 characters of `what`, so keep secrets out of it. With no trial it is only
    /// logged. It does no I/O besides that, and a repeat is not logged again.
    pub fn report_trouble(&self, what: impl Display) {
        let cause = format!("it reported trouble: {what}");
        let previous = self.note_trouble(&cause);
        if previous.is_none_or(|previous| previous.cause != clip(&cause, CAUSE_CHARS)) {
            tracing::warn!("this program reports trouble: {}", plain(&what.to_string()));
        }
    }

    /// `cause` follows the name of the worker. Returns the trouble before this one.
    pub(crate) fn note_trouble(&self, cause: &str) -> Option<Trouble> {
        let troubles = &self.0.troubles;
        let mut latest = lock(&troubles.latest);
        let trouble = Trouble {
            number: latest.as_ref().map_or(1, |previous| previous.number + 1),
            version: self.snapshot().version(),
            cause: clip(cause, CAUSE_CHARS).into(),
        };
        let previous = latest.replace(trouble);
        drop(latest);
        if let Some(wake) = &*lock(&troubles.wake) {
            wake();
        }
        previous
    }

    pub(crate) fn trouble(&self) -> Option<Trouble> {
        lock(&self.0.troubles.latest).clone()
    }

    /// Has `wake` called after each trouble, in place of any earlier one.
    pub(crate) fn wake_on_trouble(&self, wake: &Wake) {
        *lock(&self.0.troubles.wake) = Some(wake.clone());
    }
}
