//! Reads any number of topics with one consumer, and finds its position again after any fault.

mod batch;
pub(super) mod compaction;
pub(super) mod decode;
mod error_log;
mod event;
mod fetch_state;
mod prober;
mod status;
mod topic;
mod wakeups;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
};

#[cfg(all(test, feature = "cli"))]
pub(crate) use self::fetch_state::{FetchState, Step};
use self::{
    batch::{BATCH_RECORDS, Budget},
    compaction::CompactionCheck,
    error_log::ErrorLog,
    event::Sink,
    prober::Prober,
    topic::{TopicReader, partition_list},
    wakeups::Wakeups,
};
pub(crate) use self::{
    event::Event,
    fetch_state::{Gap, Start},
    status::{ReadPhase, ReadStatus},
};
use super::{
    context::Context,
    sender::{REQUEST_TIMEOUT, Sender, Watermarks},
    settings::KafkaSettings,
};
use crate::{
    support::{error::Result, text::plain},
    topic::position::Position,
};

const PROBE_EVERY: Duration = Duration::from_secs(5);
/// After a pause this long, such as a stopped process, the topic may be another.
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// Who reads, which decides what is worth a line in the log.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A listener or the service.
    Daemon,
    /// A command, which tells its user of errors itself.
    Command,
}

pub(crate) struct Reader {
    /// Before the consumer, so that their queues are dropped first.
    topics: BTreeMap<String, TopicReader>,
    consumer: Arc<BaseConsumer<Context>>,
    wakeups: Arc<Wakeups>,
    prober: Prober,
    role: Role,
    compaction: CompactionCheck,
    last_poll: Instant,
    error_log: ErrorLog,
    /// The consumer's group, until it has been said that we may not describe it.
    group: Option<String>,
}

/// Ends a reader's wait from another thread.
#[cfg(feature = "service")]
#[derive(Clone)]
pub(crate) struct Waker(Arc<Wakeups>);

#[cfg(feature = "service")]
impl Waker {
    pub fn wake(&self) {
        self.0.wake(None);
    }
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
            error_log: ErrorLog::default(),
            group: Some(settings.group().into()),
        })
    }

    #[cfg(feature = "service")]
    pub fn waker(&self) -> Waker {
        Waker(self.wakeups.clone())
    }

    pub fn follow(&mut self, topic: &str, start: Start) {
        self.unfollow(topic);
        self.topics.insert(
            topic.into(),
            TopicReader::new(topic, start, &self.consumer, &self.wakeups),
        );
    }

    /// Makes a topic that has just been followed give [`Event::EarlierUpdate`] for each update
    /// before its start.
    pub fn recall(&mut self, topic: &str) {
        if let Some(topic_reader) = self.topics.get_mut(topic) {
            topic_reader.recall();
        }
    }

    /// See [`TopicReader::find_end`].
    pub fn find_end(&mut self, topic: &str) {
        if let Some(topic_reader) = self.topics.get_mut(topic) {
            topic_reader.find_end();
        }
    }

    pub fn unfollow(&mut self, topic: &str) {
        if let Some(mut topic_reader) = self.topics.remove(topic) {
            topic_reader.suspend();
        }
    }

    /// The first record of each partition that is no older than `wall_ms`, where the broker can
    /// say.
    pub fn position_at(&self, topic: &str, watermarks: &Watermarks, wall_ms: i64) -> Position {
        let times = Position(
            watermarks
                .partitions
                .keys()
                .map(|&partition| (partition, wall_ms.max(0)))
                .collect(),
        );
        let found = self
            .consumer
            .offsets_for_times(partition_list(topic, &times), REQUEST_TIMEOUT);
        let mut position = Position::default();
        for element in found.unwrap_or_default().elements() {
            if let (Ok(()), rdkafka::Offset::Offset(offset)) = (element.error(), element.offset()) {
                position.0.insert(element.partition(), offset);
            }
        }
        position
    }

    /// Waits up to `timeout` for something to happen, then hands over all that has, up to a batch.
    pub fn poll(&mut self, mut timeout: Duration, sink: &mut Sink) {
        for topic_reader in self.topics.values_mut() {
            timeout = timeout.min(topic_reader.probe_if_due(&mut self.prober));
        }
        let woken = self.wakeups.wait(timeout);
        if self.role == Role::Command {
            self.read(woken, sink);
            return;
        }
        let mut error_log = std::mem::take(&mut self.error_log);
        self.read(woken, &mut |topic, event| {
            error_log.on_event(&event);
            sink(topic, event);
        });
        self.error_log = error_log;
    }

    fn read(&mut self, woken: BTreeSet<String>, sink: &mut Sink) {
        self.check_for_pause();
        self.serve_consumer(sink);
        // The broker may come back with less than it had.
        if self.consumer.context().take_lost_connection() {
            self.suspend_all();
        }
        self.take_answers(sink);
        let mut budget = Budget::new();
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
        while let Some(result) = self.prober.answer() {
            let topic = result.topic.clone();
            let Some(topic_reader) = self.topics.get_mut(&topic) else {
                continue;
            };
            let was_found = topic_reader.was_found();
            topic_reader.on_probe_result(result, period, sink);
            if !was_found && topic_reader.was_found() && self.role == Role::Daemon {
                self.compaction.ask(&topic);
            }
        }
        while let Some(topic) = self.compaction.found() {
            if let Some(topic_reader) = self.topics.get_mut(&topic) {
                topic_reader.note_compaction();
            }
        }
    }

    fn read_topic(&mut self, topic: &str, budget: &mut Budget, sink: &mut Sink) {
        let Some(queues) = self.topics.get(topic).and_then(TopicReader::queues) else {
            return;
        };
        for (&partition, queue) in &*queues {
            while let Some(fetched) = queue.poll(Duration::ZERO) {
                // The pause may have come after the wait. Suspending drops this record unread.
                self.check_for_pause();
                let Some(topic_reader) = self.topics.get_mut(topic) else {
                    return;
                };
                if topic_reader.queues().is_none() {
                    return;
                }
                match &fetched {
                    Ok(record) => topic_reader.on_record(record, sink),
                    Err(error) => topic_reader.on_error(partition, error, sink),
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
                // librdkafka has made a new queue for the partition, as for a topic that was
                // created again.
                Some(Ok(record)) => {
                    if let Some(topic_reader) = self.topics.get_mut(record.topic()) {
                        topic_reader.on_record(&record, sink);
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
            Some(Code::GroupAuthorizationFailed) if self.role == Role::Daemon => {
                self.warn_of_denied_group();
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

    fn warn_of_denied_group(&mut self) {
        if let Some(group) = self.group.take() {
            tracing::warn!(
                "this user lacks the right Describe on the group {}. Everything works without it, \
                 since no group is joined, but librdkafka asks every second and the broker logs \
                 each refusal",
                plain(&group)
            );
        }
    }

    fn suspend_all(&mut self) {
        for topic_reader in self.topics.values_mut() {
            topic_reader.suspend();
        }
    }
}
