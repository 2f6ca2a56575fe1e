//! The `app` and `sensors` sections of a baseline file, read with upstream's leniency.

use std::collections::HashSet;

use crate::{
    input::json::Json,
    support::{limits, text::quote},
    validation::{Item, Patch, SensorItems},
};

pub(super) fn read_items(json: &Json, warnings: &mut Vec<String>) -> Result<Patch, String> {
    let app = read_section(json.get("app"), "app", warnings)?;
    let entries = list(json.get("sensors"), "sensors", limits::SENSORS)?;
    let mut sensors = Vec::new();
    let mut seen = HashSet::new();
    for (index, entry) in entries.iter().enumerate() {
        let path = format!("sensors[{index}]");
        let id = field(entry, "id", &path)?.unwrap_or("???");
        if id.is_empty() || id.chars().nth(limits::ID_CHARS).is_some() {
            return Err(format!(
                "{path}.id must have 1 to {} characters",
                limits::ID_CHARS
            ));
        }
        if entry.get("configs").is_none() {
            warnings.push(format!("sensor {} has no \"configs\"", quote(id)));
        }
        let configs = read_section(entry.get("configs"), &format!("{path}.configs"), warnings)?;
        if seen.insert(id) {
            sensors.push(SensorItems {
                id: id.into(),
                configs,
            });
        } else {
            warnings.push(format!(
                "sensor {} is listed twice; the first counts",
                quote(id)
            ));
        }
    }
    Ok(Patch { app, sensors })
}

fn read_section(
    section: Option<&Json>,
    path: &str,
    warnings: &mut Vec<String>,
) -> Result<Vec<Item>, String> {
    let mut items = Vec::new();
    let mut seen = HashSet::new();
    for (index, item) in list(section, path, limits::SECTION_ITEMS)?
        .iter()
        .enumerate()
    {
        let name = field(item, "name", &format!("{path}[{index}]"))?.unwrap_or("");
        let value =
            field(item, "value", &format!("{path}[{index}] ({})", quote(name)))?.unwrap_or("");
        if name.is_empty() {
            warnings.push(format!("{path}[{index}] has no name, and is skipped"));
        } else if seen.insert(name) {
            items.push(Item {
                name: name.into(),
                value: value.into(),
            });
        } else {
            warnings.push(format!(
                "{path} has {} twice; the first counts",
                quote(name)
            ));
        }
    }
    Ok(items)
}

fn list<'a>(
    json: Option<&'a Json<'a>>,
    path: &str,
    limit: usize,
) -> Result<&'a [Json<'a>], String> {
    match json.map(Json::list) {
        None => Ok(&[]),
        Some(None) => Err(format!("{path} must be a list")),
        Some(Some(items)) if items.len() > limit => {
            Err(format!("{path} has more than the limit of {limit} entries"))
        }
        Some(Some(items)) => Ok(items),
    }
}

fn field<'a>(object: &'a Json, name: &str, path: &str) -> Result<Option<&'a str>, String> {
    object
        .fields()
        .ok_or_else(|| format!("{path} must be an object"))?;
    match object.get(name) {
        None => Ok(None),
        Some(Json::Text(text)) => Ok(Some(text)),
        Some(Json::Null) => Err(format!("{path}: \"{name}\" must be a string, not null")),
        Some(_) => Err(format!("{path}: \"{name}\" must be a string: quote it")),
    }
}
