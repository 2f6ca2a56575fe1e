//! Looking through a topic once.

use std::time::{Duration, Instant};

use super::{Event, KafkaSettings, Reader, Role, Sender, Start};
use crate::{
    support::error::{Error, Result},
    wire::Record,
};

/// Whether any record from `start` to the end is wanted. It blocks, for about `timeout` at most.
pub(crate) fn search(
    settings: &KafkaSettings,
    sender: &Sender,
    topic: &str,
    start: Start,
    timeout: Duration,
    mut is_wanted: impl FnMut(&Record) -> bool,
) -> Result<bool> {
    let mut reader = Reader::new(settings, sender, Role::Command)?;
    reader.follow(topic, start);
    let deadline = Instant::now() + timeout;
    let mut outcome = None;
    while outcome.is_none() && Instant::now() < deadline {
        reader.poll(Duration::from_millis(50), &mut |_, event| {
            let found = match event {
                Event::Record(record) if is_wanted(&record) => Ok(true),
                Event::CaughtUp => Ok(false),
                Event::TopicError(error) => Err(Error::broker(&error.message)),
                _ => return,
            };
            outcome.get_or_insert(found);
        });
    }
    super::close_later(reader);
    outcome.unwrap_or_else(|| Err(Error::broker("it was not read to its end in time")))
}
