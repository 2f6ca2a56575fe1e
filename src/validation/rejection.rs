//! Why a part of a patch was refused. The wire string is only the `Display` of these values.

use std::{borrow::Cow, fmt, sync::Arc};

use crate::support::{
    limits,
    text::{clip, quote},
};

/// One refused part of a patch. It displays in upstream's words.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rejection {
    pub(super) path: ItemPath,
    pub(super) reason: Reason,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum ItemPath {
    Whole,
    Section(String),
    /// A sensor entry, or the field of it that the suffix names.
    Entry(usize, &'static str),
    Configs(usize, Arc<str>),
    AppItem(usize),
    SensorItem(usize, Arc<str>, usize),
    /// An item of a flat list, such as the deletions of an edit.
    #[cfg(feature = "listener")]
    Listed(&'static str, usize, Option<Arc<str>>),
}

/// What was wrong.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The JSON is not shaped as a patch; this says what was expected.
    Shape(Cow<'static, str>),
    /// The patch is past a limit on size; this says which.
    Limit(String),
    /// Updates change only `app` and `sensors`.
    ReadOnlySection,
    /// The value is not a JSON string.
    #[non_exhaustive]
    NotText {
        /// The key.
        name: String,
    },
    /// The key is unknown in this section, or is restart-only.
    #[non_exhaustive]
    NotAllowlisted {
        /// The key.
        name: String,
    },
    /// The value breaks its key's rule.
    #[non_exhaustive]
    Invalid {
        /// The key.
        name: String,
        /// The text that was sent.
        value: String,
        /// What the rule expected.
        rule: String,
    },
}

impl Reason {
    pub(crate) const fn shape(expected: &'static str) -> Self {
        Self::Shape(Cow::Borrowed(expected))
    }
}

impl Rejection {
    /// What was wrong.
    pub fn reason(&self) -> &Reason {
        &self.reason
    }

    /// The sensor whose entry was refused, if it is about one.
    pub fn sensor(&self) -> Option<&str> {
        match &self.path {
            ItemPath::Configs(_, id) | ItemPath::SensorItem(_, id, _) => Some(id),
            #[cfg(feature = "listener")]
            ItemPath::Listed(_, _, id) => id.as_deref(),
            _ => None,
        }
    }

    /// The key that was refused, if it is about one.
    pub fn name(&self) -> Option<&str> {
        match &self.reason {
            Reason::NotText { name }
            | Reason::NotAllowlisted { name }
            | Reason::Invalid { name, .. } => Some(name),
            _ => None,
        }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.path {
            ItemPath::Whole => Ok(()),
            ItemPath::Section(name) => write!(f, "{}: ", clip(name, limits::QUOTED_CHARS)),
            ItemPath::Entry(index, field) => write!(f, "sensors[{index}]{field}: "),
            ItemPath::Configs(index, id) => write!(f, "sensors[{index}/{id}].configs: "),
            ItemPath::AppItem(index) => write!(f, "app[{index}]: "),
            ItemPath::SensorItem(index, id, item) => {
                write!(f, "sensors[{index}/{id}].configs[{item}]: ")
            }
            #[cfg(feature = "listener")]
            ItemPath::Listed(list, index, None) => write!(f, "{list}[{index}]: "),
            #[cfg(feature = "listener")]
            ItemPath::Listed(list, index, Some(id)) => write!(f, "{list}[{index}/{id}]: "),
        }?;
        self.reason.fmt(f)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Shape(expected) => f.write_str(expected),
            Self::Limit(limit) => f.write_str(limit),
            Self::ReadOnlySection => f.write_str("read-only section, ignored"),
            Self::NotText { .. } => f.write_str("'value' must be a string"),
            Self::NotAllowlisted { name } => {
                write!(
                    f,
                    "name={} is not allowlisted for dynamic update",
                    quote(name)
                )
            }
            Self::Invalid { name, value, rule } => {
                let rule = clip(rule, limits::QUOTED_CHARS);
                write!(
                    f,
                    "name={} value={} invalid: {rule}",
                    quote(name),
                    quote(value)
                )
            }
        }
    }
}
