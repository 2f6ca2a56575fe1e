//! Rules: which text a key takes, and the type that it is read as.

use std::{
    collections::BTreeSet,
    fmt,
    ops::{Bound, RangeBounds},
    time::SystemTime,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use validator::Validate;

use super::{
    scalars,
    structured::{self, Field},
};
use crate::support::{sync::catch_panic, text::quote};

pub(super) type Parser<T> = Box<dyn Fn(&str) -> Result<T, String> + Send + Sync>;

/// Checks a value's text and turns it into a `T`. See [`declare_keys!`](crate::declare_keys).
pub struct Rule<T> {
    pub(super) form: Form,
    /// Whether `form` says all that `parse` checks.
    pub(super) exportable: bool,
    pub(super) parse: Parser<T>,
    /// What a key with no default reads as.
    pub(super) absent: Option<T>,
}

/// The part of a rule that can be written down.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Form {
    Text {},
    NonEmptyString {},
    Bool {},
    Int {
        min: Option<i64>,
        max: Option<i64>,
    },
    Float {
        min: Option<f64>,
        max: Option<f64>,
    },
    Enum {
        values: Vec<String>,
    },
    StringList {},
    Datetime {},
    Object {
        schema: String,
        #[serde(default)]
        fields: Vec<Field>,
    },
    /// Code of the application's own, of which only a summary can be exported.
    Custom {
        summary: String,
    },
}

impl<T: 'static> Rule<T> {
    fn new(form: Form, parse: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static) -> Self {
        Self {
            form,
            exportable: true,
            parse: Box::new(parse),
            absent: None,
        }
    }

    /// An integer in `range` that fits `T`, such as `Rule::int(1..=100)`.
    pub fn int(range: impl RangeBounds<i64>) -> Self
    where
        T: TryFrom<i64>,
    {
        // The widest of the usual limits that `T` can hold narrows the range.
        let fits = |limit: &i64| T::try_from(*limit).is_ok();
        let floor = [i64::MIN, -(1 << 31), -(1 << 15), -(1 << 7), 0]
            .into_iter()
            .find(fits);
        let ceiling = [63, 32, 31, 16, 15, 8, 7]
            .map(|bits| i64::MAX >> (63 - bits))
            .into_iter()
            .find(fits);
        let min = inclusive(range.start_bound(), |n| n.saturating_add(1))
            .max(floor)
            .unwrap_or(i64::MIN);
        let max = inclusive(range.end_bound(), |n| n.saturating_sub(1)).unwrap_or(i64::MAX);
        let max = max.min(ceiling.unwrap_or(i64::MAX));
        let form = Form::Int {
            min: (min > i64::MIN).then_some(min),
            max: (max < i64::MAX).then_some(max),
        };
        Self::new(form, move |text| {
            T::try_from(scalars::int_within(text, min, max)?).map_err(|_| "is out of range".into())
        })
    }

    /// One of the given spellings, each read as the value beside it.
    pub fn choice<S: Into<String>>(choices: impl IntoIterator<Item = (S, T)>) -> Self
    where
        T: Clone + Send + Sync,
    {
        let choices: Vec<(String, T)> = choices
            .into_iter()
            .map(|(text, value)| (text.into(), value))
            .collect();
        let values: Vec<String> = choices.iter().map(|(text, _)| text.clone()).collect();
        let listed: Vec<String> = values.iter().map(|text| quote(text)).collect();
        let comma = if listed.len() == 1 { "," } else { "" };
        let refusal = format!("must be one of ({}{comma})", listed.join(", "));
        Self::new(Form::Enum { values }, move |text| {
            let found = choices.iter().find(|(choice, _)| choice == text);
            found
                .map(|(_, value)| value.clone())
                .ok_or_else(|| refusal.clone())
        })
    }

    /// A JSON object, read as a struct and checked with its `validator` attributes.
    ///
    /// Number and boolean fields also take upstream's loose spellings, such as `"5"` and `"on"`. A
    /// catalog file gets the fields' types and ranges, but none of the struct's other checks.
    pub fn object() -> Self
    where
        T: DeserializeOwned + Validate + JsonSchema,
    {
        let schema = T::schema_name().into_owned();
        let fields = structured::fields_of::<T>();
        let form = Form::Object {
            schema: schema.clone(),
            fields: fields.clone(),
        };
        Self::own_code(form, move |text| {
            structured::structure(text, &schema, &fields)
        })
    }

    /// A rule of your own. `summary` describes it in listings, and an `Err` holds the reason as the
    /// operator will read it, such as `"must be a hex colour"`. It cannot go into a catalog file.
    pub fn custom(
        summary: impl Into<String>,
        parse: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static,
    ) -> Self {
        Self::own_code(
            Form::Custom {
                summary: summary.into(),
            },
            parse,
        )
    }

    fn own_code(
        form: Form,
        parse: impl Fn(&str) -> Result<T, String> + Send + Sync + 'static,
    ) -> Self {
        let parse = move |text: &str| {
            catch_panic("a key's rule", || parse(text))
                .unwrap_or_else(|_| Err("made its rule panic".into()))
        };
        Self {
            exportable: false,
            ..Self::new(form, parse)
        }
    }

    /// Takes the same text, and reads it as another type.
    pub fn map<U>(self, convert: impl Fn(T) -> U + Send + Sync + 'static) -> Rule<U> {
        let Self {
            form,
            exportable,
            parse,
            absent,
        } = self;
        let absent = absent.map(&convert);
        let parse = move |text: &str| {
            let value = parse(text)?;
            catch_panic("a key's rule", || convert(value)).map_err(|_| "made its rule panic".into())
        };
        Rule {
            form,
            exportable,
            absent,
            parse: Box::new(parse),
        }
    }

    /// For a key with no default: it reads as `None` until something sets it.
    pub fn optional(self) -> Rule<Option<T>> {
        Rule {
            absent: Some(None),
            ..self.map(Some)
        }
    }
}

impl Rule<String> {
    /// Any text.
    pub fn text() -> Self {
        Self::new(Form::Text {}, |text| Ok(text.to_owned()))
    }

    /// Text with a character that is not white space. It is kept untrimmed.
    pub fn non_empty() -> Self {
        Self::new(Form::NonEmptyString {}, scalars::non_empty)
    }

    /// One of the given spellings.
    pub fn one_of<S: Into<String>>(choices: impl IntoIterator<Item = S>) -> Self {
        Self::choice(
            choices
                .into_iter()
                .map(Into::into)
                .map(|text: String| (text.clone(), text)),
        )
    }
}

impl Rule<bool> {
    /// Exactly `true` or `false`.
    pub fn boolean() -> Self {
        Self::new(Form::Bool {}, scalars::boolean)
    }
}

impl Rule<f64> {
    /// A finite number in `range`, such as `Rule::float(0.0..=1.0)`.
    pub fn float(range: impl RangeBounds<f64>) -> Self {
        let min = inclusive(range.start_bound(), f64::next_up);
        let max = inclusive(range.end_bound(), f64::next_down);
        Self::new(Form::Float { min, max }, move |text| {
            scalars::float_within(text, min, max)
        })
    }
}

impl Rule<BTreeSet<String>> {
    /// A JSON list of strings, read as a set.
    pub fn string_set() -> Self {
        Self::new(Form::StringList {}, scalars::string_set)
    }
}

impl Rule<SystemTime> {
    /// An ISO 8601 date and time that ends in `Z`.
    pub fn datetime() -> Self {
        Self::new(Form::Datetime {}, scalars::datetime)
    }
}

impl Rule<serde_json::Map<String, serde_json::Value>> {
    /// A JSON object with the given fields, where there is no struct to read it into.
    pub(super) fn loose_object(schema: String, fields: Vec<Field>) -> Self {
        let form = Form::Object {
            schema: schema.clone(),
            fields: fields.clone(),
        };
        Self::new(form, move |text| structured::object(text, &schema, &fields))
    }
}

fn inclusive<N: Copy>(bound: Bound<&N>, step_inside: impl Fn(N) -> N) -> Option<N> {
    match bound {
        Bound::Included(&limit) => Some(limit),
        Bound::Excluded(&limit) => Some(step_inside(limit)),
        Bound::Unbounded => None,
    }
}

impl<T> fmt::Debug for Rule<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Rule({})", self.form)
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fn range<N: fmt::Debug>(
            f: &mut fmt::Formatter,
            kind: &str,
            min: &Option<N>,
            max: &Option<N>,
        ) -> fmt::Result {
            match (min, max) {
                (Some(min), Some(max)) => write!(f, "{kind} {min:?} to {max:?}"),
                (Some(min), None) => write!(f, "{kind} >= {min:?}"),
                (None, Some(max)) => write!(f, "{kind} <= {max:?}"),
                (None, None) => f.write_str(kind),
            }
        }
        match self {
            Self::Text {} => f.write_str("text"),
            Self::NonEmptyString {} => f.write_str("non-empty text"),
            Self::Bool {} => f.write_str("true or false"),
            Self::Int { min, max } => range(f, "int", min, max),
            Self::Float { min, max } => range(f, "float", min, max),
            Self::Enum { values } => write!(f, "one of {}", values.join(", ")),
            Self::StringList {} => f.write_str("JSON list of strings"),
            Self::Datetime {} => f.write_str("ISO 8601 time ending in Z"),
            Self::Object { schema, .. } => write!(f, "JSON {schema}"),
            Self::Custom { summary } => f.write_str(summary),
        }
    }
}
