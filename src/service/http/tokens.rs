//! The file of bearer tokens. No error repeats anything from it that could be a token.

use std::{collections::BTreeMap, path::Path};

use serde::Deserialize;
use serde_json::{Value, value::RawValue};
use subtle::ConstantTimeEq;

use super::access::Access;
use crate::{
    input::document,
    support::{
        error::{Error, Result},
        text::{near_miss, quote},
    },
    topic::workspace,
};

const TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=255;
const FIELDS: [&str; 4] = ["name", "token", "access", "workspace"];

pub(super) struct Token {
    pub name: String,
    token: String,
    pub access: Access,
    pub workspace: Option<String>,
}

/// It takes any value, since serde's own errors would repeat the value.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Entry {
    name: Value,
    token: Value,
    access: Value,
    workspace: Value,
    #[serde(flatten)]
    unknown: BTreeMap<String, Value>,
}

pub(in crate::service) struct Tokens(Vec<Token>);

impl Tokens {
    pub fn load(path: &Path) -> Result<Self> {
        let name = path.to_string_lossy();
        if !path.exists() && (name.contains('{') || !name.contains(['/', '.'])) {
            return Err(Error::input(
                "the tokens file does not exist; give its path, and not the tokens themselves",
            ));
        }
        Self::parse(&document::read_file(path)?).map_err(|error| error.at(path))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let entries: Vec<Box<RawValue>> =
            serde_json::from_str(&document::decode(bytes)?).map_err(|cause| {
                if cause.is_data() {
                    Error::input("must be a JSON list, with one entry for each token")
                } else {
                    Error::input(format_args!("is not JSON: {cause}"))
                }
            })?;
        let mut tokens = Vec::new();
        for (number, text) in (1..).zip(entries) {
            let entry = Entry::parse(text.get())
                .map_err(|cause| Error::input(format_args!("entry {number} {cause}")))?;
            let token = entry.check(&tokens).map_err(|cause| {
                Error::input(format_args!("entry {number}{}: {cause}", entry.label()))
            })?;
            tokens.push(token);
        }
        if tokens.is_empty() {
            Err(Error::input("holds no token"))
        } else {
            Ok(Self(tokens))
        }
    }

    /// The names of the tokens that are bound to a workspace.
    pub(super) fn bound_to(&self, workspace: &str) -> Vec<String> {
        let bound = self
            .0
            .iter()
            .filter(|token| token.workspace.as_deref() == Some(workspace));
        bound.map(|token| token.name.clone()).collect()
    }

    /// Takes the same time whatever is given, and whichever token it is.
    pub(super) fn find(&self, given: &[u8]) -> Option<&Token> {
        let padded = |token: &[u8]| {
            std::array::from_fn::<u8, 256, _>(|index| token.get(index).copied().unwrap_or(0))
        };
        let given = padded(given);
        self.0.iter().fold(None, |found, entry| {
            if padded(entry.token.as_bytes()).ct_eq(&given).into() {
                Some(entry)
            } else {
                found
            }
        })
    }
}

impl Entry {
    fn parse(text: &str) -> Result<Self, &'static str> {
        if !text.starts_with('{') {
            return Err(r#"must be an object with "name", "token" and "access""#);
        }
        serde_json::from_str(text).map_err(|_| "has a field twice, or one that cannot be read")
    }

    /// Its name, unless that is long enough to be a token in the wrong place.
    fn label(&self) -> String {
        match self.name.as_str() {
            Some(name) if (1..*TOKEN_BYTES.start()).contains(&name.len()) => {
                format!(" ({})", quote(name))
            }
            _ => String::new(),
        }
    }

    fn check(&self, earlier: &[Token]) -> Result<Token, String> {
        if let Some(unknown) = self.unknown.keys().next() {
            return Err(match near_miss(unknown, FIELDS) {
                Some(field) => format!(r#"a field is not known; did you mean "{field}"?"#),
                None => format!("a field is not known; the fields are {}", FIELDS.join(", ")),
            });
        }
        let name = text("name", &self.name)?;
        let token = text("token", &self.token)?;
        if !TOKEN_BYTES.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(r#""token" must be 16 to 255 ASCII characters with no space"#.into());
        }
        if let Some(index) = earlier.iter().position(|other| other.token == token) {
            return Err(format!(
                r#""token" is the same as an earlier one, in entry {}"#,
                index + 1
            ));
        }
        let access = match text("access", &self.access)? {
            "read" => Access::Read,
            "write" => Access::Write,
            _ => return Err(r#""access" must be "read" or "write""#.into()),
        };
        let workspace = match &self.workspace {
            Value::Null => None,
            Value::String(name) if workspace::check_name(name).is_ok() => Some(name.clone()),
            _ => {
                return Err(r#""workspace" must be a name of 1 to 63 of a-z, 0-9, - and _"#.into());
            }
        };
        Ok(Token {
            name: name.into(),
            token: token.into(),
            access,
            workspace,
        })
    }
}

fn text<'a>(field: &str, value: &'a Value) -> Result<&'a str, String> {
    match value {
        Value::Null => Err(format!(r#""{field}" is missing"#)),
        Value::String(text) if text.is_empty() => Err(format!(r#""{field}" is empty"#)),
        Value::String(text) => Ok(text),
        _ => Err(format!(r#""{field}" must be a string"#)),
    }
}
