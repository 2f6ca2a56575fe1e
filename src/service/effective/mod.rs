//! What really runs: the service's overrides, laid over each live replica's baseline.

mod baselines;
mod changes;
mod expansion;
mod field_merger;
mod readings;
mod sensors;
mod warnings;

pub(crate) use baselines::{FleetBaselines, Unknown};
pub(crate) use changes::complete_readings;
pub(crate) use expansion::split_field;
pub(crate) use readings::add_fields;
pub(crate) use sensors::SensorPattern;
