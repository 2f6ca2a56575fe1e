//! Subscriptions, and the events that wait in them.

use std::ops::ControlFlow;

use rusqlite::{Row, params};

use super::{Result, Store, events::PAGE_BYTES, json, signed, spans::Queue, unsigned};
use crate::{
    service::model::{Batch, Subscription, SubscriptionSpec},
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
            ORDER BY number";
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
        )?;
        self.delete_unheld(workspace, 0..=u64::MAX)
    }

    pub fn remove_expired_subscriptions(&self, now_ms: i64) -> Result<()> {
        let sql = "SELECT DISTINCT workspace FROM subscriptions WHERE expires_ms <= ?1";
        for workspace in self.all(sql, [now_ms], |row| row.get::<_, String>(0))? {
            self.write(
                "DELETE FROM subscriptions WHERE workspace = ?1 AND expires_ms <= ?2",
                params![workspace, now_ms],
            )?;
            self.delete_unheld(&workspace, 0..=u64::MAX)?;
        }
        Ok(())
    }

    fn queue<'a>(&self, workspace: &'a str, id: &str) -> Result<Option<Queue<'a>>> {
        let subscription = self.subscription(workspace, id, i64::MIN)?;
        Ok(subscription.and_then(|subscription| Queue::of(workspace, subscription)))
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
        let Some(queue) = self.queue(workspace, id)? else {
            return Ok(batch);
        };
        let mut bytes = 0;
        self.visit_held(&queue, |_, row| {
            bytes += row.get_ref(2)?.as_bytes().map_or(0, <[u8]>::len);
            batch.events.push(json(row, 2)?);
            let is_full = bytes >= PAGE_BYTES || batch.events.len() >= limit;
            Ok(if is_full {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        })?;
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
        let removed = match self.queue(workspace, id)? {
            Some(queue) => self.release(&queue, through, u64::MAX)?,
            None => 0,
        };
        // A repeat of an earlier confirmation must not end the lease on a later batch.
        if removed > 0 || through == taken {
            let sql =
                "UPDATE subscriptions SET leased_until_ms = 0, dropped_confirmed = dropped_told
                WHERE workspace = ?1 AND id = ?2";
            self.write(sql, [workspace, id])?;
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
