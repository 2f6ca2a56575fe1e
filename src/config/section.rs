//! The values of `app`, or of one sensor, each with its layers.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[cfg(feature = "listener")]
use crate::support::text::to_json;
use crate::{
    catalog::{KeyInfo, Value},
    validation::{Audience, Timed},
};

/// Where a value comes from. A later layer hides an earlier one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Layer {
    /// The key's declaration.
    Default,
    /// The baseline file.
    Baseline,
    /// An update.
    Override,
    /// An update that ends by itself.
    Temporary,
}

impl fmt::Display for Layer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Default => "default",
            Self::Baseline => "baseline",
            Self::Override => "override",
            Self::Temporary => "temporary",
        })
    }
}

/// All that sets one key of one section.
#[derive(Clone)]
pub(crate) struct Layers {
    pub key: KeyInfo,
    pub baseline: Option<Value>,
    pub set: Option<Value>,
    pub temporary: Option<Timed>,
}

impl Layers {
    pub fn unset(key: &KeyInfo) -> Self {
        Self {
            key: key.clone(),
            baseline: None,
            set: None,
            temporary: None,
        }
    }

    pub fn top(&self) -> Option<(&Value, Layer)> {
        match &self.temporary {
            Some(timed) => Some((&timed.value, Layer::Temporary)),
            None => self.lasting(),
        }
    }

    /// What lies beneath any temporary override.
    pub fn lasting(&self) -> Option<(&Value, Layer)> {
        match &self.set {
            Some(value) => Some((value, Layer::Override)),
            None => Some((self.baseline.as_ref()?, Layer::Baseline)),
        }
    }

    pub fn set_text(&self) -> Option<&str> {
        self.set.as_ref().map(|value| &*value.text)
    }

    pub fn baseline_text(&self) -> Option<&str> {
        self.baseline.as_ref().map(|value| &*value.text)
    }

    pub fn temporary_text(&self) -> Option<(&str, i64)> {
        self.temporary
            .as_ref()
            .map(|timed| (&*timed.value.text, timed.until))
    }

    /// That of its temporary override, if that is not for every replica.
    pub fn audience(&self) -> Option<&Audience> {
        self.temporary.as_ref()?.audience.as_ref()
    }

    pub fn same_as(&self, other: &Self) -> bool {
        self.set_text() == other.set_text()
            && self.temporary_text() == other.temporary_text()
            && self.audience() == other.audience()
            && self.baseline_text() == other.baseline_text()
    }
}

/// The slot is repeated here, so that finding a key follows no pointer.
#[derive(Clone)]
struct Cell {
    slot: u32,
    layers: Arc<Layers>,
}

pub(crate) struct Section {
    /// Empty for `app`.
    pub id: Arc<str>,
    /// Sensors are listed in the order of their arrival.
    pub order: u64,
    cells: Vec<Cell>,
    /// Kept because an ack repeats every section, and an update changes few.
    json: OnceLock<Box<str>>,
}

impl Clone for Section {
    fn clone(&self) -> Self {
        Self {
            id: self.id.clone(),
            order: self.order,
            cells: self.cells.clone(),
            json: OnceLock::new(),
        }
    }
}

impl Section {
    pub fn new(id: Arc<str>, order: u64) -> Self {
        Self {
            id,
            order,
            cells: Vec::new(),
            json: OnceLock::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    pub fn layers(&self) -> impl Iterator<Item = &Arc<Layers>> {
        self.cells.iter().map(|cell| &cell.layers)
    }

    pub fn at(&self, index: usize) -> Option<&Arc<Layers>> {
        self.cells.get(index).map(|cell| &cell.layers)
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Layers>> {
        self.layers().find(|layers| layers.key.name() == name)
    }

    /// As [`named`](Self::named), but looks at position `hint` first.
    pub fn named_near(&self, name: &str, hint: usize) -> Option<&Arc<Layers>> {
        self.at(hint)
            .filter(|layers| layers.key.name() == name)
            .or_else(|| self.named(name))
    }

    /// Where a key of the catalog is.
    pub fn find(&self, key: &KeyInfo) -> Option<(usize, &Arc<Layers>)> {
        let index = self.cells.iter().position(|cell| cell.slot == key.slot())?;
        Some((index, &self.cells[index].layers))
    }

    /// Replaces the cell at `index` or appends one. A cell with no layers left is removed.
    pub fn put(&mut self, index: Option<usize>, layers: Layers) {
        self.json.take();
        let cell = layers.top().is_some().then(|| Cell {
            slot: layers.key.slot(),
            layers: Arc::new(layers),
        });
        match (index, cell) {
            (Some(index), Some(cell)) => self.cells[index] = cell,
            (Some(index), None) => {
                self.cells.remove(index);
            }
            (None, cell) => self.cells.extend(cell),
        }
    }

    /// The section as an ack has it, or `""` if an ack leaves it out. Temporary overrides are not
    /// in it, because upstream's API would store them for good.
    #[cfg(feature = "listener")]
    pub fn json(&self) -> &str {
        #[derive(Serialize)]
        struct Item<'a> {
            name: &'a str,
            value: &'a str,
        }
        #[derive(Serialize)]
        struct Sensor<'a> {
            id: &'a str,
            configs: Vec<Item<'a>>,
        }
        self.json.get_or_init(|| {
            let configs: Vec<Item> = self
                .layers()
                .filter_map(|layers| {
                    Some(Item {
                        name: layers.key.name(),
                        value: layers.set_text().or(layers.baseline_text())?,
                    })
                })
                .collect();
            match (self.id.is_empty(), configs.is_empty()) {
                (true, false) => to_json(&configs).into(),
                (false, false) => to_json(&Sensor {
                    id: &self.id,
                    configs,
                })
                .into(),
                (_, true) => "".into(),
            }
        })
    }
}
