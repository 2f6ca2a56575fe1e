//! What a replica learns from the service besides replies: its generation, its `notify`, and
//! `resync`.

use super::Core;
use crate::{
    support::clock::Now,
    wire::{Header, Kind, Message, Notify, Record, Resync},
};

impl Core {
    /// Notes that a service exists, and which of its generations is going on, from any record of
    /// its.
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
        let is_our_reply =
            message.kind == Kind::UpsertAll && self.repliers.is_ours(message.reference);
        let reads_this_log = is_our_reply || self.repliers.has_read_the_same(&announcement);
        // A record that a cut has left in the log may be older than those that it took.
        if !reads_this_log || self.staging.provenance().log.generation().before_cut {
            return;
        }
        self.staging.add_sighting(&announcement, record.at);
    }

    /// Compares digests, and asks for the config if a reply may mend a difference.
    pub(super) fn on_notify(&mut self, record: &Record, message: &Message, now: Now) {
        let Some(notify) = message.json::<Notify>() else {
            return;
        };
        self.notify = Some(notify.clone());
        self.follow_routing(&notify, record.backlog, now);
        self.expire(now);
        let is_comparable = self.reader_state().is_comparable_to(&notify.reader);
        let difference = if is_comparable {
            self.difference(&notify.reader.digest)
        } else {
            None
        };
        if let Some(difference) = difference {
            self.repliers.on_compared(difference == 0);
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

    pub fn last_notify(&self) -> Option<&Notify> {
        self.notify.as_ref()
    }

    /// The service's revision, if the directory is known to hold the overrides of that.
    pub fn revision(&self) -> Option<u64> {
        let Notify {
            revision, reader, ..
        } = self.notify.as_ref()?;
        let agrees = self.is_written()
            && self.difference(&reader.digest) == Some(0)
            && reader.position.covers(self.after_last_update());
        agrees.then_some(*revision)
    }

    pub(super) fn on_resync(&mut self, record: &Record, message: &Message, now: Now) {
        let Some(Resync { replica }) = message.json() else {
            return;
        };
        // One from the backlog may be hours old, and meant for a service that held other values.
        if !record.backlog && replica.is_none_or(|id| id == self.options.replica) {
            self.repliers.start_resync(now.steady);
            self.requests.ask_now(now.steady);
        }
    }

    /// The digest is a sum, so updates that both sides apply leave this as it is.
    pub(super) fn difference(&self, digest: &str) -> Option<u64> {
        u64::from_str_radix(digest, 16)
            .ok()
            .map(|theirs| theirs.wrapping_sub(self.staging.state().digest))
    }
}
