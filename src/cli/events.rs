//! `events`: the service's feed.

use std::{
    io::{BufRead, BufReader},
    time::Duration,
};

use clap::Args;
use serde::Serialize;
use ureq::http::Method;

use super::{
    Failure, Result,
    client::{Client, Remote},
    output,
};
use crate::service::model::{Event, EventPage, EventQuery, Problem};

const RECONNECT: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(super) struct Events {
    /// Globs such as 'changed.sensor.cam-7.*' [default: every event]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
    /// Print new events as they happen, instead of those in the log
    #[arg(long, short)]
    follow: bool,
    /// Start after the event with this id
    #[arg(long, value_name = "ID")]
    after: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

impl Events {
    pub fn run(self) -> Result {
        let client = self.remote.client()?;
        let json = self.remote.json;
        let mut query = EventQuery {
            pattern: (!self.patterns.is_empty()).then(|| self.patterns.join(",")),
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

/// Prints a stream of server-sent events. Once it has been open, it outlasts restarts of the
/// service.
pub(super) fn follow(
    client: &Client,
    path: &str,
    query: &impl Serialize,
    after: Option<u64>,
    json: bool,
) -> Result {
    let mut last_id = after.map(|id| id.to_string());
    let mut was_open = false;
    loop {
        let stream = match client.send(
            Method::GET,
            path,
            query,
            String::new(),
            last_id.clone().map(|id| ("last-event-id", id)),
        ) {
            Ok(response) if !(was_open && response.status.is_server_error()) => {
                response.succeeded()?.body
            }
            Err(failure) if !was_open => return Err(failure),
            _ => {
                std::thread::sleep(RECONNECT);
                continue;
            }
        };
        was_open = true;
        output::to_stderr("note", "following");
        let mut kind = String::new();
        let mut id = None;
        let mut data = String::new();
        for line in BufReader::new(stream).lines().map_while(Result::ok) {
            match line.split_once(": ") {
                Some(("event", value)) => kind = value.into(),
                Some(("id", value)) => id = Some(value.to_owned()),
                Some(("data", value)) => data = value.into(),
                // Only an event that has arrived whole moves the id to resume from.
                None if line.is_empty() => {
                    show(&std::mem::take(&mut kind), &std::mem::take(&mut data), json)?;
                    last_id = id.take().or(last_id);
                }
                _ => {}
            }
        }
        output::to_stderr("warning", "lost the service; trying again");
        std::thread::sleep(RECONNECT);
    }
}

fn show(kind: &str, data: &str, json: bool) -> Result {
    let unreadable = |cause| {
        Failure::failed(format_args!(
            "the stream is not the config service's: {cause}"
        ))
    };
    match kind {
        "" if !data.is_empty() => {
            print_event(&serde_json::from_str(data).map_err(unreadable)?, json)?;
        }
        "end" => {
            return Err(Failure::failed(
                serde_json::from_str::<Problem>(data)
                    .map_err(unreadable)?
                    .error,
            ));
        }
        "dropped" => warn_of_loss(
            serde_json::from_str::<serde_json::Value>(data).map_err(unreadable)?["dropped"]
                .as_u64()
                .unwrap_or(0),
        ),
        _ => {}
    }
    Ok(())
}
