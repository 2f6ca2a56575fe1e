//! Which commit files stay after a checkpoint covers them. Upstream's workers read no checkpoint,
//! only each file, and one that is paused comes to it late.

use std::{
    collections::VecDeque,
    time::{Duration, SystemTime},
};

/// As long as upstream keeps its own.
const KEPT_FOR: Duration = Duration::from_secs(3600);
/// So many stay however old they are.
const KEPT_COMMITS: usize = 256;
/// Neither of those holds past this.
const MAX_BYTES: u64 = 32 << 20;
/// What a file takes on disk is a multiple of this.
const BLOCK_BYTES: u64 = 4096;

struct CommitFile {
    version: u64,
    disk_bytes: u64,
    written: SystemTime,
}

/// The commit files in a directory, oldest first.
#[derive(Default)]
pub(super) struct Retention(VecDeque<CommitFile>);

impl Retention {
    pub fn add(&mut self, version: u64, bytes: u64, written: SystemTime) {
        self.0.push_back(CommitFile {
            version,
            disk_bytes: bytes.max(1).next_multiple_of(BLOCK_BYTES),
            written,
        });
    }

    /// Forgets the files that are to be removed, none of them after `last`, and gives their
    /// versions.
    pub fn prune(&mut self, last: u64, now: SystemTime) -> Vec<u64> {
        let mut bytes: u64 = self.0.iter().map(|file| file.disk_bytes).sum();
        let mut pruned = Vec::new();
        while let Some(oldest) = self.0.front().filter(|file| file.version <= last) {
            let is_old = now
                .duration_since(oldest.written)
                .is_ok_and(|age| age > KEPT_FOR);
            let has_expired = is_old && self.0.len() > KEPT_COMMITS;
            if !has_expired && bytes <= MAX_BYTES {
                break;
            }
            bytes -= oldest.disk_bytes;
            pruned.push(oldest.version);
            self.0.pop_front();
        }
        pruned
    }
}
