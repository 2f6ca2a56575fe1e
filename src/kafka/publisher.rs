//! Sending updates straight to the topic, and watching the fleet answer.

use std::{
    fmt,
    time::{Duration, Instant},
};

use super::{Event, KafkaSettings, Reader, Sender, Start, close, sender::Extents};
use crate::{
    Error, clock,
    error::Result,
    fleet::{Fleet, FleetView, Rollout, RolloutState},
    position::Offset,
    validation::{Patch, Verdict},
    wire::{Ack, Author, DIRECT_REFERENCE, HEARTBEAT, SLOWEST_HEARTBEAT, Update},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// In heartbeats: enough to hold one of every live replica.
const LOOK_BACK: u32 = 4;
/// After the first ack: how long to wait for replicas that are known, and for those that are not.
const KNOWN_STRAGGLERS: Duration = Duration::from_secs(3);
const UNKNOWN_STRAGGLERS: Duration = Duration::from_millis(200);

/// Sends patches to the topic, in a form that upstream's API and replicas take too. It blocks.
pub struct ConfigPublisher {
    topic: String,
    /// `None` only while dropping.
    clients: Option<(Sender, Reader)>,
    fleet: Fleet,
    last_sent_ms: i64,
}

impl ConfigPublisher {
    /// Connects, and reads the end of the topic to learn which replicas are live.
    ///
    /// # Errors
    /// A setting is refused, Kafka cannot be reached, or the topic does not exist.
    pub fn connect(settings: &KafkaSettings) -> Result<Self> {
        let topic = settings.full_topic()?;
        let sender = Sender::new(settings, CONNECT_TIMEOUT)?;
        let deadline = Instant::now() + CONNECT_TIMEOUT / 2;
        let extents = loop {
            match sender.extents(&topic) {
                Ok(extents) => break extents,
                Err(trouble) if Instant::now() > deadline => return Err(Error::broker(trouble.message)),
                Err(_) => std::thread::sleep(Duration::from_millis(200)),
            }
        };
        let clients = Some((sender.clone(), Reader::new(settings, &sender)?));
        let mut publisher = Self { topic, clients, fleet: Fleet::default(), last_sent_ms: 0 };
        publisher.look_back(&extents, HEARTBEAT);
        let slowest =
            publisher.fleet.live(clock::wall_ms()).map(|it| Duration::from_millis(it.heartbeat_ms)).max();
        if let Some(heartbeat) = slowest.filter(|slowest| *slowest > HEARTBEAT) {
            publisher.look_back(&extents, heartbeat.min(SLOWEST_HEARTBEAT));
        }
        Ok(publisher)
    }

    fn look_back(&mut self, extents: &Extents, heartbeat: Duration) {
        let Some((_, reader)) = &mut self.clients else { return };
        let from_ms = clock::wall_ms() - clock::millis(heartbeat * LOOK_BACK);
        reader.follow(&self.topic, Start::Recent(reader.position_at(&self.topic, extents, from_ms)));
        self.fleet = Fleet::default();
        let deadline = Instant::now() + 2 * CONNECT_TIMEOUT;
        while !self.read() && Instant::now() < deadline {}
    }

    /// Sends a patch, and returns the verdict of each replica that answers within `timeout`. The
    /// patch is not checked first: [`Verdict::of`] does that.
    ///
    /// # Errors
    /// The broker did not take the record.
    pub fn publish(&mut self, patch: &Patch, timeout: Duration) -> Result<Vec<Ack>> {
        let (at, _) = self.send(&Update::Upsert(patch.to_wire()), &Author::default())?;
        let mut wait = AckWait::new(timeout);
        loop {
            let rollout = self.rollout(at, None);
            if wait.is_over(&rollout) {
                return Ok(rollout.acks);
            }
        }
    }

    /// Gives the record's place, and the id that its acks will carry.
    pub(crate) fn send(&mut self, update: &Update, author: &Author) -> Result<(Offset, String)> {
        // Upstream's replicas drop a record that is no newer than the last.
        self.last_sent_ms = clock::wall_ms().max(self.last_sent_ms + 1);
        let record = update.to_record(DIRECT_REFERENCE, self.last_sent_ms, author);
        let (sender, _) = self.clients.as_ref().ok_or_else(|| Error::system("the publisher is closed"))?;
        let at = sender
            .deliver(&self.topic, &record)
            .map_err(|cause| Error::broker(format_args!("Kafka did not confirm the update: {cause}")))?;
        Ok((at, format!("{DIRECT_REFERENCE}-{}", self.last_sent_ms)))
    }

    /// Reads on for a moment, and says how far the update has spread.
    pub(crate) fn rollout(&mut self, at: Offset, verdict: Option<&Verdict>) -> Rollout {
        self.read();
        verdict.inspect(|verdict| self.fleet.describe(at, verdict));
        let rollout = self.fleet.rollout(at, None, clock::wall_ms());
        if self.fleet.has_read(at) { rollout } else { Rollout { state: RolloutState::Pending, ..rollout } }
    }

    pub(crate) fn fleet(&self) -> FleetView {
        self.fleet.view(None, clock::wall_ms())
    }

    /// Returns whether the end of the topic was reached.
    fn read(&mut self) -> bool {
        let Some((_, reader)) = &mut self.clients else { return true };
        let mut caught_up = false;
        reader.poll(Duration::from_millis(20), &mut |_, event| match event {
            Event::Record(record) => self.fleet.observe(&record, clock::wall_ms()),
            Event::Placed(_, gap) if gap.as_ref().is_some_and(|gap| gap.replaced) => self.fleet.start_over(),
            Event::Placed(..) => {}
            Event::Trouble(_) => self.fleet.lose_sight(clock::wall_ms()),
            Event::CaughtUp => {
                self.fleet.regain_sight(clock::wall_ms());
                caught_up = true;
            }
        });
        caught_up
    }
}

/// Decides when enough acks have come. Nobody knows how many of upstream's replicas there are.
pub(crate) struct AckWait {
    started: Instant,
    timeout: Duration,
    first_ack: Option<Instant>,
}

impl AckWait {
    pub fn new(timeout: Duration) -> Self {
        Self { started: Instant::now(), timeout, first_ack: None }
    }

    pub fn is_over(&mut self, rollout: &Rollout) -> bool {
        let patience =
            if rollout.acks.len() < rollout.replicas.len() { KNOWN_STRAGGLERS } else { UNKNOWN_STRAGGLERS };
        self.started.elapsed() >= self.timeout
            || !rollout.acks.is_empty()
                && self.first_ack.get_or_insert_with(Instant::now).elapsed() >= patience
    }
}

impl Drop for ConfigPublisher {
    fn drop(&mut self) {
        close(self.clients.take());
    }
}

impl fmt::Debug for ConfigPublisher {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ConfigPublisher").field("topic", &self.topic).finish_non_exhaustive()
    }
}
