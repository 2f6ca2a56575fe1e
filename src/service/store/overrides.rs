//! Workspaces, their places in their topics, and their overrides.

use rusqlite::params;
use serde::{Deserialize, Serialize};

use super::{Result, Store, json, signed, unsigned};
use crate::{
    config::{Difference, Layers},
    journal::Tenancy,
    position::{Bookmark, Position},
    text::to_json,
    validation::{Action, Address, Edit, Op, Temporary},
};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::service) struct Place {
    pub bookmark: Option<Bookmark>,
    /// Every record from here on has been read.
    pub since: Position,
    pub tenancy: Option<Tenancy>,
    /// The record time of the last update that was accepted.
    pub last_update_ms: Option<i64>,
    pub replicas: Vec<String>,
}

pub(in crate::service) struct StoredSpace {
    pub name: String,
    pub generation: String,
    pub revision: u64,
    pub place: Place,
}

impl Store {
    pub fn spaces(&self) -> Result<Vec<StoredSpace>> {
        self.all("SELECT workspace, generation, revision, place FROM spaces", [], |row| {
            Ok(StoredSpace {
                name: row.get(0)?,
                generation: row.get(1)?,
                revision: unsigned(row, 2)?,
                place: json(row, 3)?,
            })
        })
    }

    pub fn save_space(&self, name: &str, generation: &str, revision: u64, place: &Place) -> Result<()> {
        let sql = "INSERT INTO spaces (workspace, generation, revision, place) VALUES (?1, ?2, ?3, ?4)
                   ON CONFLICT DO UPDATE SET revision = ?3, place = ?4";
        self.write(sql, params![name, generation, signed(revision), to_json(place)]).map(drop)
    }

    /// Takes all that belongs to the workspace with it.
    pub fn remove_space(&self, name: &str) -> Result<()> {
        self.write("DELETE FROM spaces WHERE workspace = ?1", [name]).map(drop)
    }

    /// The overrides, as the edit that would set them.
    pub fn overrides(&self, workspace: &str) -> Result<Edit> {
        let sql = "SELECT nullif(sensor, ''), name, value, temporary_value, temporary_until FROM overrides
                   WHERE workspace = ?1 ORDER BY sensor, rowid";
        let mut edit = Edit::default();
        self.all(sql, [workspace], |row| {
            let (sensor, name): (Option<String>, String) = (row.get(0)?, row.get(1)?);
            if let Some(value) = row.get::<_, Option<String>>(2)? {
                edit.set.push(sensor.as_deref(), &name, value);
            }
            if let Some(value) = row.get(3)? {
                edit.temporary.push(Temporary { sensor, name, value, until: row.get(4)? });
            }
            Ok(())
        })?;
        Ok(edit)
    }

    /// The values that were deleted and not set since.
    pub fn deleted(&self, workspace: &str) -> Result<Vec<Address>> {
        let sql = "SELECT nullif(sensor, ''), name FROM overrides WHERE workspace = ?1 AND was_deleted AND value IS NULL";
        self.all(sql, [workspace], |row| Ok(Address { sensor: row.get(0)?, name: row.get(1)? }))
    }

    pub fn save_overrides(&self, workspace: &str, ops: &[Op], differences: &[Difference]) -> Result<()> {
        // Also where we had nothing to delete, since a replica may have.
        for op in ops.iter().filter(|op| matches!(op.action, Action::Delete)) {
            let sql = "INSERT INTO overrides (workspace, sensor, name, was_deleted) VALUES (?1, ?2, ?3, 1)
                       ON CONFLICT DO UPDATE SET was_deleted = 1";
            self.write(sql, [workspace, op.sensor.as_deref().unwrap_or(""), op.key.name()])?;
        }
        for difference in differences {
            let sql =
                "INSERT INTO overrides (workspace, sensor, name, value, temporary_value, temporary_until)
                       VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                       ON CONFLICT DO UPDATE SET value = ?4, temporary_value = ?5, temporary_until = ?6";
            let value = difference.after.and_then(Layers::set_text);
            let (temporary, until) = difference.after.and_then(Layers::temporary_text).unzip();
            self.write(
                sql,
                params![
                    workspace,
                    difference.sensor_id().unwrap_or(""),
                    difference.key.name(),
                    value,
                    temporary,
                    until
                ],
            )?;
        }
        Ok(())
    }
}
