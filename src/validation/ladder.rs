//! The rungs: shape, scope, item shape, allowlist, value.

use std::sync::Arc;

use super::{Action, Op, Reason, Rejection, Verdict, rejection::ItemPath};
use crate::{
    catalog::{Catalog, KeyInfo, Scope, Value},
    input::json::Json,
    support::limits,
};

/// Where a payload came from, which decides what takes a sensor entry down with it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Source {
    /// An operator's patch: any bad item does.
    Update,
    /// A whole config that upstream's API stored. It has the baseline's restart-only items in it,
    /// so an item off the allowlist is skipped alone. Other sections are dropped unremarked.
    #[cfg(feature = "listener")]
    StoredAck,
    /// Overrides that were each accepted once before: any bad item is skipped alone.
    #[cfg(feature = "service")]
    Overrides,
}

pub(crate) fn validate(payload: &Json, catalog: &Catalog, source: Source) -> Verdict {
    if payload.fields().is_none() {
        return Verdict::refused(Reason::shape("payload is not a JSON object"));
    }
    if let Some(limit) = past_limit(payload) {
        return Verdict::refused(Reason::Limit(limit));
    }
    let mut ladder = Ladder {
        catalog,
        source,
        verdict: Verdict::default(),
    };
    if source == Source::Update {
        for name in payload.other_fields(&["app", "sensors"]) {
            ladder.reject(ItemPath::Section(name.into()), Reason::ReadOnlySection);
        }
    }
    for (index, item) in ladder
        .section(payload, "app", "must be a list of {name, value} pairs")
        .iter()
        .enumerate()
    {
        match ladder.item(None, item) {
            Ok(op) => ladder.verdict.ops.push(op),
            Err(reason) => ladder.reject(ItemPath::AppItem(index), reason),
        }
    }
    for (index, entry) in ladder
        .section(payload, "sensors", "must be a list of sensor entries")
        .iter()
        .enumerate()
    {
        if let Err((path, reason)) = ladder.sensor(index, entry) {
            ladder.reject(path, reason);
        }
    }
    ladder.verdict
}

fn past_limit(payload: &Json) -> Option<String> {
    fn list<'a>(parent: &'a Json<'a>, name: &str) -> &'a [Json<'a>] {
        parent.get(name).and_then(Json::list).unwrap_or_default()
    }
    let sensors = list(payload, "sensors");
    let items = list(payload, "app").len()
        + sensors
            .iter()
            .map(|entry| list(entry, "configs").len())
            .sum::<usize>();
    too_many("sensors", sensors.len(), limits::SENSORS)
        .or_else(|| too_many("items", items, limits::ITEMS))
}

pub(super) fn too_many(what: &str, count: usize, limit: usize) -> Option<String> {
    (count > limit).then(|| format!("payload has {count} {what}; the limit is {limit}"))
}

pub(crate) fn sensor_id(id: Option<&str>) -> Result<Arc<str>, Reason> {
    match id {
        None | Some("") => Err(Reason::shape("missing or empty")),
        Some(id) if id.chars().nth(limits::ID_CHARS).is_some() => Err(Reason::Limit(format!(
            "longer than the limit of {} characters",
            limits::ID_CHARS
        ))),
        Some(id) => Ok(id.into()),
    }
}

pub(crate) fn allowlisted<'a>(
    catalog: &'a Catalog,
    scope: Scope,
    name: &str,
) -> Result<&'a KeyInfo, Reason> {
    catalog
        .dynamic(scope, name)
        .ok_or_else(|| Reason::NotAllowlisted { name: name.into() })
}

pub(crate) fn parsed(key: &KeyInfo, text: &str) -> Result<Value, Reason> {
    key.parse(text).map_err(|rule| Reason::Invalid {
        name: key.name().into(),
        value: text.into(),
        rule,
    })
}

struct Ladder<'a> {
    catalog: &'a Catalog,
    source: Source,
    verdict: Verdict,
}

impl Ladder<'_> {
    fn reject(&mut self, path: ItemPath, reason: Reason) {
        self.verdict.rejections.push(Rejection { path, reason });
    }

    fn section<'j>(
        &mut self,
        payload: &'j Json<'j>,
        name: &str,
        expected: &'static str,
    ) -> &'j [Json<'j>] {
        let Some(section) = payload.get(name) else {
            return &[];
        };
        section.list().unwrap_or_else(|| {
            self.reject(ItemPath::Section(name.into()), Reason::shape(expected));
            &[]
        })
    }

    fn sensor(&mut self, index: usize, entry: &Json) -> Result<(), (ItemPath, Reason)> {
        entry
            .fields()
            .ok_or((ItemPath::Entry(index, ""), Reason::shape("must be a dict")))?;
        let id = sensor_id(entry.get("id").and_then(Json::text))
            .map_err(|why| (ItemPath::Entry(index, ".id"), why))?;
        let items = match entry.get("configs") {
            Some(configs) => configs.list().ok_or((
                ItemPath::Entry(index, ".configs"),
                Reason::shape("must be a list"),
            ))?,
            None => &[],
        };
        if items.is_empty() {
            return Err((
                ItemPath::Configs(index, id),
                Reason::shape("empty sensor configs not allowed"),
            ));
        }
        let before = self.verdict.ops.len();
        let mut whole = true;
        for (position, item) in items.iter().enumerate() {
            match self.item(Some(&id), item) {
                Ok(op) => self.verdict.ops.push(op),
                Err(reason) => {
                    whole &= match self.source {
                        Source::Update => false,
                        #[cfg(feature = "listener")]
                        Source::StoredAck => matches!(reason, Reason::NotAllowlisted { .. }),
                        #[cfg(feature = "service")]
                        Source::Overrides => true,
                    };
                    self.reject(ItemPath::SensorItem(index, id.clone(), position), reason);
                }
            }
        }
        if !whole {
            self.verdict.ops.truncate(before);
        }
        Ok(())
    }

    fn item(&self, sensor: Option<&Arc<str>>, item: &Json) -> Result<Op, Reason> {
        item.fields()
            .ok_or(Reason::shape("must be a dict with 'name' and 'value' keys"))?;
        let name = item
            .get("name")
            .and_then(Json::text)
            .filter(|name| !name.is_empty());
        let name = name.ok_or(Reason::shape("'name' must be a non-empty string"))?;
        let text = item
            .get("value")
            .and_then(Json::text)
            .ok_or_else(|| Reason::NotText { name: name.into() })?;
        let key = allowlisted(self.catalog, Scope::of(sensor), name)?;
        Ok(Op {
            action: Action::Set(parsed(key, text)?),
            sensor: sensor.cloned(),
            key: key.clone(),
        })
    }
}
