//! Printing a stream of server-sent events, whatever becomes of its connection.

use std::{
    io::{BufRead, BufReader, Read},
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use ureq::http::StatusCode;

use super::{
    Failure, Result,
    client::Client,
    events::{print_event, warn_of_loss},
    output,
    response::Response,
};
use crate::{service::model::Problem, support::timers};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

struct Follower {
    last_id: Option<String>,
    json: bool,
    lifetime: Duration,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Starting,
    Following,
    Retrying,
}

/// One server-sent event.
#[derive(Default)]
struct Fields {
    kind: String,
    id: Option<String>,
    data: String,
}

#[derive(Deserialize)]
struct Loss {
    dropped: u64,
}

/// It ends only if the service itself refuses, or if the first try finds nothing like it.
pub(super) fn follow(
    client: &Client,
    path: &str,
    query: &impl Serialize,
    after: Option<u64>,
    json: bool,
) -> Result {
    let mut follower = Follower {
        last_id: after.map(|id| id.to_string()),
        json,
        lifetime: timers::STREAM_LIFETIME.get(),
        state: State::Starting,
    };
    let mut pause = FIRST_PAUSE;
    loop {
        let opened_at = Instant::now();
        let setback = match client.stream(path, query, follower.last_id.clone(), follower.lifetime)
        {
            Ok(response) if response.is_event_stream() => {
                let setback = follower.read(response.body)?;
                if follower.state == State::Following {
                    pause = FIRST_PAUSE;
                    if opened_at.elapsed() >= timers::STREAM_LIFETIME.get() {
                        continue;
                    }
                }
                setback
            }
            Ok(response) => follower.judge(response)?,
            Err(failure) if follower.state == State::Starting => return Err(failure),
            Err(failure) => failure.to_string(),
        };
        if follower.state != State::Retrying {
            output::to_stderr(
                "warning",
                format_args!("lost the service: {setback}; trying again"),
            );
            follower.state = State::Retrying;
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

impl Follower {
    /// What to say of an answer that is no stream, or the failure to end with.
    fn judge(&self, response: Response) -> Result<String> {
        let may_pass = response.status.is_server_error()
            || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS]
                .contains(&response.status);
        let is_final = !may_pass && (response.is_from_service || self.state == State::Starting);
        let failure = response.failure();
        if is_final {
            Err(failure)
        } else {
            Ok(failure.to_string())
        }
    }

    /// Prints events until the connection ends, and says why it has.
    fn read(&mut self, body: impl Read) -> Result<String> {
        let started = Instant::now();
        let mut body = BufReader::new(body);
        let mut fields = Fields::default();
        let mut has_printed = false;
        loop {
            let mut line = Vec::new();
            let outcome = body.read_until(b'\n', &mut line);
            if !line.ends_with(b"\n") {
                let is_too_slow =
                    !has_printed && !line.is_empty() && started.elapsed() >= self.lifetime / 2;
                self.lifetime = if is_too_slow {
                    timers::LONGEST_STREAM_LIFETIME.get().min(self.lifetime * 2)
                } else {
                    timers::STREAM_LIFETIME.get()
                };
                return Ok(outcome
                    .map_or_else(|cause| cause.to_string(), |_| "the stream has ended".into()));
            }
            let line = String::from_utf8_lossy(&line);
            let line = line.trim_end_matches(['\r', '\n']);
            let (name, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.strip_prefix(' ').unwrap_or(value);
            match name {
                "event" => fields.kind = value.into(),
                "id" if value.parse::<u64>().is_ok() => fields.id = Some(value.into()),
                "data" => fields.data += value,
                // Only an event that has arrived whole moves the id to resume from.
                "" if line.is_empty() => {
                    if self.state != State::Following {
                        output::to_stderr("note", "following");
                        self.state = State::Following;
                    }
                    match self.show(&fields) {
                        Ok(shown) => shown?,
                        Err(cause) => return Ok(format!("an event cannot be read: {cause}")),
                    }
                    has_printed |= !fields.data.is_empty();
                    self.last_id = std::mem::take(&mut fields).id.or(self.last_id.take());
                }
                _ => {}
            }
        }
    }

    /// The outer error is that of an event that has been garbled on its way.
    fn show(&self, Fields { kind, data, .. }: &Fields) -> serde_json::Result<Result> {
        Ok(match &**kind {
            "" if !data.is_empty() => print_event(&serde_json::from_str(data)?, self.json),
            "end" => Err(Failure::failed(
                serde_json::from_str::<Problem>(data)?.error,
            )),
            "dropped" => {
                warn_of_loss(serde_json::from_str::<Loss>(data)?.dropped);
                Ok(())
            }
            _ => Ok(()),
        })
    }
}
