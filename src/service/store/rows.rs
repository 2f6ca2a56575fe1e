//! The database as the state topic has it: a key and a value for each row. Triggers note every
//! change, so no write can leave one out.

use std::{
    borrow::Cow,
    sync::{Arc, Mutex},
};

use indexmap::IndexMap;
use rusqlite::{
    ErrorCode,
    functions::FunctionFlags,
    params_from_iter,
    types::{Value as SqlValue, ValueRef},
};
use serde::Serialize;
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{Result, Store};
use crate::support::{sync::lock, text::to_json};

struct Table {
    name: String,
    columns: Vec<String>,
    /// The indexes of the primary key's columns, in their order in the table.
    key: Vec<usize>,
}

impl Table {
    /// The key `<table>/<JSON list of the primary key>`, and the JSON list of all columns.
    fn encode<'a>(&self, column: impl Fn(usize) -> ValueRef<'a>) -> (String, String) {
        let key = json_list(self.key.iter().map(|index| column(*index)));
        let value = json_list((0..self.columns.len()).map(column));
        ([&*self.name, "/", &key].concat(), value)
    }

    fn triggers(&self, index: usize) -> String {
        let note = |side: &str| {
            let columns = self
                .columns
                .iter()
                .map(|column| format!("{side}.\"{column}\""));
            let is_new = side == "new";
            format!(
                "SELECT note_row({index}, {is_new}, {});",
                Vec::from_iter(columns).join(", ")
            )
        };
        let name = &self.name;
        let (old, new) = (note("old"), note("new"));
        format!(
            "CREATE TEMP TRIGGER insert_{name} AFTER INSERT ON {name} BEGIN {new} END;
             CREATE TEMP TRIGGER update_{name} AFTER UPDATE ON {name} BEGIN {old} {new} END;
             CREATE TEMP TRIGGER delete_{name} AFTER DELETE ON {name} BEGIN {old} END;"
        )
    }
}

fn json_list<'a>(columns: impl Iterator<Item = ValueRef<'a>>) -> String {
    let cells = columns.map(|column| match column {
        ValueRef::Integer(number) => Cell::Integer(number),
        // The check for valid text is much the faster.
        ValueRef::Text(bytes) => Cell::Text(
            str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from),
        ),
        _ => Cell::Null,
    });
    to_json(&Vec::from_iter(cells))
}

#[derive(Serialize)]
#[serde(untagged)]
enum Cell<'a> {
    Null,
    Integer(i64),
    Text(Cow<'a, str>),
}

/// The sum of this over all rows is the digest of a state.
pub(in crate::service) fn row_hash(key: &str, value: &str) -> u64 {
    xxh3_64_with_seed(value.as_bytes(), xxh3_64(key.as_bytes()))
}

pub(in crate::service) struct RowChange {
    /// The hash and the length of the value before the transaction.
    pub old: Option<(u64, usize)>,
    pub new: Option<String>,
}

/// What the open transaction has done so far.
#[derive(Default)]
pub(in crate::service) struct Changes {
    /// By key. Empty in a store that follows the topic.
    pub rows: IndexMap<String, RowChange>,
    pub added_to_digest: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::service) enum Tracking {
    Rows,
    DigestOnly,
}

pub(super) struct Tracker {
    tables: Arc<[Table]>,
    changes: Arc<Mutex<Changes>>,
}

impl Store {
    fn tables(&self) -> Result<Vec<Table>> {
        let sql = "SELECT name FROM sqlite_schema
            WHERE type = 'table' AND name != 'origin' AND name NOT LIKE 'sqlite%'";
        self.all(sql, [], |row| {
            let name: String = row.get(0)?;
            let columns = self.all(
                "SELECT name, pk > 0 FROM pragma_table_info(?1)",
                [&name],
                |row| Ok((row.get::<_, String>(0)?, row.get::<_, bool>(1)?)),
            )?;
            Ok(Table {
                name,
                key: (0..columns.len())
                    .filter(|index| columns[*index].1)
                    .collect(),
                columns: columns.into_iter().map(|(name, _)| name).collect(),
            })
        })
    }

    /// From here on, [`take_changes`](Self::take_changes) tells what was written.
    pub fn track(&mut self, tracking: Tracking) -> Result<()> {
        if self.tracker.is_some() {
            return Ok(());
        }
        let tracker = Tracker {
            tables: self.tables()?.into(),
            changes: Arc::default(),
        };
        let (tables, changes) = (tracker.tables.clone(), tracker.changes.clone());
        self.db.create_scalar_function(
            "note_row",
            -1,
            FunctionFlags::SQLITE_UTF8,
            move |call| {
                let table = &tables[call.get::<u8>(0)? as usize];
                let (key, value) = table.encode(|index| call.get_raw(index + 2));
                lock(&changes).note(key, value, call.get(1)?, tracking);
                Ok(true)
            },
        )?;
        let triggers = tracker
            .tables
            .iter()
            .enumerate()
            .map(|(index, table)| table.triggers(index));
        self.db.execute_batch(&String::from_iter(triggers))?;
        self.tracker = Some(tracker);
        Ok(())
    }

    /// What has changed since the last call, or since the transaction began.
    pub fn take_changes(&self) -> Changes {
        let Some(tracker) = &self.tracker else {
            return Changes::default();
        };
        let mut changes = std::mem::take(&mut *lock(&tracker.changes));
        changes.rows.retain(|key, RowChange { old, new }| {
            old.map(|(hash, _)| hash) != new.as_ref().map(|value| row_hash(key, value))
        });
        changes
    }

    /// Shows `visit` the key and the value of every row.
    pub fn visit_rows<E: From<rusqlite::Error>>(
        &self,
        mut visit: impl FnMut(&str, &str) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        for table in self.tables()? {
            let mut statement = self.db.prepare(&format!("SELECT * FROM {}", table.name))?;
            let mut rows = statement.query([])?;
            while let Some(row) = rows.next()? {
                let (key, value) =
                    table.encode(|index| row.get_ref(index).unwrap_or(ValueRef::Null));
                visit(&key, &value)?;
            }
        }
        Ok(())
    }

    pub fn delete_all_rows(&self) -> Result<()> {
        for table in self.tables()? {
            self.write(&format!("DELETE FROM {}", table.name), [])?;
        }
        self.has_deleted_workspace.set(true);
        Ok(())
    }

    /// Writes or deletes a row, in a store that is tracked. What fits no table is passed over,
    /// which the digest then shows.
    pub fn put_row(&self, key: &str, value: Option<&[u8]>) -> Result<()> {
        let Some((sql, values)) = self.statement_for(key, value) else {
            return Ok(());
        };
        if value.is_none() && key.starts_with("spaces/") {
            self.has_deleted_workspace.set(true);
        }
        match self.write(&sql, params_from_iter(values)) {
            Err(error)
                if matches!(
                    error.sqlite_error_code(),
                    Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch)
                ) =>
            {
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    fn statement_for(&self, key: &str, value: Option<&[u8]>) -> Option<(String, Vec<SqlValue>)> {
        let (name, primary_key) = key.split_once('/')?;
        let table = self
            .tracker
            .as_ref()?
            .tables
            .iter()
            .find(|table| table.name == name)?;
        let values = decode(value.unwrap_or(primary_key.as_bytes()))?;
        let (sql, count) = if value.is_some() {
            let marks = vec!["?"; table.columns.len()];
            (
                format!("REPLACE INTO {name} VALUES ({})", marks.join(", ")),
                marks.len(),
            )
        } else {
            let tests = table
                .key
                .iter()
                .map(|index| format!("\"{}\" = ?", table.columns[*index]));
            let tests = Vec::from_iter(tests);
            (
                format!("DELETE FROM {name} WHERE {}", tests.join(" AND ")),
                tests.len(),
            )
        };
        (values.len() == count).then_some((sql, values))
    }
}

impl Changes {
    fn note(&mut self, key: String, value: String, is_new: bool, tracking: Tracking) {
        let hash = row_hash(&key, &value);
        let change = if is_new { hash } else { hash.wrapping_neg() };
        self.added_to_digest = self.added_to_digest.wrapping_add(change);
        if tracking == Tracking::Rows {
            let old = (!is_new).then_some((hash, value.len()));
            self.rows
                .entry(key)
                .or_insert(RowChange { old, new: None })
                .new = is_new.then_some(value);
        }
    }
}

fn decode(list: &[u8]) -> Option<Vec<SqlValue>> {
    let items: Vec<Value> = serde_json::from_slice(list).ok()?;
    let values = items.into_iter().map(|item| match item {
        Value::Null => Some(SqlValue::Null),
        Value::String(text) => Some(SqlValue::Text(text)),
        other => other.as_i64().map(SqlValue::Integer),
    });
    values.collect()
}
