//! What a replica does with the records of those who hold the config: our service and upstream's
//! API.

use std::{collections::BTreeSet, time::Duration};

use super::{Core, merge::MergeMode};
use crate::{
    stamps::RecentHashes,
    support::{
        clock::Now,
        text::{clip, plain},
    },
    validation::Address,
    wire::{self, Header, Kind, Message, Notify, Outgoing, Record, Reply, Resync},
};

/// A `resync` that no service answers in this time is dropped, so that it cannot act much later.
const RESYNC_WINDOW: Duration = wire::ANSWER_WINDOW;

pub(super) struct Replies {
    /// This process's id in `request-config`.
    reference: String,
    has_asked: bool,
    /// Those that wait for the write. `None` for one that says nothing about drift.
    staged: Vec<Option<Comparison>>,
    /// When an operator's `resync` runs out.
    resync_until: Option<Duration>,
    /// The time in the last reply of upstream's API that counted, once one has.
    upstream_stored_ms: Option<Option<i64>>,
    /// Whether the service's last `notify` that could be compared showed the replica's own
    /// overrides.
    agrees_with_service: Option<bool>,
    /// These show whether a service reads the same log as the replica.
    recent_hashes: RecentHashes,
}

/// How the replica differed from a service after its reply.
struct Comparison {
    service: String,
    drift: BTreeSet<Address>,
    difference: Option<u64>,
}

impl Replies {
    pub fn new(reference: &str) -> Self {
        Self {
            reference: reference.into(),
            has_asked: false,
            staged: Vec::new(),
            resync_until: None,
            upstream_stored_ms: None,
            agrees_with_service: None,
            recent_hashes: RecentHashes::default(),
        }
    }

    pub fn request(&mut self) -> Outgoing {
        self.has_asked = true;
        Outgoing::request_config(&self.reference)
    }

    /// A reply to an earlier request may be older than what was missed since, and than values from
    /// before that. Later requests get a new id, so that only their replies count.
    fn renew_reference(&mut self) {
        if self.has_asked {
            self.has_asked = false;
            let id = xxhash_rust::xxh3::xxh3_128(self.reference.as_bytes());
            self.reference = format!("{}{id:032x}", wire::REPLICA_PREFIX);
        }
    }

    pub fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Returns whether there were any.
    pub fn discard_staged(&mut self) -> bool {
        !std::mem::take(&mut self.staged).is_empty()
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

impl Core {
    pub(super) fn listen_for_service(&mut self, record: &Record, message: &Message) {
        let announcement = message.announcement();
        let is_services = announcement.is_some()
            || message.kind == Kind::Notify
            || message.header(Header::Coverage).is_some();
        if is_services {
            self.staging.note_service();
        }
        let Some(announcement) = announcement else {
            return;
        };
        let is_answer =
            message.kind == Kind::UpsertAll && message.reference == self.replies.reference;
        let reads_this_log = is_answer || self.replies.recent_hashes.confirm(&announcement);
        // A record that a cut has left in the log may be older than those that it took.
        if !reads_this_log || self.staging.provenance().log.generation().before_cut {
            return;
        }
        self.staging.add_sighting(&announcement, record.at);
    }

    pub(super) fn on_reply(&mut self, record: &Record, message: &Message, now: Now) {
        if message.reference != self.replies.reference {
            return;
        }
        self.staging.pass_cut();
        self.listen_for_service(record, message);
        let reply = match Reply::decode(message, &self.staging.state().catalog) {
            Ok(reply) => reply,
            Err(cause) => {
                tracing::warn!("ignoring a bootstrap reply: {}", plain(&cause));
                return;
            }
        };
        if let Some(cause) = &reply.failure {
            tracing::warn!(
                "the config was asked for, and refused: {}",
                plain(&clip(cause, 1000))
            );
        }
        if let Some(skipped) = &reply.skipped {
            tracing::info!("bootstrap reply: {}", plain(&clip(skipped, 1000)));
        }
        // Only our service speaks of workspaces, and its refusal has no coverage.
        let is_upstreams = reply.coverage.is_none() && reply.tenancy.is_none();
        if is_upstreams
            && self.staging.provenance().has_heard_service
            && self.wants_the_service(now)
        {
            self.requests.on_stale_reply(now.steady);
            return;
        }
        let mode = if is_upstreams {
            self.merge_mode_for_upstream(&reply)
        } else {
            self.merge_mode_for_service(&reply, now)
        };
        let comparison = mode.and_then(|mode| self.take_reply(record, &reply, mode, now));
        self.replies.staged.push(comparison);
    }

    /// Whether only the service's reply will do.
    fn wants_the_service(&self, now: Now) -> bool {
        self.staging.progress().gap
            || self.is_resyncing(now)
            || self.replies.agrees_with_service == Some(false)
    }

    fn is_resyncing(&self, now: Now) -> bool {
        self.replies
            .resync_until
            .is_some_and(|until| now.steady < until)
    }

    /// Upstream's API has no stamps, so its reply counts only to fill a gap. It may answer again
    /// with more, if it was asked again meanwhile.
    fn merge_mode_for_upstream(&mut self, reply: &Reply) -> Option<MergeMode> {
        let follows_its_last = self
            .replies
            .upstream_stored_ms
            .is_some_and(|last_ms| reply.stored_ms >= last_ms);
        let counts = (self.staging.progress().gap || follows_its_last)
            && !self.staging.provenance().has_heard_service;
        if !counts || reply.failure.is_some() {
            return None;
        }
        self.replies.upstream_stored_ms = Some(reply.stored_ms);
        Some(MergeMode::Order)
    }

    fn merge_mode_for_service(&mut self, reply: &Reply, now: Now) -> Option<MergeMode> {
        let is_resync = self.is_resyncing(now) && reply.coverage.is_some();
        if is_resync {
            self.replies.resync_until = None;
        }
        let mut is_other_life = false;
        if let Some(theirs) = &reply.tenancy
            && self.options.is_workspace
        {
            let ours = self.staging.progress().tenancy.as_ref();
            is_other_life = ours.is_none_or(|ours| ours.generation != theirs.generation);
            if is_resync || self.has_later_tenancy(reply) {
                self.staging.set_tenancy(theirs.clone());
            } else if is_other_life {
                return None;
            }
        }
        if is_other_life || is_resync {
            Some(MergeMode::Resync)
        } else {
            reply.failure.is_none().then_some(MergeMode::Order)
        }
    }

    /// Whether the replier knows of the last edit that began, enabled or disabled the workspace
    /// here.
    fn has_later_tenancy(&self, reply: &Reply) -> bool {
        let provenance = self.staging.provenance();
        let Some(ours) = provenance.stamps.tenancy else {
            return true;
        };
        let may_have_missed_later = provenance
            .missed
            .as_ref()
            .is_some_and(|missed| missed.includes(ours));
        may_have_missed_later
            || reply
                .coverage
                .as_ref()
                .is_some_and(|coverage| coverage.includes(ours.at))
    }

    fn take_reply(
        &mut self,
        record: &Record,
        reply: &Reply,
        mode: MergeMode,
        now: Now,
    ) -> Option<Comparison> {
        let clocks = record.clocks(self.read_status.last_caught_up_at(), now);
        let drift = self
            .staging
            .merge_reply(reply, record.at, mode, clocks, now);
        self.expire(now);

        if reply.failure.is_some() {
            return None;
        }
        let coverage = reply.coverage.as_ref()?;
        let is_comparable = coverage.position.covers(self.claims.after_last_update());
        Some(Comparison {
            service: reply
                .stamps
                .as_ref()
                .map(|(service, _)| service.service.clone())
                .unwrap_or_default(),
            drift,
            difference: if is_comparable {
                self.difference(&coverage.digest)
            } else {
                None
            },
        })
    }

    pub(super) fn finish_staged_replies(&mut self) {
        for comparison in std::mem::take(&mut self.replies.staged) {
            self.requests.on_reply();
            self.acks.on_reply(self.staging.state());
            if let Some(Comparison {
                service,
                drift,
                difference,
            }) = comparison
            {
                self.claims.on_reply(&service, &drift, difference);
            }
        }
    }

    pub(super) fn on_notify(&mut self, record: &Record, message: &Message, now: Now) {
        let Some(notify) = message.json::<Notify>() else {
            return;
        };
        self.expire(now);
        let is_comparable = self.reader_state().is_comparable_to(&notify.reader);
        let difference = if is_comparable {
            self.difference(&notify.reader.digest)
        } else {
            None
        };
        if let Some(difference) = difference {
            self.replies.agrees_with_service = Some(difference == 0);
        }
        if record.backlog {
            return;
        }
        self.status_requests.on_notify(&notify);
        let Some(difference) = difference else { return };
        let service = message.announcement().unwrap_or_default().service;
        let may_be_mended = self.claims.on_notify(&service, difference);
        if may_be_mended && !self.staging.is_disabled() {
            self.requests.ask_for_repair(now.steady);
        }
    }

    pub(super) fn on_resync(&mut self, record: &Record, message: &Message, now: Now) {
        let Some(Resync { replica }) = message.json() else {
            return;
        };
        // One from the backlog may be hours old, and meant for a service that held other values.
        if !record.backlog && replica.is_none_or(|id| id == self.options.replica) {
            self.replies.resync_until = Some(now.steady + RESYNC_WINDOW);
            self.replies.renew_reference();
            self.requests.ask_now(now.steady);
        }
    }

    /// The digest is a sum, so updates that both sides apply leave this as it is.
    fn difference(&self, digest: &str) -> Option<u64> {
        u64::from_str_radix(digest, 16)
            .ok()
            .map(|theirs| theirs.wrapping_sub(self.staging.state().digest))
    }
}
