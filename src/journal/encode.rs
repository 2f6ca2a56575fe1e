//! From states to files.

use super::format::{Checkpoint, Commit, FORMAT, Progress, UpperLayers};
use crate::{
    config::{Difference, Layers, State},
    stamps::Provenance,
    validation::{Aimed, Edit, Patch, Temporary},
};

impl Commit {
    /// The file for a step. `after` is what the replica's programs are to read then.
    pub fn new(
        epoch: &str,
        (replica, after): (&str, &State),
        differences: &[Difference],
        progress: &Progress,
    ) -> Self {
        let mut effective = Patch::new();
        let mut layers = Vec::new();
        let mut aimed = Vec::new();
        for difference in differences {
            let sensor = difference.sensor_id();
            let name = difference.key.name();
            let set = difference.after.and_then(Layers::set_text);
            let mut temporary = difference.after.and_then(Layers::temporary_text);
            if let Some((timed, audience)) =
                temporary.zip(difference.after.and_then(Layers::audience))
            {
                Aimed::add_to(&mut aimed, audience, Temporary::new(sensor, name, timed));
                temporary = audience.includes(replica).then_some(timed);
            }
            if let (Some(value), None) = (set, temporary) {
                effective.push(sensor, name, value);
                continue;
            }
            // Upstream's workers cannot remove a value, so they are given the one beneath.
            let had_own = difference.before.is_some_and(|before| {
                let timed = before.temporary.as_ref();
                before.set.is_some() || timed.is_some_and(|timed| timed.reaches(replica))
            });
            if (had_own || temporary.is_some())
                && let Some((value, _)) = after.effective(sensor, name)
            {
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
            aimed,
        }
    }
}

impl Checkpoint {
    pub fn new(
        epoch: &str,
        seed: &str,
        (replica, state): (&str, &State),
        progress: &Progress,
        provenance: &Provenance,
    ) -> Self {
        let baseline = state.baseline();
        let Edit {
            set: overrides,
            mut temporary,
            aimed,
            ..
        } = state.overrides();
        let ours = Aimed::items(&aimed).filter(|(_, audience)| audience.includes(replica));
        temporary.extend(ours.map(|(item, _)| item.clone()));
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
            aimed,
            dormant,
            retired: state.retired.iter().copied().collect(),
            progress: progress.clone(),
            provisional: false,
            ancestors: Vec::new(),
            provenance: Some(provenance.changes_since(&Provenance::default())),
        }
    }
}
