//! Results on stdout, a flushed line at a time.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    sync::LazyLock,
};

use super::{Failure, Result};
use crate::{
    support::text::{is_printable, plain, to_json},
    validation::Outcome,
};

#[derive(Clone, Copy)]
pub(super) enum Tone {
    Good = 32,
    Bad = 31,
    Waiting = 33,
    Heading = 1,
}

pub(super) fn tone_of(outcome: Outcome) -> Tone {
    if outcome == Outcome::Success {
        Tone::Good
    } else {
        Tone::Bad
    }
}

pub(super) fn has_colour(stream: &impl IsTerminal) -> bool {
    let unset = |name| std::env::var_os(name).is_none_or(|value| value.is_empty());
    stream.is_terminal() && unset("NO_COLOR") && std::env::var("TERM").as_deref() != Ok("dumb")
}

/// The columns to fit: `$COLUMNS`, or else the terminal's. `None` for a pipe.
pub(super) fn width() -> Option<usize> {
    const NARROWEST: usize = 20;
    let given = std::env::var("COLUMNS")
        .ok()
        .and_then(|columns| columns.parse().ok());
    let of_terminal = || {
        let size = terminal_size::terminal_size_of(io::stdout());
        io::stdout()
            .is_terminal()
            .then(|| size.map_or(80, |(width, _)| width.0.into()))
    };
    given
        .or_else(of_terminal)
        .map(|width: usize| width.max(NARROWEST))
}

/// Prints text of our own as it is.
pub(super) fn raw(text: impl Display) -> Result {
    let mut stdout = io::stdout().lock();
    writeln!(stdout, "{text}")
        .and_then(|()| stdout.flush())
        .map_err(|cause| match cause.kind() {
            io::ErrorKind::BrokenPipe => Failure::ClosedPipe,
            _ => Failure::failed(format_args!("cannot write to stdout: {cause}")),
        })
}

/// Prints one line, whatever users' text is in it.
pub(super) fn line(text: impl Display) -> Result {
    raw(plain(&text.to_string()))
}

pub(super) fn toned(tone: Tone, text: impl Display) -> Result {
    static COLOUR: LazyLock<bool> = LazyLock::new(|| has_colour(&io::stdout()));
    if *COLOUR {
        raw(format_args!(
            "\x1b[{}m{}\x1b[0m",
            tone as u8,
            plain(&text.to_string())
        ))
    } else {
        line(text)
    }
}

/// Prints one line of JSON.
pub(super) fn json(value: &impl serde::Serialize) -> Result {
    json_text(to_json(value))
}

pub(super) fn indented_json(value: &impl serde::Serialize) -> Result {
    json_text(serde_json::to_string_pretty(value).map_err(Failure::failed)?)
}

/// serde leaves some characters as they are that a terminal acts on. A line break in a string is
/// not among them.
fn json_text(json: String) -> Result {
    let is_safe = |c: char| c == '\n' || is_printable(c);
    if json.chars().all(is_safe) {
        return raw(json);
    }
    let mut safe = String::with_capacity(json.len() + 16);
    for c in json.chars() {
        if is_safe(c) {
            safe.push(c);
        } else {
            safe.extend(
                c.encode_utf16(&mut [0; 2])
                    .iter()
                    .map(|unit| format!("\\u{unit:04x}")),
            );
        }
    }
    raw(safe)
}

/// Prints rows in columns. A long cell pushes only its own row out of line.
pub(super) fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result {
    const WIDEST: usize = 46;
    let rows = rows
        .into_iter()
        .map(|row| row.map(|cell| plain(&cell).into_owned()));
    let rows: Vec<[String; N]> = std::iter::once(heading.map(String::from))
        .chain(rows)
        .collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .filter(|&width| width <= WIDEST)
            .max()
    };
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for (index, row) in rows.iter().enumerate() {
        let cells: Vec<String> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        let text = cells.join("  ");
        if index == 0 {
            toned(Tone::Heading, text.trim_end())
        } else {
            line(text.trim_end())
        }?;
    }
    Ok(())
}

/// Says something on stderr. With stderr closed there is nobody to tell.
pub(super) fn to_stderr(label: &str, text: impl Display) {
    let _ = writeln!(io::stderr(), "{label}: {}", plain(&text.to_string()));
}

/// As in `1 worker` and `2 workers`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
