//! Sending a change, through the service or straight to the brokers.

use std::time::{Duration, Instant};

use clap::Args;
use serde::Serialize;
use ureq::http::{Method, StatusCode};

use super::{
    Failure, Result,
    client::{Client, Server, escaped},
    flags::{Attribution, CatalogFlag, Json, Kafka, WorkspaceFlag},
    output,
    repeat::WriteRequest,
    response::Response,
    rollout::{ChangeReport, Waiting},
    trials::{self, TrialFlags},
};
use crate::{
    catalog::Catalog,
    config::State,
    kafka::{ConfigPublisher, KafkaSettings},
    service::{
        effective::{FleetBaselines, Unknown},
        model::{
            ChangeRequest, ChangeResult, Code, LATEST, Nothing, Plan, ValueChange, ValuesRequest,
            WriteOptions,
        },
    },
    support::{clock, text::to_json},
    wire::Author,
};

/// The service is asked about a change often at first, when it is most likely to be done.
const SHORTEST_PAUSE: Duration = Duration::from_millis(3);
const LONGEST_PAUSE: Duration = Duration::from_millis(40);

/// What every change takes.
#[derive(Args)]
pub(super) struct Writing {
    /// Show the verdict and the diff, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse unless the config is still at this revision
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    #[command(flatten)]
    attribution: Attribution,
    #[command(flatten)]
    waiting: Waiting,
    /// Only `set` and `apply` have these flags.
    #[arg(skip)]
    trial: TrialFlags,
    #[arg(skip)]
    only: Option<String>,
    /// How much longer than `--timeout` the request may take.
    #[arg(skip)]
    pub overtime: Duration,
}

impl Writing {
    fn options(&self) -> WriteOptions {
        WriteOptions {
            dry_run: self.dry_run,
            message: self.attribution.message.clone(),
            author: self.attribution.author(),
            only: self.only.clone(),
            ..self.trial.options()
        }
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.waiting.timeout
    }

    pub fn through(
        &self,
        client: &Client,
        path: &str,
        body: &impl Serialize,
        json: bool,
    ) -> Result {
        self.report(
            client,
            self.request(client, Method::POST, path, body)?,
            json,
        )
    }

    fn request(
        &self,
        client: &Client,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<Response> {
        let request = WriteRequest {
            method,
            path,
            query: &self.options(),
            body: to_json(body),
            condition: self.if_revision,
            timeout: self
                .timeout()
                .map(|timeout| timeout.saturating_add(self.overtime)),
        };
        client
            .write(&request)
            .map_err(|failure| self.explain(failure))
    }

    /// Tells a change that has failed from one that may have been made.
    fn explain(&self, failure: Failure) -> Failure {
        match failure {
            Failure::Unconfirmed(cause) if !self.dry_run && self.trial.is_given() => {
                trials::outcome_not_known(Failure::failed(format_args!(
                    "{cause}; the trial may have begun, so ask `trial list`"
                )))
            }
            _ if !self.dry_run => failure.or_ask("history"),
            other => other,
        }
    }

    fn report(&self, client: &Client, response: Response, json: bool) -> Result {
        let is_refusal = response.status == StatusCode::UNPROCESSABLE_ENTITY
            && response.code.is_none_or(|code| code == Code::InvalidChange);
        let result: ChangeResult = if is_refusal {
            response.read()?
        } else {
            let answer = response.succeeded().and_then(Response::read);
            answer.map_err(|failure| self.explain(failure))?
        };
        // With nothing left to change, as on a second try, what is awaited is the change before.
        let is_a_repeat = self.waiting.wait
            && !self.dry_run
            && result.error.is_none()
            && result.revision > Some(0);
        let reference = result
            .reference
            .as_deref()
            .or(is_a_repeat.then_some(LATEST));
        let report = ChangeReport::new(&result, json);
        match (reference, &result.trial) {
            (None, _) => report.unsent(self.dry_run),
            (_, Some(trial)) if self.waiting.wait => report
                .follow_trial(|tell| trials::await_end(client, trial, self.waiting.timeout, tell)),
            // An ack that is late, or that refuses, does not say how the trial ends.
            (Some(reference), Some(_)) => follow_through(client, reference, report, &self.waiting)
                .map_err(trials::outcome_not_known),
            (Some(reference), None) => follow_through(client, reference, report, &self.waiting),
        }
    }
}

/// Asks the service how far an update has spread, until there is no more to wait for.
pub(super) fn follow_through(
    client: &Client,
    reference: &str,
    report: ChangeReport,
    waiting: &Waiting,
) -> Result {
    let path = format!("/updates/{}", escaped(reference));
    let started = Instant::now();
    report.follow(waiting, || {
        std::thread::sleep((started.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        let time_left = waiting.limit().saturating_sub(started.elapsed());
        client.within(time_left).get(&path, &Nothing {})
    })
}

/// What a change takes that can also go straight to the brokers.
#[derive(Args)]
pub(super) struct Sending {
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
    #[command(flatten)]
    kafka: Kafka,
}

impl Sending {
    pub fn put_on_trial(&mut self, trial: TrialFlags) {
        self.writing.trial = trial;
    }

    pub fn aim_at(&mut self, only: Option<String>) {
        self.writing.only = only;
    }

    /// `None` to go straight to the brokers.
    fn client(&self) -> Result<Option<Client>> {
        if !self.server.is_chosen(self.kafka.brokers.as_ref())? {
            if self.writing.trial.is_given() {
                return Err(Failure::usage(
                    "--trial needs --server: only the service watches a trial",
                ));
            }
            if self.writing.only.is_some() {
                return Err(Failure::usage(
                    "--only needs --server: only the service chooses replicas",
                ));
            }
            return Ok(None);
        }
        self.server
            .client(self.workspace.workspace.as_deref())
            .map(Some)
    }

    pub fn send_values(&self, request: &ValuesRequest) -> Result {
        let json = self.format.json;
        let client = self.client()?;
        if let Some(client) = &client
            && request.may_depend_on_running_values()
        {
            let response = self
                .writing
                .request(client, Method::POST, "/values", request)?;
            // A service of release 0.1.0 lacks the route, and may have a key with a dot in its
            // name.
            if response.status != StatusCode::NOT_FOUND || !request.matching.is_empty() {
                return self.writing.report(client, response, json);
            }
        }
        if !request.matching.is_empty() {
            return Err(Failure::usage(
                "--sensors needs --server: only the service knows which sensors there are",
            ));
        }
        // The service judges names by its own catalog.
        let catalog = if client.is_some() {
            Catalog::empty()
        } else {
            self.catalog.load()?
        };
        let overrides = State::empty(&catalog);
        match FleetBaselines::none(Unknown::NoService).expand(request, &overrides, &overrides, &[])
        {
            Ok(expansion) => self.send_with(client, &expansion.request, || Ok(catalog)),
            Err(refusal) => {
                let result = ChangeResult::unsent(&Plan::refused(refusal).verdict, &catalog);
                ChangeReport::new(&result, json).unsent(self.writing.dry_run)
            }
        }
    }

    pub fn send(&self, request: &ChangeRequest) -> Result {
        self.send_with(self.client()?, request, || self.catalog.load())
    }

    pub fn replace_overrides(&self, patch: &impl Serialize) -> Result {
        let client = self.client()?.ok_or_else(|| {
            Failure::usage("--prune needs --server: only the service knows the overrides")
        })?;
        let response = self
            .writing
            .request(&client, Method::PUT, "/config", patch)?;
        self.writing.report(&client, response, self.format.json)
    }

    fn send_with(
        &self,
        client: Option<Client>,
        request: &ChangeRequest,
        catalog: impl FnOnce() -> Result<Catalog>,
    ) -> Result {
        if let Some(client) = client {
            return self
                .writing
                .through(&client, "/changes", request, self.format.json);
        }
        if self.writing.if_revision.is_some() {
            return Err(Failure::usage(
                "--if-revision needs --server: only the service counts revisions",
            ));
        }
        self.send_to_brokers(request, &catalog()?)
    }

    fn send_to_brokers(&self, request: &ChangeRequest, catalog: &Catalog) -> Result {
        let workspace = self.workspace.workspace.as_deref();
        let json = self.format.json;
        let empty = State::empty(catalog);
        let Plan {
            mut verdict,
            update,
            ..
        } = request.plan(&empty, clock::wall_ms())?;
        let mut result = ChangeResult::unsent(&verdict, catalog);
        if update.is_some() {
            result
                .warnings
                .extend(FleetBaselines::none(Unknown::NoService).about_change(&empty, &verdict));
        }
        let WriteOptions {
            dry_run,
            message,
            author,
            ..
        } = self.writing.options();
        if dry_run {
            if update.is_some() {
                output::to_stderr(
                    "note",
                    "only the service knows the values that this would replace or delete; give \
                     --server to see them",
                );
            }
            result.changes = empty
                .differences(&empty.after(&mut verdict))
                .iter()
                .map(ValueChange::of)
                .collect();
        }
        let mut update = match update {
            Some(update) if !dry_run => update,
            _ => return ChangeReport::new(&result, json).unsent(dry_run),
        };
        let mut publisher =
            ConfigPublisher::connect(&self.kafka.over(KafkaSettings::default(), workspace)?)?;
        // A time to live counts from now, however long connecting took.
        if request.ttl_ms.is_some()
            && let Plan {
                verdict: timed_verdict,
                update: Some(timed),
                ..
            } = request.plan(&empty, publisher.now_ms())?
        {
            verdict = timed_verdict;
            update = timed;
        }
        let digests_before = publisher.digests();
        let (at, reference) = publisher.send(
            &update,
            &Author {
                name: author,
                message,
            },
        )?;
        result.reference = Some(reference);
        ChangeReport::new(&result, json).follow(&self.writing.waiting, || {
            let rollout = publisher.rollout(at, Some(&verdict));
            match publisher.problem() {
                Some(problem) => Err(Failure::Unavailable(problem.to_string())),
                None => Ok(rollout),
            }
        })?;
        // Only the service knows the overrides, but each replica's status has a digest of its own.
        let only_deletes = verdict.ops.iter().all(|op| op.action.value().is_none());
        let deletes = verdict.deletions().next().is_some();
        if deletes
            && only_deletes
            && !digests_before.is_empty()
            && publisher.digests_once_read(digests_before.len()) == digests_before
        {
            output::to_stderr("warning", "there was no override to remove on any replica");
        }
        Ok(())
    }
}
