//! From states to files.

use super::format::{Checkpoint, Commit, FORMAT, Progress, UpperLayers};
use crate::{
    config::{Difference, Layers, State},
    stamps::Provenance,
    validation::Patch,
};

impl Commit {
    /// The file for the step that leads to `after`.
    pub fn new(
        epoch: &str,
        after: &State,
        differences: &[Difference],
        progress: &Progress,
    ) -> Self {
        let mut effective = Patch::new();
        let mut layers = Vec::new();
        for difference in differences {
            let sensor = difference.sensor_id();
            let name = difference.key.name();
            let set = difference.after.and_then(Layers::set_text);
            let temporary = difference.after.and_then(Layers::temporary_text);
            if let (Some(value), None) = (set, temporary) {
                effective.push(sensor, name, value);
                continue;
            }
            // Upstream's workers cannot remove a value, so they are given the one beneath.
            if let Some((value, _)) = after.effective(sensor, name) {
                effective.push(sensor, name, &*value.text);
            }
            layers.push(UpperLayers {
                sensor: sensor.map(Into::into),
                name: name.into(),
                set: set.map(Into::into),
                temporary: temporary.map(|(value, until)| (value.into(), until)),
            });
        }
        let Patch { app, sensors } = effective;
        let epoch = epoch.to_owned();
        Self {
            format: FORMAT,
            epoch,
            version: after.version,
            app,
            sensors,
            layers,
            progress: progress.clone(),
            provenance: None,
        }
    }
}

impl Checkpoint {
    pub fn new(
        epoch: &str,
        seed: &str,
        state: &State,
        progress: &Progress,
        provenance: &Provenance,
    ) -> Self {
        let baseline = state.baseline();
        let (overrides, temporary) = state.overrides();
        let mut dormant = Patch::new();
        for (key, text) in state.dormant.iter() {
            dormant.push(key.sensor.as_deref(), &key.name, text);
        }
        Self {
            format: FORMAT,
            epoch: epoch.into(),
            version: state.version,
            seed: seed.into(),
            baseline,
            overrides,
            temporary,
            dormant,
            retired: state.retired.iter().copied().collect(),
            progress: progress.clone(),
            provisional: false,
            ancestors: Vec::new(),
            provenance: Some(provenance.changes_since(&Provenance::default())),
        }
    }
}
