//! Which events a queue holds: one bit for each, and never a copy. Nothing here matches a pattern.

use rusqlite::params;

use super::{Result, Store, block::Block, signed, unsigned};
use crate::service::model::{Overflow, SubscriptionSpec};

pub(super) const NEXT_BLOCK: &str = "SELECT block FROM held
    WHERE workspace = ?1 AND subscription = ?2 AND block >= ?3 ORDER BY block LIMIT 1";

/// What a queue's patterns select of one stretch of the log.
pub(in crate::service) struct Selection {
    /// The stretch begins after this event, and ends with `through`.
    pub after: u64,
    pub through: u64,
    pub ids: Vec<u64>,
    /// How many of its events were passed over unmatched.
    pub skipped: u64,
}

impl Store {
    /// Adds the events to the queue, as far as it has room. It does nothing unless the queue stands
    /// where the selection begins.
    pub fn enqueue(
        &self,
        workspace: &str,
        spec: &SubscriptionSpec,
        selection: &Selection,
    ) -> Result<()> {
        let Selection {
            after,
            through,
            ids,
            skipped,
        } = selection;
        let sql = "SELECT depth FROM queues
            WHERE workspace = ?1 AND subscription = ?2 AND matched_through = ?3";
        let place = params![workspace, spec.id, signed(*after)];
        let Some(depth) = self.one(sql, place, |row| unsigned(row, 0))? else {
            return Ok(());
        };
        let excess = (depth + ids.len() as u64).saturating_sub(spec.max_events);
        let taken = match spec.overflow {
            Overflow::DropOldest => ids,
            Overflow::DropNewest => &ids[..ids.len().saturating_sub(excess as usize)],
        };
        self.change_bits(workspace, &spec.id, taken, Block::insert)?;
        self.write(
            "UPDATE queues SET matched_through = ?3, depth = depth + ?4, dropped = dropped + ?5
             WHERE workspace = ?1 AND subscription = ?2",
            params![
                workspace,
                spec.id,
                signed(*through),
                signed(taken.len()),
                signed(excess + skipped)
            ],
        )?;
        if spec.overflow == Overflow::DropOldest && excess > 0 {
            self.release(workspace, &spec.id, u64::MAX, excess as usize)?;
        }
        Ok(())
    }

    /// The queue's oldest events: none after `through`, and `limit` at most.
    pub(super) fn held(
        &self,
        workspace: &str,
        queue: &str,
        through: u64,
        limit: usize,
    ) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        let mut next = 0;
        while ids.len() < limit
            && next <= Block::number_of(through)
            && let Some(number) =
                self.one(NEXT_BLOCK, params![workspace, queue, signed(next)], |row| {
                    unsigned(row, 0)
                })?
        {
            ids.extend(self.block(workspace, queue, number)?.ids(number));
            next = number + 1;
        }
        ids.retain(|id| *id <= through);
        ids.truncate(limit);
        Ok(ids)
    }

    /// Lets go of the events that [`held`](Self::held) gives. Returns how many that was.
    pub(super) fn release(
        &self,
        workspace: &str,
        queue: &str,
        through: u64,
        limit: usize,
    ) -> Result<usize> {
        let released = self.held(workspace, queue, through, limit)?;
        let (Some(first), Some(last)) = (released.first(), released.last()) else {
            return Ok(0);
        };
        self.change_bits(workspace, queue, &released, Block::remove)?;
        self.write(
            "UPDATE queues SET depth = depth - ?3 WHERE workspace = ?1 AND subscription = ?2",
            params![workspace, queue, signed(released.len())],
        )?;
        self.mark_unswept(workspace, *first, *last)?;
        Ok(released.len())
    }

    /// The events of one block that any queue holds.
    pub(super) fn held_by_any(&self, workspace: &str, number: u64) -> Result<Block> {
        let mut block = Block::default();
        let sql =
            "SELECT bits FROM held INDEXED BY held_by_block WHERE workspace = ?1 AND block = ?2";
        self.all(sql, params![workspace, signed(number)], |row| {
            block.add_text(row.get_ref(0)?.as_str()?);
            Ok(())
        })?;
        Ok(block)
    }

    /// The ids are in order, so that each block is written once.
    fn change_bits(
        &self,
        workspace: &str,
        queue: &str,
        ids: &[u64],
        change: fn(&mut Block, u64),
    ) -> Result<()> {
        for ids in ids.chunk_by(|one, next| Block::number_of(*one) == Block::number_of(*next)) {
            let number = Block::number_of(ids[0]);
            let mut block = self.block(workspace, queue, number)?;
            for id in ids {
                change(&mut block, *id);
            }
            self.save_block(workspace, queue, number, &block)?;
        }
        Ok(())
    }

    fn block(&self, workspace: &str, queue: &str, number: u64) -> Result<Block> {
        let sql = "SELECT bits FROM held WHERE workspace = ?1 AND subscription = ?2 AND block = ?3";
        let bits = self.one(sql, params![workspace, queue, signed(number)], |row| {
            row.get::<_, String>(0)
        })?;
        let mut block = Block::default();
        block.add_text(&bits.unwrap_or_default());
        Ok(block)
    }

    fn save_block(&self, workspace: &str, queue: &str, number: u64, block: &Block) -> Result<()> {
        let bits = block.to_text();
        if bits.is_empty() {
            let sql = "DELETE FROM held WHERE workspace = ?1 AND subscription = ?2 AND block = ?3";
            self.write(sql, params![workspace, queue, signed(number)])?;
        } else {
            let sql = "REPLACE INTO held VALUES (?1, ?2, ?3, ?4)";
            self.write(sql, params![workspace, queue, signed(number), bits])?;
        }
        Ok(())
    }
}
