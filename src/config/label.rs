//! What a worker's report says of the process itself.

use std::{fmt::Display, sync::MutexGuard};

use super::AppConfig;
use crate::support::{sync::lock, text::clip};

/// Every status of the replica repeats it.
const NAME_CHARS: usize = 100;

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Label {
    /// In place of the program's.
    pub name: Option<String>,
    /// See [`Report::is_pooled`](crate::journal::Report::is_pooled).
    pub is_pooled: bool,
    /// See [`Report::is_short_lived`](crate::journal::Report::is_short_lived).
    pub is_short_lived: bool,
}

impl AppConfig {
    /// Names this worker in `mdx-config status`, in the console and in a trial's verdict. The default
    /// is the name of its program. For [`Workspaces`](crate::Workspaces), call it on the model.
    pub fn set_worker_name(&self, name: impl Display) {
        let name = clip(&name.to_string(), NAME_CHARS).into_owned();
        self.label().name = Some(name).filter(|name| !name.is_empty());
        self.wake_reporter();
    }

    /// Says that this process does one job and ends, so that no trial expects it to stay. Its progress
    /// counts for its replica, and so do its trouble and a crash.
    pub fn set_short_lived(&self) {
        self.label().is_short_lived = true;
        self.wake_reporter();
    }

    pub(crate) fn label(&self) -> MutexGuard<'_, Label> {
        lock(&self.0.label)
    }
}
