//! How long the service's records usually take, by its clock and ours. That holds the difference
//! between the two, so a longer time is a true delay.

use std::time::Duration;

use super::lag::NOTICEABLE;
use crate::{
    support::clock::{Now, millis, span},
    wire::{Header, Kind, Message, Record},
};

#[derive(Default)]
pub(super) struct ServiceDelay {
    /// Each leader has a clock of its own.
    term: Option<String>,
    /// Our steady time at a record's arrival, less the time on the record.
    usual_ms: Option<i64>,
    /// The time on the last `notify`, and the same difference for it.
    last_notify: Option<(i64, i64)>,
}

impl ServiceDelay {
    /// A record that `may_have_waited` shows at most that the usual time is shorter.
    pub fn learn_from(&mut self, record: &Record, may_have_waited: bool, now: Now) {
        let Some((message, time_ms)) = from_service(record) else {
            return;
        };
        if !matches!(message.kind, Kind::Notify | Kind::UpsertAll) {
            return;
        }
        let term = message.header(Header::Term);
        if term != self.term.as_deref() {
            *self = Self {
                term: term.map(Into::into),
                ..Self::default()
            };
        }
        let delay_ms = millis(now.steady).saturating_sub(time_ms);
        let last_notify = match message.kind {
            Kind::Notify => self.last_notify.replace((time_ms, delay_ms)),
            _ => None,
        };
        // Two that were held up together would differ by the time between them. So this follows a
        // step of the service's clock.
        let is_confirmed = last_notify.is_some_and(|(last_time_ms, last_delay_ms)| {
            span(last_time_ms, time_ms) > 2 * NOTICEABLE
                && Duration::from_millis(delay_ms.abs_diff(last_delay_ms)) < NOTICEABLE / 2
        });
        self.usual_ms = match self.usual_ms {
            _ if is_confirmed => Some(delay_ms),
            Some(usual_ms) => Some(usual_ms.min(delay_ms)),
            None if may_have_waited => None,
            None => Some(delay_ms),
        };
    }

    /// How much longer than usual an update or a `notify` of the service's has taken.
    pub fn of(&self, record: &Record, now: Now) -> Option<Duration> {
        let (message, time_ms) = from_service(record)?;
        let is_comparable = matches!(message.kind, Kind::Upsert | Kind::Edit | Kind::Notify)
            && message.header(Header::Term) == self.term.as_deref();
        let due_ms = time_ms.saturating_add(self.usual_ms?);
        is_comparable.then(|| span(due_ms, millis(now.steady)))
    }
}

/// A record that has just come from the service, and the time on it.
fn from_service<'a>(record: &'a Record) -> Option<(&'a Message<'a>, i64)> {
    let message = record.message.as_ref()?;
    let is_services = message.header(Header::Generation).is_some();
    (is_services && !record.backlog).then_some((message, record.time_ms?))
}
