//! The flags that select sensors, and the lists that they name.

use std::path::PathBuf;

use clap::Args;

use super::{Result, flags::read_input};
use crate::{
    input::document,
    service::model::ValuesRequest,
    support::error::{self, Error},
};

const SEPARATORS: [char; 3] = [',', ';', '\t'];
const QUOTES: [char; 2] = ['"', '\''];

#[derive(Args)]
#[group(id = "selection")]
pub(super) struct Selection {
    /// On this sensor; may be repeated. `default` stands for all that have no value of their own
    #[arg(long, value_name = "ID")]
    sensor: Vec<String>,
    /// On each known sensor that matches, as in 'dock-*'; never on `default`. It needs the service
    #[arg(long, value_name = "PATTERN")]
    sensors: Vec<String>,
    /// On each sensor in this file, which has one id on each line or a JSON list; - for stdin
    #[arg(long, value_name = "FILE")]
    sensors_from: Vec<PathBuf>,
}

impl Selection {
    /// A request for these sensors that changes nothing yet.
    pub fn into_request(self) -> Result<ValuesRequest> {
        let mut sensors = self.sensor;
        for file in &self.sensors_from {
            let (bytes, name) = read_input(file)?;
            sensors.extend(read_list(&bytes).map_err(|error| error.at(name))?);
        }
        Ok(ValuesRequest {
            sensors,
            matching: self.sensors,
            ..ValuesRequest::default()
        })
    }
}

/// The ids in a JSON list, in a column or in a row, as an editor or a spreadsheet saves them.
fn read_list(bytes: &[u8]) -> error::Result<Vec<String>> {
    let text = document::decode(bytes)?;
    let ids = if text.trim_start().starts_with('[') {
        serde_json::from_str(&text)
            .map_err(|cause| Error::input(format_args!("not a JSON list of sensor ids: {cause}")))?
    } else {
        read_cells(&text)?
    };
    if ids.is_empty() {
        return Err(Error::input("has no sensor id"));
    }
    Ok(ids)
}

fn read_cells(text: &str) -> error::Result<Vec<String>> {
    let text = text.replace("\r\n", "\n");
    let mut rows = Vec::new();
    for (index, line) in text.split(['\n', '\r']).enumerate() {
        let cells = cells_of(line).ok_or_else(|| {
            Error::input(format_args!(
                "line {} has a quote that is not closed",
                index + 1
            ))
        })?;
        if !cells.is_empty() {
            rows.push((index + 1, cells));
        }
    }
    // A second column would be taken for more sensors.
    if let Some((number, _)) = rows.iter().find(|(_, cells)| cells.len() > 1)
        && rows.len() > 1
    {
        return Err(Error::input(format_args!(
            "line {number} has more than one column; keep only the ids, and put one that has a \
             comma in double quotes"
        )));
    }
    Ok(rows.into_iter().flat_map(|(_, cells)| cells).collect())
}

/// A line's cells that are not empty, up to any comment. `None` if a quote is not closed.
fn cells_of(line: &str) -> Option<Vec<String>> {
    let mut cells = Vec::new();
    let mut rest = line;
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || SEPARATORS.contains(&c));
        if rest.is_empty() || rest.starts_with('#') {
            return Some(cells);
        }
        let (cell, after) = match rest.chars().next().filter(|first| QUOTES.contains(first)) {
            Some(quote) => rest[1..].split_once(quote)?,
            None => {
                let ends = [rest.find(SEPARATORS), rest.find(" # ")];
                let (cell, after) =
                    rest.split_at(ends.into_iter().flatten().min().unwrap_or(rest.len()));
                (cell.trim_end(), after)
            }
        };
        if !cell.is_empty() {
            cells.push(cell.into());
        }
        rest = after;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_as_editors_and_spreadsheets_save_it() {
        for text in [
            "cam 1\ncam#2",
            "\u{feff}cam 1\r\n\r\n  cam#2 \r\n",
            "cam 1\rcam#2\r",
            "# the gate\ncam 1 # north\ncam#2\u{a0}\n",
            "\"cam 1\",\n\"cam#2\",\"\"\n,\n",
            "cam 1, cam#2\n",
            "cam 1\tcam#2",
            "'cam 1', 'cam#2'",
            " [\"cam 1\", \"cam#2\"]",
        ] {
            assert_eq!(
                read_list(text.as_bytes()).unwrap(),
                ["cam 1", "cam#2"],
                "{text:?}"
            );
        }
        assert_eq!(read_list(b"cam #3").unwrap(), ["cam #3"]);
        assert_eq!(read_list(b"\"a, b \"\nc").unwrap(), ["a, b ", "c"]);
    }

    #[test]
    fn what_may_not_be_a_list_of_ids_is_refused() {
        for (text, cause) in [
            ("# none\n\n", "has no sensor id"),
            ("[]", "has no sensor id"),
            ("[1]", "not a JSON list"),
            (
                "cam-1\r\ncam-2,North gate\r\n",
                "line 2 has more than one column",
            ),
            ("\"cam-1\n", "line 1 has a quote"),
        ] {
            let error = read_list(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
