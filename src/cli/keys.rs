//! `keys`: the catalog.

use clap::Args;

use super::{
    Failure, Result,
    flags::CatalogFlag,
    output::{self, Tone},
};
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    support::text::{clip, delimited, near_miss, plain, quote},
};

#[derive(Args)]
pub(super) struct Keys {
    /// Only keys with this text in their name, their description or a field, in any case
    filter: Option<String>,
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
        let mut catalog = self.catalog.load()?;
        if let Some(filter) = &self.filter {
            catalog = filtered(&catalog, filter)?;
        }
        if self.json {
            return output::raw(catalog.to_json());
        }
        if self.markdown {
            return markdown(&catalog);
        }
        match output::width() {
            Some(width) => paragraphs(&catalog, width),
            None => table(&catalog, self.filter.is_some()),
        }
    }
}

fn filtered(catalog: &Catalog, filter: &str) -> Result<Catalog> {
    let wanted = filter.to_lowercase();
    let matches = |key: &&KeyInfo| {
        let fields = key.fields().unwrap_or_default().iter();
        let mut texts = fields
            .flat_map(|field| [&*field.name, &field.description])
            .chain([key.name(), key.description()]);
        texts.any(|text| text.to_lowercase().contains(&wanted))
    };
    let keys: Vec<KeyInfo> = catalog.keys().filter(matches).cloned().collect();
    if keys.is_empty() {
        let guess = near_miss(filter, catalog.keys().map(KeyInfo::name))
            .map(|meant| format!("; did you mean {}?", quote(meant)));
        return Err(Failure::failed(format_args!(
            "no key matches {}{}",
            quote(filter),
            guess.unwrap_or_default()
        )));
    }
    Ok(Catalog::empty().extended(keys))
}

fn changes(key: &KeyInfo) -> &'static str {
    if key.is_dynamic() {
        "live"
    } else {
        "restart-only"
    }
}

/// For a pipe: one line for each key or field, however long.
fn table(catalog: &Catalog, with_fields: bool) -> Result {
    let mut rows = Vec::new();
    for key in catalog.keys() {
        let row = |name: String, rule: String, default: &str, description: &str| {
            [
                name,
                key.scope().to_string(),
                changes(key).into(),
                rule,
                clip(default, 24).into_owned(),
                description.into(),
            ]
        };
        rows.push(row(
            key.name().into(),
            key.rule(),
            key.default().unwrap_or("-"),
            key.description(),
        ));
        if with_fields {
            for (name, default, description) in field_rows(key) {
                rows.push(row(
                    format!("{}.{name}", key.name()),
                    "field".into(),
                    &default,
                    description,
                ));
            }
        }
    }
    output::table(
        ["KEY", "SCOPE", "CHANGES", "RULE", "DEFAULT", "DESCRIPTION"],
        rows,
    )
}

fn paragraphs(catalog: &Catalog, width: usize) -> Result {
    let wrapped = |text: &str, first: &str, rest: &str| -> Vec<String> {
        let options = textwrap::Options::new(width)
            .initial_indent(first)
            .subsequent_indent(rest);
        textwrap::wrap(&plain(text), options)
            .into_iter()
            .map(Into::into)
            .collect()
    };
    for key in catalog.keys() {
        for line in wrapped(key.name(), "", "") {
            output::toned(Tone::Heading, line)?;
        }
        let fields = key.fields().unwrap_or_default();
        let default = match key.default() {
            Some(text) if fields.is_empty() => format!("; default {}", delimited(text)),
            _ => String::new(),
        };
        let facts = format!(
            "{} key; {}; {}{default}",
            key.scope(),
            changes(key),
            key.rule()
        );
        let mut lines = wrapped(&facts, "  ", "  ");
        if !key.description().is_empty() {
            lines.extend(wrapped(key.description(), "  ", "  "));
        }
        for (name, default, description) in field_rows(key) {
            lines.extend(wrapped(
                &format!(".{name} (default {default}) {description}"),
                "    ",
                "      ",
            ));
        }
        for line in lines {
            output::line(line)?;
        }
    }
    Ok(())
}

/// Each declared field's name, its value in the key's default, and its description.
fn field_rows(key: &KeyInfo) -> impl Iterator<Item = (&str, String, &str)> {
    let defaults = key.field_values(key.default().unwrap_or("{}"));
    key.fields().unwrap_or_default().iter().map(move |field| {
        let default = defaults.get(&field.name).cloned().unwrap_or("none".into());
        (&*field.name, default, &*field.description)
    })
}

fn markdown_row<const N: usize>(cells: [String; N]) -> Result {
    output::line(format_args!(
        "| {} |",
        cells.map(|cell| cell.replace('|', "\\|")).join(" | ")
    ))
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
            markdown_row([
                format!("`{}`", key.name()),
                key.rule(),
                default,
                key.description().into(),
            ])?;
        }
    }
    output::raw(
        "\n## Fields\n\nSet one as `KEY.FIELD=VALUE`.\n\n| Field | Default | Description \
         |\n|---|---|---|",
    )?;
    for key in catalog.keys() {
        for (name, default, description) in field_rows(key) {
            markdown_row([
                format!("`{}.{name}`", key.name()),
                format!("`{default}`"),
                description.into(),
            ])?;
        }
    }
    Ok(())
}
