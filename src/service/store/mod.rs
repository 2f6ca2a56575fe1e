//! The service's SQLite database. `schema.sql` is its format.

mod block;
mod events;
mod files;
mod format;
mod held;
mod history;
mod origin;
mod overrides;
mod queues;
mod readers;
mod rows;

mod stamps;
mod submissions;
mod subscriptions;
mod sweep;
mod topics;
mod trials;
mod webhooks;

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    fs::File,
    path::Path,
    time::Duration,
};

use files::Files;
pub(super) use held::Selection;
pub(super) use history::NewEntry;
pub(super) use origin::{Landmark, Origin};
pub(super) use overrides::{KEPT_DELETIONS, Metadata, StoredLog, StoredWorkspace};
pub(super) use queues::{Forwarded, ForwardedQueue};
pub(super) use readers::{Database, LONGEST_READ};
pub(super) use rows::{RowChange, Tracking, row_hash};
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row, types::Type};
use serde::de::DeserializeOwned;
pub(super) use webhooks::Webhook;

use crate::support::error::Error;

/// How long a write waits for another connection's. Emptying the WAL waits for none.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// A page of events or of history ends once it has this much.
pub(super) const PAGE_BYTES: usize = 4 << 20;

pub(super) type Result<T> = rusqlite::Result<T>;

pub(super) struct Store {
    db: Connection,
    history_limit: u64,
    event_limit: u64,
    files: Files,
    tracker: Option<rows::Tracker>,
    /// The WAL may still have its rows.
    has_deleted_workspace: Cell<bool>,
    /// The workspaces in which the open transaction has logged an event or ended a subscription.
    changed_feeds: RefCell<BTreeSet<String>>,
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
            lock: Some(lock),
            ..Self::on(db, Files::in_dir(&dir), history_limit, event_limit)
        };
        store.has_deleted_workspace.set(true);
        store.empty_wal();
        Ok(store)
    }

    fn on(db: Connection, files: Files, history_limit: u64, event_limit: u64) -> Self {
        Self {
            db,
            history_limit,
            event_limit,
            files,
            tracker: None,
            has_deleted_workspace: Cell::new(false),
            changed_feeds: RefCell::default(),
            lock: None,
        }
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
        let db = self.files.connect(OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        prepare_for_writing(&db)?;
        let files = Files::in_dir(self.files.dir());
        Ok(Self::on(db, files, self.history_limit, self.event_limit))
    }

    /// Every write joins the open transaction, or opens one. [`commit`](Self::commit) ends it.
    fn write(&self, sql: &str, params: impl Params) -> Result<usize> {
        if self.db.is_autocommit() {
            self.db.execute_batch("BEGIN IMMEDIATE")?;
        }
        self.db.prepare_cached(sql)?.execute(params)
    }

    /// Makes the next commit reach the disk, which an `UPDATE` that changes nothing would not.
    pub fn touch(&self) -> Result<()> {
        self.write(&format!("PRAGMA user_version = {}", format::FORMAT), [])?;
        Ok(())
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
        if self.has_deleted_workspace.get() || self.files.is_wal_full() {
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
        if is_busy == Ok(false) {
            self.has_deleted_workspace.set(false);
        }
    }

    pub fn take_changed_feeds(&self) -> BTreeSet<String> {
        self.changed_feeds.take()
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
