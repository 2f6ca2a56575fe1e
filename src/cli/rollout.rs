//! Showing what became of a change: its verdict, its acks, and its way to the workers.

use std::time::{Duration, Instant};

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    diffs::{print_changes, print_new_values},
    output::{self, Tone, tone_of},
    status::describe_health,
    trials::print_trial,
};
use crate::{
    fleet::{Health, ReplicaView, Rollout, RolloutState},
    kafka::AckWait,
    service::model::{ChangeResult, Trial},
    validation::Outcome,
    wire::TrialState,
};

/// With no replica in sight, how long one of upstream's gets to show itself by an ack.
const UNSEEN_REPLICAS: Duration = Duration::from_secs(3);
const UNSEEN_REPLICAS_ONCE_STORED: Duration = Duration::from_millis(700);

const FIRST_PROGRESS: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct Waiting {
    /// Succeed only when every live replica and all of its workers have applied the change
    #[arg(long)]
    pub wait: bool,
    /// How long to wait for the service's answer, and again for the replicas [default: 140s, and
    /// then 10s for acks or 30s with --wait]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

impl Waiting {
    /// From when the change has been made.
    pub fn limit(&self) -> Duration {
        self.timeout
            .unwrap_or(Duration::from_secs(if self.wait { 30 } else { 10 }))
    }
}

/// Says why a wait is held up, once for each run of failures.
#[derive(Default)]
pub(super) struct Outage {
    is_announced: bool,
}

impl Outage {
    /// `None` after a failure that may pass: the service may be restarting, or changing its leader.
    pub fn bear<T>(&mut self, looked: Result<T>, is_late: bool) -> Result<Option<T>> {
        let was_announced = std::mem::replace(&mut self.is_announced, looked.is_err());
        match looked {
            Err(failure) if failure.may_pass() && !is_late => {
                if !was_announced {
                    output::to_stderr("note", format_args!("{failure}; trying again"));
                }
                Ok(None)
            }
            looked => looked.map(Some),
        }
    }
}

#[derive(Serialize)]
pub(super) struct ChangeReport<'a> {
    #[serde(flatten)]
    result: &'a ChangeResult,
    rollout: Option<Rollout>,
    #[serde(skip)]
    json: bool,
}

impl<'a> ChangeReport<'a> {
    pub fn new(result: &'a ChangeResult, json: bool) -> Self {
        // What keeps a change from being sent is said once, as the error.
        let is_sent = result.reference.is_some();
        for warning in &result.warnings {
            if is_sent || !result.problems.contains(warning) {
                output::to_stderr("warning", warning);
            }
        }
        Self {
            result,
            rollout: None,
            json,
        }
    }

    /// A closed pipe must not turn a failure into success, so it only silences.
    fn say(&self, print: impl FnOnce() -> Result) -> Result {
        if self.json {
            Ok(())
        } else {
            print().or_else(Failure::unless_closed_pipe)
        }
    }

    fn finish(&self, ending: Result) -> Result {
        if self.json {
            output::json(self).or_else(Failure::unless_closed_pipe)?;
        }
        ending
    }

    pub fn unsent(self, is_dry_run: bool) -> Result {
        let ChangeResult {
            status,
            changes,
            revision,
            ..
        } = self.result;
        if *status != Outcome::Failure && is_dry_run {
            self.say(|| {
                output::toned(tone_of(*status), status)?;
                if revision.is_some() {
                    print_changes(changes)
                } else {
                    print_new_values(changes)
                }
            })?;
        }
        if *status != Outcome::Success {
            return self.finish(Err(self.refusal()));
        }
        let changes_nothing = revision.is_some() && changes.is_empty();
        self.say(|| {
            output::line(if changes_nothing {
                "there is nothing to change"
            } else {
                "nothing was sent"
            })
        })?;
        self.finish(Ok(()))
    }

    fn refusal(&self) -> Failure {
        match &self.result.problems[..] {
            // A service of release 0.1.0 lists none.
            [] => Failure::failed(format_args!(
                "nothing was sent: {}",
                self.result.error.as_deref().unwrap_or_default()
            )),
            [only] => Failure::failed(format_args!("nothing was sent: {only}")),
            several => {
                for problem in several {
                    output::to_stderr("error", problem);
                }
                Failure::failed("nothing was sent")
            }
        }
    }

    fn print_revision(&self) -> Result {
        let ChangeResult {
            status,
            revision,
            changes,
            trial,
            ..
        } = self.result;
        let Some(revision) = revision else {
            return Ok(());
        };
        if *status == Outcome::Failure {
            return Ok(());
        }
        if self.result.reference.is_none() {
            return output::line(format_args!(
                "there is nothing to change; waiting for revision {revision}"
            ));
        }
        output::line(format_args!("revision {revision}"))?;
        if changes.is_empty() {
            output::line("  no value changed")?;
        }
        print_changes(changes)?;
        trial.as_ref().map_or(Ok(()), print_trial)
    }

    /// Succeeds if the trial that `await_end` gives has been kept. It is given a way to tell of news.
    pub fn follow_trial(
        self,
        await_end: impl FnOnce(&dyn Fn(&str) -> Result) -> Result<Trial>,
    ) -> Result {
        self.say(|| self.print_revision())?;
        let trial = match await_end(&|news| self.say(|| output::line(format_args!("  {news}")))) {
            Ok(trial) => trial,
            Err(failure) => return self.finish(Err(failure)),
        };
        self.say(|| print_trial(&trial))?;
        let ending = Failure::unless(trial.state == TrialState::Kept);
        let result = &ChangeResult {
            trial: Some(trial),
            ..self.result.clone()
        };
        ChangeReport { result, ..self }.finish(ending)
    }

    /// `look` waits a moment, and says how far the change has spread.
    pub fn follow(mut self, waiting: &Waiting, look: impl FnMut() -> Result<Rollout>) -> Result {
        self.say(|| self.print_revision())?;
        let rollout = match self.wait(waiting, look) {
            Ok(rollout) => rollout,
            Err(failure) => return self.finish(Err(failure)),
        };
        let ending = if waiting.wait {
            self.judge_workers(&rollout)
        } else {
            self.judge_acks(&rollout)
        };
        // Replicas with another catalog may take all of what the check here refused.
        let is_refused = self.result.revision.is_some()
            || rollout
                .acks
                .iter()
                .any(|ack| ack.outcome != Outcome::Success);
        let ending = match (ending, &self.result.error) {
            (Ok(()), Some(error)) if is_refused => Err(Failure::failed(error)),
            (ending, _) => ending,
        };
        self.rollout = Some(rollout);
        self.finish(ending)
    }

    fn wait(
        &self,
        waiting: &Waiting,
        mut look: impl FnMut() -> Result<Rollout>,
    ) -> Result<Rollout> {
        let timeout = waiting.limit();
        let started = Instant::now();
        let mut acks = AckWait::new(timeout);
        let unseen = match (waiting.wait, self.result.revision) {
            (true, _) => UNSEEN_REPLICAS,
            (false, Some(_)) => UNSEEN_REPLICAS_ONCE_STORED,
            (false, None) => timeout,
        };
        let mut shown_acks = 0;
        let mut shown_progress = String::new();
        let mut awaited = Vec::new();
        let mut outage = Outage::default();
        loop {
            let looked = outage.bear(look(), started.elapsed() >= timeout);
            let Some(rollout) = looked.map_err(|failure| {
                Failure::failed(format_args!("the update is on the topic, but {failure}"))
            })?
            else {
                continue;
            };
            for ack in rollout.acks.iter().skip(shown_acks) {
                let replica = ack.replica.as_deref().unwrap_or("an upstream replica");
                let verdict = verdict_line(ack.outcome, ack.error.as_deref());
                self.say(|| {
                    output::toned(tone_of(ack.outcome), format_args!("{replica}: {verdict}"))
                })?;
            }
            shown_acks = rollout.acks.len();
            // One that has left workers behind is named at the end.
            let is_listed = |id: &String| {
                rollout
                    .replicas
                    .iter()
                    .chain(&rollout.gone)
                    .any(|replica| replica.id == *id)
            };
            for id in awaited.iter().filter(|id| waiting.wait && !is_listed(id)) {
                self.say(|| {
                    output::toned(
                        Tone::Waiting,
                        format_args!("replica {id} is gone, and may not have the change"),
                    )
                })?;
            }
            let is_awaited = |replica: &&ReplicaView| !replica.is_current_with_its_workers();
            awaited = rollout
                .replicas
                .iter()
                .filter(is_awaited)
                .map(|replica| replica.id.clone())
                .collect();
            let is_over = match rollout.state {
                RolloutState::NoReplicas => started.elapsed() >= unseen,
                _ if !waiting.wait => acks.is_over(&rollout),
                state => state != RolloutState::Pending,
            };
            if is_over || started.elapsed() >= timeout {
                return Ok(rollout);
            }
            let shows_progress =
                waiting.wait && started.elapsed() >= FIRST_PROGRESS && !rollout.replicas.is_empty();
            if shows_progress && progress(&rollout) != shown_progress {
                shown_progress = progress(&rollout);
                self.say(|| {
                    output::toned(Tone::Waiting, format_args!("waiting: {shown_progress}"))
                })?;
            }
        }
    }

    fn judge_acks(&self, rollout: &Rollout) -> Result {
        let has_acked = |id: &String| {
            rollout
                .acks
                .iter()
                .any(|ack| ack.replica.as_ref() == Some(id))
        };
        for replica in rollout
            .replicas
            .iter()
            .filter(|replica| replica.workers.is_some() && !has_acked(&replica.id))
        {
            self.say(|| output::toned(Tone::Waiting, format_args!("{}: no ack", replica.id)))?;
        }
        match (rollout.acks.is_empty(), rollout.state, self.result.revision) {
            (true, RolloutState::NoReplicas, Some(_)) => self.say(|| {
                output::line("no replica is alive; each gets what is stored when it starts")
            }),
            (true, ..) => Err(Failure::failed(
                "the update is on the topic, but no ack came",
            )),
            _ => Failure::unless(
                rollout
                    .acks
                    .iter()
                    .all(|ack| ack.outcome == Outcome::Success),
            ),
        }
    }

    fn judge_workers(&self, rollout: &Rollout) -> Result {
        for replica in &rollout.replicas {
            let id = &replica.id;
            let problem = replica
                .problem
                .as_ref()
                .map_or(String::new(), |problem| format!(": {problem}"));
            if replica.state != Health::Current {
                self.say(|| {
                    output::toned(
                        Tone::Bad,
                        format_args!(
                            "replica {id} is {}{problem}",
                            describe_health(replica.state, &replica.unknown)
                        ),
                    )
                })?;
            } else if replica.namesakes > 0 {
                self.say(|| {
                    output::toned(Tone::Waiting, format_args!("replica {id} has it{problem}"))
                })?;
            } else if replica.workers.is_none() {
                self.say(|| {
                    output::toned(
                        Tone::Waiting,
                        format_args!("replica {id} has acked; its workers are unknown"),
                    )
                })?;
            }
            for worker in replica
                .workers()
                .iter()
                .filter(|worker| worker.state != Health::Current)
            {
                let mut refused = String::new();
                if worker.state == Health::Refusing {
                    refused.extend(
                        worker
                            .refused
                            .iter()
                            .map(|item| format!("; {}", item.reason)),
                    );
                }
                let who = worker.process();
                let state = describe_health(worker.state, &worker.unknown);
                self.say(|| {
                    output::toned(
                        Tone::Bad,
                        format_args!("{who} of replica {id} is {state}{refused}"),
                    )
                })?;
            }
        }
        for replica in &rollout.gone {
            let pids: Vec<String> = replica
                .workers()
                .iter()
                .map(|worker| worker.pid.to_string())
                .collect();
            let line = format!(
                "replica {} is gone, and may not have the change; its workers may still run \
                 without it (pid {})",
                replica.id,
                pids.join(", ")
            );
            self.say(|| output::toned(Tone::Waiting, line))?;
        }
        match rollout.state {
            RolloutState::Applied => self
                .say(|| output::toned(Tone::Good, format_args!("applied: {}", progress(rollout)))),
            RolloutState::NoReplicas => Err(Failure::failed(
                "the update is on the topic, but no replica is alive",
            )),
            RolloutState::Refused => Err(Failure::failed(format_args!(
                "refused by some; it has reached {}",
                progress(rollout)
            ))),
            RolloutState::Pending => Err(Failure::failed(format_args!(
                "timed out at {}",
                progress(rollout)
            ))),
        }
    }
}

fn verdict_line(outcome: Outcome, error: Option<&str>) -> String {
    error.map_or(outcome.to_string(), |error| format!("{outcome}: {error}"))
}

fn progress(rollout: &Rollout) -> String {
    let replicas = rollout
        .replicas
        .iter()
        .filter(|replica| replica.state == Health::Current)
        .count();
    format!(
        "{} of {} workers, {replicas} of {} replicas",
        rollout.workers_applied,
        rollout.workers,
        rollout.replicas.len()
    )
}
