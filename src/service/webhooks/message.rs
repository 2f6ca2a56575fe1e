//! The body of one POST: a batch of events, with a summary that chat tools can show.

use serde_json::json;
use xxhash_rust::xxh3::xxh3_128;

use crate::{
    service::{
        model::{Batch, Event},
        selector::text_of,
    },
    support::text::{clip, plain, to_json},
};

/// A batch ends before the event that would take it past this, unless that is its first.
const BATCH_BYTES: usize = 64 << 10;
const SUMMARY_LINES: usize = 10;
const LINE_CHARS: usize = 500;

pub(in crate::service) struct Message {
    /// The header `webhook-id`. It is the same wherever the body is.
    pub id: String,
    pub body: String,
    pub event_count: usize,
    pub last_event: u64,
    /// How many lost events it tells of.
    pub dropped: u64,
}

impl Message {
    /// Of as many of the batch's first events as fit. `None` if it has none.
    pub fn of(subscription: &str, mut batch: Batch) -> Option<Self> {
        let mut bytes = 0;
        let fitting = batch.events.iter().take_while(|event| {
            bytes += to_json(event).len();
            bytes <= BATCH_BYTES
        });
        batch.events.truncate(fitting.count().max(1));
        let last = batch.events.last()?;
        let body = to_json(&json!({
            "type": "mdx_config.events",
            "timestamp": last.time,
            "text": summary(&batch),
            "data": {
                "subscription": subscription,
                "dropped": batch.dropped,
                "events": batch.events,
            },
        }));
        Some(Self {
            id: format!("msg_{:032x}", xxh3_128(body.as_bytes())),
            body,
            event_count: batch.events.len(),
            last_event: last.id,
            dropped: batch.dropped,
        })
    }
}

/// A block of code in which nothing can end the block, make a link or call anyone's name.
fn summary(batch: &Batch) -> String {
    let mut lines = Vec::from_iter(batch.events.iter().take(SUMMARY_LINES).map(line));
    if batch.events.len() > SUMMARY_LINES {
        lines.push(format!("and {} more", batch.events.len() - SUMMARY_LINES));
    }
    if batch.dropped > 0 {
        lines.push(format!("{} events were dropped", batch.dropped));
    }
    let text = lines.join("\n").replace('`', "'").replace('<', "‹");
    format!("```\n{text}\n```")
}

fn line(event: &Event) -> String {
    let fields = event.data.as_object().into_iter().flatten();
    let fields = fields
        .filter(|(name, value)| *name != "reference" && !value.is_null())
        .map(|(name, value)| format!("{name}={}", clip(&text_of(value), LINE_CHARS)));
    let workspace = event.workspace.as_ref().map(|name| format!("[{name}] "));
    let line = format!(
        "{}{}: {}",
        workspace.unwrap_or_default(),
        event.name,
        Vec::from_iter(fields).join(", ")
    );
    plain(&clip(&line, LINE_CHARS)).into()
}
