//! What a replica remembers of its requests, and of those who reply to them.

use std::{collections::BTreeSet, mem, time::Duration};

use crate::{
    stamps::{Announcement, RecentHashes},
    topic::position::Position,
    validation::Address,
    wire::{self, Message, Outgoing, Record},
};

/// A `resync` that no service answers in this time is dropped, so that it cannot act much later.
const RESYNC_WINDOW: Duration = wire::ANSWER_WINDOW;

pub(super) struct ReplierState {
    /// This process's id in `request-config`.
    reference: String,
    has_asked: bool,
    /// Where the replica stood when it began to ask on the fleet topic, until a reply has come.
    shared_from: Option<Position>,
    /// Those that wait for the write. `None` for one that says nothing about drift.
    staged: Vec<Option<Comparison>>,
    /// When an operator's `resync` runs out.
    resync_until: Option<Duration>,
    /// The last reply of upstream's API that counted.
    last_upstream_reply: Option<UpstreamReply>,
    /// Whether the service's last `notify` that could be compared showed the replica's own
    /// overrides.
    agrees_with_service: Option<bool>,
    /// Why the service's last reply had no config.
    undeliverable: Option<String>,
    /// These show whether a service reads the same log as the replica.
    recent_hashes: RecentHashes,
}

struct UpstreamReply {
    /// When the API had last stored a config, if it said.
    stored_ms: Option<i64>,
}

/// How the replica differed from a service after its reply.
pub(super) struct Comparison {
    pub service: String,
    pub drift: BTreeSet<Address>,
    /// Between the digests; `None` if the two had not read the same updates.
    pub difference: Option<u64>,
}

impl ReplierState {
    pub fn new(reference: &str) -> Self {
        Self {
            reference: reference.into(),
            has_asked: false,
            shared_from: None,
            staged: Vec::new(),
            resync_until: None,
            last_upstream_reply: None,
            agrees_with_service: None,
            undeliverable: None,
            recent_hashes: RecentHashes::default(),
        }
    }

    pub fn request(&mut self, replica: &str) -> Outgoing {
        self.has_asked = true;
        Outgoing::request_config(&self.reference, replica)
    }

    pub fn await_shared_reply(&mut self, position: Position) {
        self.shared_from.get_or_insert(position);
    }

    /// Whether a reply to all who wait is as good as one to the present request: its sender had read
    /// this very log, as far as the replica had when it asked.
    pub fn is_shared_with_us(&self, reply: &Message) -> bool {
        let Some(asked_at) = &self.shared_from else {
            return false;
        };
        reply.reference == wire::SHARED_REFERENCE
            && reply.announcement().is_some_and(|service| {
                service.position.covers(asked_at) && self.has_read_the_same(&service)
            })
    }

    /// A reply to an earlier request may be older than what was missed since, and than values from
    /// before that. Later requests get a new id, so that only their replies count.
    fn renew_reference(&mut self) {
        self.shared_from = None;
        if self.has_asked {
            self.has_asked = false;
            let id = xxhash_rust::xxh3::xxh3_128(self.reference.as_bytes());
            self.reference = format!("{}{id:032x}", wire::REPLICA_PREFIX);
        }
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Keeps a reply until its values are written.
    pub fn stage(&mut self, comparison: Option<Comparison>) {
        self.staged.push(comparison);
        self.shared_from = None;
        self.undeliverable = None;
    }

    pub fn on_undeliverable(&mut self, problem: String) {
        self.undeliverable = Some(problem);
    }

    pub fn undeliverable(&self) -> Option<&String> {
        self.undeliverable.as_ref()
    }

    pub fn take_staged(&mut self) -> Vec<Option<Comparison>> {
        mem::take(&mut self.staged)
    }

    /// Whether a reply with this id is to the present request.
    pub fn is_ours(&self, reference: &str) -> bool {
        reference == self.reference
    }

    /// Makes the service's next reply replace the replica's values, later or not.
    pub fn start_resync(&mut self, now: Duration) {
        self.resync_until = Some(now + RESYNC_WINDOW);
        self.renew_reference();
    }

    pub fn end_resync(&mut self) {
        self.resync_until = None;
    }

    pub fn is_resyncing(&self, now: Duration) -> bool {
        self.resync_until.is_some_and(|until| now < until)
    }

    pub fn on_upstream_reply(&mut self, stored_ms: Option<i64>) {
        self.last_upstream_reply = Some(UpstreamReply { stored_ms });
    }

    /// Whether a reply of upstream's API has counted, and was no newer than one with this time.
    pub fn follows_upstream_reply(&self, stored_ms: Option<i64>) -> bool {
        self.last_upstream_reply
            .as_ref()
            .is_some_and(|last| stored_ms >= last.stored_ms)
    }

    pub fn on_compared(&mut self, agrees: bool) {
        self.agrees_with_service = Some(agrees);
    }

    pub fn disagrees_with_service(&self) -> bool {
        self.agrees_with_service == Some(false)
    }

    /// Whether the last record that a service had read is one that the replica has read too.
    pub fn has_read_the_same(&self, announcement: &Announcement) -> bool {
        self.recent_hashes.confirm(announcement)
    }

    pub fn agrees_with_service(&self) -> bool {
        self.agrees_with_service == Some(true)
    }

    /// An earlier reply or `notify` no longer shows that nothing is lacking.
    pub fn on_missed_records(&mut self) {
        self.renew_reference();
        if self.agrees_with_service() {
            self.agrees_with_service = None;
        }
    }

    pub fn remember(&mut self, record: &Record) {
        self.recent_hashes.add(record.at, record.hash);
    }

    pub fn forget_recent_records(&mut self) {
        self.recent_hashes = RecentHashes::default();
    }
}
