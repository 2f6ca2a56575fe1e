//! Bringing a database to the present format, which `schema.sql` gives.

use rusqlite::{Connection, params};

use super::{block::Block, json};
use crate::support::error::{Error, Result};

pub(super) const FORMAT: i64 = 2;
const SCHEMA: &str = include_str!("schema.sql");

/// It needs foreign keys to be off.
pub(super) fn bring_up_to_date(db: &Connection) -> Result<()> {
    let format: i64 = db
        .pragma_query_value(None, "user_version", |row| row.get(0))
        .map_err(Error::storage)?;
    let outcome = match format {
        0 => db.execute_batch(&format!(
            "BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT"
        )),
        1 => migrate_from_1(db),
        FORMAT => Ok(()),
        _ => {
            return Err(Error::storage(format_args!(
                "is in format {format}, and this release reads up to format {FORMAT}; upgrade \
                 mdx-config"
            )));
        }
    };
    outcome.map_err(Error::storage)
}

fn migrate_from_1(db: &Connection) -> rusqlite::Result<()> {
    let names = |kind: &str| -> rusqlite::Result<Vec<String>> {
        db.prepare("SELECT name FROM sqlite_schema WHERE type = ?1 AND name NOT LIKE 'sqlite%'")?
            .query_map([kind], |row| row.get(0))?
            .collect()
    };
    let transaction = db.unchecked_transaction()?;
    for index in names("index")? {
        db.execute_batch(&format!("DROP INDEX \"{index}\""))?;
    }
    let tables = names("table")?;
    for table in &tables {
        db.execute_batch(&format!(
            "ALTER TABLE \"{table}\" RENAME TO \"old_{table}\""
        ))?;
    }
    db.execute_batch(SCHEMA)?;
    db.execute_batch(include_str!("from_format_1.sql"))?;
    fill_held(db)?;
    for table in &tables {
        db.execute_batch(&format!("DROP TABLE \"old_{table}\""))?;
    }
    db.pragma_update(None, "user_version", FORMAT)?;
    transaction.commit()?;
    // Format 1 left what it had deleted in free pages.
    db.execute_batch("VACUUM")
}

fn fill_held(db: &Connection) -> rusqlite::Result<()> {
    let mut blocks = db.prepare(
        "SELECT workspace, subscription, id / ?1 AS block, json_group_array(id) FROM old_queued
         GROUP BY workspace, subscription, block",
    )?;
    let mut rows = blocks.query([Block::EVENTS as i64])?;
    while let Some(row) = rows.next()? {
        let mut block = Block::default();
        for id in json::<Vec<u64>>(row, 3)? {
            block.insert(id);
        }
        let (workspace, subscription, number): (String, String, i64) =
            (row.get(0)?, row.get(1)?, row.get(2)?);
        db.execute(
            "INSERT INTO held VALUES (?1, ?2, ?3, ?4)",
            params![workspace, subscription, number, block.to_text()],
        )?;
    }
    Ok(())
}
