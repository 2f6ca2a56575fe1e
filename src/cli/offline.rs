//! `check`, `keys` and `schema`: commands that need nothing running.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;

use super::{
    Failure, Result,
    flags::{CatalogFlag, Json, read_input},
    output::{self, Tone},
};
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    cli::schemas,
    validation::{Address, Outcome, Patch, Verdict, read_patch_file},
};

#[derive(Args)]
pub(super) struct Check {
    /// A patch in JSON, or - for stdin
    #[arg(value_name = "FILE")]
    file: PathBuf,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    format: Json,
}

impl Check {
    pub fn run(self) -> Result {
        let catalog = self.catalog.load()?;
        let (bytes, name) = read_input(&self.file)?;
        let patch = read_patch_file(&bytes).map_err(|error| error.at(name))?;
        let verdict = Verdict::of_json(patch.as_bytes(), &catalog)?;
        for warning in &verdict.warnings(&catalog) {
            output::to_stderr("warning", warning);
        }
        print_verdict(&verdict, self.format.json).or_else(Failure::unless_closed_pipe)?;
        Failure::unless(verdict.outcome() == Outcome::Success)
    }
}

pub(super) fn tone_of(outcome: Outcome) -> Tone {
    if outcome == Outcome::Success {
        Tone::Good
    } else {
        Tone::Bad
    }
}

fn print_verdict(verdict: &Verdict, json: bool) -> Result {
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
            "  accepted  {} = {value}",
            Address::new(sensor, name)
        ))?;
    }
    for rejection in verdict.rejections() {
        output::line(format_args!("  rejected  {rejection}"))?;
    }
    Ok(())
}

#[derive(Args)]
pub(super) struct Keys {
    #[command(flatten)]
    catalog: CatalogFlag,
    /// Print the catalog as the file that --catalog takes
    #[arg(long)]
    json: bool,
    /// Print the catalog as Markdown tables
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
}

impl Keys {
    pub fn run(self) -> Result {
        let catalog = self.catalog.load()?;
        if self.json {
            return output::raw(catalog.to_json());
        }
        if self.markdown {
            return markdown(&catalog);
        }
        let row = |key: &KeyInfo| {
            let changes = if key.is_dynamic() {
                "live"
            } else {
                "restart-only"
            };
            let default = crate::support::text::clip(key.default().unwrap_or("-"), 24).into_owned();
            [
                key.name().into(),
                key.scope().to_string(),
                changes.into(),
                key.rule(),
                default,
                key.description().into(),
            ]
        };
        output::table(
            ["KEY", "SCOPE", "CHANGES", "RULE", "DEFAULT", "DESCRIPTION"],
            catalog.keys().map(row),
        )
    }
}

fn markdown(catalog: &Catalog) -> Result {
    output::raw("# Keys\n\nMade by `mdx-config keys --markdown`. Every value travels as text.")?;
    let groups = [
        ("App keys", Scope::App, true),
        ("Sensor keys", Scope::Sensor, true),
    ];
    let restart_only = [
        ("Restart-only app keys", Scope::App, false),
        ("Restart-only sensor keys", Scope::Sensor, false),
    ];
    for (title, scope, dynamic) in groups.into_iter().chain(restart_only) {
        output::raw(format_args!(
            "\n## {title}\n\n| Key | Rule | Default | Description |\n|---|---|---|---|"
        ))?;
        for key in catalog
            .in_scope(scope)
            .filter(|key| key.is_dynamic() == dynamic)
        {
            let default = match key.default() {
                None => "none".into(),
                Some("") => "empty".into(),
                Some(text) => format!("`{text}`"),
            };
            let cells = [
                format!("`{}`", key.name()),
                key.rule(),
                default,
                key.description().into(),
            ];
            output::line(format_args!(
                "| {} |",
                cells.map(|cell| cell.replace('|', "\\|")).join(" | ")
            ))?;
        }
    }
    Ok(())
}

#[derive(Args)]
pub(super) struct Schema {
    /// Which one; with none, their names are listed
    name: Option<String>,
    #[command(flatten)]
    catalog: CatalogFlag,
}

impl Schema {
    pub fn run(self) -> Result {
        let all = schemas::all(&self.catalog.load()?);
        let names: Vec<&str> = all.iter().map(|(name, _)| *name).collect();
        let Some(wanted) = self.name else {
            return output::raw(names.join("\n"));
        };
        let found = all.iter().find(|(name, _)| *name == wanted);
        let (_, schema) = found.ok_or_else(|| {
            Failure::usage(format_args!(
                "no such schema; there are {}",
                names.join(", ")
            ))
        })?;
        output::raw(format_args!("{schema:#}"))
    }
}
