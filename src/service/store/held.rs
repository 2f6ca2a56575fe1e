//! A queue as a place in the log of events: which events it holds, and keeping those in the log.

use std::ops::{ControlFlow, RangeInclusive};

use rusqlite::{Row, params};

use super::{Result, Store, signed, unsigned};
use crate::service::{
    events::Patterns,
    model::{Delivery, Overflow, Subscription},
};

/// With those among them that the queue does not select.
pub(super) const HELD_EVENTS: &str = "SELECT id, name, event FROM spans CROSS JOIN events
    WHERE spans.workspace = ?1 AND subscription = ?2 AND events.workspace = ?1
    AND id BETWEEN first_event AND last_event ORDER BY start, id";

/// A subscription whose events wait to be confirmed or forwarded.
pub(super) struct Queue<'a> {
    workspace: &'a str,
    subscription: Subscription,
    patterns: Patterns,
}

impl<'a> Queue<'a> {
    /// `None` for a stream.
    pub fn of(workspace: &'a str, subscription: Subscription) -> Option<Self> {
        (subscription.spec.delivery != Delivery::Stream).then(|| Self {
            workspace,
            patterns: Patterns::new(&subscription.spec.patterns),
            subscription,
        })
    }

    pub fn selects(&self, name: &str) -> bool {
        self.patterns.select(name)
    }

    fn id(&self) -> &str {
        &self.subscription.spec.id
    }
}

impl Store {
    /// Adds events that have just been logged and that the queue selects, as far as it has room.
    pub(super) fn enqueue(&self, queue: &Queue, ids: &[u64]) -> Result<()> {
        let Subscription { spec, depth, .. } = &queue.subscription;
        let excess = (depth + ids.len() as u64).saturating_sub(spec.max_events);
        let (taken, refused) = match spec.overflow {
            Overflow::DropOldest => (ids, &[][..]),
            Overflow::DropNewest => ids.split_at(ids.len().saturating_sub(excess as usize)),
        };
        if let (Some(first), Some(last)) = (taken.first(), taken.last()) {
            self.extend_spans(queue, *first, *last)?;
        }
        let sql = "UPDATE subscriptions SET depth = depth + ?3, dropped = dropped + ?4,
            last_refused = coalesce(?5, last_refused) WHERE workspace = ?1 AND id = ?2";
        self.write(
            sql,
            params![
                queue.workspace,
                queue.id(),
                signed(taken.len()),
                signed(excess),
                refused.last().map(|id| signed(*id))
            ],
        )?;
        if spec.overflow == Overflow::DropOldest && excess > 0 {
            self.release(queue, u64::MAX, excess)?;
        }
        Ok(())
    }

    fn extend_spans(&self, queue: &Queue, first: u64, last: u64) -> Result<()> {
        let sql = "UPDATE spans SET last_event = ?3 WHERE workspace = ?1 AND subscription = ?2
            AND start = (SELECT max(start) FROM spans WHERE workspace = ?1 AND subscription = ?2)
            AND last_event > (SELECT last_refused FROM subscriptions
                WHERE workspace = ?1 AND id = ?2)";
        if self.write(sql, params![queue.workspace, queue.id(), signed(last)])? == 0 {
            self.write(
                "INSERT INTO spans VALUES (?1, ?2, ?3, ?3, ?4)",
                params![queue.workspace, queue.id(), signed(first), signed(last)],
            )?;
        }
        Ok(())
    }

    /// Shows `visit` the id and the row of each event that the queue holds, oldest first. The row
    /// has the event in column 2.
    pub(super) fn visit_held(
        &self,
        queue: &Queue,
        mut visit: impl FnMut(u64, &Row) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut statement = self.db.prepare_cached(HELD_EVENTS)?;
        let mut rows = statement.query([queue.workspace, queue.id()])?;
        while let Some(row) = rows.next()? {
            if queue.selects(row.get_ref(1)?.as_str()?) && visit(unsigned(row, 0)?, row)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }

    /// Lets go of the queue's oldest events: none after `through`, and `limit` at most. Returns how
    /// many that was.
    pub(super) fn release(&self, queue: &Queue, through: u64, limit: u64) -> Result<u64> {
        let mut count = 0;
        let mut released: Option<RangeInclusive<u64>> = None;
        self.visit_held(queue, |id, _| {
            if id > through || count == limit {
                return Ok(ControlFlow::Break(()));
            }
            count += 1;
            released = Some(released.as_ref().map_or(id, |ids| *ids.start())..=id);
            Ok(ControlFlow::Continue(()))
        })?;
        let Some(released) = released else {
            return Ok(0);
        };
        let last = params![queue.workspace, queue.id(), signed(*released.end())];
        self.write(
            "DELETE FROM spans WHERE workspace = ?1 AND subscription = ?2 AND start <= ?3
             AND last_event <= ?3",
            last,
        )?;
        self.write(
            "UPDATE spans SET first_event = ?3 + 1 WHERE workspace = ?1 AND subscription = ?2
             AND start <= ?3",
            last,
        )?;
        self.write(
            "UPDATE subscriptions SET depth = depth - ?3 WHERE workspace = ?1 AND id = ?2",
            params![queue.workspace, queue.id(), signed(count)],
        )?;
        self.delete_unheld(queue.workspace, released)?;
        Ok(count)
    }

    /// Deletes those of the events that have left the log, and that no queue holds.
    pub(super) fn delete_unheld(&self, workspace: &str, ids: RangeInclusive<u64>) -> Result<()> {
        let last = self.trimmed_through(workspace)?.min(*ids.end());
        if last < *ids.start() {
            return Ok(());
        }
        let range = params![workspace, signed(*ids.start()), signed(last)];
        let holders = self.holders(workspace, *ids.start(), last)?;
        if holders.is_empty() {
            let sql = "DELETE FROM events WHERE workspace = ?1 AND id BETWEEN ?2 AND ?3";
            return self.write(sql, range).map(drop);
        }
        let sql = "SELECT id, name FROM events WHERE workspace = ?1 AND id BETWEEN ?2 AND ?3";
        let unheld = self.all(sql, range, |row| {
            let (id, name) = (unsigned(row, 0)?, row.get_ref(1)?.as_str()?);
            let is_held = holders.iter().any(|(queue, spans)| {
                let index = spans.partition_point(|span| *span.end() < id);
                spans.get(index).is_some_and(|span| span.contains(&id)) && queue.selects(name)
            });
            Ok((!is_held).then_some(id))
        })?;
        for id in unheld.into_iter().flatten() {
            self.write(
                "DELETE FROM events WHERE workspace = ?1 AND id = ?2",
                params![workspace, signed(id)],
            )?;
        }
        Ok(())
    }

    /// The queues with spans that reach into a range of ids, each with those spans in order.
    fn holders<'a>(
        &self,
        workspace: &'a str,
        first: u64,
        last: u64,
    ) -> Result<Vec<(Queue<'a>, Vec<RangeInclusive<u64>>)>> {
        let sql = "SELECT first_event, last_event FROM spans
            WHERE workspace = ?1 AND subscription = ?2 AND start <= ?4
            AND start >= (SELECT coalesce(max(start), 0) FROM spans
                WHERE workspace = ?1 AND subscription = ?2 AND start <= ?3)
            AND last_event >= ?3 AND first_event <= ?4 ORDER BY start";
        let mut holders = Vec::new();
        for subscription in self.subscriptions(Some(workspace), i64::MIN)? {
            let spans = self.all(
                sql,
                params![workspace, subscription.spec.id, signed(first), signed(last)],
                |row| Ok(unsigned(row, 0)?..=unsigned(row, 1)?),
            )?;
            if !spans.is_empty() {
                holders.extend(Queue::of(workspace, subscription).map(|queue| (queue, spans)));
            }
        }
        Ok(holders)
    }
}
