//! Deaths and troubles in a replica, each placed among the updates, so that the service can tell
//! whether it came after a change that is on trial.

use std::collections::BTreeMap;

use crate::{
    config::Trouble,
    journal::Worker,
    topic::position::Position,
    wire::{Incident, Process},
};

const DIED: &str = "it died";

pub(super) struct Incidents {
    /// The first since the last update that was followed by any.
    latest: Option<Incident>,
    /// The position at the start, until the first look. What that finds happened before it.
    position_at_start: Option<Position>,
    /// The version that the last listener left. It has seen the troubles at earlier ones.
    version_at_start: u64,
    /// By worker.
    seen: BTreeMap<String, Seen>,
    own_troubles_seen: u64,
}

#[derive(Clone, Copy, Default)]
struct Seen {
    troubles: u64,
    is_dead: bool,
}

impl Incidents {
    /// `has_died` is whether the last listener on the directory ended without stopping.
    pub fn new(position: &Position, version: u64, has_died: bool) -> Self {
        let mut incidents = Self {
            latest: None,
            position_at_start: Some(position.clone()),
            version_at_start: version,
            seen: BTreeMap::new(),
            own_troubles_seen: 0,
        };
        if has_died {
            incidents.note(position, None, "it died, and was started again");
        }
        incidents
    }

    pub fn latest(&self) -> Option<&Incident> {
        self.latest.as_ref()
    }

    /// Positions in the old log mean nothing in the new one.
    pub fn on_cut(&mut self) {
        self.latest = None;
        self.position_at_start = None;
    }

    /// Takes in what is new of the workers, and of the main process's `own` trouble.
    pub fn look<'a>(
        &mut self,
        workers: impl Iterator<Item = (&'a str, &'a Worker)>,
        own: Option<Trouble>,
        after_last_update: &Position,
    ) {
        let position_at_start = self.position_at_start.take();
        let after = position_at_start.as_ref().unwrap_or(after_last_update);
        let seen_before = std::mem::take(&mut self.seen);
        for (id, Worker { report, died, .. }) in workers {
            let before = seen_before.get(id).copied().unwrap_or_default();
            let now = Seen {
                troubles: report.trouble.as_ref().map_or(0, |trouble| trouble.number),
                is_dead: died.is_some() && !report.has_stopped,
            };
            let process = || Process {
                id: id.into(),
                pid: report.pid,
                program: report.program.clone(),
            };
            if let Some(trouble) = &report.trouble
                && trouble.number > before.troubles
                && trouble.version >= self.version_at_start
            {
                self.note(after, Some(process()), &trouble.cause);
            }
            if now.is_dead && !before.is_dead {
                self.note(after, Some(process()), DIED);
            }
            self.seen.insert(id.into(), now);
        }
        if let Some(trouble) = own
            && trouble.number > self.own_troubles_seen
        {
            self.own_troubles_seen = trouble.number;
            self.note(after_last_update, None, &trouble.cause);
        }
    }

    /// `worker` is `None` for the main process.
    pub fn note(&mut self, after: &Position, worker: Option<Process>, cause: &str) {
        let is_first_there = self
            .latest
            .as_ref()
            .is_none_or(|latest| latest.after != *after);
        if is_first_there {
            self.latest = Some(Incident {
                after: after.clone(),
                worker,
                cause: cause.into(),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn at(offset: i64) -> Position {
        Position([(0, offset)].into())
    }

    fn troubled(number: u64, version: u64) -> Worker {
        let mut worker = Worker::default();
        worker.report.trouble = Some(Trouble {
            number,
            version,
            cause: format!("trouble {number}"),
        });
        worker
    }

    fn look(incidents: &mut Incidents, worker: &Worker, offset: i64) -> Option<(i64, String)> {
        incidents.look([("w", worker)].into_iter(), None, &at(offset));
        let latest = incidents.latest()?;
        Some((latest.after.next(0), latest.cause.clone()))
    }

    #[test]
    fn what_was_seen_before_an_update_is_never_placed_after_it() {
        let mut incidents = Incidents::new(&at(3), 1, false);
        let mut worker = troubled(1, 1);
        let first = Some((3, "trouble 1".into()));
        assert_eq!(look(&mut incidents, &worker, 5), first);
        assert_eq!(look(&mut incidents, &worker, 7), first);
        worker.died = Some(Instant::now());
        assert_eq!(look(&mut incidents, &worker, 7), Some((7, DIED.into())));
        assert_eq!(look(&mut incidents, &worker, 9), Some((7, DIED.into())));
    }

    #[test]
    fn a_listener_that_restarts_passes_over_old_trouble_and_a_clean_stop() {
        let mut incidents = Incidents::new(&at(3), 8, false);
        let mut worker = troubled(4, 7);
        worker.died = Some(Instant::now());
        worker.report.has_stopped = true;
        assert_eq!(look(&mut incidents, &worker, 3), None);
        let expected = Some((3, "trouble 5".into()));
        assert_eq!(look(&mut incidents, &troubled(5, 8), 3), expected);
    }
}
