//! Whether the work goes on under a change: no worker has stalled or left, and no replica has slowed.

use std::time::Duration;

use super::{
    Reach, cause,
    observations::{Observations, Observed, lasting},
};
use crate::{
    fleet::Fleet,
    support::{clock, text::per_second, timers},
    topic::position::Offset,
    wire::{Headcount, PROGRESS_DELAY, Pulse, Rate, Status, TrialCause, TrialLimits, WorkerStatus},
};

/// What the work under one trial is held to.
pub(crate) struct WorkCheck<'a> {
    pub fleet: &'a Fleet,
    pub reach: &'a Reach,
    pub limits: TrialLimits,
    pub observations: &'a Observations,
}

/// When the replicas were last asked for their statuses.
#[derive(Clone, Copy)]
pub(crate) struct Asked {
    pub after_start: Duration,
    pub after_due: Duration,
}

/// A replica that has read the change.
#[derive(Clone, Copy)]
struct Witness<'a> {
    status: &'a Status,
    observed: &'a Observed,
    /// The update that gave it the change.
    at: Offset,
}

impl<'a> Witness<'a> {
    /// Those of its workers, and last its own. One that had stalled before the change says nothing of
    /// it.
    fn pulses(self) -> impl Iterator<Item = (Option<&'a WorkerStatus>, &'a Pulse)> {
        let Self { status, at, .. } = self;
        let workers = status.workers.iter();
        workers
            .filter_map(|worker| Some((Some(worker), worker.pulse.as_ref()?)))
            .chain(status.pulse.as_ref().map(|pulse| (None, pulse)))
            .filter(move |(_, pulse)| {
                pulse
                    .stalled_since
                    .as_ref()
                    .is_none_or(|since| since.includes(at))
            })
    }
}

impl WorkCheck<'_> {
    fn witnesses(&self) -> impl Iterator<Item = Witness<'_>> {
        self.fleet.replicas.iter().filter_map(|(identity, known)| {
            let status = &*known.status;
            let at = self.reach.since(&identity.replica)?;
            let has_read_it = !known.is_foreign && status.reader.position.includes(at);
            let observed = self.observations.of(identity)?;
            (self.fleet.is_live(known) && has_read_it).then_some(Witness {
                status,
                observed,
                at,
            })
        })
    }

    /// What takes the change back at once. `now_ms` is on the clock of its updates.
    pub fn harm(&self, now_ms: i64, now: Duration) -> Option<TrialCause> {
        let of_one = self.witnesses().find_map(|witness| {
            let since_ms = self.reach.since_ms(&witness.status.replica)?;
            self.stall(witness, clock::span(since_ms, now_ms))
                .or_else(|| self.lasting_shortage(witness, now))
                .or_else(|| self.lasting_slowdown(witness))
        });
        of_one.or_else(|| {
            let (cause, since) = self.unreplaced_replica()?;
            (now - since? >= self.patience(timers::REPLICA_RESTART.get())).then_some(cause)
        })
    }

    /// How long to wait for what has left to be back.
    fn patience(&self, at_least: Duration) -> Duration {
        Duration::from_millis(self.limits.stall_after_ms.unwrap_or_default()).max(at_least)
    }

    fn unreplaced_replica(&self) -> Option<(TrialCause, Option<Duration>)> {
        let (identity, since) = self.observations.unreplaced()?;
        let what =
            "it has stopped without saying that it was asked to, and none has taken its place";
        Some((cause(&identity.replica, None, what), since))
    }

    /// It has had the change for `elapsed`.
    fn stall(&self, witness: Witness, elapsed: Duration) -> Option<TrialCause> {
        let (worker, pulse) = witness.pulses().find(|(_, pulse)| {
            let limit_ms = self.limits.stall_after_ms.unwrap_or(pulse.stalled_after_ms);
            pulse.quiet_ms >= limit_ms && elapsed >= Duration::from_millis(limit_ms)
        })?;
        Some(silence(
            witness.status,
            worker,
            pulse,
            "it has stalled, with no progress",
        ))
    }

    fn lasting_shortage(&self, witness: Witness, now: Duration) -> Option<TrialCause> {
        let since = witness.observed.short_of_workers_since()?;
        let has_lasted = now - since >= self.patience(timers::WORKER_RESTART.get());
        has_lasted.then(|| Self::shortage(witness))?
    }

    fn shortage(
        Witness {
            status,
            observed,
            at,
        }: Witness,
    ) -> Option<TrialCause> {
        observed.short_of_workers_since()?;
        let (left, before) = (
            Headcount::of(lasting(status, at)),
            observed.before().workers,
        );
        let mut what = if left.all < before.all {
            format!(
                "its workers have left: it has {} of the {} that it had",
                left.all, before.all
            )
        } else {
            format!(
                "its new workers do no work: progress comes from {} of the {} that reported it",
                left.reporting, before.reporting
            )
        };
        if Headcount::of(&status.workers).all > left.all {
            what += ", apart from those that have only just started";
        }
        Some(cause(&status.replica, None, &what))
    }

    fn lasting_slowdown(&self, witness: Witness) -> Option<TrialCause> {
        let rate = witness.observed.rate_after?;
        let cause = self.slowdown(witness, timers::STALL.get())?;
        rate.spans_its_gaps().then_some(cause)
    }

    /// If the rate has been measured for at least that long, and is too low.
    fn slowdown(
        &self,
        Witness {
            status, observed, ..
        }: Witness,
        over: Duration,
    ) -> Option<TrialCause> {
        let percent = self.limits.min_progress_percent?;
        let (before, after) = (observed.before().rate?, observed.rate_after?);
        if Duration::from_millis(after.over_ms) < over
            || after.per_second >= before * f64::from(percent) / 100.0
        {
            return None;
        }
        let what = format!(
            "its progress has fallen from {} to {}, which is under {percent}%",
            per_second(before),
            per_second(after.per_second)
        );
        Some(TrialCause {
            unproven: !after.spans_its_gaps(),
            ..cause(&status.replica, None, &what)
        })
    }

    /// Why the change cannot be kept on the statuses that were `asked` for. Later ones may show more.
    pub fn doubt(&self, asked: Asked) -> Option<TrialCause> {
        let of_one = self.witnesses().find_map(|witness| {
            Self::shortage(witness)
                .or_else(|| self.unproven_pulse(witness, asked))
                .or_else(|| self.slowdown(witness, timers::SHORTEST_RATE.get()))
                .or_else(|| self.unmeasured(witness))
        });
        of_one
            .or_else(|| Some(self.unreplaced_replica()?.0))
            .or_else(|| Some(TrialCause::new(self.lack_of_witnesses()?).unproven()))
    }

    /// A worker that hangs just before the trial's end has not stalled yet. So each must show
    /// progress after that end, or, if it is too slow for that, from work that it began after the
    /// change.
    fn unproven_pulse(&self, witness: Witness, asked: Asked) -> Option<TrialCause> {
        let longest_wait = timers::TRIAL_GRACE.get() - timers::LAST_CHANCE.get();
        let may_be_long_idle = self
            .limits
            .stall_after_ms
            .is_some_and(|limit_ms| Duration::from_millis(limit_ms) > longest_wait);
        let (worker, pulse) = witness.pulses().find(|(worker, pulse)| {
            let gap = Duration::from_millis(pulse.gap_ms);
            let since = match worker {
                Some(_) if may_be_long_idle => return false,
                None if may_be_long_idle => asked.after_start,
                _ if gap > longest_wait / 2 => asked.after_start.saturating_sub(gap),
                _ => asked.after_due.min(asked.after_start.saturating_sub(gap)),
            };
            Duration::from_millis(pulse.quiet_ms).saturating_add(PROGRESS_DELAY) > since
        })?;
        Some(silence(witness.status, worker, pulse, "it has reported no progress").unproven())
    }

    fn unmeasured(
        &self,
        Witness {
            status, observed, ..
        }: Witness,
    ) -> Option<TrialCause> {
        observed.before().rate.filter(|rate| *rate > 0.0)?;
        let is_too_short =
            |rate: Rate| Duration::from_millis(rate.over_ms) < timers::SHORTEST_RATE.get();
        let what = if status.pulse.is_none() {
            "it has reported no progress since it was started again"
        } else if self.limits.min_progress_percent.is_some()
            && observed.rate_after.is_none_or(is_too_short)
        {
            "its progress has not been measured for long enough"
        } else {
            return None;
        };
        Some(cause(&status.replica, None, what).unproven())
    }

    fn lack_of_witnesses(&self) -> Option<&'static str> {
        let any = |holds: &dyn Fn(Witness) -> bool| self.witnesses().any(holds);
        if self.observations.had_workers()
            && !any(&|witness| lasting(witness.status, witness.at).next().is_some())
        {
            Some("the replicas that had workers have stopped")
        } else if any(&|witness| witness.status.pulse.is_some())
            && !any(&|witness| witness.pulses().next().is_some())
        {
            Some("no replica has reported progress since before the change")
        } else if self.limits.min_progress_percent.is_some()
            && !any(&|witness| {
                witness
                    .observed
                    .before()
                    .rate
                    .is_some_and(|rate| rate > 0.0)
            })
        {
            Some("no replica that is left has a rate from before the change to compare")
        } else {
            None
        }
    }
}

fn silence(
    status: &Status,
    worker: Option<&WorkerStatus>,
    pulse: &Pulse,
    what: &str,
) -> TrialCause {
    let what = format!("{what} for {} s", pulse.quiet_ms / 1_000);
    cause(
        &status.replica,
        worker.map(WorkerStatus::process).as_ref(),
        &what,
    )
}
