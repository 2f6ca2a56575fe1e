//! `trial`: listing trials, steering them, and waiting for their end.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use clap::{Args, Subcommand};
use ureq::http::Method;

use super::{
    Failure, Result,
    client::{Client, Remote, escaped},
    flags::Attribution,
    output::{self, Tone},
    repeat::WriteRequest,
    rollout::{ChangeReport, Outage, Waiting},
    send::follow_through,
};
use crate::{
    fleet::{Rollout, RolloutState},
    service::model::{ChangeResult, NextStage, Nothing, Trial, TrialList, WriteOptions},
    support::{clock, text::per_second},
    wire::{StageBy, TrialEvidence, TrialState},
};

const PAUSE: Duration = Duration::from_millis(100);
/// Well past the time in which a trial's temporary override ends by itself.
const OVERTIME: Duration = Duration::from_secs(60);
/// Longer than a standby waits for a leader.
const LONGEST_LOOK: Duration = Duration::from_secs(30);
/// How long workers get to take the update that ends a trial.
const LAST_UPDATE: Duration = Duration::from_secs(3);

#[derive(Args, Default)]
#[group(conflicts_with_all = ["ttl", "force"])]
pub(super) struct TrialFlags {
    /// Try it for this long: it becomes lasting if the work goes on, and is taken back at once if
    /// not. With --wait, the exit status is 0 if it was kept, 1 if not, and 3 if that is not known.
    /// Without it, 3 means that the trial may have begun but was not acked as a success
    #[arg(
        long,
        value_name = "DURATION",
        value_parser = humantime::parse_duration
    )]
    trial: Option<Duration>,
    /// Take the trial back when a worker reports no progress for this long [default: 10s, or three
    /// times its usual gap]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, requires = "trial")]
    stall_after: Option<Duration>,
    /// Take the trial back when a replica's progress falls under this share of what it was, as in 50%
    #[arg(long, value_name = "SHARE", value_parser = percent, requires = "trial")]
    min_progress: Option<u32>,
    /// Try it on these first, for the trial's time: a label such as ring=canary, a count, or a share
    /// such as 25%. It may be repeated; each stage includes those before it, and the last is for all
    #[arg(long, value_name = "WHO", requires = "trial")]
    stage: Vec<String>,
    /// With sensor, each stage is a count, a share or a pattern of the sensors that the change names
    /// [default: replica]
    #[arg(long, value_name = "WHAT", requires = "stage")]
    stage_by: Option<StageBy>,
    /// A query of the service's Prometheus with a bound that must hold, as in 'QUERY >= 0.5' or
    /// 'QUERY <= 120%' of its value before the trial. $replicas stands for the stage's replica ids. It
    /// may be repeated
    #[arg(long, value_name = "GUARD", requires = "trial")]
    guard: Vec<String>,
}

impl TrialFlags {
    pub fn is_given(&self) -> bool {
        self.trial.is_some()
    }

    pub fn options(&self) -> WriteOptions {
        let in_ms = |duration| clock::millis(duration).unsigned_abs();
        WriteOptions {
            trial_ms: self.trial.map(in_ms),
            stall_after_ms: self.stall_after.map(in_ms),
            min_progress_percent: self.min_progress,
            stage: self.stage.clone(),
            stage_by: self.stage_by,
            guard: self.guard.clone(),
            ..WriteOptions::default()
        }
    }
}

fn percent(text: &str) -> std::result::Result<u32, &'static str> {
    let number = text.trim().strip_suffix('%');
    let percent = number.and_then(|number| number.trim().parse().ok());
    percent
        .filter(|percent| (1..=100).contains(percent))
        .ok_or("give a whole number from 1% to 100%, with its % sign")
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the running trials and the last that have ended, newest first
    #[command(after_help = "Example:\n  mdx-config trial list")]
    List(Remote),
    /// Make a trial's change lasting now
    #[command(after_help = "Example:\n  mdx-config trial keep 41")]
    Keep(Decision),
    /// Take a trial's change back now
    #[command(after_help = "Example:\n  mdx-config trial end 41 -m 'too many alerts'")]
    End(Decision),
    /// Hold a trial in its stage. It is still judged, and taken back if it does harm
    #[command(after_help = "Example:\n  mdx-config trial pause 41")]
    Pause(Decision),
    /// Let a paused trial's time run again
    #[command(after_help = "Example:\n  mdx-config trial resume 41")]
    Resume(Decision),
    /// Begin a trial's next stage now. A paused trial stays paused there
    #[command(after_help = "Example:\n  mdx-config trial next 41")]
    Next {
        #[command(flatten)]
        decision: Decision,
        /// Refuse unless the trial is in this stage, since it may have just gone on by itself
        #[arg(long, value_name = "N")]
        from: Option<usize>,
    },
}

#[derive(Args)]
pub(super) struct Decision {
    /// The trial's id, which is the revision that began it
    id: u64,
    #[command(flatten)]
    attribution: Attribution,
    #[command(flatten)]
    waiting: Waiting,
    #[command(flatten)]
    remote: Remote,
}

impl Command {
    pub fn run(self) -> Result {
        match self {
            Self::List(remote) => {
                let list: TrialList = remote.client()?.get("/trials", &Nothing {})?;
                if remote.json {
                    return output::json(&list);
                }
                if list.trials.is_empty() {
                    output::to_stderr("note", "there has been no trial");
                }
                for trial in &list.trials {
                    print_trial(trial)?;
                }
                Ok(())
            }
            Self::Keep(decision) => decision.send("keep", None),
            Self::End(decision) => decision.send("end", None),
            Self::Pause(decision) => decision.send("pause", None),
            Self::Resume(decision) => decision.send("resume", None),
            Self::Next { decision, from } => decision.send("next", from),
        }
    }
}

impl Decision {
    fn send(self, action: &str, from: Option<usize>) -> Result {
        let client = self.remote.client()?;
        let query = NextStage {
            from,
            author: self.attribution.author(),
            message: self.attribution.message,
        };
        let path = format!("/trials/{}/{action}", self.id);
        let response = client.write(&WriteRequest {
            method: Method::POST,
            path: &path,
            query: &query,
            body: String::new(),
            condition: None,
            timeout: self.waiting.timeout,
        });
        let result: ChangeResult = response
            .and_then(|response| response.succeeded()?.read())
            .map_err(|failure| failure.or_ask("trial list"))?;
        let reference = result.reference.as_deref().unwrap_or_default();
        let report = ChangeReport::new(&result, self.remote.json);
        follow_through(&client, reference, report, &self.waiting)
    }
}

pub(super) fn print_trial(trial: &Trial) -> Result {
    let tone = match trial.state {
        TrialState::Kept => Tone::Good,
        TrialState::TakenBack => Tone::Bad,
        TrialState::Running | TrialState::Superseded => Tone::Waiting,
    };
    output::toned(tone, trial)?;
    if trial.state == TrialState::Running {
        for line in standing_of(trial) {
            output::line(format_args!("  {line}"))?;
        }
    }
    for guard in &trial.guards {
        if trial.state == TrialState::Kept && guard.breaches > 0 {
            let readings = output::counted(guard.breaches, "reading");
            output::toned(
                Tone::Waiting,
                format_args!("  the guard {} was broken in {readings}", guard.guard),
            )?;
        }
    }
    let (Some(evidence), Some(ended)) = (&trial.evidence, &trial.ended) else {
        return Ok(());
    };
    let line = describe_evidence(evidence, trial.time_until(ended));
    let is_unproven = trial.cause.as_ref().is_some_and(|cause| cause.unproven);
    let lack = if is_unproven {
        "; no harm was seen"
    } else {
        ""
    };
    output::line(format_args!("  {line}{lack}"))
}

/// Where a running trial stands, if it has more to it than one stage that runs its course.
fn standing_of(trial: &Trial) -> Vec<String> {
    let mut lines = Vec::new();
    if trial.stages.len() > 1 || trial.paused_with_ms.is_some() {
        let due = trial.current_stage().and_then(|stage| stage.due.as_ref());
        let time = match (trial.paused_with_ms, due) {
            (Some(left_ms), _) => format!(
                ", paused with {} left",
                in_seconds(Duration::from_millis(left_ms))
            ),
            (None, Some(due)) => format!(", until {due}"),
            (None, None) => String::new(),
        };
        lines.push(trial.describe_stage(trial.stage) + &time);
    }
    for guard in &trial.guards {
        let was_read = guard
            .readings
            .0
            .last()
            .is_some_and(|last| last.value.is_some());
        let state = match &guard.problem {
            Some(problem) if was_read => format!("is broken: {problem}"),
            Some(problem) => format!("cannot be read: {problem}"),
            None if guard.readings.0.is_empty() => continue,
            None => "holds".into(),
        };
        lines.push(format!("the guard {} {state}", guard.guard));
    }
    lines
}

fn in_seconds(time: Duration) -> String {
    match time.as_secs() {
        0..10 => format!("{:.1}s", time.as_secs_f32()),
        seconds => humantime::format_duration(Duration::from_secs(seconds)).to_string(),
    }
}

fn describe_evidence(evidence: &TrialEvidence, ran_for: Duration) -> String {
    let ran_for = in_seconds(ran_for);
    let progress = match [evidence.progress_before, evidence.progress_after] {
        [None, None] => "no progress reported".into(),
        rates => {
            let [before, after] = rates.map(|rate| rate.map_or("not measured".into(), per_second));
            format!("progress {before} -> {after}")
        }
    };
    format!(
        "ran for {ran_for} on {} of {}; steady workers {} -> {}; {progress}",
        output::counted(evidence.workers as u64, "worker"),
        output::counted(evidence.replicas as u64, "replica"),
        evidence.workers_before,
        evidence.workers_after
    )
}

/// What has happened between two looks at a running trial.
fn news_of(before: &Trial, trial: &Trial) -> Vec<String> {
    let passed_unseen = (before.stage + 1..trial.stage).map(|number| trial.describe_stage(number));
    let known = standing_of(before);
    let is_running = trial.state == TrialState::Running;
    let mut news = Vec::from_iter(passed_unseen);
    if is_running {
        news.extend(
            standing_of(trial)
                .into_iter()
                .filter(|line| !known.contains(line)),
        );
    } else if trial.stage > before.stage {
        news.push(trial.describe_stage(trial.stage));
    }
    news
}

/// Gives the trial once it has ended, and the workers have had a moment to follow. `tell` gets each
/// piece of news meanwhile.
pub(super) fn await_end(
    client: &Client,
    trial: &Trial,
    given_timeout: Option<Duration>,
    tell: &dyn Fn(&str) -> Result,
) -> Result<Trial> {
    let mut timeout = given_timeout.unwrap_or(trial.length() + OVERTIME);
    let mut known = trial.clone();
    let started = Instant::now();
    let path = format!("/trials/{}", trial.id);
    let give_up = |why: &dyn Display| {
        let message = format!("gave up waiting for trial {}: {why}", trial.id);
        outcome_not_known(Failure::failed(message))
    };
    let mut outage = Outage::default();
    loop {
        std::thread::sleep(PAUSE);
        let time_left = timeout.saturating_sub(started.elapsed());
        let looked = client
            .within(time_left.min(LONGEST_LOOK))
            .get::<Trial>(&path, &Nothing {});
        let is_late = started.elapsed() >= timeout;
        match outage.bear(looked, is_late) {
            Ok(Some(trial)) => {
                for line in news_of(&known, &trial) {
                    tell(&line)?;
                }
                known = trial;
            }
            Ok(None) => continue,
            Err(failure) => return Err(give_up(&failure)),
        }
        if known.state != TrialState::Running {
            if let Some(reference) = &known.end_reference {
                await_workers(&client.within(LAST_UPDATE), reference);
            }
            return Ok(known);
        }
        if given_timeout.is_none() {
            // A pause, and a stage that waits for its guards, put its end off.
            let paused_now = known
                .paused_with_ms
                .map(|_| started.elapsed() + trial.length());
            timeout = known.length().max(paused_now.unwrap_or_default()) + OVERTIME;
        }
        if started.elapsed() >= timeout {
            return Err(give_up(&"it is still running"));
        }
    }
}

/// With the exit status 1 a script would take the trial for one that was not kept.
pub(super) fn outcome_not_known(failure: Failure) -> Failure {
    match failure {
        Failure::Exit(_, message) => Failure::Exit(3, message),
        Failure::Unconfirmed(message) | Failure::Unavailable(message) => {
            Failure::Exit(3, Some(message))
        }
        Failure::ClosedPipe => failure,
    }
}

fn await_workers(client: &Client, reference: &str) {
    let started = Instant::now();
    let path = format!("/updates/{}", escaped(reference));
    let is_pending = |rollout: Rollout| rollout.state == RolloutState::Pending;
    while started.elapsed() < LAST_UPDATE && client.get(&path, &Nothing {}).is_ok_and(is_pending) {
        std::thread::sleep(PAUSE / 5);
    }
}
