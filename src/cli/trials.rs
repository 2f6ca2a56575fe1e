//! `trial`: listing trials, ending them early, and waiting for their end.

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
    service::model::{ChangeResult, Nothing, Trial, TrialDecision, TrialList},
    support::clock,
    wire::TrialState,
};

const PAUSE: Duration = Duration::from_millis(100);
/// Well past the time in which a trial's temporary override ends by itself.
const OVERTIME: Duration = Duration::from_secs(60);
/// Longer than a standby waits for a leader.
const LONGEST_LOOK: Duration = Duration::from_secs(30);
/// How long workers get to take the update that ends a trial.
const LAST_UPDATE: Duration = Duration::from_secs(3);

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
            Self::Keep(decision) => decision.send("keep"),
            Self::End(decision) => decision.send("end"),
        }
    }
}

impl Decision {
    fn send(self, action: &str) -> Result {
        let client = self.remote.client()?;
        let query = TrialDecision {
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
    output::toned(tone, trial)
}

/// Gives the trial once it has ended, and the workers have had a moment to follow.
pub(super) fn await_end(
    client: &Client,
    trial: &Trial,
    timeout: Option<Duration>,
) -> Result<Trial> {
    let [started_ms, due_ms] =
        [&trial.started, &trial.due].map(|time| clock::parse_iso(time).unwrap_or_default());
    let timeout = timeout.unwrap_or(clock::span(started_ms, due_ms) + OVERTIME);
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
            Ok(Some(ended)) if ended.state != TrialState::Running => {
                if let Some(reference) = &ended.end_reference {
                    await_workers(&client.within(LAST_UPDATE), reference);
                }
                return Ok(ended);
            }
            Ok(_) if is_late => return Err(give_up(&"it is still running")),
            Ok(_) => {}
            Err(failure) => return Err(give_up(&failure)),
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
