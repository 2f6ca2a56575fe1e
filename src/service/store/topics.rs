//! What the service knows of its workspaces' topics.

use super::{Result, Store};

impl Store {
    /// Whether a workspace of this name has been deleted.
    pub fn was_workspace(&self, name: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM former_spaces WHERE workspace = ?1";
        Ok(self.one(sql, [name], |_| Ok(()))?.is_some())
    }

    pub fn is_topic_created(&self, topic: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM created_topics WHERE topic = ?1";
        Ok(self.one(sql, [topic], |_| Ok(()))?.is_some())
    }

    pub fn set_topic_created(&self, topic: &str, is_created: bool) -> Result<()> {
        let sql = if is_created {
            "REPLACE INTO created_topics VALUES (?1)"
        } else {
            "DELETE FROM created_topics WHERE topic = ?1"
        };
        self.write(sql, [topic]).map(drop)
    }
}
