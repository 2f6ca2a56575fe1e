//! What a monitor shows to the program that runs it.

/// How a [`ConfigFileMonitor`](crate::ConfigFileMonitor) is doing.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct MonitorStatus {
    /// A listener's config has been read from the directory. Until then the config has only what it
    /// started with. For all workspaces, this is about their list.
    pub loaded: bool,
    /// The last version that was applied, and whose handlers have returned; 0 before any.
    pub version: u64,
    /// What is wrong with the directory or with an item in it, or with how the program uses its
    /// keys.
    pub problem: Option<String>,
}

impl MonitorStatus {
    pub(super) fn add_problem(&mut self, problem: &str) {
        let problem = crate::support::text::plain(problem);
        match &mut self.problem {
            Some(problems) => problems.extend(["; ", &problem]),
            None => self.problem = Some(problem.into()),
        }
    }
}
