//! A topic as a plain value, with the faults that a broker has, and readers of it.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use crate::{
    kafka::{
        Event, FetchState, Gap, SendError, Start, Step, TopicError, TopicErrorKind, Watermarks,
    },
    service::outbox::Outbox,
    topic::{position::Offset, term::Term},
    wire::{Header, Outgoing, Record},
};

#[derive(Clone)]
pub struct Entry {
    pub record: Outgoing,
    /// The update's number in the model, if it is one.
    pub update: Option<u64>,
    hash: u32,
}

#[derive(Default)]
pub struct Topic {
    pub entries: BTreeMap<i64, Entry>,
    pub low: i64,
    pub high: i64,
    /// Goes up with each fault that costs readers their connection.
    connection: u32,
    pub cuts: u32,
    record_hashes: u32,
    last_dropped_hash: Option<u32>,
    /// Its configuration says so, which readers ask for.
    pub is_compacted: bool,
}

impl Topic {
    pub fn append(&mut self, mut record: Outgoing, update: Option<u64>, senders_ms: i64) -> Offset {
        record.time_ms.get_or_insert(senders_ms);
        self.record_hashes += 1;
        self.entries.insert(
            self.high,
            Entry {
                record,
                update,
                hash: self.record_hashes,
            },
        );
        self.high += 1;
        Offset {
            partition: 0,
            offset: self.high - 1,
        }
    }

    /// Retention. A retry follows its original by seconds, so it goes with it.
    pub fn trim(&mut self, mut low: i64) {
        loop {
            let dropped: Vec<u64> = self
                .entries
                .range(..low)
                .filter_map(|(_, entry)| entry.update)
                .collect();
            let is_retry = |(_, entry): &(&i64, &Entry)| {
                entry.update.is_some_and(|update| dropped.contains(&update))
            };
            match self.entries.range(low..).rfind(is_retry) {
                Some((offset, _)) => low = offset + 1,
                None => break,
            }
        }
        if let Some((_, last)) = self.entries.range(..low).next_back() {
            self.last_dropped_hash = Some(last.hash);
        }
        self.entries = self.entries.split_off(&low);
        self.low = low;
        self.connection += 1;
    }

    /// The broker loses the end of its log.
    pub fn cut(&mut self, high: i64) {
        self.entries.split_off(&high);
        self.high = high;
        self.cuts += 1;
        self.connection += 1;
    }

    pub fn create_again(&mut self) {
        *self = Self {
            connection: self.connection + 1,
            cuts: self.cuts + 1,
            record_hashes: self.record_hashes,
            is_compacted: self.is_compacted,
            ..Self::default()
        };
    }

    /// Keeps only the last record under each key.
    pub fn compact(&mut self) {
        let last: BTreeMap<&str, i64> = self
            .entries
            .iter()
            .map(|(offset, entry)| (entry.record.key, *offset))
            .collect();
        self.entries
            .retain(|offset, entry| last[entry.record.key] == *offset);
        self.connection += 1;
    }
}

/// Does with the real `FetchState` what the real reader does.
pub struct Reader {
    topic: String,
    start: Start,
    fetch_state: Option<FetchState>,
    connection: u32,
    has_caught_up: bool,
    /// See [`find_end`](Self::find_end).
    wanted_end: i64,
    /// As the topic had it when this last found its position.
    pub cuts: u32,
}

impl Reader {
    pub fn new(topic: &str, start: Start) -> Self {
        Self {
            topic: topic.into(),
            start,
            fetch_state: None,
            connection: 0,
            has_caught_up: false,
            wanted_end: 0,
            cuts: 0,
        }
    }

    /// Whether it has noticed all that has happened to the topic.
    pub fn is_connected(&self, topic: &Topic) -> bool {
        self.fetch_state.is_some() && self.connection == topic.connection && self.has_caught_up
    }

    pub fn lose_broker(&mut self, sink: &mut dyn FnMut(Event, Option<u64>)) {
        self.suspend();
        sink(
            Event::TopicError(&TopicError {
                kind: TopicErrorKind::Unreachable,
                message: "away".into(),
            }),
            None,
        );
    }

    pub fn find_end(&mut self, topic: &Topic) {
        self.has_caught_up = false;
        self.wanted_end = topic.high;
    }

    pub fn suspend(&mut self) {
        if let Some(fetch_state) = self.fetch_state.take() {
            self.start = Start::At(fetch_state.bookmark().clone());
        }
    }

    /// Gives each event with the number of its update.
    pub fn read(&mut self, topic: &Topic, limit: usize, sink: &mut dyn FnMut(Event, Option<u64>)) {
        if self.connection != topic.connection {
            self.suspend();
        }
        if self.fetch_state.is_none() {
            self.assign(topic, None, sink);
        }
        for _ in 0..limit {
            let fetch_state = self.fetch_state.as_mut().unwrap();
            let Some((&offset, entry)) =
                topic.entries.range(fetch_state.fetched().next(0)..).next()
            else {
                if let Some(gap) = fetch_state.advance_to(Offset {
                    partition: 0,
                    offset: topic.high,
                }) {
                    sink(Event::Gap(gap, fetch_state.bookmark()), None);
                }
                break;
            };
            let at = Offset {
                partition: 0,
                offset,
            };
            if let Some(gap) = fetch_state.advance_to(at) {
                sink(Event::Gap(gap, fetch_state.bookmark()), None);
            }
            let (backlog, message) = match fetch_state.step(at, entry.hash) {
                Step::New { backlog } => (backlog, entry.record.as_message()),
                Step::Recognised => (true, None),
                Step::Seen => unreachable!("nothing before the position is fetched"),
                Step::Mismatch => {
                    self.start = Start::Beginning;
                    self.assign(topic, Some(Gap::Cut), sink);
                    continue;
                }
            };
            let message = message.filter(|message| fetch_state.admit(at, message));
            let update = if message.is_some() {
                entry.update
            } else {
                None
            };
            sink(
                Event::Record(Record {
                    at,
                    hash: entry.hash,
                    time_ms: entry.record.time_ms,
                    backlog,
                    message,
                }),
                update,
            );
            self.check_caught_up(sink);
        }
        self.check_caught_up(sink);
    }

    fn assign(
        &mut self,
        topic: &Topic,
        gap: Option<Gap>,
        sink: &mut dyn FnMut(Event, Option<u64>),
    ) {
        let watermarks = Watermarks {
            partitions: [(0, (topic.low, topic.high))].into(),
            cluster: None,
        };
        let (mut fetch_state, found) = FetchState::assign(&self.topic, &self.start, &watermarks);
        if topic.is_compacted {
            fetch_state.note_compaction();
        }
        // Nothing can tell a log that was replaced, and then trimmed to the very offset of a
        // reader.
        let is_coincidence = matches!(&self.start, Start::At(stored)
            if topic.low > 0 && stored.position.next(0) == topic.low
                && stored.record_hashes.get(&0) != topic.last_dropped_hash.as_ref());
        if let Some(gap) = gap.or(found).or(is_coincidence.then_some(Gap::Trimmed)) {
            sink(Event::Gap(gap, fetch_state.bookmark()), None);
        }
        sink(Event::Assigned(fetch_state.bookmark()), None);
        self.fetch_state = Some(fetch_state);
        self.connection = topic.connection;
        self.cuts = topic.cuts;
        self.wanted_end = 0;
        self.has_caught_up = false;
    }

    fn check_caught_up(&mut self, sink: &mut dyn FnMut(Event, Option<u64>)) {
        if !self.has_caught_up
            && self.fetch_state.as_ref().is_some_and(|state| {
                state.has_caught_up() && state.fetched().next(0) >= self.wanted_end
            })
        {
            self.has_caught_up = true;
            sink(Event::CaughtUp, None);
        }
    }
}

/// What a service has sent in one turn, each record with its topic.
#[derive(Default)]
pub struct Sent {
    records: Rc<RefCell<Vec<(String, Outgoing)>>>,
    term: Option<Term>,
}

impl Sent {
    pub fn take(&self) -> Vec<(String, Outgoing)> {
        self.records.take()
    }
}

impl Outbox for Sent {
    fn has_room(&self) -> bool {
        true
    }

    fn in_term(&self, term: Option<Term>) -> Self {
        Self {
            records: self.records.clone(),
            term,
        }
    }

    fn term(&self) -> Option<&Term> {
        self.term.as_ref()
    }

    fn post(&self, topic: &str, record: &Outgoing) {
        let term = self.term.as_ref().map(Term::to_string);
        let record = record.clone().with(Header::Term, term);
        self.records.borrow_mut().push((topic.into(), record));
    }

    fn send(&self, topic: &str, record: &Outgoing, _: Box<dyn FnOnce(SendError) + Send + Sync>) {
        self.post(topic, record);
    }
}
