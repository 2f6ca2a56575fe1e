//! What a standby and a leader do in each turn, and the steps between the two.

use std::time::Duration;

use super::{Coordinator, Phase, RETRY};
use crate::{
    kafka::{Group, Membership},
    service::{
        instances::{Concern, lease::Lease, setback::Setback},
        shared::Service,
        state_topic::{CommitError, Verdict, Version},
    },
    support::{clock::Now, text::plain},
};

impl Coordinator {
    pub(super) fn stand_by(&mut self) -> Result<(), Setback> {
        let Phase::Following(standby) = &mut self.phase else {
            return Ok(());
        };
        let instances = &self.service.instances;
        self.version = standby.follower().origin().version();
        self.has_used_topic = standby.follower().origin().head.is_some();
        if standby.follower().has_lost_its_files() {
            self.follow_again(RETRY, false);
            return Ok(());
        }
        match standby.verdict() {
            None if standby.is_past_the_end(&self.heartbeats) => return Err(Setback::Lost),
            None => return Ok(()),
            Some(Verdict::MustRebuild) => return Err(Setback::Lost),
            Some(Verdict::Unrelated) => {
                let finding = "hold the states of two different services";
                return Err(Setback::conflict(
                    &self.service.settings.data,
                    &self.topic,
                    finding,
                ));
            }
            Some(Verdict::Diverged) => {
                let finding = "have gone different ways, since the topic lost commits that the \
                    directory has and another instance went on without them";
                return Err(Setback::conflict(
                    &self.service.settings.data,
                    &self.topic,
                    finding,
                ));
            }
            Some(Verdict::Incomplete) => return Err(Setback::Incomplete),
            Some(Verdict::TopicLacks)
                if standby.has_seen_foreign_record && !self.has_used_topic =>
            {
                return Err(Setback::Refused(format!(
                    "the topic {} has someone else's records",
                    self.topic
                )));
            }
            Some(Verdict::TopicLacks) => {}
            Some(Verdict::Current) => instances.clear(Concern::Database),
        }
        if !self.heartbeats.is_getting_through() {
            return Ok(());
        }
        instances.clear(Concern::StateTopic);
        if self.roster.is_led_by_another() {
            instances.clear(Concern::Claim);
        }
        let is_passed_over = self
            .group
            .as_ref()
            .is_some_and(|group| group.membership() == Membership::NotChosen);
        if is_passed_over && self.roster.is_leader_overdue(Now::read().steady) {
            // Some brokers drop a silent member only when another joins.
            self.group = None;
        }
        let membership = join(&mut self.group, &self.service, &self.topic)?;
        let is_won = standby.try_to_claim(
            &self.service,
            &self.topic,
            &membership,
            &self.roster,
            &self.heartbeats,
        )?;
        if is_won {
            self.take_over()?;
        }
        Ok(())
    }

    fn take_over(&mut self) -> Result<(), Setback> {
        let fills_topic = self.verdict() == Some(Verdict::TopicLacks);
        let again = Phase::Connecting {
            at: Now::read().steady + RETRY,
            rebuilds: false,
        };
        let Phase::Following(standby) = std::mem::replace(&mut self.phase, again) else {
            return Ok(());
        };
        let Some(mirror) = standby.into_mirror(self.instances().me.clone()) else {
            return Ok(());
        };
        let is_blank = self.version == Version::default();
        let outcome = self
            .service
            .repository()
            .lead(mirror, &self.service.settings, Now::read());
        match outcome {
            Ok(version) => self.version = version,
            Err(CommitError::Database(cause)) => return Err(cause.into()),
            // Most likely another has claimed since, which its commit will show.
            Err(CommitError::Topic(error)) => return Err(Setback::ClaimFailed(error.to_string())),
        }
        let topic = &self.topic;
        let data = self.service.settings.data.to_string_lossy();
        let data = plain(&data);
        if fills_topic && self.has_used_topic {
            tracing::warn!(
                "the topic {topic} had lost the state, and was filled again from {data}"
            );
        } else if fills_topic && !is_blank {
            tracing::info!("the state in {data} has moved into the topic {topic}");
        }
        tracing::info!("this instance leads");
        self.has_used_topic = true;
        self.failed_claims = 0;
        self.phase = Phase::Leading(Lease::new(Now::read().steady));

        for concern in [Concern::Database, Concern::Claim] {
            self.instances().clear(concern);
        }
        Ok(())
    }

    pub(super) fn lead(&mut self) -> Result<(), Setback> {
        let Phase::Leading(lease) = &mut self.phase else {
            return Ok(());
        };
        let now = Now::read().steady;
        if let Some(until) = lease.renew(self.roster.may_hold_a_lease(now)) {
            self.service.instances.extend_lease(until);
        }
        if lease.is_check_due(self.heartbeats.delivered_at(), now) {
            self.service.repository().check_leadership();
        }
        if let Membership::Refused(cause) = join(&mut self.group, &self.service, &self.topic)? {
            self.instances().warn(format!(
                "{cause}; Kafka cannot choose a leader, so whichever instance is first takes over"
            ));
        }
        Ok(())
    }

    pub(super) fn step_down(&self, cause: &str) {
        // First, since the repository may be busy with a commit.
        self.instances().extend_lease(Duration::ZERO);
        self.service.repository().step_down(cause);
    }
}

/// Joins the group, unless this instance is in it or could not lead.
fn join(group: &mut Option<Group>, service: &Service, topic: &str) -> Result<Membership, Setback> {
    if group.is_none() && service.instances.problem().is_none() {
        *group = Some(Group::join(&service.settings.kafka, topic)?);
    }
    Ok(group
        .as_ref()
        .map_or(Membership::Joining, Group::membership))
}
