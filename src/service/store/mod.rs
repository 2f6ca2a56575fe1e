//! The service's SQLite database. `schema.sql` is its format.

mod events;
mod format;
mod history;
mod overrides;
mod queues;
mod spans;
mod stamps;
mod submissions;
mod topics;

use std::{
    fs::{DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

pub(super) use history::NewEntry;
pub(super) use overrides::{KEPT_DELETIONS, Metadata, StoredLog, StoredWorkspace};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, types::Type};
use serde::de::DeserializeOwned;

use crate::support::error::Error;

const FILE: &str = "service.sqlite3";

pub(super) type Result<T> = rusqlite::Result<T>;

pub(super) struct Store {
    db: Connection,
    history_limit: u64,
    event_limit: u64,
    path: PathBuf,
    /// `None` in a [reader](Self::reader).
    _lock: Option<File>,
}

impl Store {
    pub fn open(
        dir: &Path,
        history_limit: u64,
        event_limit: u64,
    ) -> crate::support::error::Result<Self> {
        let failed = |cause: &dyn std::fmt::Display| Error::storage(cause).at(dir);
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .map_err(|cause| failed(&cause))?;
        let lock = File::create(dir.join("lock")).map_err(|cause| failed(&cause))?;
        lock.try_lock()
            .map_err(|_| failed(&"another service is using this directory"))?;
        let path = std::path::absolute(dir.join(FILE)).map_err(|cause| failed(&cause))?;
        let failed = |cause: rusqlite::Error| Error::storage(cause).at(&path);
        let db = Connection::open(&path).map_err(failed)?;
        db.execute_batch("PRAGMA foreign_keys = OFF")
            .map_err(failed)?;
        format::bring_up_to_date(&db).map_err(|error| error.at(&path))?;
        // FULL, because subscriptions, unlike overrides, cannot be read from the topic again.
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
        )
        .map_err(failed)?;
        db.set_prepared_statement_cache_capacity(64);
        Ok(Self {
            db,
            history_limit,
            event_limit,
            path,
            _lock: Some(lock),
        })
    }

    /// A connection of its own, for a long read that must not hold up writes. It sees one commit.
    pub fn reader(&self) -> Result<Self> {
        let db = Connection::open_with_flags(
            &self.path,
            OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        db.execute_batch("BEGIN")?;
        Ok(Self {
            db,
            path: self.path.clone(),
            _lock: None,
            ..*self
        })
    }

    /// Every write joins the open transaction, or opens one. [`commit`](Self::commit) ends it.
    fn write(&self, sql: &str, params: impl Params) -> Result<usize> {
        if self.db.is_autocommit() {
            self.db.execute_batch("BEGIN IMMEDIATE")?;
        }
        self.db.prepare_cached(sql)?.execute(params)
    }

    /// Commits what was written, or rolls it back if `outcome` is a failure. Whoever locks the
    /// store and writes must call this before letting go.
    pub fn commit<T, E: From<rusqlite::Error>>(
        &self,
        outcome: std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let outcome = outcome.and_then(|value| {
            if !self.db.is_autocommit() {
                self.db.execute_batch("COMMIT")?;
            }
            Ok(value)
        });
        // SQLite rolls back by itself after some failures, and not after others.
        if !self.db.is_autocommit() {
            let _ = self.db.execute_batch("ROLLBACK");
        }
        outcome
    }

    pub fn has_writes(&self) -> bool {
        !self.db.is_autocommit()
    }

    fn one<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnOnce(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.db
            .prepare_cached(sql)?
            .query_row(params, read)
            .optional()
    }

    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.db
            .prepare_cached(sql)?
            .query_map(params, read)?
            .collect()
    }
}

fn json<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T> {
    serde_json::from_str(&row.get::<_, String>(column)?).map_err(|cause| {
        rusqlite::Error::FromSqlConversionFailure(column, Type::Text, cause.into())
    })
}

/// SQLite's integers are signed. A count from a request that is past them is as good as the
/// largest.
fn signed(count: impl TryInto<i64>) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}

fn unsigned(row: &Row, column: usize) -> Result<u64> {
    row.get(column).map(i64::unsigned_abs)
}

#[cfg(test)]
mod tests;
