//! Values that are JSON objects: the loose spellings of their fields, then their own checks.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};
use validator::Validate;

use super::{field_order::declared_names, scalars};
use crate::support::text::one_line;

/// A field of a structured value.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Field {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: FieldKind,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub required: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<Value>,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub description: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FieldKind {
    Bool,
    Int,
    Float,
    String,
    /// Anything else; only the struct itself can check it.
    Other,
}

/// The fields of `T`, as its JSON Schema gives them, in the order of their declaration.
pub(super) fn fields_of<T: DeserializeOwned + JsonSchema>() -> Vec<Field> {
    let schema = schemars::schema_for!(T).to_value();
    let required = |name: &str| {
        schema["required"]
            .as_array()
            .is_some_and(|all| all.iter().any(|listed| listed == name))
    };
    let properties = schema["properties"].as_object().into_iter().flatten();
    let mut fields: Vec<Field> = properties
        .map(|(name, property)| Field {
            name: name.clone(),
            kind: match property["type"].as_str() {
                Some("boolean") => FieldKind::Bool,
                Some("integer") => FieldKind::Int,
                Some("number") => FieldKind::Float,
                Some("string") => FieldKind::String,
                _ => FieldKind::Other,
            },
            required: required(name),
            min: property["minimum"].as_f64(),
            max: property["maximum"].as_f64(),
            default: property.get("default").cloned(),
            description: one_line(property["description"].as_str().unwrap_or_default()),
        })
        .collect();
    let declared = declared_names::<T>();
    fields.sort_by_key(|field| declared.iter().position(|name| *name == field.name));
    fields
}

fn mismatch(schema: &str, causes: &str) -> String {
    format!("must be JSON matching {schema} ({causes})")
}

/// Parses an object, and turns each known field into its own type.
pub(super) fn object(
    text: &str,
    schema: &str,
    fields: &[Field],
) -> Result<Map<String, Value>, String> {
    let mut object = match serde_json::from_str(text) {
        Ok(Value::Object(object)) => object,
        Ok(_) => return Err(mismatch(schema, "not an object")),
        Err(cause) => return Err(mismatch(schema, &format!("not valid JSON: {cause}"))),
    };
    let mut causes = Vec::new();
    for field in fields {
        let outcome = match object.get_mut(&field.name) {
            Some(value) => field.tighten(value),
            None if field.required => Err("is required".into()),
            None => Ok(()),
        };
        causes.extend(
            outcome
                .err()
                .map(|cause| format!("{}: {cause}", field.name)),
        );
    }
    if causes.is_empty() {
        Ok(object)
    } else {
        // By name, so that every release gives the same words.
        causes.sort_unstable_by(|a, b| a.split(':').cmp(b.split(':')));
        Err(mismatch(schema, &causes.join("; ")))
    }
}

pub(super) fn structure<T>(text: &str, schema: &str, fields: &[Field]) -> Result<T, String>
where
    T: DeserializeOwned + Validate,
{
    let object = Value::Object(object(text, schema, fields)?);
    let value: T =
        serde_json::from_value(object).map_err(|cause| mismatch(schema, &cause.to_string()))?;
    value.validate().map_err(|causes| {
        // They come in hash order, and every replica should give the same words.
        let text = causes.to_string();
        let mut lines: Vec<&str> = text.lines().collect();
        lines.sort_unstable();
        mismatch(schema, &lines.join("; "))
    })?;
    Ok(value)
}

impl Field {
    pub(super) fn tighten(&self, value: &mut Value) -> Result<(), String> {
        match self.kind {
            FieldKind::Bool => *value = loose_bool(value).ok_or("must be true or false")?.into(),
            FieldKind::Int => *value = loose_int(value).ok_or("must be a 64-bit integer")?.into(),
            FieldKind::Float => {
                *value = loose_float(value).ok_or("must be a finite number")?.into();
            }
            FieldKind::String if !value.is_string() => return Err("must be a string".into()),
            FieldKind::String | FieldKind::Other => {}
        }
        match (value.as_f64(), self.min, self.max) {
            (Some(number), Some(min), _) if number < min => Err(format!("must be >= {min}")),
            (Some(number), _, Some(max)) if number > max => Err(format!("must be <= {max}")),
            _ => Ok(()),
        }
    }
}

fn loose_bool(value: &Value) -> Option<bool> {
    match value {
        Value::Bool(value) => Some(*value),
        Value::Number(number) => number
            .as_f64()
            .filter(|&n| n == 0.0 || n == 1.0)
            .map(|n| n == 1.0),
        Value::String(text) => match text.to_ascii_lowercase().as_str() {
            "true" | "t" | "yes" | "y" | "on" | "1" => Some(true),
            "false" | "f" | "no" | "n" | "off" | "0" => Some(false),
            _ => None,
        },
        _ => None,
    }
}

fn loose_int(value: &Value) -> Option<i64> {
    match value {
        Value::Bool(value) => Some((*value).into()),
        Value::Number(number) => number.as_i64().or_else(|| {
            let whole = number
                .as_f64()
                .filter(|n| n.fract() == 0.0 && n.abs() < i64::MAX as f64)?;
            Some(whole as i64)
        }),
        Value::String(text) => {
            let (digits, tail) = text.trim().split_once('.').unwrap_or((text.trim(), "0"));
            let is_whole = !tail.is_empty() && tail.bytes().all(|byte| byte == b'0');
            if !is_whole || digits != digits.trim_end() {
                return None;
            }
            scalars::integer(digits)?.try_into().ok()
        }
        _ => None,
    }
}

fn loose_float(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(value) => Some(u8::from(*value).into()),
        Value::Number(number) => number.as_f64(),
        Value::String(text) => scalars::float_within(text, None, None).ok(),
        _ => None,
    }
}
