//! Which replies to `request-config` count: those of our service, and those of upstream's API.

use super::{Bootstrap, Core, merge::MergeMode, replier_state::Comparison};
use crate::{
    support::{
        clock::Now,
        text::{clip, plain},
    },
    wire::{Message, Record, Reply},
};

impl Core {
    pub(super) fn on_reply(&mut self, record: &Record, message: &Message, now: Now) {
        if !self.repliers.is_ours(message.reference) && !self.repliers.is_shared_with_us(message) {
            return;
        }
        self.staging.note_record_after_cut();
        self.listen_for_service(record, message);
        let reply = match Reply::decode(message, &self.staging.state().catalog) {
            Ok(reply) => reply,
            Err(cause) => {
                tracing::warn!("ignoring a bootstrap reply: {}", plain(&cause));
                if !message.is_from_api() {
                    self.on_undeliverable(&cause, now);
                }
                return;
            }
        };
        let is_upstreams = message.is_from_api();
        // With a tenancy, a failure says that the workspace is disabled, which is an answer.
        if let (false, Some(cause), None) = (is_upstreams, &reply.failure, &reply.tenancy) {
            self.on_undeliverable(cause, now);
            return;
        }
        if let Some(cause) = &reply.failure {
            tracing::warn!(
                "the config was asked for, and refused: {}",
                plain(&clip(cause, 1000))
            );
        }
        if let Some(skipped) = &reply.skipped {
            tracing::info!("bootstrap reply: {}", plain(&clip(skipped, 1000)));
        }
        // Where our service has been heard, upstream's API holds an old copy.
        let is_stale = is_upstreams && self.staging.provenance().has_heard_service;
        if is_stale && self.wants_the_service(now) {
            self.requests.on_stale_reply(now.steady);
            return;
        }
        let mode = if is_upstreams {
            self.merge_mode_for_upstream(&reply)
        } else {
            self.merge_mode_for_service(&reply, now)
        };
        let comparison = mode.and_then(|mode| self.take_reply(record, &reply, mode, now));
        self.repliers.stage(comparison);
    }

    /// The service is there, and cannot get its config to this replica.
    fn on_undeliverable(&mut self, cause: &str, now: Now) {
        let problem = format!(
            "the service cannot send it the config: {}",
            clip(cause, 1000)
        );
        if self.repliers.undeliverable().is_none() {
            tracing::error!(
                "{}; going on with the last good config, and asking again",
                plain(&problem)
            );
        }
        self.repliers.on_undeliverable(problem);
        self.requests.stop_waiting(now.steady);
    }

    /// Whether bootstrap has ended without a word from anyone.
    pub fn is_unanswered(&self) -> bool {
        self.bootstrap() == Some(Bootstrap::TimedOut) && self.repliers.undeliverable().is_none()
    }

    /// Why the service's reply does not come, unless the replica is known to lack nothing.
    pub fn reply_problem(&self) -> Option<&String> {
        if self.repliers.agrees_with_service() {
            return None;
        }
        self.repliers.undeliverable()
    }

    /// Whether only the service's reply will do.
    fn wants_the_service(&self, now: Now) -> bool {
        self.staging.needs_reply()
            || self.repliers.is_resyncing(now.steady)
            || self.repliers.disagrees_with_service()
    }

    /// Upstream's API has no stamps, so its reply counts only to fill a gap. It may answer again
    /// with more, if it was asked again meanwhile.
    fn merge_mode_for_upstream(&mut self, reply: &Reply) -> Option<MergeMode> {
        let follows_its_last = self.repliers.follows_upstream_reply(reply.stored_ms);
        let counts = (self.staging.needs_reply() || follows_its_last)
            && !self.staging.provenance().has_heard_service;
        if !counts || reply.failure.is_some() {
            return None;
        }
        self.repliers.on_upstream_reply(reply.stored_ms);
        Some(MergeMode::LaterWins)
    }

    fn merge_mode_for_service(&mut self, reply: &Reply, now: Now) -> Option<MergeMode> {
        let is_resync = self.repliers.is_resyncing(now.steady) && reply.coverage.is_some();
        if is_resync {
            self.repliers.end_resync();
        }
        let mut is_other_incarnation = false;
        if let Some(theirs) = &reply.tenancy
            && self.options.is_workspace
        {
            let ours = self.staging.progress().tenancy.as_ref();
            is_other_incarnation = ours.is_none_or(|ours| ours.incarnation != theirs.incarnation);
            if is_resync || self.has_later_tenancy(reply) {
                self.staging.set_tenancy(theirs.clone());
            } else if is_other_incarnation {
                return None;
            }
        }
        if is_other_incarnation || is_resync {
            Some(MergeMode::Resync)
        } else {
            reply.failure.is_none().then_some(MergeMode::LaterWins)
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
            .missed_before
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
        let send_time = self.send_time(record, now);
        let drift = self
            .staging
            .merge_reply(reply, record.at, mode, send_time, now);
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
        for comparison in self.repliers.take_staged() {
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
}
