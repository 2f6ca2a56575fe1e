//! A JSON tree that borrows its text and keeps only what the ladder looks at.
//!
//! The ladder must say what is wrong with any shape, so it cannot deserialize into structs, and
//! `serde_json::Value` would allocate for every name and value of a large patch.

use std::{
    borrow::Cow,
    cell::{Cell, RefCell},
    fmt,
};

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::syntax::mistaken_syntax;
use crate::support::{
    error::{Error, Result},
    limits,
    text::quote,
};

#[derive(Debug)]
pub(crate) enum Json<'a> {
    Null,
    /// A number or a boolean.
    Bare,
    Text(Cow<'a, str>),
    List(Vec<Json<'a>>),
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
}

impl<'a> Json<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        Self::build(text, None, |_| None)
    }

    /// As [`parse`](Self::parse), for what a person has written. An error says what else the text
    /// seems to be. The second result tells of the first field that an object has twice.
    pub fn parse_file(text: &'a str) -> Result<(Self, Option<String>)> {
        let repeats = RefCell::default();
        let json = Self::build(text, Some(&repeats), |cause| {
            mistaken_syntax(text, cause.line(), cause.column())
        })?;
        let repeat = repeats
            .into_inner()
            .map(|repeat: Repeat| repeat.describe(text));
        Ok((json, repeat))
    }

    fn build(
        text: &'a str,
        first_repeat: Option<&RefCell<Option<Repeat>>>,
        hint: impl FnOnce(&serde_json::Error) -> Option<&'static str>,
    ) -> Result<Self> {
        if text.trim_ascii().is_empty() {
            return Err(Error::input("empty, where JSON was expected"));
        }
        let builder = Builder {
            budget: &Cell::new(limits::JSON_VALUES),
            first_repeat,
        };
        let mut parser = serde_json::Deserializer::from_str(text);
        builder
            .deserialize(&mut parser)
            .and_then(|json| parser.end().map(|()| json))
            .map_err(|cause| {
                let hint = hint(&cause)
                    .map(|hint| format!("; {hint}"))
                    .unwrap_or_default();
                Error::input(format_args!("not valid JSON: {cause}{hint}"))
            })
    }

    /// An object's field. Of a repeated field the last counts.
    pub fn get(&self, name: &str) -> Option<&Self> {
        self.fields()?
            .iter()
            .rfind(|(field, _)| field == name)
            .map(|(_, value)| value)
    }

    pub fn fields(&self) -> Option<&[(Cow<'a, str>, Self)]> {
        match self {
            Self::Object(fields) => Some(fields),
            _ => None,
        }
    }

    pub fn list(&self) -> Option<&[Self]> {
        match self {
            Self::List(items) => Some(items),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// The names of an object's fields that are not among `known`, sorted, each once.
    pub fn other_fields(&self, known: &[&str]) -> Vec<&str> {
        let fields = self.fields().unwrap_or_default().iter();
        let mut names: Vec<&str> = fields
            .map(|(name, _)| &**name)
            .filter(|name| !known.contains(name))
            .collect();
        names.sort_unstable();
        names.dedup();
        names
    }
}

/// A field that its object has had before.
struct Repeat {
    name: String,
    /// Where the name is in memory, unless it has escapes and is therefore a copy.
    address: Option<usize>,
}

impl Repeat {
    fn first_in(fields: &[(Cow<str>, Json)]) -> Option<Self> {
        let mut seen = foldhash::HashSet::default();
        let (name, _) = fields.iter().find(|(name, _)| !seen.insert(&**name))?;
        Some(Self {
            name: name.to_string(),
            address: matches!(name, Cow::Borrowed(_)).then(|| name.as_ptr().addr()),
        })
    }

    fn describe(&self, document: &str) -> String {
        let before = self
            .address
            .and_then(|address| document.get(..address.checked_sub(document.as_ptr().addr())?));
        let place = before.map(|before| format!(" at line {}", before.split('\n').count()));
        format!(
            "the JSON key {} is repeated{}, which hides its earlier value; merge the two",
            quote(&self.name),
            place.unwrap_or_default()
        )
    }
}

#[derive(Clone, Copy)]
struct Builder<'b> {
    /// How many more values the document may have.
    budget: &'b Cell<usize>,
    /// `None` if nobody asks.
    first_repeat: Option<&'b RefCell<Option<Repeat>>>,
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Json<'de>;

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<Json<'de>, D::Error> {
        let left = self.budget.get().checked_sub(1).ok_or_else(|| {
            de::Error::custom(format_args!(
                "more than the limit of {} values",
                limits::JSON_VALUES
            ))
        })?;
        self.budget.set(left);
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Json<'de>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json<'de>, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Json<'de>, E> {
        Ok(Json::Bare)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Json<'de>, E> {
        Ok(Json::Bare)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Json<'de>, E> {
        Ok(Json::Bare)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Json<'de>, E> {
        Ok(Json::Bare)
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Json<'de>, E> {
        Ok(Json::Text(Cow::Borrowed(text)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json<'de>, E> {
        Ok(Json::Text(Cow::Owned(text.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut seq: A) -> Result<Json<'de>, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = seq.next_element_seed(self)? {
            items.push(item);
        }
        Ok(Json::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Json<'de>, A::Error> {
        // Nearly every object of a patch has two fields.
        let mut fields = Vec::with_capacity(2);
        while let Some(Json::Text(name)) = map.next_key_seed(Builder {
            budget: &Cell::new(1),
            ..self
        })? {
            fields.push((name, map.next_value_seed(self)?));
        }
        if let Some(first_repeat) = self.first_repeat
            && let first_repeat @ None = &mut *first_repeat.borrow_mut()
        {
            *first_repeat = Repeat::first_in(&fields);
        }
        Ok(Json::Object(fields))
    }
}
