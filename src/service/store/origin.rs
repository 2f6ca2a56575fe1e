//! How the file stands to the state topic.

use rusqlite::params;

use super::{Result, Store, json};
use crate::{
    service::state_topic::{Head, Version},
    support::text::to_json,
};

#[derive(Clone)]
pub(in crate::service) struct Origin {
    /// See [`Head::state`].
    pub state: String,
    /// See [`Head::is_migrated`].
    pub is_migrated: bool,
    /// The last commit that the file holds, and its offset. `None` if it has never used the topic.
    pub head: Option<(Head, i64)>,
    /// Nobody has stored anything in it.
    pub is_blank: bool,
}

impl Origin {
    /// That of its last commit. A file that has never used the topic comes after a blank one.
    pub fn version(&self) -> Version {
        match &self.head {
            Some((head, _)) => head.version,
            None => Version {
                term: 0,
                commit: u64::from(!self.is_blank),
            },
        }
    }
}

/// An entry of the history: its workspace, number, time and reference.
pub(in crate::service) type Landmark = (String, i64, i64, Option<String>);

impl Store {
    pub fn origin(&self) -> Result<Origin> {
        let sql = "SELECT state, is_migrated, head, head_offset, NOT EXISTS (
                SELECT 1 FROM history UNION ALL SELECT 1 FROM overrides
                UNION ALL SELECT 1 FROM subscriptions UNION ALL SELECT 1 FROM former_spaces
                UNION ALL SELECT 1 FROM spaces WHERE workspace != '')
            FROM origin";
        self.db.query_row(sql, [], |row| {
            let head = match row.get(3)? {
                Some(offset) => Some((json(row, 2)?, offset)),
                None => None,
            };
            Ok(Origin {
                state: row.get(0)?,
                is_migrated: row.get(1)?,
                head,
                is_blank: row.get(4)?,
            })
        })
    }

    pub fn set_head(&self, head: &Head, offset: i64) -> Result<()> {
        self.write(
            "UPDATE origin SET state = ?1, is_migrated = ?2, head = ?3, head_offset = ?4",
            params![head.state, head.is_migrated, to_json(head), offset],
        )
        .map(drop)
    }

    /// As [`set_head`](Self::set_head), which SQLite takes for nothing to write if the head is the
    /// same.
    pub fn rewrite_head(&self, head: &Head, offset: i64) -> Result<()> {
        self.write("UPDATE origin SET head = NULL", [])?;
        self.set_head(head, offset)
    }

    /// The latest entry of any workspace.
    pub fn landmark(&self) -> Result<Option<Landmark>> {
        let sql = "SELECT workspace, entry, time_ms, reference FROM history
            ORDER BY time_ms DESC LIMIT 1";
        self.one(sql, [], |row| row.try_into())
    }

    pub fn has_landmark(&self, (workspace, entry, time_ms, reference): &Landmark) -> Result<bool> {
        let sql = "SELECT 1 FROM history
            WHERE workspace = ?1 AND entry = ?2 AND time_ms = ?3 AND reference IS ?4";
        Ok(self
            .one(sql, params![workspace, entry, time_ms, reference], |_| {
                Ok(())
            })?
            .is_some())
    }
}
