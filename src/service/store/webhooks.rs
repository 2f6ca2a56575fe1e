//! Webhooks' URLs and secrets. They are apart from the subscriptions, so that no listing has them.

use rusqlite::params;

use super::{Result, Store, unsigned};

/// It has no `Debug`, so that it cannot slip into a message.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::service) struct Webhook {
    pub workspace: String,
    pub id: String,
    /// The last event from before its subscription. It tells it from an earlier one with that id.
    pub after: u64,
    pub url: String,
    pub secret: String,
}

impl Store {
    pub fn add_webhook(&self, webhook: &Webhook) -> Result<()> {
        let Webhook {
            workspace,
            id,
            url,
            secret,
            ..
        } = webhook;
        let sql = "INSERT INTO webhooks VALUES (?1, ?2, ?3, ?4)";
        self.write(sql, params![workspace, id, url, secret])
            .map(drop)
    }

    pub fn webhook_count(&self, workspace: &str) -> Result<u64> {
        let sql = "SELECT count(*) FROM webhooks WHERE workspace = ?1";
        let count = self.one(sql, [workspace], |row| unsigned(row, 0))?;
        Ok(count.unwrap_or(0))
    }

    /// Those of any workspace for which events wait.
    pub fn webhooks_with_events(&self) -> Result<Vec<Webhook>> {
        let sql = "SELECT workspace, subscription, terms ->> 'after', url, secret
            FROM webhooks JOIN queues USING (workspace, subscription)
            JOIN subscriptions USING (workspace) WHERE id = subscription AND depth > 0";
        self.all(sql, [], |row| {
            Ok(Webhook {
                workspace: row.get(0)?,
                id: row.get(1)?,
                after: unsigned(row, 2)?,
                url: row.get(3)?,
                secret: row.get(4)?,
            })
        })
    }
}
