//! The stamps of overrides, and the updates that must not be applied again.

use foldhash::HashMap;
use rusqlite::{Row, params};

use super::{Result, Store, signed};
use crate::{
    stamps::{Cell, Log, REMEMBERED_UPDATES, Remembered, Stamp},
    validation::Address,
    wire::KeyStamps,
};

fn stamp(row: &Row, column: usize) -> Result<Option<Stamp>> {
    Ok(row
        .get::<_, Option<String>>(column)?
        .and_then(|text| serde_json::from_str(&text).ok()))
}

impl Store {
    /// Each key's stamps, under the cell of its override.
    pub fn stamps(&self, workspace: &str) -> Result<HashMap<Cell, KeyStamps>> {
        let sql = "SELECT sensor, name, stamp, temporary_stamp FROM overrides WHERE workspace = ?1";
        let mut stamps = HashMap::default();
        self.all(sql, [workspace], |row| {
            let cell =
                Cell::of_override(Some(row.get_ref(0)?.as_str()?), row.get_ref(1)?.as_str()?);
            stamps.insert(cell, (stamp(row, 2)?, stamp(row, 3)?));
            Ok(())
        })?;
        Ok(stamps)
    }

    /// The keys that have only ever had a temporary override, which has ended. Latest first.
    pub fn ended(&self, workspace: &str, limit: usize) -> Result<Vec<Address>> {
        let sql = "SELECT nullif(sensor, ''), name FROM overrides
            WHERE workspace = ?1 AND value IS NULL AND deleted_in IS NULL
            AND temporary_value IS NULL AND temporary_stamp IS NOT NULL ORDER BY number DESC
            LIMIT ?2";
        self.all(sql, params![workspace, signed(limit)], |row| {
            Ok(Address {
                sensor: row.get(0)?,
                name: row.get(1)?,
            })
        })
    }

    /// Oldest first.
    pub fn recent_updates(&self, workspace: &str) -> Result<Vec<Remembered>> {
        let sql =
            "SELECT id, generation, record_offset, time_ms FROM recent_updates WHERE workspace = ?1
                   ORDER BY number";
        self.all(sql, [workspace], |row| {
            let id = row.get::<_, i64>(0)?.cast_unsigned();
            Ok(Remembered {
                id,
                generation: row.get(1)?,
                offset: row.get(2)?,
                time_ms: row.get(3)?,
            })
        })
    }

    /// Stores the updates that `log` has come to remember since it had counted `known`.
    pub fn remember_updates(&self, workspace: &str, log: &Log, known: u64) -> Result<()> {
        let mut number = signed(known);
        for Remembered {
            id,
            generation,
            offset,
            time_ms,
        } in log.recent_after(known)
        {
            number += 1;
            let sql = "REPLACE INTO recent_updates VALUES (?1, ?2, ?3, ?4, ?5, ?6)";
            self.write(
                sql,
                params![
                    workspace,
                    number,
                    id.cast_signed(),
                    generation,
                    offset,
                    time_ms
                ],
            )?;
        }
        let sql = "DELETE FROM recent_updates WHERE workspace = ?1 AND number <= ?2";
        self.write(sql, params![workspace, number - signed(REMEMBERED_UPDATES)])
            .map(drop)
    }
}
