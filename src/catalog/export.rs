//! A catalog as a file, for programs that do not link the application's declarations.

use std::{ops::Bound, path::Path};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Catalog, Form, Key, KeyInfo, Rule, Scope};
use crate::{
    input::{document, json::Json},
    support::{
        error::{Error, Result},
        text,
    },
};

const FORMAT: u32 = 1;

/// A catalog of keys.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct CatalogFile {
    /// The number of this file's format.
    format: u32,
    /// Whether the keys are added to the built-in catalog. Otherwise they replace it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    extend: bool,
    keys: Vec<KeyEntry>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct KeyEntry {
    name: String,
    scope: Scope,
    /// With no rule, the key takes any text.
    rule: Option<Form>,
    default: Option<String>,
    #[serde(default)]
    description: String,
    #[serde(default)]
    restart_only: bool,
    /// The application checks more than `rule` says.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    partial_rule: bool,
}

impl From<&KeyInfo> for KeyEntry {
    fn from(key: &KeyInfo) -> Self {
        Self {
            name: key.name().into(),
            scope: key.scope(),
            rule: Some(key.form().clone()),
            default: key.default().map(Into::into),
            description: key.description().into(),
            restart_only: !key.is_dynamic(),
            partial_rule: !key.0.exportable,
        }
    }
}

impl From<&Catalog> for CatalogFile {
    fn from(catalog: &Catalog) -> Self {
        Self {
            format: FORMAT,
            extend: false,
            keys: catalog.keys().map(KeyEntry::from).collect(),
        }
    }
}

impl KeyEntry {
    fn into_key(self, built_in: &Catalog) -> KeyInfo {
        // A built-in key that comes back unchanged gets its whole rule and its Rust type back.
        if let Some(key) = built_in
            .get(self.scope, &self.name)
            .filter(|key| Self::from(*key).without_wording() == self.without_wording())
        {
            return key.with_description(&self.description);
        }
        if self.partial_rule || matches!(self.rule, Some(Form::Custom { .. })) {
            tracing::warn!(
                "the rule of {} cannot be exported whole: this process accepts values that \
                 workers may refuse",
                text::quote(&self.name)
            );
        }
        match self.rule.clone().unwrap_or(Form::Text {}) {
            Form::Text {} => self.with_rule(Rule::text()),
            Form::NonEmptyString {} => self.with_rule(Rule::non_empty()),
            Form::Bool {} => self.with_rule(Rule::boolean()),
            Form::Int {
                min: min @ Some(0..),
                max,
            } => self.with_rule(Rule::<u64>::int(range(min, max))),
            Form::Int { min, max } => self.with_rule(Rule::<i64>::int(range(min, max))),
            Form::Float { min, max } => self.with_rule(Rule::float(range(min, max))),
            Form::Enum { values } => self.with_rule(Rule::one_of(values)),
            Form::StringList {} => self.with_rule(Rule::string_set()),
            Form::Datetime {} => self.with_rule(Rule::datetime()),
            Form::Object { schema, fields } => self.with_rule(Rule::loose_object(schema, fields)),
            Form::Custom { summary } => {
                self.with_rule(Rule::custom(summary, |text| Ok(text.to_owned())))
            }
        }
    }

    /// Another release may describe the same key in other words, and list its fields in another
    /// order.
    fn without_wording(&self) -> Self {
        let mut entry = self.clone();
        entry.description.clear();
        if let Some(Form::Object { fields, .. }) = &mut entry.rule {
            fields.sort_by(|a, b| a.name.cmp(&b.name));
            for field in fields {
                field.description.clear();
            }
        }
        entry
    }

    fn with_rule<T: PartialEq + Send + Sync + 'static>(&self, mut rule: Rule<T>) -> KeyInfo {
        rule.exportable &= !self.partial_rule;
        match &self.default {
            Some(text) => self.finish(Key::new(&self.name, rule).default(text)),
            None => self.finish(Key::new(&self.name, rule.optional())),
        }
    }

    fn finish<T: PartialEq + Send + Sync + 'static>(&self, key: Key<T>) -> KeyInfo {
        let key = if self.restart_only {
            key.restart_only()
        } else {
            key
        };
        key.finish(self.scope, &self.description)
    }
}

fn range<N>(min: Option<N>, max: Option<N>) -> (Bound<N>, Bound<N>) {
    (
        min.map_or(Bound::Unbounded, Bound::Included),
        max.map_or(Bound::Unbounded, Bound::Included),
    )
}

impl Catalog {
    /// The catalog as the file that `mdx-config --catalog` takes.
    ///
    /// A rule that is Rust code cannot be written down. Its key is marked `partialRule`, and a
    /// process that loads the file warns of it. Workers still apply the whole rule.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(&CatalogFile::from(self)).unwrap_or_default()
    }

    /// Reads a file from [`to_json`](Self::to_json), or one written by hand in its format.
    ///
    /// # Errors
    /// The file cannot be read, is not a catalog, or is in a newer format.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::from_file(&document::read_file(path)?).map_err(|error| error.at(path))
    }

    fn from_file(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        let text = document::decode(bytes)?;
        // For its error, which says more of a file that is not JSON.
        Json::parse_file(&text)?;
        let unusable = |cause| Error::input(format_args!("not a catalog: {cause}"));
        let Head { format } = serde_json::from_str(&text).map_err(unusable)?;
        if format != FORMAT {
            return Err(Error::input(format_args!(
                "is in catalog format {format}, and this release reads format {FORMAT}; upgrade \
                 mdx-config"
            )));
        }
        let file: CatalogFile = serde_json::from_str(&text).map_err(unusable)?;
        let built_in = Self::behavior_analytics();
        let base = if file.extend {
            built_in.clone()
        } else {
            Self::empty()
        };
        base.with(file.keys.into_iter().map(|entry| entry.into_key(&built_in)))
    }
}
