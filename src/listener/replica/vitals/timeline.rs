//! Which updates each of a replica's versions has.

use std::collections::VecDeque;

use crate::topic::position::Position;

/// A worker reads again long before so many have passed.
const REMEMBERED: usize = 1_000;

pub(super) struct Timeline {
    /// Never empty. Each is just past the last update that was read while the version was current.
    versions: VecDeque<(u64, Position)>,
    /// The one that the last listener left. It has seen what happened at earlier ones.
    version_at_start: u64,
}

impl Timeline {
    pub fn new(version: u64, position: &Position) -> Self {
        Self {
            versions: [(version, position.clone())].into(),
            version_at_start: version,
        }
    }

    pub fn on_written(&mut self, version: u64, after_last_update: &Position) {
        if let Some((last, position)) = self.versions.back_mut()
            && *last == version
        {
            if position != after_last_update {
                position.clone_from(after_last_update);
            }
            return;
        }
        if self.versions.len() == REMEMBERED {
            self.versions.pop_front();
        }
        self.versions
            .push_back((version, after_last_update.clone()));
    }

    pub fn on_cut(&mut self) {
        for (_, position) in &mut self.versions {
            *position = Position::default();
        }
    }

    pub fn at_start(&self) -> &Position {
        &self.versions[0].1
    }

    /// Just past the last update that workers can have.
    pub fn present(&self) -> &Position {
        &self.versions[self.versions.len() - 1].1
    }

    /// `None` for a version from before this listener's time.
    pub fn of(&self, version: u64) -> Option<&Position> {
        let later = self
            .versions
            .partition_point(|(known, _)| *known <= version);
        (version >= self.version_at_start).then(|| &self.versions[later.saturating_sub(1)].1)
    }
}
