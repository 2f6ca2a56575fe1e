//! Subscriptions, and the events that wait in them.

use rusqlite::{Row, params};

use super::{Result, Store, events::PAGE_BYTES, json, signed, unsigned};
use crate::{
    service::model::{Batch, Overflow, Subscription, SubscriptionSpec},
    support::{clock, text::to_json},
};

fn subscription(row: &Row) -> Result<Subscription> {
    Ok(Subscription {
        spec: json(row, 0)?,
        depth: unsigned(row, 1)?,
        dropped: unsigned(row, 2)?,
    })
}

impl Store {
    /// Those of one workspace, or of all.
    pub fn subscriptions(&self, workspace: Option<&str>, now_ms: i64) -> Result<Vec<Subscription>> {
        let sql = "SELECT terms, depth, dropped FROM subscriptions
            WHERE (?1 IS NULL OR workspace = ?1) AND (expires_ms IS NULL OR expires_ms > ?2)
            ORDER BY rowid";
        self.all(sql, params![workspace, now_ms], subscription)
    }

    pub fn subscription(
        &self,
        workspace: &str,
        id: &str,
        now_ms: i64,
    ) -> Result<Option<Subscription>> {
        let sql = "SELECT terms, depth, dropped FROM subscriptions
                   WHERE workspace = ?1 AND id = ?2 AND (expires_ms IS NULL OR expires_ms > ?3)";
        self.one(sql, params![workspace, id, now_ms], subscription)
    }

    /// Those with events to forward to Kafka.
    pub fn due_forwards(&self) -> Result<Vec<Subscription>> {
        self.all(
            "SELECT terms, depth, dropped FROM subscriptions WHERE depth > 0
            AND terms ->> 'delivery' = 'kafka'",
            [],
            subscription,
        )
    }

    pub fn add_subscription(
        &self,
        workspace: &str,
        spec: &SubscriptionSpec,
        expires_ms: Option<i64>,
    ) -> Result<()> {
        let sql = "INSERT INTO subscriptions (workspace, id, owner, expires_ms, terms)
            VALUES (?1, ?2, ?3, ?4, ?5)";
        self.write(
            sql,
            params![workspace, spec.id, spec.owner, expires_ms, to_json(spec)],
        )
        .map(drop)
    }

    /// Takes those that belong to it along.
    pub fn remove_subscription(&self, workspace: &str, id: &str) -> Result<()> {
        self.write(
            "DELETE FROM subscriptions WHERE workspace = ?1 AND id = ?2",
            [workspace, id],
        )
        .map(drop)
    }

    pub fn remove_expired_subscriptions(&self, now_ms: i64) -> Result<()> {
        if self
            .one(
                "SELECT 1 FROM subscriptions WHERE expires_ms <= ?1",
                [now_ms],
                |_| Ok(()),
            )?
            .is_some()
        {
            self.write("DELETE FROM subscriptions WHERE expires_ms <= ?1", [now_ms])?;
        }
        Ok(())
    }

    pub(super) fn enqueue(
        &self,
        workspace: &str,
        queue: &mut Subscription,
        id: u64,
        event: &str,
    ) -> Result<()> {
        let name = &queue.spec.id;
        let is_full = queue.depth >= queue.spec.max_events;
        if is_full && queue.spec.overflow == Overflow::DropOldest {
            let sql = "DELETE FROM queued WHERE workspace = ?1 AND subscription = ?2
                AND id = (SELECT min(id) FROM queued WHERE workspace = ?1 AND subscription = ?2)";
            self.write(sql, [workspace, name])?;
        }
        if !is_full || queue.spec.overflow == Overflow::DropOldest {
            self.write(
                "INSERT INTO queued VALUES (?1, ?2, ?3, ?4)",
                params![workspace, name, signed(id), event],
            )?;
        }
        if is_full {
            queue.dropped += 1;
        } else {
            queue.depth += 1;
        }
        let sql =
            "UPDATE subscriptions SET depth = ?3, dropped = ?4 WHERE workspace = ?1 AND id = ?2";
        self.write(
            sql,
            params![workspace, name, signed(queue.depth), signed(queue.dropped)],
        )
        .map(drop)
    }

    /// The head of the queue, leased or not.
    pub fn peek(&self, workspace: &str, id: &str, limit: usize, now_ms: i64) -> Result<Batch> {
        let sql = "SELECT dropped - dropped_confirmed, leased_until_ms FROM subscriptions
            WHERE workspace = ?1 AND id = ?2";
        let (dropped, lease) = self
            .one(sql, [workspace, id], |row| {
                Ok((unsigned(row, 0)?, row.get::<_, i64>(1)?))
            })?
            .unwrap_or_default();
        let mut batch = Batch {
            events: Vec::new(),
            dropped,
            leased_until: (lease > now_ms).then(|| clock::iso(lease)),
        };
        let mut statement = self.db.prepare_cached(
            "SELECT event FROM queued WHERE workspace = ?1 AND subscription = ?2 ORDER BY id
             LIMIT ?3",
        )?;
        let mut rows = statement.query(params![workspace, id, signed(limit)])?;
        let mut bytes = 0;
        while bytes < PAGE_BYTES
            && let Some(row) = rows.next()?
        {
            bytes += row.get_ref(0)?.as_bytes().map_or(0, <[u8]>::len);
            batch.events.push(json(row, 0)?);
        }
        Ok(batch)
    }

    /// One batch is out at a time, so that events are dealt with in order even by several readers.
    pub fn take(
        &self,
        workspace: &str,
        id: &str,
        limit: usize,
        lease_ms: u64,
        now_ms: i64,
    ) -> Result<Batch> {
        let batch = self.peek(workspace, id, limit, now_ms)?;
        if batch.leased_until.is_some() {
            return Ok(Batch {
                events: Vec::new(),
                ..batch
            });
        }
        let Some(last) = batch.events.last() else {
            return Ok(batch);
        };
        let until = now_ms.saturating_add(signed(lease_ms));
        let sql = "UPDATE subscriptions SET leased_until_ms = ?3, taken_through = ?4,
            dropped_told = dropped WHERE workspace = ?1 AND id = ?2";
        self.write(sql, params![workspace, id, until, signed(last.id)])?;
        Ok(Batch {
            leased_until: Some(clock::iso(until)),
            ..batch
        })
    }

    /// Returns false, having done nothing, if that event has not been taken.
    pub fn confirm(&self, workspace: &str, id: &str, through: u64) -> Result<bool> {
        let sql = "SELECT taken_through FROM subscriptions WHERE workspace = ?1 AND id = ?2";
        let taken = self
            .one(sql, [workspace, id], |row| unsigned(row, 0))?
            .unwrap_or(0);
        if through > taken {
            return Ok(false);
        }
        let sql = "DELETE FROM queued WHERE workspace = ?1 AND subscription = ?2 AND id <= ?3";
        let removed = self.write(sql, params![workspace, id, signed(through)])?;
        // A repeat of an earlier confirmation must not end the lease on a later batch.
        if removed > 0 || through == taken {
            let sql = "UPDATE subscriptions SET depth = depth - ?3, leased_until_ms = 0,
                dropped_confirmed = dropped_told
                WHERE workspace = ?1 AND id = ?2";
            self.write(sql, params![workspace, id, signed(removed)])?;
        }
        Ok(true)
    }

    /// For events that were confirmed without having been delivered.
    pub fn count_dropped(&self, workspace: &str, id: &str, count: usize) -> Result<()> {
        self.write(
            "UPDATE subscriptions SET dropped = dropped + ?3 WHERE workspace = ?1 AND id = ?2",
            params![workspace, id, signed(count)],
        )
        .map(drop)
    }
}
