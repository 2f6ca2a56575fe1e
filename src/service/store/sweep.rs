//! Deleting the events that have left the log and that no queue holds, a few at a time.

use rusqlite::params;

use super::{Result, Store, block::Block, signed, unsigned};

impl Store {
    /// Has those of these events that have left the log looked at.
    pub(super) fn mark_unswept(&self, workspace: &str, first: u64, last: u64) -> Result<()> {
        let last = last.min(self.trimmed_through(workspace)?);
        if last < first {
            return Ok(());
        }
        let range = params![workspace, signed(first), signed(last)];
        let extend = "UPDATE unswept SET last_event = max(last_event, ?3)
            WHERE workspace = ?1 AND last_event >= ?2 - 1 AND first_event =
                (SELECT max(first_event) FROM unswept WHERE workspace = ?1 AND first_event <= ?2)";
        if self.write(extend, range)? == 0 {
            self.write("INSERT INTO unswept VALUES (?1, ?2, ?3)", range)?;
        }
        Ok(())
    }

    pub(super) fn mark_all_unswept(&self, workspace: &str) -> Result<()> {
        self.write("DELETE FROM unswept WHERE workspace = ?1", [workspace])?;
        self.mark_unswept(workspace, 0, u64::MAX)
    }

    /// Looks at so many events at most, and stops once it has deleted so many bytes.
    pub fn sweep(&self, workspace: &str, mut events: usize, mut bytes: usize) -> Result<()> {
        let sql = "SELECT matched_through FROM queues WHERE workspace = ?1
            ORDER BY matched_through LIMIT 1";
        let matched_by_all = self
            .one(sql, [workspace], |row| unsigned(row, 0))?
            .unwrap_or(u64::MAX);
        while events > 0
            && bytes > 0
            && let Some((first, last)) = self.first_unswept(workspace)?
            && first <= matched_by_all
        {
            let mut through = last.min(matched_by_all);
            let sql = "SELECT id, octet_length(event) FROM events
                WHERE workspace = ?1 AND id BETWEEN ?2 AND ?3 ORDER BY id LIMIT ?4";
            let range = params![workspace, signed(first), signed(through), signed(events)];
            let found = self.all(sql, range, |row| Ok((unsigned(row, 0)?, unsigned(row, 1)?)))?;
            let mut held = Block::default();
            let mut number = None;
            for (id, length) in found {
                if number.replace(Block::number_of(id)) != Some(Block::number_of(id)) {
                    held = self.held_by_any(workspace, Block::number_of(id))?;
                }
                if !held.contains(id) {
                    let sql = "DELETE FROM events WHERE workspace = ?1 AND id = ?2";
                    self.write(sql, params![workspace, signed(id)])?;
                    bytes = bytes.saturating_sub(length as usize);
                }
                events -= 1;
                if events == 0 || bytes == 0 {
                    through = id;
                    break;
                }
            }
            let sql = "DELETE FROM unswept WHERE workspace = ?1 AND first_event = ?2";
            self.write(sql, params![workspace, signed(first)])?;
            self.mark_unswept(workspace, through + 1, last)?;
        }
        Ok(())
    }

    pub fn first_unswept(&self, workspace: &str) -> Result<Option<(u64, u64)>> {
        let sql = "SELECT first_event, last_event FROM unswept WHERE workspace = ?1
            ORDER BY first_event LIMIT 1";
        self.one(sql, [workspace], |row| {
            Ok((unsigned(row, 0)?, unsigned(row, 1)?))
        })
    }
}
