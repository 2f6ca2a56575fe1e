//! Reads, and what differs between two snapshots.

use mdx_config::{Scope, binding};
use pyo3::{exceptions::PyKeyError, prelude::*};

use crate::values::to_python;

#[pyclass(frozen, module = "mdx_config._native")]
pub struct Snapshot(pub mdx_config::Snapshot);

#[pymethods]
impl Snapshot {
    fn version(&self) -> u64 {
        self.0.version()
    }

    fn revision(&self) -> Option<u64> {
        self.0.revision()
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        sensor: Option<&str>,
        name: &str,
    ) -> PyResult<Bound<'py, PyAny>> {
        let value = binding::read(&self.0, sensor, name)
            .ok_or_else(|| PyKeyError::new_err(name.to_owned()))?;
        to_python(py, value)
    }

    fn text(&self, sensor: Option<&str>, name: &str) -> Option<&str> {
        match sensor {
            Some(id) => self.0.sensor(id).text(name),
            None => self.0.text(name),
        }
    }

    fn names(&self, sensor: Option<&str>) -> Vec<&str> {
        binding::names(&self.0, sensor)
    }

    fn has_sensor(&self, id: &str) -> bool {
        binding::has_sensor(&self.0, id)
    }

    /// The keys that an update may set, each after whether it is a sensor's.
    fn allowlist(&self) -> Vec<(bool, &str)> {
        let keys = binding::catalog(&self.0)
            .keys()
            .filter(|key| key.is_dynamic());
        keys.map(|key| (key.scope() == Scope::Sensor, key.name()))
            .collect()
    }

    fn sensor_ids(&self) -> Vec<&str> {
        self.0.sensor_ids().collect()
    }
}

#[pyclass(frozen, module = "mdx_config._native")]
pub struct Filter(mdx_config::Filter);

/// The sensor, the key and the new text.
type Change = (Option<String>, String, Option<String>);

#[pymethods]
impl Filter {
    #[new]
    fn new(keys: Vec<String>, prefixes: Vec<String>, sensors: Vec<String>) -> Self {
        let filter = keys
            .into_iter()
            .fold(mdx_config::Filter::all(), mdx_config::Filter::or_key);
        let filter = prefixes
            .into_iter()
            .fold(filter, mdx_config::Filter::or_prefix);
        Self(
            sensors
                .into_iter()
                .fold(filter, mdx_config::Filter::on_sensor),
        )
    }

    #[staticmethod]
    fn every_change() -> Self {
        Self(binding::every_change())
    }

    fn changes(&self, py: Python, before: Option<&Snapshot>, now: &Snapshot) -> Vec<Change> {
        py.detach(|| {
            let changes = binding::changes(&self.0, before.map(|before| &before.0), &now.0);
            let owned = changes.iter().map(|change| {
                (
                    change.sensor.map(Into::into),
                    change.name.into(),
                    change.value.map(Into::into),
                )
            });
            owned.collect()
        })
    }
}
