//! Sending updates straight to the topic, and watching the fleet answer.

#[cfg(feature = "cli")]
use std::collections::BTreeMap;
use std::{
    fmt,
    time::{Duration, Instant},
};

use super::{
    Event, FleetFeed, Gap, KafkaSettings, ReadStatus, Reader, Role, Sender, Start, close,
    context::{TopicError, TopicErrorKind},
    sender::Watermarks,
};
use crate::{
    fleet::{Fleet, Rollout, RolloutState},
    support::{
        clock::{self, Now},
        error::{Error, Result},
        timers,
    },
    topic::position::{Offset, Position},
    validation::{Patch, Verdict},
    wire::{Ack, AckKey, Author, DIRECT_REFERENCE, Outgoing, Update},
};
#[cfg(feature = "cli")]
use crate::{
    fleet::{FleetView, Identity},
    wire::Resync,
};

/// In heartbeats: enough to hold one of every live replica.
const LOOK_BACK: u32 = 4;
/// After the first ack: how long to wait for replicas that are known, and for those that are not.
const WAIT_FOR_KNOWN: Duration = Duration::from_secs(3);
const WAIT_FOR_UNKNOWN: Duration = Duration::from_millis(200);

/// Sends patches to the topic, in a form that upstream's API and replicas take too. It blocks.
pub struct ConfigPublisher {
    topic: String,
    fleet_topic: String,
    /// `None` only while dropping.
    clients: Option<(Sender, Reader)>,
    fleet: Fleet,
    read_status: ReadStatus,
    fleet_feed: FleetFeed,
    follows_fleet_topic: bool,
    /// The time on the newest record that has been read, by whichever clock sent it.
    newest_ms: Option<i64>,
    last_sent_ms: i64,
}

impl ConfigPublisher {
    /// Connects, and reads the end of the topic to learn which replicas are live.
    ///
    /// # Errors
    /// A setting is refused, Kafka cannot be reached, or the topic does not exist or cannot be
    /// read.
    pub fn connect(settings: &KafkaSettings) -> Result<Self> {
        let topic = settings.full_topic()?;
        // A topic that nobody has made has no replicas, and its name is likely a slip.
        let settings = &settings
            .clone()
            .unless_given("allow.auto.create.topics", "false");
        let sender = Sender::new(settings, timers::CONNECT_TIMEOUT.get())?;
        let deadline = Instant::now() + timers::CONNECT_TIMEOUT.get() / 2;
        let watermarks = loop {
            match sender.watermarks(&topic) {
                Ok(watermarks) => break watermarks,
                Err(topic_error) if Instant::now() > deadline => {
                    return Err(Error::broker(topic_error.message));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(200)),
            }
        };
        let clients = Some((
            sender.clone(),
            Reader::new(settings, &sender, Role::Command)?,
        ));
        let mut publisher = Self {
            topic,
            fleet_topic: settings.fleet_topic(),
            clients,
            fleet: Fleet::default(),
            read_status: ReadStatus::default(),
            fleet_feed: FleetFeed::default(),
            follows_fleet_topic: false,
            newest_ms: None,
            last_sent_ms: 0,
        };
        let now_ms = clock::wall_ms();
        publisher.look_back(&watermarks, now_ms, timers::HEARTBEAT.get())?;
        // That was too short if heartbeats are slow, or if every sender's clock is behind ours.
        let slowest = publisher
            .fleet
            .present()
            .map(|(_, heartbeat)| heartbeat)
            .fold(timers::HEARTBEAT.get(), Duration::max);
        let newest_ms = publisher.newest_ms.unwrap_or(now_ms).min(now_ms);
        if slowest > timers::HEARTBEAT.get()
            || clock::span(newest_ms, now_ms) > timers::HEARTBEAT.get()
        {
            publisher.look_back(
                &watermarks,
                newest_ms,
                slowest.min(timers::SLOWEST_HEARTBEAT.get()),
            )?;
        }
        Ok(publisher)
    }

    fn look_back(
        &mut self,
        watermarks: &Watermarks,
        from_ms: i64,
        heartbeat: Duration,
    ) -> Result<()> {
        let since_ms = from_ms - clock::millis(heartbeat * LOOK_BACK);
        self.fleet = Fleet::default();
        self.read_status = ReadStatus::default();
        self.fleet_feed = FleetFeed::default();
        self.follows_fleet_topic = false;
        let Some((sender, reader)) = &mut self.clients else {
            return Ok(());
        };
        let sender = sender.clone();
        reader.unfollow(&self.fleet_topic);
        let start = reader.position_at(&self.topic, watermarks, since_ms);
        reader.follow(&self.topic, Start::Recent(start));
        self.read_to_the_end()?;

        // With no `notify` in sight, replicas may still go by one from long ago.
        if self.fleet.has_fleet_topic() != Some(false)
            && let Some((_, reader)) = &self.clients
        {
            match sender.watermarks(&self.fleet_topic) {
                Ok(watermarks) => {
                    let start = reader.position_at(&self.fleet_topic, &watermarks, since_ms);
                    self.follow_fleet_topic(start);
                }
                // Kafka refuses a user with no right to the name also if there is no such topic.
                Err(TopicError {
                    kind: TopicErrorKind::NoTopic | TopicErrorKind::Refused,
                    ..
                }) => {}
                Err(_) => self.follow_fleet_topic(Position::default()),
            }
        }
        self.follow_fleet_topic_if_announced();
        self.read_to_the_end()
    }

    fn follow_fleet_topic(&mut self, start: Position) {
        if let Some((_, reader)) = &mut self.clients {
            reader.follow(&self.fleet_topic, Start::Recent(start));
            self.follows_fleet_topic = true;
            self.fleet.set_awaits_fleet_topic(true);
        }
    }

    fn follow_fleet_topic_if_announced(&mut self) {
        if !self.follows_fleet_topic && self.fleet.has_fleet_topic() == Some(true) {
            self.follow_fleet_topic(Position::default());
        }
    }

    /// The fleet topic, unless the service has said that nobody writes there.
    fn needed_feed(&self) -> Option<&FleetFeed> {
        let is_needed = self.follows_fleet_topic && self.fleet.has_fleet_topic() != Some(false);
        is_needed.then_some(&self.fleet_feed)
    }

    fn topic_error(&self) -> Option<&TopicError> {
        self.read_status
            .error()
            .or_else(|| self.needed_feed()?.read_status().error())
    }

    fn read_to_the_end(&mut self) -> Result<()> {
        let started = Instant::now();
        while !self.read_status.is_caught_up() || !self.needed_feed().is_none_or(FleetFeed::is_read)
        {
            self.read_topics();
            match self.topic_error() {
                Some(topic_error) if started.elapsed() > timers::CONNECT_TIMEOUT.get() / 2 => {
                    return Err(Error::broker(&topic_error.message));
                }
                None if started.elapsed() > 4 * timers::CONNECT_TIMEOUT.get() => {
                    return Err(Error::broker(format_args!(
                        "the end of the topic {} was not reached in time",
                        self.topic
                    )));
                }
                _ => {}
            }
        }
        Ok(())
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

    /// The time that the next record will have at the least.
    pub(crate) fn now_ms(&self) -> i64 {
        // Upstream's replicas drop a record that is no newer than the last.
        clock::wall_ms().max(self.last_sent_ms + 1)
    }

    /// Gives the record's offset, and the id that its acks will carry.
    pub(crate) fn send(&mut self, update: &Update, author: &Author) -> Result<(Offset, String)> {
        self.last_sent_ms = self.now_ms();
        let record = update
            .to_record(DIRECT_REFERENCE, self.last_sent_ms, author)
            .with_ack_key(if update.is_filed_by_api() {
                AckKey::Once
            } else {
                AckKey::Fleet
            });
        let at = self.deliver(&record, "update")?;
        Ok((at, format!("{DIRECT_REFERENCE}-{}", self.last_sent_ms)))
    }

    #[cfg(feature = "cli")]
    pub(crate) fn resync(&mut self, resync: &Resync) -> Result<()> {
        self.deliver(&resync.to_record(), "request").map(drop)
    }

    fn deliver(&self, record: &Outgoing, what: &str) -> Result<Offset> {
        let (sender, _) = self
            .clients
            .as_ref()
            .ok_or_else(|| Error::system("the publisher is closed"))?;
        sender.deliver(&self.topic, record).map_err(|cause| {
            if cause.may_have_arrived() {
                Error::broker(format_args!(
                    "Kafka did not confirm the {what}, which may still arrive: {cause}"
                ))
            } else {
                Error::broker(format_args!("Kafka refused the {what}: {cause}"))
            }
        })
    }

    /// Reads on for a moment, and says how far the update has spread.
    pub(crate) fn rollout(&mut self, at: Offset, verdict: Option<&Verdict>) -> Rollout {
        self.read();
        if let Some(verdict) = verdict {
            self.fleet.describe(at, verdict);
        }
        let rollout = self.fleet.rollout(at, None, None);
        if self.fleet.has_read(at) {
            rollout
        } else {
            Rollout {
                state: RolloutState::Pending,
                ..rollout
            }
        }
    }

    /// Reads on for a moment, and says how the fleet stands.
    #[cfg(feature = "cli")]
    pub(crate) fn fleet(&mut self) -> FleetView {
        self.read();
        self.fleet.view(self.fleet.service())
    }

    /// See [`Fleet::digests`].
    #[cfg(feature = "cli")]
    pub(crate) fn digests(&self) -> BTreeMap<Identity, String> {
        self.fleet.digests()
    }

    /// The same, after a short wait for the statuses that follow acks.
    #[cfg(feature = "cli")]
    pub(crate) fn digests_once_read(&mut self, replicas: usize) -> BTreeMap<Identity, String> {
        let started = Instant::now();
        while self.digests().len() < replicas && started.elapsed() < WAIT_FOR_KNOWN {
            self.read();
        }
        self.digests()
    }

    /// Whether reading on would tell more of the replicas, or of how they compare with the service.
    #[cfg(feature = "cli")]
    pub(crate) fn is_worth_watching(&self) -> bool {
        self.fleet.is_worth_watching()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn hears_the_service(&self) -> bool {
        self.fleet.service().is_some()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn problem(&self) -> Option<String> {
        self.topic_error()
            .map(|topic_error| topic_error.message.clone())
    }

    /// Reads on for a moment, also in a fleet topic that has come into use meanwhile.
    fn read(&mut self) {
        self.read_topics();
        self.follow_fleet_topic_if_announced();
    }

    fn read_topics(&mut self) {
        let Some((_, reader)) = &mut self.clients else {
            return;
        };
        reader.poll(Duration::from_millis(20), &mut |topic, event| {
            let now = Now::read();
            if topic == self.fleet_topic {
                return self.fleet_feed.on_event(&event, now);
            }
            self.fleet_feed.on_event_of_config_topic(&event);
            self.read_status.observe(&event, now);
            match event {
                Event::Record(record) => {
                    self.newest_ms = self.newest_ms.max(record.time_ms);
                    self.fleet.observe(&record, now);
                }
                Event::Gap(Gap::Cut, _) => self.fleet.on_cut(),
                Event::Assigned(bookmark) => self.fleet.on_assigned(&bookmark.position),
                Event::Gap(..) | Event::EarlierUpdate(_) | Event::Passed(_) => {}
                Event::TopicError(_) => self.fleet.on_topic_error(),
                Event::CaughtUp => self.fleet.on_caught_up(now),
            }
        });
        let now = Now::read();
        let position = self.fleet.position();
        for held in self.fleet_feed.take_due(position, &self.read_status, now) {
            let record = held.as_record();
            self.newest_ms = self.newest_ms.max(record.time_ms);
            self.fleet.observe_in_fleet_topic(&record, now);
        }
        let awaits = self.needed_feed().is_some_and(|feed| !feed.is_read())
            || self.fleet.has_unheard_replicas();
        self.fleet.set_awaits_fleet_topic(awaits);
        self.fleet.tick(now);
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
        Self {
            started: Instant::now(),
            timeout,
            first_ack: None,
        }
    }

    pub fn is_over(&mut self, rollout: &Rollout) -> bool {
        let wait_for_more = if rollout.acks.len() < rollout.replicas.len() {
            WAIT_FOR_KNOWN
        } else {
            WAIT_FOR_UNKNOWN
        };
        if self.started.elapsed() >= self.timeout {
            return true;
        }
        if rollout.acks.is_empty() {
            return false;
        }
        let first_ack = *self.first_ack.get_or_insert_with(Instant::now);
        first_ack.elapsed() >= wait_for_more
    }
}

impl Drop for ConfigPublisher {
    fn drop(&mut self) {
        close(self.clients.take());
    }
}

impl fmt::Debug for ConfigPublisher {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ConfigPublisher")
            .field("topic", &self.topic)
            .finish_non_exhaustive()
    }
}
