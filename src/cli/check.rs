//! `check`: trying a patch or a baseline, with nothing running.

use std::path::{Path, PathBuf};

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    flags::{CatalogFlag, Json, read_input},
    output::{self, tone_of},
};
use crate::{
    catalog::Catalog,
    service::model::BaselineCheck,
    support::text::delimited,
    validation::{Address, MAX_HINTS, Outcome, Patch, Verdict, read_patch_file},
};

#[derive(Args)]
pub(super) struct Check {
    /// A patch in JSON, or - for stdin
    #[arg(value_name = "FILE", required_unless_present = "baseline")]
    file: Option<PathBuf>,
    /// Try this baseline file in place of a patch: would a replica start with it?
    #[arg(long, value_name = "FILE", conflicts_with = "file")]
    baseline: Option<PathBuf>,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
}

impl Check {
    pub fn run(self) -> Result {
        let catalog = self.catalog.load()?;
        if let Some(baseline) = &self.baseline {
            return check_baseline(baseline, &catalog, self.format.json);
        }
        let file = self.file.unwrap_or_default();
        let (bytes, name) = read_input(&file)?;
        let patch = read_patch_file(&bytes).map_err(|error| error.at(name))?;
        let verdict = Verdict::of_json(patch.as_bytes(), &catalog)?;
        // In the text, a rejection's hint stands beside it.
        let problems = if self.format.json {
            Vec::new()
        } else {
            verdict.problems(&catalog)
        };
        for warning in verdict
            .warnings(&catalog)
            .iter()
            .filter(|warning| !problems.contains(warning))
        {
            output::to_stderr("warning", warning);
        }
        print_verdict(&verdict, &catalog, self.format.json).or_else(Failure::unless_closed_pipe)?;
        Failure::unless(verdict.outcome() == Outcome::Success)
    }
}

fn print_verdict(verdict: &Verdict, catalog: &Catalog, json: bool) -> Result {
    #[derive(Serialize)]
    struct Checked {
        status: Outcome,
        applied: Patch,
        error: Option<String>,
    }
    let applied = verdict.accepted();
    if json {
        return output::json(&Checked {
            status: verdict.outcome(),
            applied,
            error: verdict.error(),
        });
    }
    output::toned(tone_of(verdict.outcome()), verdict.outcome())?;
    for (sensor, name, value) in applied.items() {
        output::line(format_args!(
            "  accepted  {} = {}",
            Address::new(sensor, name),
            delimited(value)
        ))?;
    }
    let mut hinted = Vec::new();
    for rejection in verdict.rejections() {
        // Each hint is a search, so a flood of rejections gets few, and a repeated mistake gets
        // one.
        let is_new = hinted.len() < MAX_HINTS && !hinted.contains(&rejection.reason());
        let hint = if is_new || rejection.name().is_none() {
            rejection.hint(catalog)
        } else {
            None
        };
        if is_new {
            hinted.push(rejection.reason());
        }
        let hint = hint.map(|hint| format!(" ({hint})")).unwrap_or_default();
        output::line(format_args!("  rejected  {rejection}{hint}"))?;
    }
    Ok(())
}

fn check_baseline(file: &Path, catalog: &Catalog, json: bool) -> Result {
    let (bytes, name) = read_input(file)?;
    let check = BaselineCheck::of(&bytes, catalog).map_err(|error| error.at(name))?;
    for warning in &check.warnings {
        output::to_stderr("warning", warning);
    }
    print_baseline_check(&check, json).or_else(Failure::unless_closed_pipe)?;
    Failure::unless(check.status == Outcome::Success)
}

fn print_baseline_check(check: &BaselineCheck, json: bool) -> Result {
    if json {
        return output::json(check);
    }
    output::toned(tone_of(check.status), check.status)?;
    for error in &check.errors {
        output::line(format_args!("  {error}"))?;
    }
    Ok(())
}
