//! A trial's stages: where it stands among them, and whom each gives the change.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    fleet::{Fleet, Selection, Size},
    service::effective::SensorPattern,
    support::text::quote,
    validation::{Audience, DEFAULT_SENSOR, Edit, Temporary, sensor_order},
    wire::StageBy,
};

const MOST: usize = 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::service) struct Stages {
    /// What each but the last selects, as it was typed.
    pub selections: Vec<String>,
    pub by: StageBy,
    pub length_ms: u64,
    /// Of the one that runs, from 1.
    pub number: usize,
}

/// A value on trial, with the replicas that have it. One that no stage has come to is for none.
pub(in crate::service) type Tried = (Temporary, Option<Audience>);

impl Stages {
    /// An `Err` says what is wrong with a selection.
    pub fn new(selections: &[String], by: StageBy, length_ms: u64) -> Result<Self, String> {
        let mut selections = Vec::from_iter(selections.iter().map(|text| text.trim().to_owned()));
        // The last stage is that anyway.
        selections.pop_if(|last| Size::parse(last) == Some(Ok(Size::Percent(100.0))));
        if selections.len() >= MOST {
            return Err(format!(
                "a trial can have {MOST} stages, with the last one for all"
            ));
        }
        let mut sizes = Vec::new();
        for text in &selections {
            match (Size::parse(text).transpose()?, by) {
                (Some(size), _) if sizes.iter().any(|earlier| !size.may_follow(*earlier)) => {
                    return Err(format!(
                        "the stage {text} must be larger than those before it, since it includes them"
                    ));
                }
                (Some(size), _) => sizes.push(size),
                (None, StageBy::Replica) => {
                    let hint = if text.contains('=') {
                        ""
                    } else {
                        "; a pattern is for stages by sensor"
                    };
                    text.parse::<Selection>().map_err(|why| why + hint)?;
                }
                (None, StageBy::Sensor) => {
                    drop(SensorPattern::new(text).map_err(|error| error.to_string())?);
                }
            }
        }
        Ok(Self {
            selections,
            by,
            length_ms,
            number: 1,
        })
    }

    pub fn count(&self) -> usize {
        self.selections.len() + 1
    }

    /// `None` for the last.
    fn selection(&self, number: usize) -> Option<&str> {
        self.selections
            .get(number.wrapping_sub(1))
            .map(String::as_str)
    }

    /// The replicas of a stage. `None` for all of them; an `Err` says why it has none.
    pub fn replicas_of(
        &self,
        number: usize,
        earlier: Option<&Audience>,
        fleet: &Fleet,
    ) -> Result<Option<Audience>, String> {
        let (StageBy::Replica, Some(text), Some(earlier)) =
            (self.by, self.selection(number), earlier)
        else {
            return Ok(None);
        };
        let audience = text
            .parse()
            .and_then(|selection| fleet.select(&selection, earlier));
        audience
            .map(Some)
            .map_err(|why| format!("stage {number} selects nothing: {why}"))
    }

    /// The edit that begins the first stage. An `Err` says which stage selects nothing as things stand.
    pub fn first_edit(&self, items: Vec<Temporary>, fleet: &Fleet) -> Result<Edit, String> {
        let nobody = Audience::default();
        for number in 2..self.count() {
            self.replicas_of(number, Some(&nobody), fleet)?;
        }
        if self.by == StageBy::Sensor {
            self.check_sensors(&items)?;
        }
        let tried = items.into_iter().map(|item| (item, Some(nobody.clone())));
        self.widen(1, tried.collect(), fleet).map(edit_of)
    }

    fn check_sensors(&self, items: &[Temporary]) -> Result<(), String> {
        let is_shared =
            |item: &&Temporary| item.sensor.as_deref().is_none_or(|id| id == DEFAULT_SENSOR);
        if let Some(item) = items.iter().find(is_shared) {
            return Err(format!(
                "stages by sensor cannot hold back {}, which this change gives to every sensor at once",
                item.name
            ));
        }
        for (index, text) in self.selections.iter().enumerate() {
            let sensors = items.iter().filter_map(|item| item.sensor.as_deref());
            if select_sensors(text, sensors.collect(), BTreeSet::new()).is_empty() {
                return Err(format!(
                    "stage {} selects nothing: no sensor whose value would change matches {}",
                    index + 1,
                    quote(text)
                ));
            }
        }
        Ok(())
    }

    /// Gives the values to all whom a stage adds.
    pub fn widen(
        &self,
        number: usize,
        mut tried: Vec<Tried>,
        fleet: &Fleet,
    ) -> Result<Vec<Tried>, String> {
        if let (StageBy::Sensor, Some(text)) = (self.by, self.selection(number)) {
            let all = tried.iter().filter_map(|(item, _)| item.sensor.as_deref());
            let reached = tried.iter().filter(|(_, audience)| audience.is_none());
            let reached = reached.filter_map(|(item, _)| item.sensor.as_deref());
            let chosen = select_sensors(text, all.collect(), reached.collect());
            let chosen = BTreeSet::from_iter(chosen.into_iter().map(String::from));
            for (item, audience) in &mut tried {
                audience.take_if(|_| item.sensor.as_ref().is_some_and(|id| chosen.contains(id)));
            }
            return Ok(tried);
        }
        let earlier = tried.first().and_then(|(_, audience)| audience.as_ref());
        let replicas = self.replicas_of(number, earlier, fleet)?;
        for (_, audience) in &mut tried {
            audience.clone_from(&replicas);
        }
        Ok(tried)
    }
}

/// The `earlier` ones, with those of `all` that a stage adds.
fn select_sensors<'a>(
    text: &str,
    all: BTreeSet<&'a str>,
    mut earlier: BTreeSet<&'a str>,
) -> BTreeSet<&'a str> {
    if let Some(Ok(size)) = Size::parse(text) {
        let lacking = size.of(all.len()).saturating_sub(earlier.len());
        let mut others = Vec::from_iter(all.difference(&earlier).copied());
        others.sort_by_cached_key(|id| sensor_order(id));
        earlier.extend(others.into_iter().take(lacking));
    } else if let Ok(pattern) = SensorPattern::new(text) {
        earlier.extend(all.into_iter().filter(|id| pattern.selects(id)));
    }
    earlier
}

pub(super) fn edit_of(tried: Vec<Tried>) -> Edit {
    let mut edit = Edit::default();
    for (item, audience) in tried {
        edit.add_temporary(item, audience.as_ref());
    }
    edit
}
