//! Workspace names, and the topic and directory that each stands for.

use std::path::{Path, PathBuf};

use crate::support::{
    error::{Error, Result},
    text::quote,
};

/// Its overrides are copied into each new workspace.
pub(crate) const TEMPLATE: &str = "__template__";
/// Its config is the list of workspaces.
pub(crate) const REGISTRY: &str = "__workspaces__";

/// Under a replica's directory.
pub(crate) const WORKSPACES_FOLDER: &str = "workspaces";

pub(crate) fn is_reserved(name: &str) -> bool {
    name.starts_with('_')
}

/// With no dot and no capital, a name cannot leave a directory, meet another on a file system that
/// folds case, or meet another in Kafka, which takes `.` and `_` in topic names for the same.
pub(crate) fn check_name(name: &str) -> Result<()> {
    let allowed = |c: u8| c.is_ascii_lowercase() || c.is_ascii_digit() || c == b'-' || c == b'_';
    let cause = match name {
        TEMPLATE | REGISTRY => return Ok(()),
        _ if is_reserved(name) => "names that start with '_' are reserved",
        _ if !(1..=63).contains(&name.len())
            || name.starts_with('-')
            || !name.bytes().all(allowed) =>
        {
            "use 1 to 63 of a-z, 0-9, '-' and '_', starting with a letter or digit"
        }
        _ => return Ok(()),
    };
    Err(Error::input(format_args!(
        "{} cannot name a workspace: {cause}",
        quote(name)
    )))
}

#[cfg(feature = "listener")]
pub(crate) fn topic(base: &str, workspace: Option<&str>) -> String {
    workspace.map_or_else(|| base.to_owned(), |name| format!("{base}.{name}"))
}

/// Where the service keeps its state. No workspace can have this name.
#[cfg(feature = "service")]
pub(crate) fn state_topic(base: &str) -> String {
    topic(base, Some("__service__"))
}

/// Where replicas write what only the service and operators read. No workspace's own topic can have
/// this name.
#[cfg(feature = "listener")]
pub(crate) fn fleet_topic(base: &str, workspace: Option<&str>) -> String {
    topic(&topic(base, Some("__fleet__")), workspace)
}

/// The config directory of a workspace, under that of its replica.
///
/// # Errors
/// `workspace` is not a valid name.
pub fn workspace_dir(dir: impl AsRef<Path>, workspace: &str) -> Result<PathBuf> {
    check_name(workspace)?;
    Ok(dir.as_ref().join(WORKSPACES_FOLDER).join(workspace))
}
