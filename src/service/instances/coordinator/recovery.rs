//! What follows each kind of setback.

use super::{Coordinator, Phase, RETRY, TICK};
use crate::{
    service::{
        instances::{Concern, setback::Setback, topic_checks},
        state_topic::{CommitError, Verdict, Version},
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
            Setback::Refused(cause)
            | Setback::WriteRefused(cause)
            | Setback::ClaimRefused(cause)
                if self.may_run_alone() =>
            {
                self.run_alone(&cause);
            }
            // It is not known yet whether the topic holds a state.
            Setback::WriteRefused(_) if !self.has_used_topic && self.verdict().is_none() => {}
            Setback::WriteRefused(cause) => {
                instances.report(Concern::StateTopic, self.with_way_out(cause));
            }
            Setback::Topic(cause) => {
                instances.report(Concern::StateTopic, cause);
                if let Phase::Connecting { rebuilds, .. } = self.phase {
                    self.follow_again(RETRY / 4, rebuilds);
                }
            }
            Setback::Refused(cause) => {
                instances.report(Concern::StateTopic, self.with_way_out(cause));
                if !is_leading {
                    self.follow_again(RETRY, false);
                }
            }
            Setback::ClaimRefused(cause) => {
                instances.report(Concern::Claim, self.with_way_out(cause));
                self.retry_claim();
            }
            Setback::ClaimUnanswered(cause) => {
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

    /// For after a certain refusal. A topic that exists may hold a state, or be about to, which
    /// running alone would hide. Only a file with a state of its own goes on beside one that has
    /// been read and holds none, as release 0.2.0 left it behind when it ran alone.
    fn may_run_alone(&self) -> bool {
        match self.topic_exists {
            _ if self.has_used_topic => false,
            Some(true) => self.has_own_state() && self.is_topic_stateless(),
            Some(false) => true,
            None => self.has_own_state() || !topic_checks::has_had_a_leader(&self.service),
        }
    }

    fn has_own_state(&self) -> bool {
        self.version != Version::default()
    }

    fn is_topic_stateless(&self) -> bool {
        !self.has_used_topic && self.verdict() == Some(Verdict::TopicLacks)
    }

    fn with_way_out(&self, refusal: String) -> String {
        let topic = &self.topic;
        let way_out = match self.topic_exists {
            _ if self.has_used_topic => return refusal,
            _ if self.is_topic_stateless() => {
                format!(
                    "mend that, or, to run alone, delete the topic {topic}, which holds no state"
                )
            }
            Some(true) if self.has_own_state() => format!(
                "mend that, or, to go on alone, delete the topic {topic} unless another service \
                 uses it"
            ),
            Some(_) => return refusal,
            None => format!(
                "a service has kept its state there, so mend that, or, to run alone, delete the \
                 topic {topic} and let this user describe it"
            ),
        };
        format!("{refusal}; {way_out}")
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
