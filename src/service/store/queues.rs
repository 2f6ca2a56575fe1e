//! A queue's place in the log: matching what is new, and taking and confirming what it holds.

use rusqlite::params;

use super::{PAGE_BYTES, Result, Selection, Store, events::is_selected, json, signed, unsigned};
use crate::{
    service::{budget::Budget, model::Batch, selector::Selector},
    support::clock,
};

/// How many events one [`Selection`] covers at most.
const SELECTION_EVENTS: i64 = 16_384;
/// How many events that have left the log are kept for a queue that has yet to match them.
const LONGEST_BACKLOG: u64 = 1_000_000;

/// A queue whose events go to a Kafka topic.
pub(in crate::service) struct ForwardedQueue {
    pub workspace: String,
    pub id: String,
    pub topic: String,
    pub depth: u64,
}

/// How far a batch that was forwarded has come.
pub(in crate::service) struct Forwarded {
    /// Each event up to this one has arrived, or never will.
    pub through: u64,
    /// How many of them never will.
    pub refused: usize,
    /// How many earlier drops the topic has been told of.
    pub drops_told: u64,
}

impl Store {
    /// Those with events to match or to sweep, or with a subscription whose time is up.
    pub fn workspaces_to_dispatch(&self, now_ms: i64) -> Result<Vec<String>> {
        let sql = "SELECT workspace FROM spaces WHERE
            EXISTS (SELECT * FROM queues
                WHERE workspace = spaces.workspace AND matched_through < spaces.last_event)
            OR EXISTS (SELECT * FROM unswept WHERE workspace = spaces.workspace)
            OR EXISTS (SELECT * FROM subscriptions
                WHERE workspace = spaces.workspace AND expires_ms <= ?1)";
        self.all(sql, [now_ms], |row| row.get(0))
    }

    /// The queues that have yet to match this event, in the order of their ids, each with the last
    /// event that it has matched.
    pub fn queues_behind(&self, workspace: &str, event: u64) -> Result<Vec<(String, u64)>> {
        let sql = "SELECT subscription, matched_through FROM queues
            WHERE workspace = ?1 AND matched_through < ?2 ORDER BY subscription";
        self.all(sql, params![workspace, signed(event)], |row| {
            Ok((row.get(0)?, unsigned(row, 1)?))
        })
    }

    /// Matches the next event after `after`, and more while the budget lasts. It can take long, so
    /// it is for a [reader](super::Database::reader).
    pub fn select(
        &self,
        workspace: &str,
        selector: &Selector,
        after: u64,
        budget: &Budget,
    ) -> Result<Selection> {
        let start = self
            .trimmed_through(workspace)?
            .saturating_sub(LONGEST_BACKLOG)
            .max(after);
        let mut selection = Selection {
            after,
            through: start,
            ids: Vec::new(),
            skipped: start - after,
        };
        let mut statement = self.db.prepare_cached(
            "SELECT id, name, iif(?4, event, NULL) FROM events WHERE workspace = ?1 AND id > ?2
             ORDER BY id LIMIT ?3",
        )?;
        let mut rows = statement.query(params![
            workspace,
            signed(start),
            SELECTION_EVENTS,
            selector.has_conditions()
        ])?;
        while let Some(row) = rows.next()? {
            selection.through = unsigned(row, 0)?;
            if is_selected(selector, row)? {
                selection.ids.push(selection.through);
            }
            if budget.is_used_up() {
                break;
            }
        }
        Ok(selection)
    }

    pub fn forwarded_queues(&self) -> Result<Vec<ForwardedQueue>> {
        let sql =
            "SELECT workspace, subscription, topic, depth FROM queues WHERE topic IS NOT NULL";
        self.all(sql, [], |row| {
            Ok(ForwardedQueue {
                workspace: row.get(0)?,
                id: row.get(1)?,
                topic: row.get(2)?,
                depth: unsigned(row, 3)?,
            })
        })
    }

    /// The head of the queue, leased or not.
    pub fn peek(&self, workspace: &str, id: &str, limit: usize, now_ms: i64) -> Result<Batch> {
        let sql = "SELECT dropped - dropped_confirmed, leased_until_ms FROM queues
            WHERE workspace = ?1 AND subscription = ?2";
        let (dropped, lease) = self
            .one(sql, [workspace, id], |row| {
                Ok((unsigned(row, 0)?, row.get::<_, i64>(1)?))
            })?
            .unwrap_or_default();
        let mut events = Vec::new();
        let mut bytes = 0;
        for held in self.held(workspace, id, u64::MAX, limit)? {
            let sql = "SELECT event FROM events WHERE workspace = ?1 AND id = ?2";
            events.extend(self.one(sql, params![workspace, signed(held)], |row| {
                bytes += row.get_ref(0)?.as_bytes()?.len();
                json(row, 0)
            })?);
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(Batch {
            events,
            dropped,
            leased_until: (lease > now_ms).then(|| clock::iso(lease)),
        })
    }

    /// Notes that the events up to `through` are out with a reader.
    pub fn lease(&self, workspace: &str, id: &str, through: u64, until_ms: i64) -> Result<()> {
        let sql =
            "UPDATE queues SET leased_until_ms = ?3, taken_through = ?4, dropped_told = dropped
            WHERE workspace = ?1 AND subscription = ?2";
        self.write(sql, params![workspace, id, until_ms, signed(through)])
            .map(drop)
    }

    /// Returns how many events that removes; `None`, having done nothing, if that one has not been
    /// taken.
    pub fn confirm(&self, workspace: &str, id: &str, through: u64) -> Result<Option<usize>> {
        let sql = "SELECT taken_through FROM queues WHERE workspace = ?1 AND subscription = ?2";
        let taken = self
            .one(sql, [workspace, id], |row| unsigned(row, 0))?
            .unwrap_or(0);
        if through > taken {
            return Ok(None);
        }
        let removed = self.release(workspace, id, through, usize::MAX)?;
        // A repeat of an earlier confirmation must not end the lease on a later batch.
        if removed > 0 || through == taken {
            let sql = "UPDATE queues SET leased_until_ms = 0, dropped_confirmed = dropped_told
                WHERE workspace = ?1 AND subscription = ?2";
            self.write(sql, [workspace, id])?;
        }
        Ok(Some(removed))
    }

    pub fn confirm_forwarded(
        &self,
        workspace: &str,
        id: &str,
        forwarded: &Forwarded,
    ) -> Result<()> {
        self.release(workspace, id, forwarded.through, usize::MAX)?;
        self.write(
            "UPDATE queues SET dropped = dropped + ?3,
                 dropped_confirmed = min(dropped, dropped_confirmed + ?4)
             WHERE workspace = ?1 AND subscription = ?2",
            params![
                workspace,
                id,
                signed(forwarded.refused),
                signed(forwarded.drops_told)
            ],
        )
        .map(drop)
    }
}
