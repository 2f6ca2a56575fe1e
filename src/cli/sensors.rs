//! The flags that select sensors.

use std::path::PathBuf;

use clap::Args;

use super::{Result, flags::read_input};
use crate::{input::sensor_list::read_list, service::model::ValuesRequest};

#[derive(Args)]
#[group(id = "selection")]
pub(super) struct Selection {
    /// On this sensor; may be repeated. `default` stands for all that have no value of their own
    #[arg(long, value_name = "ID")]
    sensor: Vec<String>,
    /// On each known sensor that matches, as in 'dock-*'; never on `default`. It needs the service
    #[arg(long, value_name = "PATTERN")]
    sensors: Vec<String>,
    /// On each sensor in this file, which has one id on each line or a JSON list; - for stdin
    #[arg(long, value_name = "FILE")]
    sensors_from: Vec<PathBuf>,
}

impl Selection {
    /// A request for these sensors that changes nothing yet.
    pub fn into_request(self) -> Result<ValuesRequest> {
        let mut sensors = self.sensor;
        for file in &self.sensors_from {
            let (bytes, name) = read_input(file)?;
            sensors.extend(read_list(&bytes).map_err(|error| error.at(name))?);
        }
        Ok(ValuesRequest {
            sensors,
            matching: self.sensors,
            ..ValuesRequest::default()
        })
    }
}
