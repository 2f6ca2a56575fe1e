//! What changed, when, and by whom.

use indexmap::IndexMap;
use rusqlite::{Row, params};
use serde::Serialize;

use super::{PAGE_BYTES, Result, Store, json, signed, unsigned};
use crate::{
    service::model::{
        HistoryEntry, HistoryPage, HistoryQuery, OverrideLayers, TemporaryValue, ValueChange,
        page_size,
    },
    support::{clock, text::to_json},
    topic::position::Offset,
    validation::Outcome,
    wire::Author,
};

const CHANGES_SHOWN: i64 = 100;
/// Whether a change is to the sensor in parameter 2 and the key in parameter 3. Null stands for
/// any.
const IS_SELECTED: &str =
    "(?2 IS NULL OR change ->> 'sensor' = ?2) AND (?3 IS NULL OR change ->> 'name' = ?3)";

pub(in crate::service) struct NewEntry {
    pub revision: Option<u64>,
    pub time_ms: i64,
    pub author: Author,
    /// The update's reference id and offset.
    pub record: Option<(String, Offset)>,
    pub status: Outcome,
    pub error: Option<String>,
}

pub(in crate::service) struct FoundUpdate {
    pub entry: i64,
    pub at: Option<Offset>,
    pub reference: Option<String>,
    pub revision: Option<u64>,
    pub status: Outcome,
    pub error: Option<String>,
}

fn revision(row: &Row, column: usize) -> Result<Option<u64>> {
    Ok(row.get::<_, Option<i64>>(column)?.map(i64::unsigned_abs))
}

fn status(row: &Row, column: usize) -> Result<Outcome> {
    Ok(Outcome::parse(&row.get::<_, String>(column)?).unwrap_or(Outcome::Failure))
}

impl Store {
    pub fn add_entry(
        &self,
        workspace: &str,
        new: &NewEntry,
        changes: &[ValueChange],
    ) -> Result<()> {
        self.write(
            "UPDATE spaces SET last_entry = last_entry + 1 WHERE workspace = ?1",
            [workspace],
        )?;
        let entry: i64 = self
            .one(
                "SELECT last_entry FROM spaces WHERE workspace = ?1",
                [workspace],
                |row| row.get(0),
            )?
            .unwrap_or(0);
        let (reference, record) = new
            .record
            .as_ref()
            .map(|(reference, at)| (reference, at.to_string()))
            .unzip();
        let revision = new.revision.map(signed);
        let Author { name, message } = &new.author;
        let status = new.status.as_str();
        self.write(
            "INSERT INTO history VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)",
            params![
                workspace,
                entry,
                revision,
                new.time_ms,
                name,
                message,
                reference,
                record,
                status,
                new.error,
                signed(changes.len())
            ],
        )?;
        for (number, change) in changes.iter().enumerate() {
            self.write(
                "INSERT INTO changes VALUES (?1, ?2, ?3, ?4)",
                params![workspace, entry, signed(number), row_of(change)],
            )?;
        }
        // Counted apart, so that refused updates push no revision out.
        let limit = signed(self.history_limit);
        self.write(
            "DELETE FROM history WHERE workspace = ?1 AND revision IS NULL AND entry <= ?2",
            params![workspace, entry.saturating_sub(limit)],
        )?;
        if let Some(revision) = revision {
            self.write(
                "DELETE FROM history WHERE workspace = ?1 AND revision <= ?2",
                params![workspace, revision.saturating_sub(limit)],
            )?;
        }
        Ok(())
    }

    /// `since_ms` stands for the query's `since`.
    pub fn history(
        &self,
        workspace: &str,
        query: &HistoryQuery,
        since_ms: Option<i64>,
    ) -> Result<HistoryPage> {
        let limit = page_size(query.limit);
        let sql = format!(
            "SELECT * FROM
            (SELECT entry, revision, time_ms, author, message, reference, status, error,
                iif(?2 IS NULL AND ?3 IS NULL, change_count,
                    (SELECT count(*) FROM changes
                     WHERE workspace = ?1 AND entry = history.entry AND {IS_SELECTED})) AS selected
             FROM history
             WHERE workspace = ?1 AND entry < ?4 AND (?5 IS NULL OR author = ?5) AND time_ms >= ?6)
            WHERE selected > 0 OR ?2 IS NULL AND ?3 IS NULL ORDER BY entry DESC LIMIT ?7"
        );
        let mut statement = self.db.prepare_cached(&sql)?;
        let mut rows = statement.query(params![
            workspace,
            query.sensor,
            query.key,
            query.before.map_or(i64::MAX, signed),
            query.author,
            since_ms.unwrap_or(i64::MIN),
            signed(limit + 1)
        ])?;
        let mut entries = Vec::new();
        let mut bytes = 0;
        let mut last = None;
        while let Some(row) = rows.next()? {
            if entries.len() == limit || bytes >= PAGE_BYTES {
                return Ok(HistoryPage {
                    entries,
                    next: last,
                });
            }
            let entry = HistoryEntry {
                revision: revision(row, 1)?,
                time: clock::iso(row.get(2)?),
                author: row.get(3)?,
                message: row.get(4)?,
                reference: row.get(5)?,
                status: status(row, 6)?,
                error: row.get(7)?,
                changes: self.selected_changes(
                    workspace,
                    row.get(0)?,
                    query,
                    CHANGES_SHOWN,
                    PAGE_BYTES,
                )?,
                change_count: unsigned(row, 8)? as usize,
            };
            bytes += to_json(&entry).len();
            last = Some(unsigned(row, 0)?);
            entries.push(entry);
        }
        Ok(HistoryPage {
            entries,
            next: None,
        })
    }

    pub fn changes(&self, workspace: &str, entry: i64) -> Result<Vec<ValueChange>> {
        self.selected_changes(
            workspace,
            entry,
            &HistoryQuery::default(),
            i64::MAX,
            usize::MAX,
        )
    }

    fn selected_changes(
        &self,
        workspace: &str,
        entry: i64,
        query: &HistoryQuery,
        limit: i64,
        max_bytes: usize,
    ) -> Result<Vec<ValueChange>> {
        let sql = format!(
            "SELECT coalesce(change -> 'aimed', change) FROM changes
             WHERE workspace = ?1 AND entry = ?4 AND {IS_SELECTED}
             ORDER BY number LIMIT ?5"
        );
        let mut statement = self.db.prepare_cached(&sql)?;
        let mut rows =
            statement.query(params![workspace, query.sensor, query.key, entry, limit])?;
        let mut changes = Vec::new();
        let mut bytes = 0;
        while bytes < max_bytes
            && let Some(row) = rows.next()?
        {
            bytes += row.get_ref(0)?.as_bytes()?.len();
            changes.push(json(row, 0)?);
        }
        Ok(changes)
    }

    /// The latest update with this reference id; with none, the latest that made a revision.
    pub fn find_update(
        &self,
        workspace: &str,
        reference: Option<&str>,
    ) -> Result<Option<FoundUpdate>> {
        let which = match reference {
            Some(_) => "reference = ?2",
            None => "?2 IS NULL AND record IS NOT NULL AND revision IS NOT NULL",
        };
        let which = format!("{which} ORDER BY entry DESC LIMIT 1");
        Ok(self.updates(workspace, &which, reference)?.pop())
    }

    /// The updates that have made a revision, and whose reference ids begin with `key`, in order.
    pub fn find_by_key(&self, workspace: &str, key: &str) -> Result<Vec<FoundUpdate>> {
        // What follows in such an id is hexadecimal.
        let which = "reference > ?2 AND reference < ?2 || 'g' AND +revision IS NOT NULL
            ORDER BY +entry";
        self.updates(workspace, which, Some(key))
    }

    fn updates(
        &self,
        workspace: &str,
        which: &str,
        reference: Option<&str>,
    ) -> Result<Vec<FoundUpdate>> {
        let sql = format!(
            "SELECT entry, record, revision, status, error, reference FROM history
             WHERE workspace = ?1 AND {which}"
        );
        self.all(&sql, params![workspace, reference], |row| {
            let at = Offset::parse(&row.get::<_, String>(1)?);
            Ok(FoundUpdate {
                entry: row.get(0)?,
                at,
                reference: row.get(5)?,
                revision: revision(row, 2)?,
                status: status(row, 3)?,
                error: row.get(4)?,
            })
        })
    }

    /// The earliest revision that the history can still take the overrides back to.
    pub fn earliest_revision(&self, workspace: &str) -> Result<Option<u64>> {
        let sql = "SELECT revision - 1 FROM history WHERE workspace = ?1 AND revision IS NOT NULL
            ORDER BY entry";
        self.one(sql, [workspace], |row| unsigned(row, 0))
    }

    /// The net changes that lead from one revision to another, in either direction.
    pub fn diff(&self, workspace: &str, from: u64, to: u64) -> Result<Vec<ValueChange>> {
        let sql = "SELECT coalesce(change -> 'aimed', change)
                   FROM history JOIN changes USING (workspace, entry)
            WHERE workspace = ?1 AND revision > ?2 AND revision <= ?3 ORDER BY entry, number";
        let mut net = IndexMap::new();
        self.all(
            sql,
            params![workspace, signed(from.min(to)), signed(from.max(to))],
            |row| {
                let change: ValueChange = json(row, 0)?;
                let new = change.new.clone();
                net.entry(change.address()).or_insert(change).new = new;
                Ok(())
            },
        )?;
        let changes = net.into_values().filter(|change| change.old != change.new);
        Ok(changes
            .map(|change| {
                let address = change.address();
                if from > to {
                    ValueChange::new(address, change.new, change.old)
                } else {
                    ValueChange::new(address, change.old, change.new)
                }
            })
            .collect())
    }
}

/// Release 0.2.0 would take a temporary override that has an audience for one that all had, and an undo
/// would give it to all. So it is shown the change without those, and the whole is under `aimed`.
fn row_of(change: &ValueChange) -> String {
    #[derive(Serialize)]
    struct Row<'a> {
        #[serde(flatten)]
        for_older: ValueChange,
        aimed: &'a ValueChange,
    }
    let is_aimed = |temporary: &TemporaryValue| temporary.replicas.is_some();
    let sides = [&change.old, &change.new];
    if !sides
        .iter()
        .any(|side| side.temporary.as_ref().is_some_and(is_aimed))
    {
        return to_json(change);
    }
    let [old, new] = sides.map(|side| OverrideLayers {
        value: side.value.clone(),
        temporary: side
            .temporary
            .clone()
            .filter(|temporary| !is_aimed(temporary)),
    });
    to_json(&Row {
        for_older: ValueChange::new(change.address(), old, new),
        aimed: change,
    })
}
