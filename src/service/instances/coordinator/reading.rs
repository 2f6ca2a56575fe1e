//! Handing each record of the state topic to the roster, the follower or the lease.

use std::time::Duration;

use super::{Coordinator, Phase, TICK};
use crate::{
    kafka::StateEvent,
    service::{
        instances::{Concern, setback::Setback, standby::Standby},
        state_topic::{Decoded, FORMAT, Head, Heartbeat, decode},
    },
    support::{clock::Now, error::Error, timers},
};

impl Coordinator {
    /// Takes in what has come, for one tick at most.
    pub(super) fn read(&mut self) -> Result<(), Setback> {
        let Some(reader) = self.reader.take() else {
            return Ok(());
        };
        let deadline = Now::read().steady + TICK;
        let mut timeout = TICK;
        let mut outcome = Ok(());
        while outcome.is_ok()
            && Now::read().steady <= deadline
            && let Some(handled) = reader.poll(timeout, |event| self.on_event(event))
        {
            outcome = handled;
            timeout = Duration::ZERO;
        }
        self.reader = Some(reader);
        outcome
    }

    fn on_event(&mut self, event: StateEvent) -> Result<(), Setback> {
        let now = Now::read().steady;
        let (offset, record) = match event {
            StateEvent::Record(offset, record) => (offset, record),
            StateEvent::Lost => return Err(Setback::Lost),
            StateEvent::Refused(cause) => return Err(Setback::Refused(cause)),
            StateEvent::End => return self.with_standby(|standby| standby.on_end(now)),
            StateEvent::Foreign => {
                return self.with_standby(|standby| {
                    standby.has_seen_foreign_record = true;
                    Ok(())
                });
            }
        };
        if record.format > FORMAT {
            return Err(Setback::Fatal(Error::storage(format_args!(
                "the topic {} is in format {}, and this release reads up to format {FORMAT}; \
                 upgrade mdx-config",
                self.topic, record.format
            ))));
        }
        let is_news = self.roster.is_news(offset);
        match decode(&record) {
            Decoded::Row(key, value) => {
                return self.with_standby(|standby| standby.on_row(key, value));
            }
            Decoded::Head(head) => {
                if is_news {
                    self.roster.on_head(&head, offset, now);
                }
                return self.on_head(head, offset, now);
            }
            Decoded::Heartbeat(own) if own.member.process == self.instances().me.process => {
                return self.on_own_heartbeat(&own, offset, now);
            }
            Decoded::Heartbeat(_) | Decoded::Left(_) if !is_news => {}
            Decoded::Heartbeat(heartbeat) => self.roster.on_heartbeat(heartbeat, offset, now),
            Decoded::Left(id) => self.roster.on_left(id, now),
            Decoded::Unreadable => {}
        }
        Ok(())
    }

    fn with_standby(
        &mut self,
        step: impl FnOnce(&mut Standby) -> rusqlite::Result<()>,
    ) -> Result<(), Setback> {
        match &mut self.phase {
            Phase::Following(standby) => Ok(step(standby)?),
            Phase::Connecting { .. } | Phase::Leading(_) => Ok(()),
        }
    }

    fn on_head(&mut self, head: Head, offset: i64, now: Duration) -> Result<(), Setback> {
        if !matches!(self.phase, Phase::Leading(_)) {
            return self.with_standby(|standby| standby.on_head(head, offset, now));
        }
        if head.leader.process == self.instances().me.process {
            self.version = head.version;
        } else {
            self.step_down(&format!(
                "the instance at {} has taken over",
                head.leader.address
            ));
            self.follow_again(Duration::ZERO, false);
        }
        Ok(())
    }

    fn on_own_heartbeat(
        &mut self,
        own: &Heartbeat,
        offset: i64,
        now: Duration,
    ) -> Result<(), Setback> {
        let sent = Duration::from_micros(own.sent_us);
        self.roster.on_own_heartbeat(sent, offset);
        if now < sent + timers::LEASE.get() {
            self.roster.note_in_touch(now);
        }
        if let Phase::Leading(lease) = &mut self.phase
            && own.leads
        {
            lease.on_read_back(sent);
            if now < sent + timers::LEASE.get() {
                self.instances().clear(Concern::StateTopic);
            }
        }
        self.with_standby(|standby| standby.on_own_heartbeat(sent, now))
    }
}
