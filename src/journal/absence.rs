//! Saying why a path has no config, which is often that it is not the path that was meant.

use std::{fs, path::Path};

use super::format::CHECKPOINT;
use crate::{
    support::limits,
    topic::workspace::{WORKSPACES_FOLDER, check_name, is_reserved},
};

pub(crate) fn has_checkpoint(dir: &Path) -> bool {
    dir.join(CHECKPOINT).exists()
}

/// For a directory that has no checkpoint.
pub(crate) fn explain_absence(dir: &Path) -> String {
    let cause = match workspaces_in(dir) {
        _ if !dir.exists() => ", which does not exist".into(),
        Some(names) => format!(" itself, but it has workspaces that can be named: {names}"),
        None => String::new(),
    };
    format!("no listener has written to {}{cause}", dir.display())
}

/// The first few workspaces that have a config under `dir`, if any has.
pub(crate) fn workspaces_in(dir: &Path) -> Option<String> {
    let entries = fs::read_dir(dir.join(WORKSPACES_FOLDER)).ok()?.flatten();
    let mut names: Vec<String> = entries
        .filter(|entry| has_checkpoint(&entry.path()))
        .filter_map(|entry| entry.file_name().into_string().ok())
        .filter(|name| check_name(name).is_ok() && !is_reserved(name))
        .collect();
    names.sort();
    names.truncate(limits::LISTED_KEYS);
    (!names.is_empty()).then(|| names.join(", "))
}
