//! Which events a subscription or a query wants: by name, and by conditions on their data.

use std::borrow::Cow;

use serde_json::Value;

use super::{
    api_error::{ApiError, ApiResult},
    events::Patterns,
    model::{EventQuery, SubscriptionSpec},
};
use crate::support::text::{clip, quote};

pub(super) const MAX_CONDITIONS: usize = 10;
pub(super) const MAX_CONDITION_BYTES: usize = 1_000;

/// Every field that the data of any event has. A condition on another is a slip.
const FIELDS: [&str; 24] = [
    "author",
    "error",
    "guard",
    "key",
    "keyCount",
    "keys",
    "message",
    "name",
    "new",
    "old",
    "reason",
    "reference",
    "replica",
    "replicas",
    "revision",
    "select",
    "sensor",
    "stage",
    "stageCount",
    "trial",
    "unproven",
    "worker",
    "workers",
    "workspace",
];

/// Those inside `old` and `new`.
const LAYER_FIELDS: [&str; 4] = ["value", "temporary", "temporary.value", "temporary.until"];

pub(super) struct Selector {
    patterns: Patterns,
    conditions: Vec<Condition>,
}

/// `FIELD=VALUE` or `FIELD!=VALUE`.
struct Condition {
    /// With a dot before each nested field.
    field: String,
    value: String,
    is_negated: bool,
}

impl Selector {
    /// The patterns and the conditions have been [checked](Self::check).
    pub fn new(patterns: &[String], conditions: &[String]) -> Self {
        let conditions = conditions.iter().filter_map(|text| Condition::parse(text));
        Self {
            patterns: Patterns::new(patterns),
            conditions: conditions.collect(),
        }
    }

    pub fn of_subscription(spec: &SubscriptionSpec) -> Self {
        Self::new(&spec.patterns, &spec.conditions)
    }

    pub fn of_query(query: &EventQuery) -> ApiResult<Self> {
        let patterns = query.patterns();
        Self::check(&patterns, &query.conditions)?;
        Ok(Self::new(&patterns, &query.conditions))
    }

    pub fn check(patterns: &[String], conditions: &[String]) -> ApiResult<()> {
        Patterns::check(patterns)?;
        let is_long = |text: &String| text.len() > MAX_CONDITION_BYTES;
        if conditions.len() > MAX_CONDITIONS || conditions.iter().any(is_long) {
            return Err(ApiError::bad_request(format_args!(
                "give at most {MAX_CONDITIONS} conditions, each of up to {MAX_CONDITION_BYTES} \
                 bytes"
            )));
        }
        for text in conditions {
            let condition = Condition::parse(text).ok_or_else(|| {
                ApiError::bad_request(format_args!(
                    "the condition {} must read FIELD=VALUE or FIELD!=VALUE",
                    quote(text)
                ))
            })?;
            condition.check_field()?;
        }
        Ok(())
    }

    pub fn has_conditions(&self) -> bool {
        !self.conditions.is_empty()
    }

    /// `data` is called only if the name is wanted and there are conditions.
    pub fn selects<E>(
        &self,
        name: &str,
        data: impl FnOnce() -> Result<Value, E>,
    ) -> Result<bool, E> {
        let is_named = self.patterns.select(name);
        if !is_named || !self.has_conditions() {
            return Ok(is_named);
        }
        let data = data()?;
        Ok(self
            .conditions
            .iter()
            .all(|condition| condition.holds(&data)))
    }
}

impl Condition {
    fn parse(text: &str) -> Option<Self> {
        let (left, value) = text.split_once('=')?;
        let negated = left.strip_suffix('!');
        Some(Self {
            field: negated.unwrap_or(left).into(),
            value: value.into(),
            is_negated: negated.is_some(),
        })
    }

    fn check_field(&self) -> ApiResult<()> {
        let (is_known, known) = match self.field.split_once('.') {
            Some(("old" | "new", inner)) => (LAYER_FIELDS.contains(&inner), &LAYER_FIELDS[..]),
            Some(("replica", _)) => return Ok(()),
            _ => (FIELDS.contains(&&*self.field), &FIELDS[..]),
        };
        if is_known {
            return Ok(());
        }
        Err(ApiError::bad_request(format_args!(
            "no event's data has the field {}; there are {}",
            quote(&clip(&self.field, 100)),
            known.join(", ")
        )))
    }

    fn holds(&self, data: &Value) -> bool {
        let found = self.field.split('.').fold(data, |outer, name| &outer[name]);
        let is_equal = match found {
            Value::Array(items) => items.iter().any(|item| text_of(item) == self.value),
            other => text_of(other) == self.value,
        };
        is_equal != self.is_negated
    }
}

/// A field of an event's data as one text. A key's overrides are given by the one on top, a replica
/// by its id, and a key by its name.
pub(super) fn text_of(field: &Value) -> Cow<'_, str> {
    match field {
        Value::String(text) => text.into(),
        Value::Array(items) => Vec::from_iter(items.iter().map(text_of)).join(" ").into(),
        Value::Object(_) => {
            let candidates = [&field["temporary"]["value"], &field["id"], &field["name"]];
            let present = candidates.into_iter().find(|inner| !inner.is_null());
            text_of(present.unwrap_or(&field["value"]))
        }
        _ => field.to_string().into(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn selects(conditions: &[&str], data: &Value) -> bool {
        let conditions = Vec::from_iter(conditions.iter().map(ToString::to_string));
        let patterns = ["*".into()];
        Selector::check(&patterns, &conditions).unwrap();
        Selector::new(&patterns, &conditions)
            .selects("changed", || Ok::<_, ()>(data.clone()))
            .unwrap()
    }

    #[test]
    fn a_field_is_compared_as_text_and_every_condition_must_hold() {
        let data = json!({
            "author": "a=b!",
            "revision": 7,
            "sensor": null,
            "keys": ["x", {"sensor": "cam", "name": "y"}],
            "replica": {"id": "east", "state": "refusing"},
            "old": {"value": null, "temporary": null},
            "new": {"value": "1", "temporary": {"value": "2"}},
        });
        for (field, value) in [
            ("author", "a=b!"),
            ("revision", "7"),
            ("sensor", "null"),
            ("reason", "null"),
            ("replica.none.such", "null"),
            ("keys", "x"),
            ("keys", "y"),
            ("replica", "east"),
            ("replica.state", "refusing"),
            ("old", "null"),
            ("new", "2"),
            ("new.value", "1"),
        ] {
            assert!(selects(&[&format!("{field}={value}")], &data), "{field}");
            assert!(!selects(&[&format!("{field}!={value}")], &data), "{field}");
            assert!(!selects(&[&format!("{field}=other")], &data), "{field}");
            assert!(selects(&[&format!("{field}!=other")], &data), "{field}");
        }
        assert!(selects(&["revision=7", "new!=1"], &data));
        assert!(!selects(&["revision=7", "new=1"], &data));
    }
}
