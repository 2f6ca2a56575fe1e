//! Finds workers whose reports went with their directory before the listener had seen them. Each
//! still has its report open and locked, which Linux shows under `/proc`. Elsewhere none is found.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    path::{Path, PathBuf},
};

use super::{format::WORKERS, reader, reports::read_report};

/// The name and the file of each report about `dir` that a process which we may inspect has open.
pub(super) fn find(dir: &Path) -> Vec<(String, File)> {
    let real_dir = fs::canonicalize(dir).unwrap_or_else(|_| dir.into());
    let mut found = Vec::new();
    for process in processes_with_locks() {
        for descriptor in fs::read_dir(process.join("fd"))
            .into_iter()
            .flatten()
            .flatten()
        {
            let Ok(target) = fs::read_link(descriptor.path()) else {
                continue;
            };
            let Some(folder) = target.parent().filter(|folder| folder.ends_with(WORKERS)) else {
                continue;
            };
            let Ok(Some((file, _))) = reader::open(&descriptor.path()) else {
                continue;
            };
            let Some(report) = read_report(&file, true) else {
                continue;
            };
            // The directory may have been moved before it was deleted, so the report's own word
            // counts too.
            let reported_dir = report
                .dir
                .map(|dir| fs::canonicalize(&dir).unwrap_or_else(|_| dir.into()));
            if reported_dir.as_deref().or(folder.parent()) == Some(&real_dir) {
                let name = target.file_name().unwrap_or_default().to_string_lossy();
                found.push((name.trim_end_matches(" (deleted)").into(), file));
            }
        }
    }
    found
}

/// Only those for which a path means what it does for us.
fn processes_with_locks() -> impl Iterator<Item = PathBuf> {
    // A line reads `1: FLOCK ADVISORY WRITE <pid> <file> 0 EOF`.
    let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
    let holders = locks.lines().filter(|line| line.contains(" FLOCK "));
    let pids: BTreeSet<u32> = holders
        .filter_map(|line| line.split_whitespace().nth(4)?.parse().ok())
        .collect();
    let mounts = |process: &Path| fs::read_link(process.join("ns/mnt")).ok();
    let our_mounts = mounts(Path::new("/proc/self"));
    let processes = pids
        .into_iter()
        .map(|pid| PathBuf::from(format!("/proc/{pid}")));
    processes.filter(move |process| mounts(process) == our_mounts)
}
