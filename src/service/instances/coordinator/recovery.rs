//! What follows each kind of setback.

use super::{Coordinator, Phase, RETRY, TICK};
use crate::{
    service::{
        instances::{Concern, setback::Setback},
        state_topic::{CommitError, Verdict},
    },
    support::{clock::Now, error::Error},
};

/// This many failed claims in a row are a problem; fewer are two instances claiming at once.
const LASTING_FAILURES: usize = 3;

impl Coordinator {
    pub(super) fn on_setback(&mut self, setback: Setback) {
        let instances = self.service.instances.clone();
        let is_leading = matches!(self.phase, Phase::Leading(_));
        match setback {
            Setback::Refused(cause) | Setback::ClaimRefused(cause) if !self.has_used_topic => {
                self.run_alone(&cause);
            }
            // A topic that can be read may hold a state, which running alone would hide.
            Setback::WriteRefused(cause) => match self.verdict() {
                None if !self.has_used_topic => {}
                Some(Verdict::TopicLacks) if !self.has_used_topic => self.run_alone(&cause),
                _ => instances.report(Concern::StateTopic, cause),
            },
            Setback::Topic(cause) => {
                instances.report(Concern::StateTopic, cause);
                if let Phase::Connecting { rebuilds, .. } = self.phase {
                    self.follow_again(RETRY / 4, rebuilds);
                }
            }
            Setback::Refused(cause) => {
                instances.report(Concern::StateTopic, cause);
                if !is_leading {
                    self.follow_again(RETRY, false);
                }
            }
            Setback::ClaimRefused(cause) => {
                instances.report(Concern::Claim, cause);
                self.retry_claim();
            }
            Setback::ClaimFailed(cause) => {
                self.failed_claims += 1;
                if self.failed_claims >= LASTING_FAILURES {
                    instances.report(Concern::Claim, cause);
                }
                self.retry_claim();
            }
            Setback::Lost => {
                if is_leading {
                    self.step_down(&format!("the topic {} has lost records", self.topic));
                }
                self.roster.forget_offsets();
                self.follow_again(TICK, true);
            }
            Setback::Incomplete => {
                instances.report(
                    Concern::StateTopic,
                    format!(
                        "the topic {} has lost part of the service's state; delete the topic \
                         while an instance that has all of it is running, and that fills it again",
                        self.topic
                    ),
                );
            }
            Setback::Database(cause) => {
                instances.report(Concern::Database, CommitError::Database(cause).to_string());
                self.follow_again(RETRY, false);
            }
            Setback::Fatal(error) => self.service.fail(error),
        }
    }

    /// After a random pause, so that two which fence each other do not go on doing so.
    fn retry_claim(&mut self) {
        self.no_claim_before = Now::read().steady + RETRY.mul_f32(0.2 + fastrand::f32());
        if let Phase::Following(standby) = &mut self.phase {
            standby.drop_claim(self.no_claim_before);
        }
    }

    fn run_alone(&mut self, cause: &str) {
        // The follower's transaction would keep the repository from writing.
        self.follow_again(RETRY, false);
        let instances = &self.service.instances;
        instances.warn(format!(
            "this service runs alone: {cause}. Its state is only in {}, so back that up; no \
             standby can take over, and no second service may run on this topic. Mend the cause \
             and restart it",
            self.service.settings.data.display()
        ));
        for concern in [Concern::StateTopic, Concern::Claim] {
            instances.clear(concern);
        }
        let started = self
            .service
            .repository()
            .run_alone(&self.service.settings, Now::read());
        if let Err(cause) = started {
            self.service
                .fail(Error::storage(cause).at(&self.service.settings.data));
        }
    }
}
