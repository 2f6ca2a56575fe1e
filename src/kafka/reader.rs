//! Reads any number of topics with one consumer, and finds its place again after any fault.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
};

use super::{
    KafkaSettings, Sender,
    compaction::CompactionCheck,
    context::{Context, TroubleKind},
    cursor::Start,
    followed::{Event, Followed, Sink, partition_list},
    prober::Prober,
    sender::{Extents, REQUEST_TIMEOUT},
    wakeups::Wakeups,
};
use crate::{error::Result, position::Position, text::plain};

const PROBE_EVERY: Duration = Duration::from_secs(5);
/// After a pause this long, such as a stopped process, the topic may be another.
const LONG_PAUSE: Duration = Duration::from_secs(5);
const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

/// Who reads, which decides what is worth a line in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A listener or the service.
    Daemon,
    /// A command, which tells its user of trouble itself.
    Command,
}

pub(crate) struct Reader {
    /// Before the consumer, so that their queues are dropped first.
    topics: BTreeMap<String, Followed>,
    consumer: Arc<BaseConsumer<Context>>,
    wakeups: Arc<Wakeups>,
    prober: Prober,
    role: Role,
    compaction: CompactionCheck,
    last_poll: Instant,
    /// The trouble with the brokers that was last logged.
    logged_trouble: Option<TroubleKind>,
    /// The consumer's group, until it has been said that we may not describe it.
    group: Option<String>,
}

impl Reader {
    pub fn new(settings: &KafkaSettings, sender: &Sender, role: Role) -> Result<Self> {
        let wakeups = Arc::new(Wakeups::default());
        let mut consumer: BaseConsumer<Context> = settings
            .consumer()?
            .create_with_context(Context::new(settings))
            .map_err(|error| settings.refusal(error))?;
        let waker = wakeups.clone();
        consumer.set_nonempty_callback(move || waker.wake(None));
        let consumer = Arc::new(consumer);
        Ok(Self {
            topics: BTreeMap::new(),
            prober: Prober::start(sender.clone(), Arc::downgrade(&consumer), wakeups.clone())?,
            consumer,
            wakeups,
            role,
            compaction: CompactionCheck::start(settings.clone())?,
            last_poll: Instant::now(),
            logged_trouble: None,
            group: Some(settings.group().into()),
        })
    }

    pub fn follow(&mut self, topic: &str, start: Start) {
        self.unfollow(topic);
        self.topics.insert(topic.into(), Followed::new(topic, start, &self.consumer, &self.wakeups));
    }

    /// Makes a topic that has just been followed give [`Event::Earlier`] for each update before its start.
    pub fn recall(&mut self, topic: &str) {
        if let Some(followed) = self.topics.get_mut(topic) {
            followed.recall();
        }
    }

    pub fn unfollow(&mut self, topic: &str) {
        if let Some(mut followed) = self.topics.remove(topic) {
            followed.suspend();
        }
    }

    /// The first record of each partition that is no older than `wall_ms`, where the broker can say.
    pub fn position_at(&self, topic: &str, extents: &Extents, wall_ms: i64) -> Position {
        let times =
            Position(extents.partitions.keys().map(|&partition| (partition, wall_ms.max(0))).collect());
        let found = self.consumer.offsets_for_times(partition_list(topic, &times), REQUEST_TIMEOUT);
        let mut position = Position::default();
        for element in found.unwrap_or_default().elements() {
            if let (Ok(()), rdkafka::Offset::Offset(offset)) = (element.error(), element.offset()) {
                position.0.insert(element.partition(), offset);
            }
        }
        position
    }

    /// Waits up to `timeout` for something to happen, then hands over all that has, up to a batch.
    /// Trouble is logged here, once, however many topics it touches.
    pub fn poll(&mut self, timeout: Duration, sink: &mut Sink) {
        if self.role == Role::Command {
            return self.read(timeout, sink);
        }
        let mut logged = self.logged_trouble;
        self.read(timeout, &mut |topic, event| {
            match &event {
                Event::Trouble(trouble) => {
                    let is_repeat = trouble.kind.is_about_the_brokers()
                        && logged.replace(trouble.kind) == Some(trouble.kind);
                    if !is_repeat {
                        tracing::warn!(
                            "{}; keeping the last good config and trying again",
                            plain(&trouble.message)
                        );
                    }
                }
                Event::CaughtUp if logged.is_some() => {
                    logged = None;
                    tracing::info!("Kafka can be reached again");
                }
                _ => {}
            }
            sink(topic, event);
        });
        self.logged_trouble = logged;
    }

    fn read(&mut self, timeout: Duration, sink: &mut Sink) {
        let mut timeout = timeout;
        for followed in self.topics.values_mut() {
            timeout = timeout.min(followed.probe_if_due(&mut self.prober));
        }
        let woken = self.wakeups.wait(timeout);
        self.check_for_pause();
        self.serve_consumer(sink);
        // The broker may come back with less than it had.
        if self.consumer.context().take_lost_connection() {
            self.suspend_all();
        }
        self.take_answers(sink);
        let mut budget = Budget { records: BATCH_RECORDS, bytes: BATCH_BYTES };
        for topic in woken {
            self.read_topic(&topic, &mut budget, sink);
        }
    }

    fn check_for_pause(&mut self) {
        if self.last_poll.elapsed() > LONG_PAUSE {
            self.suspend_all();
        }
        self.last_poll = Instant::now();
    }

    fn take_answers(&mut self, sink: &mut Sink) {
        let period = PROBE_EVERY.max(Duration::from_millis(100) * self.topics.len() as u32);
        while let Some(probed) = self.prober.answer() {
            let topic = probed.topic.clone();
            let Some(followed) = self.topics.get_mut(&topic) else { continue };
            let was_found = followed.was_found();
            followed.on_probed(probed, period, sink);
            if !was_found && followed.was_found() && self.role == Role::Daemon {
                self.compaction.ask(&topic);
            }
        }
        while let Some(topic) = self.compaction.found() {
            if let Some(followed) = self.topics.get_mut(&topic) {
                followed.note_compaction();
            }
        }
    }

    fn read_topic(&mut self, topic: &str, budget: &mut Budget, sink: &mut Sink) {
        let Some(queues) = self.topics.get(topic).and_then(Followed::queues) else { return };
        for (&partition, queue) in &*queues {
            while let Some(fetched) = queue.poll(Duration::ZERO) {
                // The pause may have come after the wait. Suspending drops this record unread.
                self.check_for_pause();
                let Some(followed) = self.topics.get_mut(topic) else { return };
                if followed.queues().is_none() {
                    return;
                }
                match &fetched {
                    Ok(record) => followed.on_record(record, sink),
                    Err(error) => followed.on_error(partition, error, sink),
                }
                // Each topic gets to this point, so a busy one cannot starve the others.
                if budget.spend(fetched.map_or(0, |record| record.payload_len())) {
                    self.wakeups.wake(Some(topic));
                    break;
                }
            }
        }
    }

    /// Takes what is in the consumer's own queue: its log, and errors that are about no one topic.
    fn serve_consumer(&mut self, sink: &mut Sink) {
        let consumer = self.consumer.clone();
        for _ in 0..BATCH_RECORDS {
            let lines_logged = consumer.context().lines_logged();
            match consumer.poll(Duration::ZERO) {
                Some(Err(error)) => self.on_error(&error),
                // librdkafka has made a new queue for the partition, as for a topic that was created again.
                Some(Ok(record)) => {
                    if let Some(followed) = self.topics.get_mut(record.topic()) {
                        followed.on_record(&record, sink);
                    }
                }
                None if consumer.context().lines_logged() == lines_logged => return,
                None => {}
            }
        }
        self.wakeups.wake(None);
    }

    fn on_error(&mut self, error: &KafkaError) {
        match error.rdkafka_error_code() {
            Some(Code::GroupAuthorizationFailed) => {
                if let Some(group) = self.group.take()
                    && self.role == Role::Daemon
                {
                    tracing::warn!(
                        "this user lacks the right Describe on the group {}. Everything works without it, since no \
                         group is joined, but librdkafka asks every second and the broker logs each refusal",
                        plain(&group)
                    );
                }
            }
            // The probes that follow find out whether these last, and why.
            Some(
                Code::AllBrokersDown
                | Code::BrokerTransportFailure
                | Code::OperationTimedOut
                | Code::Resolve
                | Code::Authentication
                | Code::SSL,
            ) => self.suspend_all(),
            _ => {}
        }
    }

    fn suspend_all(&mut self) {
        for followed in self.topics.values_mut() {
            followed.suspend();
        }
    }
}

/// What is left of a batch.
struct Budget {
    records: usize,
    bytes: usize,
}

impl Budget {
    /// Takes off one record. Returns whether the batch is full.
    fn spend(&mut self, bytes: usize) -> bool {
        self.records = self.records.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(bytes);
        self.records == 0 || self.bytes == 0
    }
}
