//! A record that outlasts the poll which read it.

use super::{HEADERS, Kind, Message, Record};
use crate::topic::position::Offset;

pub(crate) struct OwnedRecord {
    at: Offset,
    hash: u32,
    time_ms: Option<i64>,
    backlog: bool,
    kind: Kind,
    reference: String,
    headers: [Option<Box<str>>; HEADERS.len()],
    body: Option<Vec<u8>>,
}

impl OwnedRecord {
    /// `None` for other traffic.
    pub fn of(record: &Record) -> Option<Self> {
        let message = record.message.as_ref()?;
        Some(Self {
            at: record.at,
            hash: record.hash,
            time_ms: record.time_ms,
            backlog: record.backlog,
            kind: message.kind,
            reference: message.reference.into(),
            headers: message.headers.map(|value| value.map(Into::into)),
            body: message.body.map(Into::into),
        })
    }

    pub fn as_record(&self) -> Record<'_> {
        Record {
            at: self.at,
            hash: self.hash,
            time_ms: self.time_ms,
            backlog: self.backlog,
            message: Some(Message {
                kind: self.kind,
                reference: &self.reference,
                headers: self.headers.each_ref().map(Option::as_deref),
                body: self.body.as_deref(),
            }),
        }
    }

    pub fn is_from_backlog(&self) -> bool {
        self.backlog
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        let headers = self.headers.iter().flatten().map(|value| value.len());
        size_of::<Self>()
            + self.reference.len()
            + headers.sum::<usize>()
            + self.body.as_ref().map_or(0, Vec::len)
    }
}
