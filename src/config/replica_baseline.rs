//! A replica's baseline, as it is sent to the service and held there.

#[cfg(feature = "service")]
use std::{collections::BTreeSet, sync::Arc};

use super::AppConfig;
#[cfg(feature = "service")]
use super::{State, baseline_items::read_items, baseline_layer};
#[cfg(feature = "service")]
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    input::json::Json,
    support::error::{Error, Result},
    validation::Patch,
};
use crate::{support::text::to_json, validation::SensorItems};

impl AppConfig {
    /// The baseline's `app` and `sensors` in JSON, sorted, so that their order in the file does not
    /// affect a digest.
    pub(crate) fn baseline_text(&self) -> String {
        let state = self.initial();
        let mut baseline = state.baseline();
        for id in self
            .baseline()
            .sensor_ids()
            .filter(|id| !state.has_sensor(id))
        {
            baseline.sensors.push(SensorItems {
                id: id.into(),
                configs: Vec::new(),
            });
        }
        baseline.sort();
        to_json(&baseline)
    }
}

#[cfg(feature = "service")]
pub(crate) struct ReplicaBaseline {
    pub state: Arc<State>,
    /// Sensors that it lists with no value, which a state does not hold.
    pub bare_sensors: BTreeSet<String>,
}

#[cfg(feature = "service")]
impl ReplicaBaseline {
    /// The replica runs on it, so a value that this catalog refuses is kept as text.
    pub fn parse(text: &str, catalog: &Catalog) -> Result<Self> {
        let json = Json::parse(text)?;
        json.fields()
            .ok_or_else(|| Error::input("it must be a JSON object"))?;
        let items = read_items(&json, &mut Vec::new()).map_err(Error::input)?;
        let mut refused = Patch::new();
        let accepted = baseline_layer(&items, catalog, |sensor, name, value, _| {
            refused.push(sensor, name, value);
        });
        let mut draft = accepted.draft();
        for (sensor, name, text) in refused.items() {
            let key = KeyInfo::undeclared(Scope::of(sensor), name);
            let value = key.parse(text).map_err(Error::input)?;
            draft.add_baseline(sensor.map(Arc::from).as_ref(), &key, value);
        }
        let bare = items
            .sensors
            .into_iter()
            .filter(|sensor| sensor.configs.is_empty());
        Ok(Self {
            state: draft.finish(),
            bare_sensors: bare.map(|sensor| sensor.id).collect(),
        })
    }
}
