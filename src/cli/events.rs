//! `events`: the service's feed.

use clap::Args;

use super::{Result, client::Remote, follow::follow, output};
use crate::service::model::{Event, EventPage, EventQuery};

#[derive(Args)]
pub(super) struct Events {
    /// Globs such as 'changed.sensor.cam-7.*' [default: every event]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
    #[command(flatten)]
    conditions: Conditions,
    /// Print new events as they happen, instead of those in the log
    #[arg(long, short)]
    follow: bool,
    /// Start after the event with this id
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub(super) struct Conditions {
    /// Only events whose data has this value in a field, as in author=ann or new=300; with != only
    /// those that do not. May be repeated, and all must hold
    #[arg(long = "where", value_name = "FIELD=VALUE")]
    pub all: Vec<String>,
}

impl Events {
    pub fn run(self) -> Result {
        let client = self.remote.client()?;
        let json = self.remote.json;
        let mut query = EventQuery {
            pattern: (!self.patterns.is_empty()).then(|| self.patterns.join(",")),
            conditions: self.conditions.all,
            after: self.after,
        };
        if self.follow {
            return follow(&client, "/events/stream", &query, None, json);
        }
        loop {
            let page: EventPage = client.get("/events", &query)?;
            warn_of_loss(page.dropped);
            for event in &page.events {
                print_event(event, json)?;
            }
            query.after = Some(page.next);
            if !page.more {
                return Ok(());
            }
        }
    }
}

pub(super) fn print_event(event: &Event, json: bool) -> Result {
    if json {
        output::json(event)
    } else {
        output::line(format_args!(
            "{}  {}  {}  {}",
            event.id, event.time, event.name, event.data
        ))
    }
}

pub(super) fn warn_of_loss(dropped: u64) {
    if dropped > 0 {
        output::to_stderr("warning", format_args!("{dropped} events were dropped"));
    }
}
