//! Subscriptions: what is fixed when one is made.

use rusqlite::{Row, params};

use super::{Result, Store, json, signed, unsigned};
use crate::{
    service::model::{Delivery, Subscription, SubscriptionSpec},
    support::text::to_json,
};

/// Those that have not ended at the time in parameter 2, each with its queue if it has one.
const LIVE: &str = "FROM subscriptions
    LEFT JOIN queues ON queues.workspace = subscriptions.workspace AND subscription = id
    WHERE subscriptions.workspace = ?1 AND (expires_ms IS NULL OR expires_ms > ?2)";
const COUNTS: &str = "coalesce(depth, 0), coalesce(dropped, 0)";

fn subscription(row: &Row) -> Result<Subscription> {
    Ok(Subscription {
        spec: json(row, 0)?,
        depth: unsigned(row, 1)?,
        dropped: unsigned(row, 2)?,
        problem: None,
    })
}

impl Store {
    pub fn subscriptions(&self, workspace: &str, now_ms: i64) -> Result<Vec<Subscription>> {
        let sql = format!("SELECT terms, {COUNTS} {LIVE} ORDER BY number");
        self.all(&sql, params![workspace, now_ms], subscription)
    }

    pub fn subscription(
        &self,
        workspace: &str,
        id: &str,
        now_ms: i64,
    ) -> Result<Option<Subscription>> {
        let sql = format!("SELECT terms, {COUNTS} {LIVE} AND id = ?3");
        self.one(&sql, params![workspace, now_ms, id], subscription)
    }

    /// Each subscription's id, depth and drops. It reads no patterns, which may be long.
    pub fn subscription_counts(
        &self,
        workspace: &str,
        now_ms: i64,
    ) -> Result<Vec<(String, u64, u64)>> {
        let sql = format!("SELECT id, {COUNTS} {LIVE} ORDER BY number");
        self.all(&sql, params![workspace, now_ms], |row| {
            Ok((row.get(0)?, unsigned(row, 1)?, unsigned(row, 2)?))
        })
    }

    pub fn add_subscription(
        &self,
        workspace: &str,
        spec: &SubscriptionSpec,
        expires_ms: Option<i64>,
    ) -> Result<()> {
        self.write(
            "INSERT INTO subscriptions (workspace, id, owner, expires_ms, terms)
             VALUES (?1, ?2, ?3, ?4, ?5)",
            params![workspace, spec.id, spec.owner, expires_ms, to_json(spec)],
        )?;
        if spec.delivery != Delivery::Stream {
            self.write(
                "INSERT INTO queues (workspace, subscription, topic, matched_through)
                 VALUES (?1, ?2, ?3, ?4)",
                params![workspace, spec.id, spec.topic, signed(spec.after)],
            )?;
        }
        Ok(())
    }

    /// Takes those that belong to it along.
    pub fn remove_subscription(&self, workspace: &str, id: &str) -> Result<()> {
        let sql = "DELETE FROM subscriptions WHERE workspace = ?1 AND id = ?2";
        self.write(sql, [workspace, id])?;
        self.after_removal(workspace)
    }

    pub fn remove_expired_subscriptions(&self, workspace: &str, now_ms: i64) -> Result<()> {
        let sql = "DELETE FROM subscriptions WHERE workspace = ?1 AND expires_ms <= ?2";
        if self.write(sql, params![workspace, now_ms])? > 0 {
            self.after_removal(workspace)?;
        }
        Ok(())
    }

    fn after_removal(&self, workspace: &str) -> Result<()> {
        self.changed_feeds.borrow_mut().insert(workspace.into());
        self.mark_all_unswept(workspace)
    }
}
