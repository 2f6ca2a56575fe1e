//! Workspaces, their positions in their topics, and their overrides.

use std::collections::{BTreeMap, VecDeque};

use rusqlite::params;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Result, Store, json, signed, unsigned};
use crate::{
    config::Difference,
    fleet::Identity,
    journal::Tenancy,
    stamps::{Generation, Stamp},
    support::text::to_json,
    topic::position::{Bookmark, Offset, Position},
    validation::{Action, Address, Audience, Edit, Temporary, Timed, Verdict},
};

/// A replica that was away for more deletions than this shows the rest as drift.
pub(in crate::service) const KEPT_DELETIONS: usize = 100_000;

/// What the service needs, besides the overrides, to go on with a workspace after a restart. It is
/// the JSON in the column `place`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::service) struct Metadata {
    pub bookmark: Option<Bookmark>,
    /// Every record from here on has been read.
    #[serde(rename = "since")]
    pub read_since: Position,
    pub tenancy: Option<Tenancy>,
    /// When the last update that was accepted arrived.
    pub last_update_ms: Option<i64>,
    /// The newest time on any update or reply. Upstream's replicas drop a record that is no newer.
    pub newest_record_ms: Option<i64>,
    /// The replicas that were not gone, as release 0.1.0 stored them.
    #[serde(skip_serializing)]
    pub replicas: Vec<String>,
    /// The same, each with the period of its heartbeat in milliseconds.
    pub listeners: Vec<(Identity, u64)>,
    /// `None` as release 0.1.0 stored it, and in a new workspace.
    pub log: Option<StoredLog>,
    /// See [`Timers::ends`](crate::stamps::Timers::ends).
    pub ends: BTreeMap<i64, i64>,
    /// Those that the rows of temporary overrides name. See [`AimedValue`].
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub audiences: Vec<Audience>,
    /// The latest updates that have not converged: the offset, revision and time of each.
    pub awaited: Vec<(Offset, u64, i64)>,
    /// The latest overrides that were deleted, each with a hash of its value. Upstream's replicas
    /// may still run those.
    #[serde(skip_serializing_if = "VecDeque::is_empty")]
    pub deleted_values: VecDeque<(Address, u64)>,
    /// The place in the fleet topic, if that is in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fleet_bookmark: Option<Bookmark>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::service) struct StoredLog {
    /// See [`Announcement::service`](crate::stamps::Announcement::service).
    pub service: String,
    pub generation: Generation,
    pub update_count: u64,
}

/// The column `temporary_value` of one that has an audience, as JSON. Its `temporary_until` is
/// [`Temporary::ENDED`], so that release 0.2.0 does not serve it to every replica.
#[derive(Serialize, Deserialize)]
struct AimedValue {
    value: String,
    until: i64,
    /// The hash of one of [`Metadata::audiences`].
    audience: u64,
}

fn hash_of(audience: &Audience) -> u64 {
    xxh3_64(to_json(audience).as_bytes())
}

/// `temporary_value` and `temporary_until`. `last` spares hashing one audience for each of many keys.
fn columns_of<'a>(timed: &'a Timed, last: &mut Option<(&'a Audience, u64)>) -> (String, i64) {
    let value = timed.value.text.to_string();
    let Some(audience) = &timed.audience else {
        return (value, timed.until);
    };
    last.take_if(|(known, _)| *known != audience);
    let (_, hash) = *last.get_or_insert_with(|| (audience, hash_of(audience)));
    let aimed = AimedValue {
        value,
        until: timed.until,
        audience: hash,
    };
    (to_json(&aimed), Temporary::ENDED)
}

pub(in crate::service) struct StoredWorkspace {
    pub name: String,
    pub incarnation: String,
    pub revision: u64,
    pub metadata: Metadata,
}

impl Store {
    pub fn workspaces(&self) -> Result<Vec<StoredWorkspace>> {
        self.all(
            "SELECT workspace, generation, revision, place FROM spaces",
            [],
            |row| {
                Ok(StoredWorkspace {
                    name: row.get(0)?,
                    incarnation: row.get(1)?,
                    revision: unsigned(row, 2)?,
                    metadata: json(row, 3)?,
                })
            },
        )
    }

    pub fn revision(&self, workspace: &str) -> Result<Option<u64>> {
        let sql = "SELECT revision FROM spaces WHERE workspace = ?1";
        self.one(sql, [workspace], |row| unsigned(row, 0))
    }

    /// Each workspace's name and revision.
    pub fn revisions(&self) -> Result<Vec<(String, u64)>> {
        let sql = "SELECT workspace, revision FROM spaces ORDER BY workspace";
        self.all(sql, [], |row| Ok((row.get(0)?, unsigned(row, 1)?)))
    }

    /// Starts a workspace with nothing in it. Its revisions and event ids follow those of any
    /// earlier one of that name.
    pub fn add_workspace(
        &self,
        name: &str,
        incarnation: &str,
        metadata: Metadata,
    ) -> Result<StoredWorkspace> {
        let sql = "SELECT revision + 1, last_event FROM former_spaces WHERE workspace = ?1";
        let (revision, last_event) = self
            .one(sql, [name], |row| {
                Ok((unsigned(row, 0)?, row.get::<_, i64>(1)?))
            })?
            .unwrap_or_default();
        let sql = "INSERT INTO spaces
            (workspace, generation, revision, place, last_event, trimmed_through)
            VALUES (?1, ?2, ?3, ?4, ?5, ?5)";
        self.write(
            sql,
            params![
                name,
                incarnation,
                signed(revision),
                to_json(&metadata),
                last_event
            ],
        )?;
        Ok(StoredWorkspace {
            name: name.into(),
            incarnation: incarnation.into(),
            revision,
            metadata,
        })
    }

    pub fn save_workspace(&self, name: &str, revision: u64, metadata: &Metadata) -> Result<()> {
        self.write(
            "UPDATE spaces SET revision = ?2, place = ?3 WHERE workspace = ?1",
            params![name, signed(revision), to_json(metadata)],
        )
        .map(drop)
    }

    /// Takes all that belongs to the workspace with it.
    pub fn remove_workspace(&self, name: &str, revision: u64) -> Result<()> {
        self.write(
            "REPLACE INTO former_spaces SELECT workspace, ?2, last_event FROM spaces
             WHERE workspace = ?1",
            params![name, signed(revision)],
        )?;
        self.has_deleted_workspace.set(true);
        self.write("DELETE FROM spaces WHERE workspace = ?1", [name])
            .map(drop)
    }

    /// The overrides, as the edit that would set them.
    pub fn overrides(&self, workspace: &str, audiences: &[Audience]) -> Result<Edit> {
        let audiences = BTreeMap::from_iter(audiences.iter().map(|ids| (hash_of(ids), ids)));
        let sql = "SELECT nullif(sensor, ''), name, value, temporary_value, temporary_until
            FROM overrides
            WHERE workspace = ?1 ORDER BY sensor, number";
        let mut edit = Edit::default();
        self.all(sql, [workspace], |row| {
            let (sensor, name): (Option<String>, String) = (row.get(0)?, row.get(1)?);
            if let Some(value) = row.get::<_, Option<String>>(2)? {
                edit.set.push(sensor.as_deref(), &name, value);
            }
            match (row.get::<_, Option<String>>(3)?, row.get(4)?) {
                (Some(text), Some(Temporary::ENDED)) => {
                    // Release 0.2.0 drops the audiences, and with them their overrides.
                    if let Ok(aimed) = serde_json::from_str::<AimedValue>(&text)
                        && let Some(audience) = audiences.get(&aimed.audience)
                    {
                        let item =
                            Temporary::new(sensor.as_deref(), &name, (&aimed.value, aimed.until));
                        edit.add_temporary(item, Some(audience));
                    }
                }
                (Some(value), Some(until)) => {
                    let item = Temporary::new(sensor.as_deref(), &name, (&value, until));
                    edit.temporary.push(item);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(edit)
    }

    pub fn temporary_value(&self, workspace: &str, key: &Address) -> Result<Option<String>> {
        let sql = "SELECT iif(temporary_until = 0 AND json_valid(temporary_value),
            temporary_value ->> 'value', temporary_value) FROM overrides
            WHERE workspace = ?1 AND sensor = ?2 AND name = ?3 AND temporary_value IS NOT NULL";
        let sensor = key.sensor.as_deref().unwrap_or_default();
        self.one(sql, params![workspace, sensor, key.name], |row| row.get(0))
    }

    /// The values that were deleted and not set since, latest first.
    pub fn deleted(&self, workspace: &str, limit: usize) -> Result<Vec<Address>> {
        let sql = "SELECT nullif(sensor, ''), name FROM overrides
            WHERE workspace = ?1 AND value IS NULL AND deleted_in IS NOT NULL
            ORDER BY deleted_in DESC LIMIT ?2";
        self.all(sql, params![workspace, signed(limit)], |row| {
            Ok(Address {
                sensor: row.get(0)?,
                name: row.get(1)?,
            })
        })
    }

    /// Stores what an update has done, with its stamp. A key that it sets or deletes loses any
    /// override that the catalog refuses.
    pub fn save_update(
        &self,
        workspace: &str,
        revision: u64,
        verdict: &Verdict,
        stamp: Stamp,
        backlog: bool,
    ) -> Result<()> {
        let temporary_stamp = to_json(&Stamp {
            is_guess: backlog,
            ..stamp
        });
        let stamp = to_json(&stamp);
        // Also where we had nothing to delete, since a replica may have.
        for (sensor, name) in verdict.deletions() {
            let sql = "INSERT INTO overrides (workspace, sensor, name, deleted_in, stamp,
                temporary_stamp)
                VALUES (?1, ?2, ?3, 0, ?5, ?5)
                ON CONFLICT DO UPDATE SET
                deleted_in = iif(coalesce(value, temporary_value) IS NULL, coalesce(deleted_in,
                0), ?4),
                value = NULL, temporary_value = NULL, temporary_until = NULL,
                stamp = ?5, temporary_stamp = ?5";
            self.write(
                sql,
                params![
                    workspace,
                    sensor.unwrap_or(""),
                    name,
                    signed(revision),
                    stamp
                ],
            )?;
        }
        let mut last_audience = None;
        for op in &verdict.ops {
            let sensor = op.sensor.as_deref().unwrap_or("");
            let name = op.key.name();
            match &op.action {
                Action::Set(value) => {
                    let sql = "INSERT INTO overrides (workspace, sensor, name, value, stamp)
                        VALUES (?1, ?2, ?3, ?4, ?5)
                        ON CONFLICT DO UPDATE SET value = ?4, stamp = ?5";
                    self.write(sql, params![workspace, sensor, name, &*value.text, stamp])?;
                }
                Action::SetUntil(Timed {
                    until: Temporary::ENDED,
                    ..
                }) => {
                    self.end_temporary(workspace, sensor, name, Some(&stamp))?;
                }
                Action::SetUntil(timed) => {
                    let (value, until) = columns_of(timed, &mut last_audience);
                    let sql = "INSERT INTO overrides (workspace, sensor, name, temporary_value,
                        temporary_until, temporary_stamp)
                        VALUES (?1, ?2, ?3, ?4, ?5, ?6)
                        ON CONFLICT DO UPDATE SET temporary_value = ?4, temporary_until = ?5,
                        temporary_stamp = ?6";
                    self.write(
                        sql,
                        params![workspace, sensor, name, value, until, temporary_stamp],
                    )?;
                }
                Action::Delete => {}
            }
        }
        for Address { sensor, name } in &verdict.dormant_ends {
            let sensor = sensor.as_deref().unwrap_or("");
            self.end_temporary(workspace, sensor, name, Some(&stamp))?;
        }
        if verdict.deletions().next().is_some() {
            self.bound_empty_rows(workspace)?;
        }
        Ok(())
    }

    /// Stores the end of these keys' temporary overrides.
    pub fn save_expiry(&self, workspace: &str, ended: &[Difference]) -> Result<()> {
        for difference in ended {
            let sensor = difference.sensor_id().unwrap_or("");
            self.end_temporary(workspace, sensor, difference.key.name(), None)?;
        }
        self.bound_empty_rows(workspace)
    }

    /// `stamp` is that of the record which has ended it, if one has.
    fn end_temporary(
        &self,
        workspace: &str,
        sensor: &str,
        name: &str,
        stamp: Option<&str>,
    ) -> Result<()> {
        let sql = "UPDATE overrides SET temporary_value = NULL, temporary_until = NULL,
            temporary_stamp = coalesce(?4, temporary_stamp)
            WHERE workspace = ?1 AND sensor = ?2 AND name = ?3";
        self.write(sql, params![workspace, sensor, name, stamp])
            .map(drop)
    }

    /// For the next incarnation of a workspace.
    pub fn clear_overrides(&self, workspace: &str) -> Result<()> {
        self.write("DELETE FROM overrides WHERE workspace = ?1", [workspace])
            .map(drop)
    }

    fn bound_empty_rows(&self, workspace: &str) -> Result<()> {
        let sql = "DELETE FROM overrides WHERE temporary_value IS NULL AND number IN
            (SELECT number FROM overrides WHERE workspace = ?1 AND value IS NULL
            ORDER BY deleted_in DESC LIMIT -1 OFFSET ?2)";
        self.write(sql, params![workspace, signed(KEPT_DELETIONS)])
            .map(drop)
    }
}
