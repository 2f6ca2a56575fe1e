//! `keys`: the catalog.

use clap::Args;

use super::{Result, flags::CatalogFlag, output};
use crate::catalog::{Catalog, KeyInfo, Scope};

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
