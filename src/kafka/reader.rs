//! Reads any number of topics with one consumer, and finds its place again after any fault.

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _, TopicPartitionList,
    consumer::{BaseConsumer, Consumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{BorrowedMessage, Headers},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    KafkaSettings, Sender,
    context::{Context, Trouble, TroubleKind},
    cursor::{Cursor, Gap, REPLACED, Start, Step},
    prober::{Probed, Prober},
    sender::{Extents, end_of},
};
use crate::{
    error::Result,
    position::{Bookmark, Offset, Position},
    text::plain,
    wire::{Message, Record},
};

const PROBE_EVERY: Duration = Duration::from_secs(5);
const PROBE_AGAIN: Duration = Duration::from_millis(250);
/// After a pause this long, such as a stopped process, the topic may be another.
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// This many failed fetches within a long pause are trouble; fewer are a topic changing under us.
const LASTING_FAILURES: usize = 4;
const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

#[expect(
    clippy::large_enum_variant,
    reason = "one exists at a time, and a box would cost an allocation a record"
)]
pub(crate) enum Event<'a> {
    /// Reading starts, or goes on, from here. Nothing that is sent from now on will be missed.
    Placed(&'a Bookmark, Option<Gap>),
    Record(Record<'a>),
    /// All that was in the topic when it was placed has been read. This ends any trouble.
    CaughtUp,
    Trouble(&'a Trouble),
}

pub(crate) struct Reader {
    consumer: BaseConsumer<Context>,
    prober: Prober,
    topics: BTreeMap<String, Followed>,
    last_poll: Instant,
    last_oddity: Option<KafkaError>,
    fetch_failures: Vec<Instant>,
    /// The trouble with the brokers that was last logged.
    said: Option<TroubleKind>,
}

struct Followed {
    phase: Phase,
    next_probe: Instant,
    /// The question under way, and where we stood when it was asked.
    probe: Option<(u64, Position)>,
    /// To be told with the next placing.
    gap: Option<Gap>,
    trouble: Option<TroubleKind>,
    partitions: usize,
}

enum Phase {
    Placing(Start),
    Reading { cursor: Cursor, assignment: TopicPartitionList, caught_up: bool },
}

type Sink<'s> = dyn FnMut(&str, Event) + 's;

impl Reader {
    pub fn new(settings: &KafkaSettings, sender: &Sender) -> Result<Self> {
        let consumer = settings
            .consumer()?
            .create_with_context(Context::default())
            .map_err(|it| settings.refusal(it))?;
        let prober = Prober::start(sender.clone())?;
        Ok(Self {
            consumer,
            prober,
            topics: BTreeMap::new(),
            last_poll: Instant::now(),
            last_oddity: None,
            fetch_failures: Vec::new(),
            said: None,
        })
    }

    pub fn follow(&mut self, topic: &str, start: Start) {
        self.unfollow(topic);
        let (phase, next_probe) = (Phase::Placing(start), Instant::now());
        self.topics.insert(
            topic.into(),
            Followed { phase, next_probe, probe: None, gap: None, trouble: None, partitions: 1 },
        );
    }

    pub fn unfollow(&mut self, topic: &str) {
        if let Some(mut followed) = self.topics.remove(topic) {
            followed.suspend(&self.consumer);
        }
    }

    /// The first record of each partition that is no older than `wall_ms`, where the broker can say.
    pub fn position_at(&self, topic: &str, extents: &Extents, wall_ms: i64) -> Position {
        let times = partition_list(topic, extents.keys().map(|&partition| (partition, wall_ms)));
        let found = self.consumer.offsets_for_times(times, Duration::from_secs(2)).unwrap_or_default();
        let offsets = found
            .elements()
            .into_iter()
            .filter(|it| it.error().is_ok())
            .map(|it| (it.partition(), it.offset().to_raw()));
        Position(
            offsets
                .filter_map(|(partition, offset)| Some((partition, offset.filter(|it| *it >= 0)?)))
                .collect(),
        )
    }

    /// Waits up to `timeout` for something to happen, then hands over all that has, up to a batch.
    /// Trouble is logged here, once, however many topics it touches.
    pub fn poll(&mut self, timeout: Duration, sink: &mut Sink) {
        let mut said = self.said;
        self.read(timeout, &mut |topic, event| {
            match &event {
                Event::Trouble(trouble) => {
                    let is_about_the_topic =
                        matches!(trouble.kind, TroubleKind::NoTopic | TroubleKind::Refused);
                    if is_about_the_topic || said.replace(trouble.kind) != Some(trouble.kind) {
                        tracing::warn!(
                            "{}; keeping the last good config and trying again",
                            plain(&trouble.message)
                        );
                    }
                }
                Event::CaughtUp => {
                    said.take().into_iter().for_each(|_| tracing::info!("Kafka can be reached again"))
                }
                Event::Placed(..) | Event::Record(_) => {}
            }
            sink(topic, event);
        });
        self.said = said;
    }

    fn read(&mut self, timeout: Duration, sink: &mut Sink) {
        if self.last_poll.elapsed() > LONG_PAUSE {
            self.suspend_all();
        }
        self.last_poll = Instant::now();
        let mut timeout = timeout.min(self.probe(sink));
        let mut bytes = 0;
        for _ in 0..BATCH_RECORDS {
            let error = match self.consumer.poll(std::mem::take(&mut timeout)) {
                None => break,
                Some(Err(error)) => error,
                // The pause may have been inside the call. Suspending drops this record unread.
                Some(Ok(_)) if self.last_poll.elapsed() > LONG_PAUSE => return,
                Some(Ok(record)) => {
                    if let Some(followed) = self.topics.get_mut(record.topic()) {
                        followed.on_record(&record, &self.consumer, sink);
                    }
                    self.last_poll = Instant::now();
                    bytes += record.payload_len();
                    if bytes > BATCH_BYTES { break } else { continue }
                }
            };
            self.on_error(error, sink);
        }
    }

    /// Takes answers and asks what is due. Returns how soon to come back.
    fn probe(&mut self, sink: &mut Sink) -> Duration {
        let period = PROBE_EVERY.max(Duration::from_millis(100) * self.topics.len() as u32);
        while let Some(Probed { topic, ticket, outcome }) = self.prober.answer() {
            let Some(followed) = self.topics.get_mut(&topic) else { continue };
            let Some((_, asked_at)) = followed.probe.take_if(|(awaited, _)| *awaited == ticket) else {
                continue;
            };
            followed.next_probe = Instant::now() + period;
            let outcome = outcome
                .and_then(|extents| followed.on_extents(&topic, &extents, &asked_at, &self.consumer, sink));
            if let Err(trouble) = outcome {
                followed.suspend(&self.consumer);
                followed.on_trouble(&topic, &trouble, sink);
                followed.next_probe = Instant::now() + PROBE_AGAIN;
            }
        }
        let (now, mut wait) = (Instant::now(), Duration::MAX);
        for (topic, followed) in &mut self.topics {
            let position = match &followed.phase {
                Phase::Reading { cursor, .. } => Some(&cursor.bookmark.position),
                Phase::Placing(_) => None,
            };
            if followed.probe.is_none() && now >= followed.next_probe {
                followed.probe = Some((self.prober.ask(topic), position.cloned().unwrap_or_default()));
            }
            if position.is_none() && followed.trouble.is_none() {
                wait = Duration::from_millis(2);
            }
        }
        wait
    }

    /// rdkafka does not say which topic an error is about, so each is looked at again.
    fn on_error(&mut self, error: KafkaError, sink: &mut Sink) {
        match error.rdkafka_error_code() {
            // We need no group, and the end of a partition is no news.
            None | Some(Code::GroupAuthorizationFailed | Code::PartitionEOF) => {}
            // librdkafka goes on after a batch that it cannot decode, and so must we.
            Some(Code::BadCompression | Code::BadMessage | Code::NotImplemented) => {
                if self.last_oddity.replace(error.clone()).as_ref() != Some(&error) {
                    tracing::warn!("skipping records that cannot be decoded: {error}");
                }
            }
            // The probe that follows finds out whether these last, and why.
            Some(
                Code::AllBrokersDown
                | Code::BrokerTransportFailure
                | Code::Resolve
                | Code::Authentication
                | Code::SSL,
            ) => self.suspend_all(),
            // A probe may well succeed while fetching goes on failing, as without the right to read.
            Some(_) => {
                self.suspend_all();
                self.fetch_failures.retain(|at| at.elapsed() < LONG_PAUSE);
                self.fetch_failures.push(Instant::now());
                for (topic, followed) in
                    self.topics.iter_mut().filter(|_| self.fetch_failures.len() >= LASTING_FAILURES)
                {
                    let message =
                        format!("cannot fetch from the topic {topic}, or from another in use: {error}");
                    followed.on_trouble(topic, &Trouble { kind: TroubleKind::Refused, message }, sink);
                }
            }
        }
    }

    fn suspend_all(&mut self) {
        self.topics.values_mut().for_each(|followed| followed.suspend(&self.consumer));
    }
}

impl Followed {
    /// Stops reading until the position has been checked against the topic.
    fn suspend(&mut self, consumer: &BaseConsumer<Context>) {
        if let Phase::Reading { cursor, assignment, .. } = &self.phase {
            // It fails only if the partitions are not assigned.
            let _ = consumer.incremental_unassign(assignment);
            self.phase = Phase::Placing(Start::At(cursor.bookmark.clone()));
            self.probe = None;
            self.next_probe =
                Instant::now() + if self.trouble.is_some() { PROBE_AGAIN } else { Duration::from_millis(20) };
        }
    }

    fn on_trouble(&mut self, topic: &str, trouble: &Trouble, sink: &mut Sink) {
        match &mut self.phase {
            Phase::Placing(start @ Start::EndIfOnTime) => *start = Start::Beginning,
            Phase::Placing(start @ Start::End) if trouble.kind == TroubleKind::NoTopic => {
                *start = Start::Beginning
            }
            _ => {}
        }
        if self.trouble.replace(trouble.kind) != Some(trouble.kind) {
            sink(topic, Event::Trouble(trouble));
        }
    }

    fn on_extents(
        &mut self,
        topic: &str,
        extents: &Extents,
        asked_at: &Position,
        consumer: &BaseConsumer<Context>,
        sink: &mut Sink,
    ) -> Result<(), Trouble> {
        if let Phase::Reading { cursor, .. } = &self.phase {
            let end = end_of(extents);
            let (shrunk, grew) = (!end.covers(asked_at), extents.len() != cursor.bookmark.position.0.len());
            if !shrunk && !grew {
                return Ok(());
            }
            // These extents may be older than records read since, so the next ones place the reader.
            self.suspend(consumer);
            return Ok(());
        }
        let Phase::Placing(start) = &self.phase else { return Ok(()) };
        let (cursor, fetch_from, gap) = Cursor::place(topic, start, extents);
        let assignment = partition_list(topic, fetch_from);
        consumer.incremental_assign(&assignment).map_err(|error| Trouble {
            kind: TroubleKind::Refused,
            message: format!("cannot read the topic {topic}: {error}"),
        })?;
        if std::mem::replace(&mut self.partitions, extents.len()) == 1 && extents.len() > 1 {
            tracing::warn!(
                "the topic {topic} has {} partitions; updates keep their order only within one",
                extents.len()
            );
        }
        let gap = self
            .gap
            .take()
            .or(gap)
            .inspect(|gap| tracing::warn!("topic {topic}: {}; reading what it has", gap.cause));
        sink(topic, Event::Placed(&cursor.bookmark, gap));
        self.phase = Phase::Reading { cursor, assignment, caught_up: false };
        self.check_caught_up(topic, sink);
        Ok(())
    }

    fn on_record(&mut self, record: &BorrowedMessage, consumer: &BaseConsumer<Context>, sink: &mut Sink) {
        let Phase::Reading { cursor, .. } = &mut self.phase else { return };
        let at = Offset { partition: record.partition(), offset: record.offset() };
        let time_ms = record.timestamp().to_millis().filter(|time| *time >= 0);
        let body = record.payload().unwrap_or_default();
        let seed = time_ms.unwrap_or(0) as u64 ^ (body.len() as u64) << 42;
        let mark = xxh3_64_with_seed(&body[..body.len().min(256)], seed) as u32;
        let (backlog, message) = match cursor.step(at, mark) {
            Step::New { backlog } => {
                (backlog, Message::decode(record.key(), headers(record), record.payload()))
            }
            Step::Recognised => (true, None),
            Step::Seen => return,
            Step::Stranger => {
                self.suspend(consumer);
                (self.phase, self.gap) = (Phase::Placing(Start::Beginning), Some(REPLACED));
                return;
            }
        };
        sink(record.topic(), Event::Record(Record { at, mark, time_ms, backlog, message }));
        self.check_caught_up(record.topic(), sink);
    }

    fn check_caught_up(&mut self, topic: &str, sink: &mut Sink) {
        if let Phase::Reading { cursor, caught_up: caught_up @ false, .. } = &mut self.phase
            && cursor.has_caught_up()
        {
            (*caught_up, self.trouble) = (true, None);
            sink(topic, Event::CaughtUp);
        }
    }
}

fn partition_list(topic: &str, offsets: impl IntoIterator<Item = (i32, i64)>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        // It fails only for a negative offset.
        let _ = list.add_partition_offset(topic, partition, rdkafka::Offset::Offset(offset));
    }
    list
}

/// Lazy, so that the headers of other traffic are never parsed.
fn headers<'a>(record: &'a BorrowedMessage) -> impl Iterator<Item = (&'a str, Option<&'a [u8]>)> {
    std::iter::once_with(|| record.headers()).flatten().flat_map(|headers| {
        // rdkafka panics on a header whose name is not UTF-8, and offers no other way to read one.
        let read = move |index| catch_unwind(AssertUnwindSafe(|| headers.try_get(index))).ok().flatten();
        (0..headers.count()).filter_map(read).map(|header| (header.key, header.value))
    })
}
