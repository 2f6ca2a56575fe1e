//! The ids by which the fleet knows a listener.

use std::{os::unix::fs::MetadataExt, path::Path};

use crate::{
    journal,
    listener::core::Options,
    support::text::quote,
    wire::{Header, Kind, Record},
};

/// The same for two listeners only if they would take the same lock, so that at most one is
/// running. It does not depend on the directory's content, which may be lost.
pub(super) fn instance_id(dir: &Path) -> String {
    let dir = std::fs::canonicalize(dir).unwrap_or_else(|_| dir.into());
    let parent = dir
        .parent()
        .and_then(|parent| std::fs::metadata(parent).ok());
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let location = format!(
        "{} {boot} {dir:?} {:?}",
        journal::host_name(),
        parent.map(|parent| (parent.dev(), parent.ino()))
    );
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(location.as_bytes()))
}

/// The same after a restart, and different for a copy of the directory at another path.
pub(super) fn default_id(seed: &str, dir: &Path) -> String {
    let hash = xxhash_rust::xxh3::xxh3_64(format!("{seed}{}", dir.display()).as_bytes());
    format!("{}-{:08x}", journal::host_name(), hash as u32)
}

/// Warns, once, of another listener that has this one's replica id.
#[derive(Default)]
pub(super) struct ClashWarning {
    is_given: bool,
}

impl ClashWarning {
    pub fn check(
        &mut self,
        record: &Record,
        Options {
            replica, instance, ..
        }: &Options,
    ) {
        let Some(message) = &record.message else {
            return;
        };
        let has_our_id = message.kind == Kind::Status && message.reference == replica;
        let is_another = has_our_id && message.header(Header::Instance) != Some(instance);
        if is_another && !record.backlog && !self.is_given {
            self.is_given = true;
            tracing::warn!(
                "another listener has the replica id {} too; give each its own",
                quote(replica)
            );
        }
    }
}
