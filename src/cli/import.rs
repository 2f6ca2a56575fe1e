//! `import`: taking over the config that upstream's API has stored.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use serde_json::value::to_raw_value;

use super::{Failure, Result, client::Server, flags::Json, send::Writing};
use crate::{config::Baseline, service::model::ImportRequest, support::clock};

/// The service may spend all of `--timeout` on the reply of upstream's API, and must answer after it.
const AFTER_REPLY: Duration = Duration::from_secs(5);

#[derive(Args)]
pub(super) struct Import {
    /// The replicas' baseline file; only its app and sensors are sent [default: the baselines of
    /// the live replicas]
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Import even if a replica runs overrides that are neither the service's nor the API's
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
}

impl Import {
    pub fn run(mut self) -> Result {
        let baseline = self.baseline.map(Baseline::load).transpose()?;
        let baseline = baseline
            .map(|baseline| to_raw_value(baseline.items()))
            .transpose();
        let request = ImportRequest {
            force: self.force,
            baseline: baseline.map_err(Failure::usage)?,
            timeout_ms: self
                .writing
                .timeout()
                .map(|timeout| clock::millis(timeout).unsigned_abs()),
        };
        self.writing.overtime = AFTER_REPLY;
        self.writing.through(
            &self.server.client(None)?,
            "/import",
            &request,
            self.format.json,
        )
    }
}
