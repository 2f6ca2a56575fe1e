//! The log of events.

use std::time::Duration;

use rusqlite::{Row, params};
use serde_json::Value;

use super::{Result, Store, json, signed, unsigned};
use crate::{
    service::{
        budget::Budget,
        model::{Event, EventPage},
        selector::Selector,
    },
    support::{clock, text::to_json},
};

/// A page looks at this many events, and works for this long, at most.
const PAGE_EVENTS: i64 = 1_000;
const PAGE_TIME: Duration = Duration::from_millis(100);

/// The row has an event's id, its name and, if the selector has conditions, its JSON.
pub(super) fn is_selected(selector: &Selector, row: &Row) -> Result<bool> {
    let data = || json(row, 2).map(|event: Event| event.data);
    selector.selects(row.get_ref(1)?.as_str()?, data)
}

impl Store {
    /// Logs events, each a name and its data. Queues come for them later.
    pub fn emit(
        &self,
        workspace: &str,
        time_ms: i64,
        events: impl IntoIterator<Item = (String, Value)>,
    ) -> Result<()> {
        let last_before = self.last_event(workspace)?;
        let mut id = last_before;
        let time = clock::iso(time_ms);
        let events = events.into_iter();
        // The start of a very large change would leave the log with this same write.
        let (at_least, _) = events.size_hint();
        let mut last_unwanted = last_before + (at_least as u64).saturating_sub(self.event_limit);
        if last_unwanted > last_before && self.has_queue(workspace)? {
            last_unwanted = last_before;
        }
        for (name, data) in events {
            id += 1;
            if id <= last_unwanted {
                continue;
            }
            let event = Event {
                id,
                name,
                time: time.clone(),
                workspace: (!workspace.is_empty()).then(|| workspace.into()),
                data,
            };
            self.write(
                "INSERT INTO events VALUES (?1, ?2, ?3, ?4)",
                params![workspace, signed(id), event.name, to_json(&event)],
            )?;
        }
        if id > last_before {
            self.changed_feeds.borrow_mut().insert(workspace.into());
        }
        let trimmed_before = self.trimmed_through(workspace)?;
        let trimmed = id.saturating_sub(self.event_limit).max(trimmed_before);
        self.write(
            "UPDATE spaces SET last_event = ?2, trimmed_through = ?3 WHERE workspace = ?1",
            params![workspace, signed(id), signed(trimmed)],
        )?;
        self.mark_unswept(workspace, trimmed_before + 1, trimmed)?;
        // A write sweeps as many events as it logs, so that the log cannot outgrow the sweeping.
        self.sweep(workspace, (id - last_before) as usize, usize::MAX)
    }

    fn has_queue(&self, workspace: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM queues WHERE workspace = ?1";
        Ok(self.one(sql, [workspace], |_| Ok(()))?.is_some())
    }

    /// The last event that has left the log.
    pub(super) fn trimmed_through(&self, workspace: &str) -> Result<u64> {
        let sql = "SELECT trimmed_through FROM spaces WHERE workspace = ?1";
        Ok(self
            .one(sql, [workspace], |row| unsigned(row, 0))?
            .unwrap_or(0))
    }

    pub fn last_event(&self, workspace: &str) -> Result<u64> {
        Ok(self
            .one(
                "SELECT last_event FROM spaces WHERE workspace = ?1",
                [workspace],
                |row| unsigned(row, 0),
            )?
            .unwrap_or(0))
    }

    /// The page ends once it has `max_bytes`.
    pub fn events(
        &self,
        workspace: &str,
        selector: &Selector,
        after: Option<u64>,
        max_bytes: usize,
    ) -> Result<EventPage> {
        let last = self.last_event(workspace)?;
        // An id that has not been given out is from another database.
        let after = after.map(|after| if after > last { 0 } else { after });
        let mut page = EventPage {
            events: Vec::new(),
            next: after.unwrap_or(0),
            more: false,
            dropped: 0,
        };
        let mut statement = self.db.prepare_cached(
            "SELECT id, name, event FROM events WHERE workspace = ?1 AND id > ?2 ORDER BY id
             LIMIT ?3",
        )?;
        let start = page.next.max(self.trimmed_through(workspace)?);
        let mut rows = statement.query(params![workspace, signed(start), PAGE_EVENTS])?;
        let mut bytes = 0;
        let budget = Budget::new(PAGE_TIME);
        while let Some(row) = rows.next()? {
            let id = unsigned(row, 0)?;
            if after.is_some() {
                page.dropped += id - page.next - 1;
            }
            page.next = id;
            if is_selected(selector, row)? {
                bytes += row.get_ref(2)?.as_bytes().map_or(0, <[u8]>::len);
                page.events.push(json(row, 2)?);
            }
            if bytes >= max_bytes || budget.is_used_up() {
                break;
            }
        }
        if page.next == after.unwrap_or(0) {
            // All that there was went with an earlier incarnation of the workspace.
            page.dropped = after.map_or(0, |after| last - after);
            page.next = last;
        }
        Ok(EventPage {
            more: page.next < last,
            ..page
        })
    }
}
