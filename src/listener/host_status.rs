//! What the listener's thread shows to the host.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use super::{Bootstrap, replica::vitals::Totals};
use crate::{
    metrics::{Meter, Page, labels_of},
    support::{error::Result, sync::lock},
    validation::Outcome,
};

/// How a listener is doing.
#[derive(Debug, Clone, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ListenerStatus {
    /// The id that the fleet view shows.
    pub replica: String,
    /// The listener's thread is at work.
    pub running: bool,
    /// Bootstrap has ended.
    pub ready: bool,
    /// The topic is being read.
    pub broker_up: bool,
    /// What is wrong with the broker, the directory or the last ack.
    pub problem: Option<String>,
    /// The number of the last commit.
    pub version: u64,
    /// Live workers that report to this listener.
    pub workers: usize,
    /// Those of them that lack the last commit.
    pub workers_behind: usize,
    /// Those of them that have stopped reporting [progress](crate::AppConfig::progress).
    pub workers_stalled: usize,
    /// Updates since the start that were applied in full.
    pub applied: u64,
    /// Updates since the start that were rejected, in whole or in part.
    pub rejected: u64,
}

/// One topic's part of the picture.
#[derive(Default)]
pub(super) struct Gauges {
    pub status: Mutex<ListenerStatus>,
    pub meter: Meter,
    pub totals: Mutex<Totals>,
    pub lost_acks: AtomicU64,
    /// Why the last ack was lost, until one gets through.
    pub ack_problem: Mutex<Option<String>>,
}

impl Gauges {
    fn read(&self) -> ListenerStatus {
        let count = |outcome| self.meter.outcomes(outcome);
        let applied = count(Outcome::Success);
        let rejected = count(Outcome::PartialSuccess) + count(Outcome::Failure);
        ListenerStatus {
            applied,
            rejected,
            ..lock(&self.status).clone()
        }
    }
}

#[derive(Default)]
pub(super) struct Shared {
    pub stop: AtomicBool,
    /// It is a panic of the program that stops the listener.
    pub has_panicked: AtomicBool,
    /// See [`ConfigListener::retire`](super::ConfigListener::retire).
    pub is_retiring: AtomicBool,
    /// The pids of workers that the main process ends when it exits.
    pub ending_with_host: Mutex<Vec<u32>>,
    /// The main process has its first values, or will get none.
    pub has_started: AtomicBool,
    pub stopped: AtomicBool,
    pub bootstrap: Mutex<Option<Result<Bootstrap>>>,
    /// Told when `has_started`, `bootstrap` or `stopped` changes.
    pub changed: event_listener::Event,
    /// By workspace.
    pub gauges: Mutex<BTreeMap<Option<String>, Arc<Gauges>>>,
}

impl Shared {
    pub fn note_started(&self) {
        if !self.has_started.swap(true, Ordering::SeqCst) {
            self.changed.notify(usize::MAX);
        }
    }

    /// Only the first call has an effect.
    pub fn end_bootstrap(&self, outcome: Result<Bootstrap>) {
        lock(&self.bootstrap).get_or_insert(outcome);
        self.changed.notify(usize::MAX);
    }

    pub fn status(&self) -> ListenerStatus {
        let parts: Vec<ListenerStatus> = lock(&self.gauges)
            .values()
            .map(|gauges| gauges.read())
            .collect();
        let sum = parts.into_iter().reduce(|sum, part| ListenerStatus {
            broker_up: sum.broker_up && part.broker_up,
            problem: sum.problem.or(part.problem),
            workers: sum.workers + part.workers,
            workers_behind: sum.workers_behind + part.workers_behind,
            workers_stalled: sum.workers_stalled + part.workers_stalled,
            applied: sum.applied + part.applied,
            rejected: sum.rejected + part.rejected,
            ..sum
        });
        let running = !self.stopped.load(Ordering::SeqCst);
        ListenerStatus {
            running,
            ready: running && matches!(*lock(&self.bootstrap), Some(Ok(_))),
            ..sum.unwrap_or_default()
        }
    }

    pub fn metrics(&self) -> String {
        let mut page = Page::default();
        for (workspace, gauges) in lock(&self.gauges).iter() {
            let labels = labels_of(workspace.as_deref());
            let status = gauges.read();
            page.reader(
                &labels,
                &gauges.meter,
                status.ready,
                status.broker_up,
                (
                    status.workers,
                    status.workers_behind,
                    status.workers_stalled,
                ),
            );
            page.gauge(
                "version",
                "The number of the replica's last commit.",
                &labels,
                status.version,
            );
            let totals = *lock(&gauges.totals);
            for (name, help, total) in [
                (
                    "progress",
                    "The work that the replica's processes have reported.",
                    totals.progress,
                ),
                (
                    "deaths",
                    "Deaths of the replica's processes.",
                    totals.deaths,
                ),
                (
                    "troubles",
                    "Troubles of the replica's processes.",
                    totals.troubles,
                ),
            ] {
                page.counter(name, help, &labels, total);
            }
            page.counter(
                "lost_acks",
                "Acks that the broker did not take.",
                &labels,
                gauges.lost_acks.load(Ordering::Relaxed),
            );
        }
        page.render()
    }
}
