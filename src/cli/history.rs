//! `history` and `diff`.

use clap::Args;
use jiff::tz::TimeZone;

use super::{
    Result,
    client::Remote,
    diffs::print_changes,
    output::{self, Tone, tone_of},
};
use crate::{
    service::model::{self, DiffQuery, HistoryPage, HistoryQuery},
    support::clock,
    validation::Outcome,
};

#[derive(Args)]
pub(super) struct History {
    /// Only changes to this sensor's own overrides
    #[arg(long, value_name = "ID")]
    sensor: Option<String>,
    /// Only changes to this key
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Only entries by this author
    #[arg(long, value_name = "NAME")]
    author: Option<String>,
    /// Only entries since then: a duration such as 2h, or a date or time, in UTC unless it has an
    /// offset
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    since: Option<String>,
    /// How many entries, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    /// Go on from an earlier page
    #[arg(long, value_name = "CURSOR")]
    before: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

/// As ISO 8601 in UTC.
fn moment(text: &str) -> Result<String, &'static str> {
    let ago = |duration| {
        clock::wall_ms()
            .saturating_sub(clock::millis(duration))
            .max(0)
    };
    let in_utc = || {
        TimeZone::UTC
            .to_timestamp(text.parse().ok()?)
            .ok()
            .map(|time| time.as_millisecond())
    };
    let moment_ms = humantime::parse_duration(text)
        .ok()
        .map(ago)
        .or_else(|| clock::parse_iso(text))
        .or_else(in_utc);
    moment_ms.map(clock::iso).ok_or(
        "expected a duration such as 2h, a date such as 2026-03-14, or a time such as \
         2026-03-14T09:30",
    )
}

impl History {
    pub fn run(self) -> Result {
        let is_filtered = [&self.sensor, &self.key, &self.author, &self.since]
            .iter()
            .any(|filter| filter.is_some());
        let query = HistoryQuery {
            before: self.before,
            limit: Some(self.limit),
            sensor: self.sensor,
            key: self.key,
            author: self.author,
            since: self.since,
        };
        let page: HistoryPage = self.remote.client()?.get("/history", &query)?;
        if is_filtered && page.entries.is_empty() {
            output::to_stderr(
                "note",
                "no entry matches; ids, keys and authors are compared exactly",
            );
        }
        if self.remote.json {
            return output::json(&page);
        }
        for entry in &page.entries {
            let revision = entry.revision.map_or("no revision".into(), |revision| {
                format!("revision {revision}")
            });
            let parts = [
                Some(&*revision),
                Some(&entry.time),
                Some(entry.status.as_str()),
                entry.author.as_deref(),
                entry.message.as_deref(),
            ];
            let tone = if entry.status == Outcome::Success {
                Tone::Heading
            } else {
                tone_of(entry.status)
            };
            output::toned(
                tone,
                parts.into_iter().flatten().collect::<Vec<_>>().join("  "),
            )?;
            print_changes(&entry.changes)?;
            if entry.change_count == 0 && entry.revision.is_some() {
                output::line("  no value changed")?;
            }
            if entry.change_count > entry.changes.len() {
                output::line(format_args!(
                    "  and {} more; `diff` shows all",
                    entry.change_count - entry.changes.len()
                ))?;
            }
            if let Some(error) = &entry.error {
                output::line(format_args!("  {error}"))?;
            }
        }
        if let Some(next) = page.next {
            output::to_stderr("note", format_args!("there is more: add --before {next}"));
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Diff {
    /// The revision to compare from; 0 is before any
    #[arg(value_name = "A")]
    from: u64,
    /// The revision to compare to [default: the current one]
    #[arg(value_name = "B")]
    to: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

impl Diff {
    pub fn run(self) -> Result {
        let diff: model::Diff = self.remote.client()?.get(
            "/diff",
            &DiffQuery {
                from: self.from,
                to: self.to,
            },
        )?;
        if self.remote.json {
            return output::json(&diff);
        }
        output::line(format_args!(
            "revision {} to {}{}",
            diff.from,
            diff.to,
            if diff.changes.is_empty() {
                ": no difference"
            } else {
                ""
            }
        ))?;
        print_changes(&diff.changes)
    }
}
