//! Trying a baseline file before a replica starts with it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    catalog::Catalog, config::Baseline, kafka::KafkaSettings, support::error::Result,
    validation::Outcome,
};

#[derive(Debug, Serialize, JsonSchema)]
pub(crate) struct BaselineCheck {
    /// `failure` if a replica would not start with the file, or would lose a part of it.
    pub status: Outcome,
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl BaselineCheck {
    /// Fails if the bytes are not shaped as a baseline.
    pub fn of(bytes: &[u8], catalog: &Catalog) -> Result<Self> {
        let (baseline, mut findings) = Baseline::try_out(bytes, catalog)?;
        if let Err(error) = KafkaSettings::from_baseline(&baseline) {
            findings.errors.push(error.to_string());
        }
        Ok(Self {
            status: if findings.errors.is_empty() {
                Outcome::Success
            } else {
                Outcome::Failure
            },
            errors: findings.errors,
            warnings: findings.warnings,
        })
    }
}
