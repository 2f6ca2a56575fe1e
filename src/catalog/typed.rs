//! A value by its rule's form, for a language that cannot name the key's Rust type.

use std::{collections::BTreeSet, time::SystemTime};

use serde_json::{Map, Value as Json};

use super::{Form, KeyInfo, Value, scalars, structured};

/// What a key reads as.
#[derive(Debug, PartialEq)]
pub enum Typed {
    /// A boolean, a number, text, or an object with each of its fields. Null for no value.
    Json(Json),
    /// A list of strings.
    Set(BTreeSet<String>),
    /// A date and time.
    Time(SystemTime),
}

impl KeyInfo {
    /// `None` for a value that the key's rule would not have taken.
    pub(crate) fn typed(&self, value: &Value) -> Option<Typed> {
        let text = &*value.text;
        let json = match self.form() {
            Form::StringList {} => return scalars::string_set(text).ok().map(Typed::Set),
            Form::Datetime {} => return scalars::datetime(text).ok().map(Typed::Time),
            // A baseline's text may name an environment variable.
            // A key with no default holds an `Option`.
            Form::Bool {} => {
                let optional = value.parsed.get::<Option<bool>>().copied().flatten();
                let parsed = value.parsed.get::<bool>().copied().or(optional);
                parsed.unwrap_or(text == "true").into()
            }
            Form::Int { .. } => i64::try_from(scalars::integer(text)?).ok()?.into(),
            Form::Float { .. } => scalars::float_within(text, None, None).ok()?.into(),
            Form::Object { schema, fields } => {
                let given = structured::object(text, schema, fields).ok()?;
                declared_fields(given, fields).into()
            }
            Form::Text {} | Form::NonEmptyString {} | Form::Enum { .. } | Form::Custom { .. } => {
                text.into()
            }
        };
        Some(Typed::Json(json))
    }
}

/// As a struct has them: with defaults, and without others. A key that declares none keeps all.
fn declared_fields(
    mut given: Map<String, Json>,
    fields: &[structured::Field],
) -> Map<String, Json> {
    if fields.is_empty() {
        return given;
    }
    let mut object = Map::new();
    for field in fields {
        let mut value = given
            .remove(&field.name)
            .or(field.default.clone())
            .unwrap_or_default();
        // A default of 5 is 5.0 in a float field. One that the rule refuses stays as it is.
        let _ = field.tighten(&mut value);
        object.insert(field.name.clone(), value);
    }
    object
}
