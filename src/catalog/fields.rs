//! A structured value, field by field. A field's value is text here, as an operator types it.

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::{
    Form, KeyInfo,
    structured::{Field, FieldKind},
};
use crate::support::text::to_json;

impl KeyInfo {
    /// `None` unless the key's value is a JSON object. Empty if that may have any fields.
    pub(crate) fn fields(&self) -> Option<&[Field]> {
        match self.form() {
            Form::Object { fields, .. } => Some(fields),
            _ => None,
        }
    }

    /// What a worker reads in each field, in declared order. Empty unless the value is structured.
    pub(crate) fn field_values(&self, text: &str) -> IndexMap<String, String> {
        let values = self.read_fields(text).into_iter();
        values
            .filter_map(|(name, value)| {
                let text = match (self.kind_of(&name)?, value) {
                    (FieldKind::String, Value::String(text)) => text,
                    (_, value) => value.to_string(),
                };
                Some((name, text))
            })
            .collect()
    }

    /// The fields that take their built-in defaults because the value leaves them out.
    pub(crate) fn omitted_fields(&self, text: &str) -> Vec<&str> {
        let Some(fields) = self.fields() else {
            return Vec::new();
        };
        let given = parse_object(text);
        let names = fields.iter().map(|field| &*field.name);
        names.filter(|name| !given.contains_key(*name)).collect()
    }

    /// The value with some fields replaced, and all others written out. Whether the new ones are
    /// valid is for the ladder to say.
    pub(crate) fn with_fields(&self, text: &str, replacements: &IndexMap<&str, &str>) -> String {
        self.replace(self.read_fields(text), replacements)
    }

    /// As [`with_fields`](Self::with_fields), but a field that was left out stays out.
    pub(crate) fn with_only_fields(
        &self,
        text: &str,
        replacements: &IndexMap<&str, &str>,
    ) -> String {
        let mut values = self.read_fields(text);
        for name in self.omitted_fields(text) {
            values.shift_remove(name);
        }
        self.replace(values, replacements)
    }

    fn replace(
        &self,
        mut values: IndexMap<String, Value>,
        replacements: &IndexMap<&str, &str>,
    ) -> String {
        for (&name, &text) in replacements {
            let value = match self.kind_of(name) {
                Some(FieldKind::String) => None,
                _ => serde_json::from_str(text).ok(),
            };
            values.insert(name.into(), value.unwrap_or_else(|| text.into()));
        }
        to_json(&values)
    }

    /// `None` for a field that the key ignores.
    fn kind_of(&self, name: &str) -> Option<FieldKind> {
        let fields = self.fields()?;
        let declared = fields.iter().find(|field| field.name == name);
        declared
            .map(|field| field.kind)
            .or(fields.is_empty().then_some(FieldKind::Other))
    }

    /// The declared fields, each in its own type and with its default, and then any others.
    fn read_fields(&self, text: &str) -> IndexMap<String, Value> {
        let Some(fields) = self.fields() else {
            return IndexMap::new();
        };
        let mut given = parse_object(text);
        let mut values = IndexMap::new();
        for field in fields {
            if let Some(mut value) = given.remove(&field.name).or(field.default.clone()) {
                // One that the rule refuses is shown as it is.
                let _ = field.tighten(&mut value);
                values.insert(field.name.clone(), without_point_zero(value));
            }
        }
        values.extend(given);
        values
    }
}

fn parse_object(text: &str) -> Map<String, Value> {
    serde_json::from_str(text).unwrap_or_default()
}

/// People write 60, not 60.0.
fn without_point_zero(value: Value) -> Value {
    const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
    match value.as_f64() {
        Some(number) if number.fract() == 0.0 && number.abs() < EXACT => (number as i64).into(),
        _ => value,
    }
}
