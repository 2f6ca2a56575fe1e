//! Connections for reads, which hold up no write.

use std::time::{Duration, Instant};

use rusqlite::OpenFlags;

use super::{Result, Store, files::Files};

/// A read keeps the WAL from being emptied, so none may go on for longer.
pub(in crate::service) const LONGEST_READ: Duration = Duration::from_secs(20);
/// How many of SQLite's instructions run between two looks at the clock.
const INSTRUCTIONS: i32 = 10_000;

/// Where the database is, for any thread to connect to.
pub(in crate::service) struct Database(Files);

impl Store {
    pub fn database(&self) -> Database {
        Database(self.files.clone())
    }
}

impl Database {
    /// False from when someone deletes or replaces a file until the service has put it back.
    pub fn is_in_place(&self) -> bool {
        self.0.are_in_place()
    }

    /// See [`Files::is_wal_full`].
    pub fn is_wal_full(&self) -> bool {
        self.0.is_wal_full()
    }

    /// It sees one commit: the last before its first query.
    pub fn reader(&self) -> Result<Store> {
        let mut db = self.0.connect(OpenFlags::SQLITE_OPEN_READ_ONLY)?;
        let deadline = Instant::now() + LONGEST_READ;
        db.progress_handler(INSTRUCTIONS, Some(move || Instant::now() >= deadline))?;
        db.execute_batch("BEGIN")?;
        Ok(Store::on(db, self.0.clone(), u64::MAX, u64::MAX))
    }
}
