//! Hints for the person who wrote a patch. They never go into the wire string.

use indexmap::IndexSet;

use super::{Op, Reason, Rejection, Verdict, rejection::ItemPath};
use crate::{
    catalog::{Catalog, Form, Scope},
    input::json::Json,
    support::text::{near_miss, quote},
};

/// Looking for a near miss costs far more than the ladder does, so a flood of them is cut short.
const MAX_HINTS: usize = 100;

impl Verdict {
    /// Hints on what the patch's author probably meant: a misspelt or restart-only key, a value
    /// that needs quotes, a field that a structured value ignores.
    pub fn warnings(&self, catalog: &Catalog) -> Vec<String> {
        let refused = self
            .rejections
            .iter()
            .take(10 * MAX_HINTS)
            .filter_map(|rejection| about_rejection(rejection, catalog));
        let mut hints = IndexSet::new();
        for hint in refused.chain(self.ops.iter().flat_map(about_fields)) {
            hints.insert(hint);
            if hints.len() == MAX_HINTS {
                break;
            }
        }
        hints.into_iter().collect()
    }
}

fn about_rejection(rejection: &Rejection, catalog: &Catalog) -> Option<String> {
    match (&rejection.reason, &rejection.path) {
        (Reason::NotText { name }, _) => Some(format!(
            "the value of {} must be text: quote it, as in \"value\": \"5\"",
            quote(name)
        )),
        (Reason::NotAllowlisted { name }, _) => {
            about_name(name, Scope::of(rejection.sensor()), catalog)
        }
        (Reason::ReadOnlySection, ItemPath::Section(name)) if name == "config" => {
            Some("this looks like a whole record; a patch is only what is inside \"config\"".into())
        }
        (Reason::ReadOnlySection, ItemPath::Section(name)) => {
            near_miss(name, ["app", "sensors"]).map(|meant| did_you_mean(name, "a section", meant))
        }
        _ => None,
    }
}

fn about_name(name: &str, scope: Scope, catalog: &Catalog) -> Option<String> {
    let other = if scope == Scope::App {
        Scope::Sensor
    } else {
        Scope::App
    };
    let dynamic = catalog
        .keys()
        .filter(|key| key.is_dynamic())
        .map(|key| key.name());
    if catalog.get(scope, name).is_some() {
        Some(format!(
            "{} is restart-only: change it in the baseline file and restart",
            quote(name)
        ))
    } else if catalog.get(other, name).is_some() {
        let how = if other == Scope::App {
            "without a sensor"
        } else {
            "with a sensor, which may be 'default'"
        };
        Some(format!(
            "{} is a key of scope {other}: give it {how}",
            quote(name)
        ))
    } else {
        near_miss(name, dynamic.chain(catalog.keys().map(|key| key.name())))
            .map(|meant| did_you_mean(name, "a key", meant))
    }
}

fn did_you_mean(name: &str, what: &str, meant: &str) -> String {
    format!(
        "{} is not {what}; did you mean {}?",
        quote(name),
        quote(meant)
    )
}

fn about_fields(op: &Op) -> Vec<String> {
    let (Form::Object { fields, .. }, Some(value)) = (op.key.form(), op.action.value()) else {
        return Vec::new();
    };
    let known: Vec<&str> = fields.iter().map(|field| &*field.name).collect();
    if known.is_empty() {
        return Vec::new();
    }
    let Ok(object) = Json::parse(&value.text) else {
        return Vec::new();
    };
    let hint = |name: &&str| {
        let guess = near_miss(name, known.iter().copied())
            .map(|meant| format!("; did you mean {}?", quote(meant)));
        format!(
            "{} ignores the unknown field {}{}",
            quote(op.key.name()),
            quote(name),
            guess.unwrap_or_default()
        )
    };
    object
        .other_fields(&known)
        .iter()
        .take(MAX_HINTS)
        .map(hint)
        .collect()
}
