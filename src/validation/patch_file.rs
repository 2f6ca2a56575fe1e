//! A patch as a person keeps it in a file.

use indexmap::IndexMap;
use serde_json::value::RawValue;

use crate::{
    input::{document, json::Json},
    support::{
        error::{Error, Result},
        text::to_json,
    },
};

/// For editors. A replica would refuse it as a section.
const SCHEMA_FIELD: &str = "$schema";

/// The patch as JSON that can be sent. Its shape is for the ladder to judge.
pub(crate) fn read_patch_file(bytes: &[u8]) -> Result<String> {
    let text = document::decode(bytes)?;
    let (json, repeat) = Json::parse_file(&text)?;
    if let Some(repeat) = repeat {
        return Err(Error::input(repeat));
    }
    if json.get(SCHEMA_FIELD).is_none() {
        return Ok(text.to_string());
    }
    let mut sections: IndexMap<String, &RawValue> =
        serde_json::from_str(&text).map_err(Error::input)?;
    sections.shift_remove(SCHEMA_FIELD);
    Ok(to_json(&sections))
}
