//! The patches that upstream's API takes.

use crate::{
    input::json::Json,
    support::{limits, text::quote},
};

/// Its schema for a request's body. It knows no keys: those are for the replicas to judge.
#[cfg(feature = "service")]
pub(crate) fn check_api_request(patch: &Json) -> Result<(), String> {
    object(patch, "the body", &["app", "sensors"])?;
    let sections = ["app", "sensors"].map(|name| patch.get(name));
    let has_bad_section = sections
        .iter()
        .flatten()
        .any(|section| section.list().is_none_or(<[_]>::is_empty));
    if sections.iter().all(Option::is_none) || has_bad_section {
        return Err(
            "the body needs app or sensors, and each must be a list that is not empty".into(),
        );
    }
    check_sections(patch)
}

/// Whether it surely files an upsert with the id `kafka`. There a list may be empty.
pub(super) fn is_filed(patch: &Json) -> bool {
    object(patch, "the patch", &["app", "sensors"]).is_ok() && check_sections(patch).is_ok()
}

fn check_sections(patch: &Json) -> Result<(), String> {
    items(patch.get("app"), "app")?;
    let sensors = patch.get("sensors").map_or(Some(&[][..]), Json::list);
    for (index, sensor) in sensors.ok_or("sensors must be a list")?.iter().enumerate() {
        let path = format!("sensors[{index}]");
        object(sensor, &path, &["id", "configs"])?;
        short_text(sensor, &path, "id")?;
        items(sensor.get("configs"), &format!("{path}.configs"))?;
    }
    Ok(())
}

fn items(list: Option<&Json>, path: &str) -> Result<(), String> {
    let items = list
        .map_or(Some(&[][..]), Json::list)
        .ok_or_else(|| format!("{path} must be a list"))?;
    for (index, item) in items.iter().enumerate() {
        let path = format!("{path}[{index}]");
        object(item, &path, &["name", "value"])?;
        short_text(item, &path, "name")?;
        if item.get("value").and_then(Json::text).is_none() {
            return Err(format!("{path}.value must be a string; quote it"));
        }
    }
    Ok(())
}

fn object(json: &Json, path: &str, fields: &[&str]) -> Result<(), String> {
    json.fields()
        .ok_or_else(|| format!("{path} must be an object"))?;
    json.other_fields(fields).first().map_or(Ok(()), |other| {
        Err(format!("{path} may not have the field {}", quote(other)))
    })
}

fn short_text(object: &Json, path: &str, field: &str) -> Result<(), String> {
    let text = object
        .get(field)
        .and_then(Json::text)
        .filter(|text| (1..=limits::ID_CHARS).contains(&text.chars().count()));
    text.map(drop).ok_or_else(|| {
        format!(
            "{path}.{field} must be a string of 1 to {} characters",
            limits::ID_CHARS
        )
    })
}
