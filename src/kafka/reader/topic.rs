//! One topic that a reader follows: finding its position, and turning what is fetched into events.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use rdkafka::{
    Message as _, TopicPartitionList,
    consumer::{BaseConsumer, Consumer, base_consumer::PartitionQueue},
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::BorrowedMessage,
};

use super::{
    decode,
    event::{Event, Sink},
    fetch_state::{FetchState, Gap, Start, Step},
    prober::{ProbeResult, Prober},
    wakeups::Wakeups,
};
use crate::{
    kafka::{
        context::{Context, TopicError, TopicErrorKind},
        sender::Watermarks,
    },
    topic::position::{Offset, Position},
    wire::{self, Kind, Record},
};

const PROBE_AGAIN: Duration = Duration::from_millis(250);
/// A reader that is short of the topic's end for this long asks whether a transaction is the cause.
const LAG_CHECK: Duration = Duration::from_secs(1);
/// This many failed fetches in a row are an error; fewer are a topic changing under us.
const LASTING_FAILURES: usize = 4;

pub(super) struct TopicReader {
    topic: String,
    consumer: Arc<BaseConsumer<Context>>,
    wakeups: Arc<Wakeups>,
    phase: Phase,
    next_probe: Instant,
    /// The question under way, and where we stood when it was asked.
    probe: Option<(u64, Position)>,
    /// To be told with the next assignment.
    gap: Option<Gap>,
    /// So that a run of gaps with one cause is logged once.
    logged_gap: Option<Gap>,
    topic_error: Option<TopicErrorKind>,
    /// Fetches that have failed since one worked.
    fetch_failures: usize,
    /// Zero until the topic has been found.
    partitions: usize,
    is_compacted: bool,
    /// The updates before the start are still to be handed over.
    is_recalling: bool,
}

enum Phase {
    Unassigned(Start),
    Reading(Box<Reading>),
}

struct Reading {
    fetch_state: FetchState,
    assignment: TopicPartitionList,
    /// A queue for each partition, because rdkafka does not say which topic an error is about.
    queues: Arc<BTreeMap<i32, PartitionQueue<Context>>>,
    caught_up: bool,
    /// See [`TopicReader::find_end`].
    wanted_end: WantedEnd,
    /// The partitions whose last fetch came back empty.
    drained: BTreeSet<i32>,
    /// The end of the topic at the last probe, and when that was.
    known_end: (Position, Instant),
}

enum WantedEnd {
    None,
    Asked,
    At(Position),
}

impl TopicReader {
    pub fn new(
        topic: &str,
        start: Start,
        consumer: &Arc<BaseConsumer<Context>>,
        wakeups: &Arc<Wakeups>,
    ) -> Self {
        Self {
            topic: topic.into(),
            consumer: consumer.clone(),
            wakeups: wakeups.clone(),
            phase: Phase::Unassigned(start),
            next_probe: Instant::now(),
            probe: None,
            gap: None,
            logged_gap: None,
            topic_error: None,
            fetch_failures: 0,
            partitions: 0,
            is_compacted: false,
            is_recalling: false,
        }
    }

    pub fn was_found(&self) -> bool {
        self.partitions > 0
    }

    pub fn recall(&mut self) {
        self.is_recalling = true;
    }

    /// Asks the broker where the topic ends now, and says [`Event::CaughtUp`] again on getting there.
    /// One that is not reading does so anyway.
    pub fn find_end(&mut self) {
        if let Phase::Reading(reading) = &mut self.phase {
            reading.wanted_end = WantedEnd::Asked;
            // Its answer may be from before.
            self.probe = None;
            self.next_probe = Instant::now();
        }
    }

    pub fn note_compaction(&mut self) {
        self.is_compacted = true;
        if let Phase::Reading(reading) = &mut self.phase {
            reading.fetch_state.note_compaction();
        }
    }

    /// `None` while the topic is not being read.
    pub fn queues(&self) -> Option<Arc<BTreeMap<i32, PartitionQueue<Context>>>> {
        match &self.phase {
            Phase::Reading(reading) => Some(reading.queues.clone()),
            Phase::Unassigned(_) => None,
        }
    }

    /// Stops reading until the position has been checked against the topic.
    pub fn suspend(&mut self) {
        if let Phase::Reading(reading) = &self.phase {
            // It fails only if the partitions are not assigned.
            let _ = self.consumer.incremental_unassign(&reading.assignment);
            self.phase = Phase::Unassigned(Start::At(reading.fetch_state.bookmark().clone()));
            self.probe = None;
            let pause = if self.topic_error.is_some() {
                PROBE_AGAIN
            } else {
                Duration::from_millis(20)
            };
            self.next_probe = Instant::now() + pause;
        }
    }

    /// Asks the broker about the topic if that is due. Returns how soon it next may be.
    pub fn probe_if_due(&mut self, prober: &mut Prober) -> Duration {
        if self.probe.is_some() {
            return Duration::MAX;
        }
        let (position, is_lagging) = match &self.phase {
            Phase::Reading(reading) => {
                let (end, known_at) = &reading.known_end;
                let is_lagging =
                    known_at.elapsed() >= LAG_CHECK && !reading.fetch_state.fetched().covers(end);
                (Some(&reading.fetch_state.bookmark().position), is_lagging)
            }
            Phase::Unassigned(_) => (None, false),
        };
        let wait = self.next_probe.saturating_duration_since(Instant::now());
        if !wait.is_zero() && !is_lagging {
            return wait;
        }
        self.probe = Some((
            prober.ask(&self.topic, is_lagging),
            position.cloned().unwrap_or_default(),
        ));
        Duration::MAX
    }

    pub fn on_probe_result(&mut self, result: ProbeResult, period: Duration, sink: &mut Sink) {
        let Some((_, asked_at)) = self.probe.take_if(|(awaited, _)| *awaited == result.ticket)
        else {
            return;
        };
        self.next_probe = Instant::now() + period;
        let outcome = result.outcome.and_then(|watermarks| match &self.phase {
            Phase::Unassigned(start) => self.assign(&start.clone(), &watermarks, sink),
            Phase::Reading(_) => {
                self.check_position(&watermarks, &asked_at, result.stable_end, sink);
                self.check_caught_up(sink);
                Ok(())
            }
        });
        if let Err(topic_error) = outcome {
            self.suspend();
            self.on_topic_error(&topic_error, sink);
            self.next_probe = Instant::now() + PROBE_AGAIN;
        }
    }

    fn on_topic_error(&mut self, topic_error: &TopicError, sink: &mut Sink) {
        if topic_error.kind == TopicErrorKind::NoTopic
            && matches!(self.phase, Phase::Unassigned(Start::End))
        {
            self.phase = Phase::Unassigned(Start::Beginning);
        }
        if self.topic_error != Some(topic_error.kind) {
            self.topic_error = Some(topic_error.kind);
            sink(&self.topic, Event::TopicError(topic_error));
        }
    }

    fn assign(
        &mut self,
        start: &Start,
        watermarks: &Watermarks,
        sink: &mut Sink,
    ) -> Result<(), TopicError> {
        let topic = &self.topic;
        let (mut fetch_state, gap) = FetchState::assign(topic, start, watermarks);
        if self.is_compacted {
            fetch_state.note_compaction();
        }
        if self.is_recalling {
            fetch_state.fetch_from_beginning(watermarks);
        }
        // Split off before they are assigned, so that nothing is fetched into the consumer's own
        // queue.
        let mut queues = BTreeMap::new();
        for &partition in watermarks.partitions.keys() {
            if let Some(mut queue) = self.consumer.split_partition_queue(topic, partition) {
                let wakeups = self.wakeups.clone();
                let topic = topic.clone();
                queue.set_nonempty_callback(move || wakeups.wake(Some(&topic)));
                queues.insert(partition, queue);
            }
        }
        let assignment = partition_list(topic, fetch_state.fetched());
        self.consumer
            .incremental_assign(&assignment)
            .map_err(|error| TopicError {
                kind: TopicErrorKind::of(error.rdkafka_error_code()),
                message: format!("cannot read the topic {topic}: {error}"),
            })?;
        // A queue that still holds what an earlier assignment fetched would wake nobody.
        self.wakeups.wake(Some(topic));

        let count = watermarks.partitions.len();
        if self.partitions <= 1 && count > 1 {
            tracing::warn!(
                "the topic {topic} has {count} partitions; updates keep their order only within one"
            );
        }
        self.partitions = count;
        if let Some(gap) = self.gap.take().or(gap) {
            tracing::warn!("topic {topic}: {gap}; reading what it has");
            sink(topic, Event::Gap(gap, fetch_state.bookmark()));
        }
        sink(topic, Event::Assigned(fetch_state.bookmark()));
        let queues = Arc::new(queues);
        let known_end = (watermarks.end(), Instant::now());
        let reading = Reading {
            fetch_state,
            assignment,
            queues,
            caught_up: false,
            wanted_end: WantedEnd::None,
            drained: BTreeSet::new(),
            known_end,
        };
        self.phase = Phase::Reading(Box::new(reading));
        self.check_caught_up(sink);
        Ok(())
    }

    /// Compares the reader's position with the topic as a probe has found it.
    fn check_position(
        &mut self,
        watermarks: &Watermarks,
        asked_at: &Position,
        stable_end: Option<Position>,
        sink: &mut Sink,
    ) {
        self.pass_markers(sink);
        let Phase::Reading(reading) = &mut self.phase else {
            return;
        };
        let end = watermarks.end();
        let has_shrunk = !end.covers(asked_at);
        let has_other_partitions =
            watermarks.partitions.len() != reading.fetch_state.bookmark().position.0.len();
        if has_shrunk || has_other_partitions {
            // These watermarks may be older than records read since, so the next ones position the
            // reader.
            self.suspend();
            return;
        }
        let (earlier_end, _) =
            std::mem::replace(&mut reading.known_end, (end.clone(), Instant::now()));
        if matches!(reading.wanted_end, WantedEnd::Asked) {
            reading.wanted_end = WantedEnd::At(end.clone());
        }
        let Some(stable_end) = stable_end else { return };
        if reading.drained.len() < watermarks.partitions.len() {
            return;
        }
        if stable_end.covers(&earlier_end) {
            // The broker has nothing to give and nothing is held back: the last offsets are empty.
            let fetched = reading.fetch_state.fetched().clone();
            if let WantedEnd::At(wanted) = &mut reading.wanted_end {
                wanted.clone_from(&fetched);
            }
            reading.fetch_state.end_backlog_at(fetched);
        } else {
            reading.fetch_state.end_backlog_at(end);
            reading.caught_up = false;
            let message = format!(
                "an open transaction on the topic {} holds back every update after it, until \
                 its producer ends it",
                self.topic
            );
            self.on_topic_error(
                &TopicError {
                    kind: TopicErrorKind::OpenTransaction,
                    message,
                },
                sink,
            );
        }
    }

    pub fn on_record(&mut self, record: &BorrowedMessage, sink: &mut Sink) {
        let at = Offset {
            partition: record.partition(),
            offset: record.offset(),
        };
        self.fetch_failures = 0;
        self.skip_offsets(|fetch_state| fetch_state.advance_to(at), sink);
        let Phase::Reading(reading) = &mut self.phase else {
            return;
        };
        reading.drained.remove(&at.partition);
        let time_ms = decode::time_ms(record);
        let hash = decode::record_hash(record);
        let step = reading.fetch_state.step(at, hash);
        if self.is_recalling
            && matches!(step, Step::Seen | Step::Recognised)
            && let Some(update) = wire::identify(&Record {
                at,
                hash,
                time_ms,
                backlog: true,
                message: decode::message(record),
            })
        {
            sink(&self.topic, Event::EarlierUpdate(update));
        }
        let (backlog, mut message) = match step {
            Step::New { backlog } => (backlog, decode::message(record)),
            Step::Recognised => (true, None),
            Step::Seen => return,
            Step::Mismatch => {
                self.suspend();
                self.phase = Phase::Unassigned(Start::Beginning);
                self.gap = Some(Gap::Cut);
                return;
            }
        };
        if let Some(sent) = &message
            && !reading.fetch_state.admit(at, sent)
        {
            if !backlog && matches!(sent.kind, Kind::Upsert | Kind::Edit) {
                tracing::warn!(
                    "topic {}: ignoring the update at {at}, which an instance of the service sent \
                     after another had taken over",
                    self.topic
                );
            }
            message = None;
        }
        self.is_recalling = false;
        if !backlog {
            self.logged_gap = None;
        }
        sink(
            &self.topic,
            Event::Record(Record {
                at,
                hash,
                time_ms,
                backlog,
                message,
            }),
        );
        self.check_caught_up(sink);
    }

    pub fn on_error(&mut self, partition: i32, error: &KafkaError, sink: &mut Sink) {
        let Some(code) = error.rdkafka_error_code() else {
            // The end of the partition, which is the one error without a code.
            self.fetch_failures = 0;
            if let Phase::Reading(reading) = &mut self.phase {
                reading.drained.insert(partition);
            }
            self.pass_markers(sink);
            return;
        };
        if matches!(
            code,
            Code::BadCompression | Code::BadMessage | Code::NotImplemented
        ) {
            self.skip_undecodable(partition, sink);
            return;
        }
        // A probe may well succeed while fetching goes on failing, as without the right to read.
        self.fetch_failures += 1;
        let kind = TopicErrorKind::of(Some(code));
        if kind == TopicErrorKind::Refused || self.fetch_failures >= LASTING_FAILURES {
            let message = format!("cannot fetch from the topic {}: {code}", self.topic);
            self.on_topic_error(&TopicError { kind, message }, sink);
        }
        self.suspend();
    }

    /// librdkafka fetches a v2 batch that it cannot decompress again and again, and does not say
    /// where the batch ends. Going on by one offset at a time passes it and nothing else.
    fn skip_undecodable(&mut self, partition: i32, sink: &mut Sink) {
        self.skip_offsets(|fetch_state| fetch_state.skip_one(partition), sink);
        let Phase::Reading(reading) = &self.phase else {
            return;
        };
        let next = rdkafka::Offset::Offset(reading.fetch_state.fetched().next(partition));
        match self
            .consumer
            .seek(&self.topic, partition, next, Duration::ZERO)
        {
            Ok(()) => self.check_caught_up(sink),
            Err(_) => self.suspend(),
        }
    }

    /// Transaction markers take up offsets, and show only in librdkafka's own position.
    fn pass_markers(&mut self, sink: &mut Sink) {
        let positions = self.consumer.position().unwrap_or_default();
        for position in positions.elements_for_topic(&self.topic) {
            if let rdkafka::Offset::Offset(offset) = position.offset() {
                let next = Offset {
                    partition: position.partition(),
                    offset,
                };
                self.skip_offsets(|fetch_state| fetch_state.advance_to(next), sink);
            }
        }
        if let Phase::Reading(reading) = &self.phase {
            sink(&self.topic, Event::Passed(reading.fetch_state.fetched()));
        }
        self.check_caught_up(sink);
    }

    /// Moves on without a record, and tells of the gap if that makes one.
    fn skip_offsets(
        &mut self,
        movement: impl FnOnce(&mut FetchState) -> Option<Gap>,
        sink: &mut Sink,
    ) {
        let Phase::Reading(reading) = &mut self.phase else {
            return;
        };
        let Some(gap) = movement(&mut reading.fetch_state) else {
            return;
        };
        if self.logged_gap != Some(gap) {
            self.logged_gap = Some(gap);
            tracing::warn!("topic {}: {gap}; reading what it has", self.topic);
        }
        sink(&self.topic, Event::Gap(gap, reading.fetch_state.bookmark()));
    }

    fn check_caught_up(&mut self, sink: &mut Sink) {
        let Phase::Reading(reading) = &mut self.phase else {
            return;
        };
        let is_news = match &reading.wanted_end {
            WantedEnd::None => !reading.caught_up,
            WantedEnd::Asked => false,
            WantedEnd::At(end) => reading.fetch_state.fetched().covers(end),
        };
        // An empty topic needs no fetch to be read, so only one that works ends a run of failures.
        if is_news && reading.fetch_state.has_caught_up() && self.fetch_failures == 0 {
            reading.caught_up = true;
            reading.wanted_end = WantedEnd::None;
            self.topic_error = None;
            self.is_recalling = false;
            sink(&self.topic, Event::CaughtUp);
        }
    }
}

pub(super) fn partition_list(topic: &str, offsets: &Position) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (&partition, &offset) in &offsets.0 {
        // It fails only for a negative offset.
        let _ = list.add_partition_offset(topic, partition, rdkafka::Offset::Offset(offset));
    }
    list
}
