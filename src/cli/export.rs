//! `export`: the overrides as a file to keep in git.

use clap::Args;

use super::{Result, client::Remote, output};
use crate::{
    service::model::{ConfigQuery, Names, Overrides},
    validation::Address,
};

#[derive(Args)]
pub(super) struct Export {
    #[command(flatten)]
    remote: Remote,
}

impl Export {
    pub fn run(self) -> Result {
        let overrides: Overrides = self
            .remote
            .client()?
            .get("/config", &ConfigQuery::default())?;
        let temporary = overrides
            .values
            .iter()
            .filter(|value| value.layers.temporary.is_some());
        let temporary: Names = temporary
            .map(|value| Address::new(value.sensor.as_deref(), &value.name).to_string())
            .collect();
        if temporary.count > 0 {
            output::to_stderr(
                "note",
                format_args!("temporary overrides are left out: {temporary}"),
            );
        }
        if !overrides.dormant.is_empty() {
            let dormant: Names = overrides.dormant.iter().map(Address::to_string).collect();
            output::to_stderr(
                "warning",
                format_args!(
                    "overrides that the service's catalog refuses are left out, and --prune \
                     would delete them: {dormant}"
                ),
            );
        }
        if self.remote.json {
            output::json(&overrides.to_patch())
        } else {
            output::indented_json(&overrides.to_patch())
        }
    }
}
