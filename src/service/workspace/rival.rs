//! Noticing a second service on the topic, one that does not share our state.

use std::time::Duration;

use crate::support::timers;

#[derive(Clone, Default)]
pub(super) struct Rival {
    last_heard: Option<Duration>,
    /// It was heard twice in a row. One `notify` may be the last of a service that has stopped.
    is_confirmed: bool,
}

impl Rival {
    /// Takes in a `notify` that another service has just sent.
    pub fn hear(&mut self, topic: &str, now: Duration) {
        let is_repeat = self.was_heard_lately(now);
        if is_repeat && !self.is_confirmed {
            tracing::warn!("{}", warning(topic));
        }
        self.is_confirmed = is_repeat;
        self.last_heard = Some(now);
    }

    fn was_heard_lately(&self, now: Duration) -> bool {
        self.last_heard
            .is_some_and(|at| now < at + 3 * timers::HEARTBEAT.get())
    }

    pub fn warning(&self, topic: &str, now: Duration) -> Option<String> {
        (self.is_confirmed && self.was_heard_lately(now)).then(|| warning(topic))
    }
}

fn warning(topic: &str) -> String {
    format!(
        "a second service runs on the topic {topic} and does not share this one's state: it is of \
         release 0.1.0, or one of the two runs alone. Their revisions differ, and If-Match does \
         not hold between them; stop one"
    )
}
