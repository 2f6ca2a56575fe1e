//! The service's SQLite database. `schema.sql` is its format.

mod events;
mod files;
mod format;
mod history;
mod origin;
mod overrides;
mod queues;
mod rows;
mod spans;
mod stamps;
mod submissions;
mod topics;

use std::{cell::Cell, fs::File, path::Path, time::Duration};

use files::Files;
pub(super) use history::NewEntry;
pub(super) use origin::{Landmark, Origin};
pub(super) use overrides::{KEPT_DELETIONS, Metadata, StoredLog, StoredWorkspace};
pub(super) use rows::{RowChange, Tracking, row_hash};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, types::Type};
use serde::de::DeserializeOwned;

use crate::support::error::Error;

/// How long a write waits for another connection's. Emptying the WAL waits for none.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) type Result<T> = rusqlite::Result<T>;

pub(super) struct Store {
    db: Connection,
    history_limit: u64,
    event_limit: u64,
    files: Files,
    tracker: Option<rows::Tracker>,
    /// The WAL may still have its rows.
    has_deleted_workspace: Cell<bool>,
    /// `None` in all but the first connection.
    lock: Option<File>,
}

impl Store {
    pub fn open(
        dir: &Path,
        history_limit: u64,
        event_limit: u64,
    ) -> crate::support::error::Result<Self> {
        let lock = files::claim(dir)?;
        let dir = std::path::absolute(dir).map_err(|cause| Error::storage(cause).at(dir))?;
        let path = Files::in_dir(&dir).database();
        let failed = |cause: rusqlite::Error| Error::storage(cause).at(&path);
        let db = Connection::open(&path).map_err(failed)?;
        db.execute_batch("PRAGMA foreign_keys = OFF")
            .map_err(failed)?;
        format::bring_up_to_date(&db).map_err(|error| error.at(&path))?;
        prepare_for_writing(&db).map_err(failed)?;
        let store = Self {
            db,
            history_limit,
            event_limit,
            files: Files::in_dir(&dir),
            tracker: None,
            has_deleted_workspace: Cell::new(true),
            lock: Some(lock),
        };
        store.empty_wal();
        Ok(store)
    }

    /// A connection of its own, for a long read that must not hold up writes. It sees one commit.
    pub fn reader(&self) -> Result<Self> {
        let db = self.connect(OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        db.execute_batch("BEGIN")?;
        Ok(self.with_connection(db))
    }

    /// A connection of its own, for the state topic's rows, which come in any order.
    pub fn follower(&self) -> Result<Self> {
        let follower = self.another_writer()?;
        // What a power cut takes is read from the topic again.
        follower
            .db
            .execute_batch("PRAGMA foreign_keys = OFF; PRAGMA synchronous = NORMAL")?;
        Ok(follower)
    }

    /// For a leader, whose commits are in the state topic before they are here.
    pub fn stop_syncing_each_commit(&self) -> Result<()> {
        self.db.execute_batch("PRAGMA synchronous = NORMAL")
    }

    fn another_writer(&self) -> Result<Self> {
        let db = self.connect(OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        prepare_for_writing(&db)?;
        Ok(self.with_connection(db))
    }

    fn connect(&self, access: OpenFlags) -> Result<Connection> {
        Connection::open_with_flags(
            self.files.database(),
            access | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )
    }

    fn with_connection(&self, db: Connection) -> Self {
        Self {
            db,
            history_limit: self.history_limit,
            event_limit: self.event_limit,
            files: Files::in_dir(self.files.dir()),
            tracker: None,
            has_deleted_workspace: Cell::new(false),
            lock: None,
        }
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
        self.take_changes();
        if self.has_deleted_workspace.get() {
            self.empty_wal();
        }
        outcome
    }

    /// If a reader is in the way, the next commit tries again.
    fn empty_wal(&self) {
        let _ = self.db.busy_timeout(Duration::ZERO);
        let is_busy = self
            .db
            .query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
        let _ = self.db.busy_timeout(BUSY_TIMEOUT);
        self.has_deleted_workspace.set(is_busy.unwrap_or(true));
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

fn prepare_for_writing(db: &Connection) -> Result<()> {
    db.set_prepared_statement_cache_capacity(100);
    // Without `recursive_triggers`, the rows that a REPLACE removes would not be tracked. The read
    // at the end creates the WAL.
    db.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
         PRAGMA secure_delete = ON; PRAGMA recursive_triggers = ON; PRAGMA temp_store = MEMORY;
         SELECT count(*) FROM origin",
    )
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
