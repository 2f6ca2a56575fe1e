//! A replica's labels, as in `site=east`.

use std::{collections::BTreeMap, fmt, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::support::text::{is_printable, quote};

/// Every status repeats them.
const MOST: usize = 20;
const LONGEST: usize = 63;

/// Values by name. As a selector, they stand for the replicas that have them all.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Labels(BTreeMap<String, String>);

impl Labels {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// It takes the place of one with the same name.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        let (name, value) = (name.trim(), value.trim());
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c);
        if !(1..=LONGEST).contains(&name.len()) || !name.chars().all(is_plain) {
            return Err(format!(
                "the label name {} must be 1 to {LONGEST} letters, digits or any of - _ . /",
                quote(name)
            ));
        }
        let is_allowed = |c: char| is_printable(c) && !",=".contains(c);
        if !(1..=LONGEST).contains(&value.chars().count()) || !value.chars().all(is_allowed) {
            return Err(format!(
                "the value {} of the label {name} must be 1 to {LONGEST} printable characters, with \
                 no comma or equals sign",
                quote(value)
            ));
        }
        self.0.insert(name.into(), value.into());
        if self.0.len() > MOST {
            return Err(format!("there are more than {MOST} labels"));
        }
        Ok(())
    }

    #[cfg(feature = "cli")]
    pub fn iter(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    #[cfg(feature = "service")]
    pub fn include(&self, selector: &Self) -> bool {
        let mut wanted = selector.0.iter();
        wanted.all(|(name, value)| self.0.get(name) == Some(value))
    }
}

/// Reads `site=east,ring=canary`.
impl FromStr for Labels {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut labels = Self::default();
        for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| format!("a label is NAME=VALUE, and {} is not", quote(pair)))?;
            let earlier = labels.0.get(name.trim());
            if earlier.is_some_and(|earlier| earlier != value.trim()) {
                return Err(format!("the label {} has two values", name.trim()));
            }
            labels.set(name, value)?;
        }
        Ok(labels)
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let pairs = self.0.iter().map(|(name, value)| format!("{name}={value}"));
        f.write_str(&Vec::from_iter(pairs).join(","))
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use super::*;

    #[test]
    fn labels_as_people_type_them_read_the_same() {
        for text in [
            "ring=canary,site=east",
            " site = east , ring=canary,\r\n",
            "site=east,ring=canary,site=east",
        ] {
            assert_eq!(
                text.parse::<Labels>().unwrap().to_string(),
                "ring=canary,site=east"
            );
        }
    }

    #[test]
    fn a_label_that_is_not_clear_is_refused_by_name() {
        for (text, cause) in [
            ("east", "a label is NAME=VALUE, and 'east' is not"),
            ("site=", "the value '' of the label site"),
            ("site=east ring=canary", "no comma or equals sign"),
            ("my site=east", "the label name 'my site'"),
            ("site=east,site=west", "the label site has two values"),
            ("site=\u{1b}[31m", "printable"),
        ] {
            let error = text.parse::<Labels>().unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
