//! Trials: what is shown of each, and for one that runs, what the service needs to go on with it.

use rusqlite::params;
use serde::{Serialize, de::DeserializeOwned};

use super::{Result, Store, json, signed};
use crate::support::text::to_json;

impl Store {
    pub fn trials<Trial: DeserializeOwned, Run: DeserializeOwned>(
        &self,
        workspace: &str,
    ) -> Result<Vec<(Trial, Option<Run>)>> {
        let sql = "SELECT trial, run FROM trials WHERE workspace = ?1";
        self.all(sql, [workspace], |row| Ok((json(row, 0)?, json(row, 1)?)))
    }

    pub fn save_trial(
        &self,
        workspace: &str,
        id: u64,
        trial: &impl Serialize,
        run: Option<&impl Serialize>,
    ) -> Result<()> {
        self.write(
            "REPLACE INTO trials VALUES (?1, ?2, ?3, ?4)",
            params![workspace, signed(id), to_json(trial), to_json(&run)],
        )
        .map(drop)
    }

    pub fn remove_trial(&self, workspace: &str, id: u64) -> Result<()> {
        let sql = "DELETE FROM trials WHERE workspace = ?1 AND id = ?2";
        self.write(sql, params![workspace, signed(id)]).map(drop)
    }
}
