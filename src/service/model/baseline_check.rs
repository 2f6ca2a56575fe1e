//! Trying a baseline file before a replica starts with it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    catalog::Catalog,
    config::Baseline,
    input::{document, json::Json},
    kafka::KafkaSettings,
    support::error::Result,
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
    /// Fails only if the bytes are not JSON.
    pub fn of(bytes: &[u8], catalog: &Catalog) -> Result<Self> {
        Json::parse_file(&document::decode(bytes)?)?;
        let (baseline, mut findings) = match Baseline::try_out(bytes, catalog) {
            Ok(tried) => tried,
            Err(error) => {
                return Ok(Self {
                    status: Outcome::Failure,
                    errors: vec![error.to_string()],
                    warnings: Vec::new(),
                });
            }
        };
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
