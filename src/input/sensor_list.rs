//! A list of sensor ids, as people save it.

use super::document;
use crate::support::error::{Error, Result};

/// Room for as many ids as a config may have, at 40 characters each.
const MAX_BYTES: usize = 8 << 20;
const SEPARATORS: [char; 3] = [',', ';', '\t'];
const QUOTES: [char; 2] = ['"', '\''];

/// The ids in a JSON list, in a column or in a row, as an editor or a spreadsheet saves them.
pub(crate) fn read_list(bytes: &[u8]) -> Result<Vec<String>> {
    if bytes.len() > MAX_BYTES {
        return Err(Error::input(format_args!(
            "larger than the limit of {} MiB for a list",
            MAX_BYTES >> 20
        )));
    }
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

fn read_cells(text: &str) -> Result<Vec<String>> {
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
                let end = rest.find(SEPARATORS).unwrap_or(rest.len());
                let (cell, after) = rest.split_at(rest[..end].find(" # ").unwrap_or(end));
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
