//! Which layer a read sees. Workers, `get` and the service all ask here.

use std::collections::BTreeSet;

use super::{DEFAULT_SENSOR, Layer, State, section::Section};
use crate::catalog::{Scope, Value};

/// The states that a read looks through.
#[derive(Clone, Copy)]
pub(crate) struct Stack<'a> {
    pub state: &'a State,
    /// For the service, whose state has only overrides.
    pub baseline: Option<&'a State>,
    /// Look beneath temporary overrides.
    pub only_lasting: bool,
    /// Look beneath those that are aimed at other replicas than this.
    pub replica: Option<&'a str>,
}

/// What a read gives, and from where.
#[derive(Clone, Copy)]
pub(crate) struct Resolved<'a> {
    /// The sensor that has the value: the one that reads it, or `default`.
    pub sensor: Option<&'a str>,
    pub value: &'a Value,
    pub layer: Layer,
}

impl<'a> Stack<'a> {
    pub fn of(state: &'a State) -> Self {
        Self {
            state,
            baseline: None,
            only_lasting: false,
            replica: None,
        }
    }

    /// A sensor reads any layer of its own before any of the sensor `default`. `None` for a key
    /// that nothing sets and that has no default.
    pub fn resolve(self, sensor: Option<&str>, name: &str) -> Option<Resolved<'a>> {
        let shared = sensor.and(Some(DEFAULT_SENSOR));
        let built_in = || {
            Some(Resolved {
                sensor: shared,
                value: self
                    .state
                    .catalog
                    .get(Scope::of(sensor), name)?
                    .default_value()?,
                layer: Layer::Default,
            })
        };
        self.own(sensor, name)
            .or_else(|| self.own(shared, name))
            .or_else(built_in)
    }

    /// What this very section sets.
    pub fn own(self, sensor: Option<&str>, name: &str) -> Option<Resolved<'a>> {
        self.sections(sensor).find_map(|section| {
            let layers = section.named(name)?;
            let timed = layers.temporary.as_ref().zip(self.replica);
            let is_for_others = timed.is_some_and(|(timed, replica)| !timed.reaches(replica));
            let (value, layer) = if self.only_lasting || is_for_others {
                layers.lasting()?
            } else {
                layers.top()?
            };
            Some(Resolved {
                sensor: sensor.and(Some(&*section.id)),
                value,
                layer,
            })
        })
    }

    /// Every name that a read in this section may find.
    pub fn names(self, sensor: Option<&str>) -> BTreeSet<&'a str> {
        let keys = self.state.catalog.in_scope(Scope::of(sensor));
        keys.map(|key| key.name())
            .chain(self.own_names(sensor))
            .chain(self.own_names(sensor.and(Some(DEFAULT_SENSOR))))
            .collect()
    }

    /// The names that this very section sets. One that both states have comes twice.
    pub fn own_names(self, sensor: Option<&str>) -> impl Iterator<Item = &'a str> {
        self.sections(sensor)
            .flat_map(Section::layers)
            .map(|layers| layers.key.name())
    }

    fn sections(self, sensor: Option<&str>) -> impl Iterator<Item = &'a Section> {
        std::iter::once(self.state)
            .chain(self.baseline)
            .filter_map(move |state| state.section(sensor))
    }
}
