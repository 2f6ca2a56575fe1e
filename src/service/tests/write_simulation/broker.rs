//! The topics, and the records that are on their way to them.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::TOPIC;
use crate::{
    kafka::SendError,
    service::{proposals::Ticket, tests::simulation::topic::Topic},
    support::clock::Now,
    topic::{
        position::{Offset, Position},
        term::Term,
    },
    wire::{Header, Outgoing},
};

#[derive(Clone)]
pub struct Sent {
    /// The instance's number.
    producer: usize,
    pub topic: String,
    pub record: Outgoing,
    /// The workspace whose queue is told what became of it.
    pub awaited_by: Option<(String, Ticket)>,
}

#[derive(Debug, Clone, Copy)]
pub enum Fate {
    Confirmed,
    Refused,
    /// It is in the topic, and the broker's answer is lost.
    Unconfirmed,
    /// Its producer gives it up, and it arrives at any later time.
    Late,
    Lost,
}

pub struct Broker {
    pub topics: BTreeMap<String, Topic>,
    /// For the body of an update.
    record_bytes: usize,
    /// Each producer's arrive in order.
    on_their_way: VecDeque<Sent>,
    late: Vec<Sent>,
}

pub fn in_term(record: Outgoing, term: Option<Term>) -> Outgoing {
    record.with(Header::Term, term.map(|term| term.to_string()))
}

impl Broker {
    pub fn new(record_bytes: usize) -> Self {
        Self {
            topics: [(TOPIC.into(), Topic::default())].into(),
            record_bytes,
            on_their_way: VecDeque::new(),
            late: Vec::new(),
        }
    }

    pub fn end(&self, topic: &str) -> Option<Position> {
        let topic = self.topics.get(topic)?;
        Some(Position([(0, topic.high)].into()))
    }

    pub fn send(
        &mut self,
        producer: usize,
        topic: String,
        record: Outgoing,
        awaited_by: Option<(String, Ticket)>,
    ) {
        self.on_their_way.push_back(Sent {
            producer,
            topic,
            record,
            awaited_by,
        });
    }

    pub fn take_next(&mut self, producer: usize) -> Option<Sent> {
        let mut all = self.on_their_way.iter();
        let index = all.position(|sent| sent.producer == producer)?;
        self.on_their_way.remove(index)
    }

    /// Says whether the record is to be appended now, and what its producer hears.
    pub fn decide(&mut self, sent: &Sent, fate: Fate) -> (bool, Result<Offset, SendError>) {
        let unconfirmed = Err(SendError::Unconfirmed("no answer".into()));
        let Some(topic) = self.topics.get(&sent.topic) else {
            return (false, unconfirmed);
        };
        let is_limited = sent
            .record
            .as_message()
            .unwrap()
            .header(Header::Trial)
            .is_some();
        match fate {
            _ if is_limited && sent.record.body.len() > self.record_bytes => {
                (false, Err(SendError::TooLarge))
            }
            Fate::Confirmed => {
                let at = Offset {
                    partition: 0,
                    offset: topic.high,
                };
                (true, Ok(at))
            }
            Fate::Refused => (false, Err(SendError::Refused("not allowed".into()))),
            Fate::Unconfirmed => (true, unconfirmed),
            Fate::Late => {
                self.late.push(sent.clone());
                (false, unconfirmed)
            }
            Fate::Lost => (false, unconfirmed),
        }
    }

    /// `None` if the topic has been deleted.
    pub fn append(&mut self, topic: &str, record: Outgoing, now: Now) -> Option<Offset> {
        Some(
            self.topics
                .get_mut(topic)?
                .append(record, None, now.wall_ms),
        )
    }

    pub fn take_late(&mut self, random: &mut Rng) -> Option<Sent> {
        let count = self.late.len();
        (count > 0).then(|| self.late.remove(random.usize(..count)))
    }

    /// Its process has been killed.
    pub fn forget_producer(&mut self, producer: usize, may_arrive: bool) {
        while let Some(sent) = self.take_next(producer) {
            if may_arrive {
                let _ = self.decide(&sent, Fate::Late);
            }
        }
    }
}
