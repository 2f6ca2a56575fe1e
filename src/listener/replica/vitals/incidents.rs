//! Deaths and troubles in a replica: the one that counts against trials, and the recent ones.

use std::{collections::BTreeMap, time::Duration};

use super::timeline::Timeline;
use crate::{
    config::Trouble,
    journal::Worker,
    support::clock::{Now, millis},
    topic::position::Position,
    wire::{Incident, Process, RecentIncident},
};

const DIED: &str = "it died, or SIGTERM ended it in a way that cannot be told from a kill";
const RECENT: Duration = Duration::from_secs(600);
/// Every status repeats them.
const LISTED: usize = 5;

#[derive(Default)]
pub(super) struct Incidents {
    /// The first since the last update that was followed by any.
    latest: Option<Incident>,
    /// Oldest first, each with the steady time at which it is no longer recent.
    recent: Vec<(RecentIncident, Duration)>,
    /// By worker. `None` until the first look, which finds what happened before the start.
    seen: Option<BTreeMap<String, Seen>>,
    own_troubles_seen: u64,
    pub deaths: u64,
    pub troubles: u64,
}

#[derive(Clone, Copy, Default)]
struct Seen {
    troubles: u64,
    is_dead: bool,
}

impl Incidents {
    pub fn latest(&self) -> Option<&Incident> {
        self.latest.as_ref()
    }

    pub fn recent(&self, now: Now) -> Vec<RecentIncident> {
        let recent = self.recent.iter().filter(|(_, until)| now.steady < *until);
        Vec::from_iter(recent.map(|(incident, until)| RecentIncident {
            ago_ms: millis(now.steady + RECENT - *until).unsigned_abs(),
            ..incident.clone()
        }))
    }

    pub fn on_cut(&mut self) {
        self.latest = None;
    }

    pub fn look(
        &mut self,
        workers: &[(&str, &Worker)],
        own: Option<Trouble>,
        timeline: &Timeline,
        now: Now,
    ) {
        let seen_before = self.seen.take();
        let present = match seen_before {
            Some(_) => timeline.present(),
            None => timeline.at_start(),
        };
        let seen_before = seen_before.unwrap_or_default();
        let mut seen = BTreeMap::new();
        for &(id, Worker { report, died, .. }) in workers {
            let before = seen_before.get(id).copied().unwrap_or_default();
            let process = || Process {
                id: id.into(),
                pid: report.pid,
                program: report.program.clone(),
            };
            let mut troubles = before.troubles;
            if let Some(trouble) = &report.trouble {
                self.on_trouble(trouble, &mut troubles, || Some(process()), timeline, now);
            }
            let is_dead = died.is_some() && !report.has_stopped;
            if is_dead && !before.is_dead {
                // It may have read the newest version, and had no time to say so.
                self.place(present, Some(process()), DIED);
                self.remember(true, Some(process()), DIED, 1, now.steady + RECENT);
            }
            seen.insert(id.into(), Seen { troubles, is_dead });
        }
        self.seen = Some(seen);
        if let Some(trouble) = &own {
            let mut troubles = self.own_troubles_seen;
            self.on_trouble(trouble, &mut troubles, || None, timeline, now);
            self.own_troubles_seen = troubles;
        }
    }

    /// Takes in a process's latest trouble, unless that is among the `seen`.
    fn on_trouble(
        &mut self,
        trouble: &Trouble,
        seen: &mut u64,
        worker: impl Fn() -> Option<Process>,
        timeline: &Timeline,
        now: Now,
    ) {
        let count = trouble.number.saturating_sub(*seen);
        if count == 0 {
            return;
        }
        *seen = trouble.number;
        if let Some(after) = timeline.of(trouble.version) {
            self.place(after, worker(), &trouble.cause);
        }
        let age = trouble.time_ms.map(|time_ms| now.age_of(time_ms));
        let until = (now.steady + RECENT).saturating_sub(age.unwrap_or_default());
        self.remember(false, worker(), &trouble.cause, count, until);
    }

    pub fn on_death_of_main_process(&mut self, after: &Position, now: Now) {
        let cause = "it died, and was started again; SIGTERM with no handler looks the same";
        self.place(after, None, cause);
        self.remember(true, None, cause, 1, now.steady + RECENT);
    }

    pub fn on_trouble_of_main_process(&mut self, after: &Position, cause: &str, now: Now) {
        self.place(after, None, cause);
        self.remember(false, None, cause, 1, now.steady + RECENT);
    }

    /// Holds something against the updates before `after`. `worker` is `None` for the main process.
    pub fn place(&mut self, after: &Position, worker: Option<Process>, cause: &str) {
        let latest = self.latest.as_ref();
        if latest.is_none_or(|latest| !latest.after.covers(after)) {
            self.latest = Some(Incident {
                after: after.clone(),
                worker,
                cause: cause.into(),
            });
        }
    }

    fn remember(
        &mut self,
        is_death: bool,
        worker: Option<Process>,
        cause: &str,
        count: u64,
        until: Duration,
    ) {
        let total = if is_death {
            &mut self.deaths
        } else {
            &mut self.troubles
        };
        *total = total.saturating_add(count);
        let incident = RecentIncident {
            is_death,
            worker,
            cause: cause.into(),
            count,
            ago_ms: 0,
        };
        self.recent.retain(|(_, known)| *known + RECENT > until);
        let mut known = self.recent.iter_mut();
        if let Some(known) = known.find(|(known, _)| known.key() == incident.key()) {
            let count = known.0.count.saturating_add(count);
            *known = (RecentIncident { count, ..incident }, until.max(known.1));
            return;
        }
        if self.recent.len() == LISTED {
            self.recent.remove(0);
        }
        self.recent.push((incident, until));
    }
}
