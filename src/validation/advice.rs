//! Hints for the person who wrote a patch. They never go into the wire string.

#[cfg(feature = "service")]
use indexmap::IndexMap;
use indexmap::IndexSet;

use super::{Address, Op, Reason, Rejection, Verdict, rejection::ItemPath};
use crate::{
    catalog::{Catalog, Form, Scope},
    input::json::Json,
    support::text::{near_miss, quote},
};

/// Looking for a near miss costs far more than the ladder does, so a flood of them is cut short.
pub(crate) const MAX_HINTS: usize = 100;

impl Verdict {
    /// Hints on what the patch's author probably meant: a misspelt or restart-only key, a value
    /// that needs quotes, a field that a structured value ignores.
    pub fn warnings(&self, catalog: &Catalog) -> Vec<String> {
        let refused = self
            .rejections
            .iter()
            .take(10 * MAX_HINTS)
            .filter_map(|rejection| rejection.hint(catalog));
        let mut hints = IndexSet::new();
        for hint in refused
            .chain(self.ops.iter().flat_map(about_fields))
            .chain(self.about_repeats())
        {
            hints.insert(hint);
            if hints.len() == MAX_HINTS {
                break;
            }
        }
        hints.into_iter().collect()
    }

    /// One message for each mistake, however many items have it: its hint, or else its reason.
    #[cfg(feature = "service")]
    pub(crate) fn problems(&self, catalog: &Catalog) -> Vec<String> {
        let mut by_reason = IndexMap::<_, (&Rejection, IndexSet<&str>)>::new();
        for rejection in &self.rejections {
            let mistake = (
                rejection.reason.to_string(),
                rejection.name(),
                rejection.section(),
            );
            let (_, sensors) = by_reason
                .entry(mistake)
                .or_insert((rejection, IndexSet::new()));
            sensors.extend(rejection.sensor());
        }
        let describe = |(first, sensors): &(&Rejection, IndexSet<&str>)| {
            if let Some(hint) = first.hint(catalog) {
                return hint;
            }
            match (first.name(), sensors.first()) {
                (None, _) => first.to_string(),
                (Some(_), None) => first.reason.to_string(),
                (Some(_), Some(id)) if sensors.len() == 1 => {
                    format!("sensor {}: {}", quote(id), first.reason)
                }
                (Some(_), Some(id)) => format!(
                    "sensor {} and {} more: {}",
                    quote(id),
                    sensors.len() - 1,
                    first.reason
                ),
            }
        };
        let mut problems: Vec<String> = by_reason.values().take(MAX_HINTS).map(describe).collect();
        if by_reason.len() > MAX_HINTS {
            problems.push(format!("and {} more", by_reason.len() - MAX_HINTS));
        }
        problems
    }

    fn about_repeats(&self) -> impl Iterator<Item = String> {
        let mut seen = foldhash::HashSet::default();
        let settings = self.ops.iter().filter(|op| op.action.value().is_some());
        settings
            .filter(move |op| {
                !seen.insert((
                    op.sensor.as_deref(),
                    op.key.name(),
                    op.action.is_temporary(),
                ))
            })
            .map(|op| {
                format!(
                    "{} is set more than once; the last value counts",
                    Address::new(op.sensor.as_deref(), op.key.name())
                )
            })
    }
}

impl Rejection {
    /// What its author probably meant.
    pub(crate) fn hint(&self, catalog: &Catalog) -> Option<String> {
        match (&self.reason, &self.path) {
            (Reason::NotText { name }, _) => Some(format!(
                "the value of {} must be text: quote it, as in \"value\": \"5\"",
                quote(name)
            )),
            (Reason::NotAllowlisted { name }, _) => {
                about_name(name, Scope::of(self.sensor()), catalog)
            }
            (Reason::ReadOnlySection, ItemPath::Section(name)) if name == "config" => Some(
                "this looks like a whole record; a patch is only what is inside \"config\"".into(),
            ),
            (Reason::ReadOnlySection, ItemPath::Section(name)) => {
                near_miss(name, ["app", "sensors"])
                    .map(|meant| did_you_mean(name, "a section", meant))
            }
            _ => None,
        }
    }

    #[cfg(feature = "service")]
    fn section(&self) -> Option<&str> {
        match &self.path {
            ItemPath::Section(name) => Some(name),
            _ => None,
        }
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
    } else if let Some((key, _)) = name.rsplit_once('.')
        && let Some(hint) = about_key_of_field(key, scope, catalog)
    {
        Some(hint)
    } else {
        near_miss(name, dynamic.chain(catalog.keys().map(|key| key.name())))
            .map(|meant| did_you_mean(name, "a key", meant))
    }
}

/// For a name in the form `KEY.FIELD`.
fn about_key_of_field(name: &str, scope: Scope, catalog: &Catalog) -> Option<String> {
    match catalog.dynamic(scope, name).map(|key| key.form()) {
        Some(Form::Object { .. }) => Some(format!(
            "{} can only be sent or deleted whole; to change one field, use `set` through the \
             service, which knows the others",
            quote(name)
        )),
        Some(_) => Some(format!("{} has no fields", quote(name))),
        None if name.contains('.') => None,
        None => about_name(name, scope, catalog),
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
    let Ok((object, repeat)) = Json::parse_file(&value.text) else {
        return Vec::new();
    };
    let repeat = repeat.map(|repeat| format!("in the value of {}, {repeat}", quote(op.key.name())));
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
        .chain(repeat)
        .collect()
}
