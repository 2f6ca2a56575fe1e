//! An instance that follows the state topic, and its claim to lead.

use std::time::Duration;

use super::{
    election::{ClaimStep, Fence, Outlook},
    heartbeats::Heartbeats,
    roster::Roster,
    setback::Setback,
    topic_checks::{self, CLAIM_SLICE},
};
use crate::{
    kafka::{self, ClaimError, Membership, StateRecord, StateWriter},
    service::{
        shared::Service,
        state_topic::{FORMAT, Follower, Head, Member, Mirror, Verdict, Version, heartbeat_key},
        store,
    },
    support::{clock::Now, timers},
};

pub(super) const LONGEST_COMMIT: Duration = Duration::from_secs(60);
/// For the commit that fills the topic with all of the file.
const LONGEST_REWRITE: Duration = Duration::from_secs(600);

struct Claim {
    writer: StateWriter,
    waited: Duration,
    /// Since when no other instance can commit.
    fenced_at: Option<Duration>,
    aborted_at: Option<Duration>,
}

impl Claim {
    fn abort_stray_transaction(&mut self, topic: &str) -> Result<(), Setback> {
        let now = Now::read().steady;
        match self.aborted_at {
            Some(at) if now < at + timers::LEASE.get() => return Ok(()),
            Some(_) => {
                return Err(Setback::ClaimUnanswered(format!(
                    "the topic {topic} cannot be read past a transaction that Kafka's coordinator \
                     no longer knows; abort it with Kafka's tool kafka-transactions, or delete the \
                     topic while the instances are running, and the latest copy fills it again"
                )));
            }
            None => self.aborted_at = Some(now),
        }
        tracing::warn!(
            "the topic {topic} cannot be read past a transaction that nobody will end, as after \
             it has lost its end; aborting that"
        );
        let of_nobody = StateRecord {
            format: FORMAT,
            key: &heartbeat_key(""),
            value: None,
        };
        let aborted = self.writer.abort_stray_transaction(&of_nobody);
        aborted.map_err(|error| Setback::ClaimFailed(error.to_string()))
    }
}

pub(super) struct Standby {
    follower: Follower,
    began_at: Duration,
    /// The last one, and since when it has been the same.
    verdict: Option<(Verdict, Duration)>,
    /// When the last of our heartbeats that has been read was sent, until a verdict follows it.
    read_heartbeat: Option<Duration>,
    /// The verdict covers every commit from before this time.
    judged_at: Duration,
    no_claim_before: Duration,
    claim: Option<Claim>,
    /// See [`Outlook::lacks_earlier_state`]. `None` until it matters.
    lacks_earlier_state: Option<bool>,
    pub has_seen_foreign_record: bool,
}

impl Standby {
    pub fn new(follower: Follower, no_claim_before: Duration) -> Self {
        Self {
            follower,
            began_at: Now::read().steady,
            verdict: None,
            read_heartbeat: None,
            judged_at: Duration::ZERO,
            no_claim_before,
            claim: None,
            lacks_earlier_state: None,
            has_seen_foreign_record: false,
        }
    }

    pub fn follower(&self) -> &Follower {
        &self.follower
    }

    /// `None` until the topic has been read to its end.
    pub fn verdict(&self) -> Option<Verdict> {
        self.verdict.map(|(verdict, _)| verdict)
    }

    /// Whether the broker takes heartbeats and gives nothing back, not even the file's own head. So it
    /// does when that lies within an open transaction.
    pub fn is_past_the_end(&self, heartbeats: &Heartbeats) -> bool {
        self.follower.awaits_own_head()
            && heartbeats.delivered_at() > self.began_at + timers::LEASE.get()
    }

    pub fn on_row(&mut self, key: &str, value: Option<&[u8]>) -> store::Result<()> {
        self.follower.on_row(key, value)
    }

    pub fn on_head(&mut self, head: Head, offset: i64, now: Duration) -> store::Result<()> {
        self.follower.on_head(head, offset);
        self.judge_if_due(now)
    }

    /// Under steady writes no fetch comes back empty, so a recent heartbeat marks the end too.
    pub fn on_own_heartbeat(&mut self, sent: Duration, now: Duration) -> store::Result<()> {
        if now < sent + timers::LEASE.get() {
            self.read_heartbeat = Some(sent);
        }
        self.judge_if_due(now)
    }

    fn judge_if_due(&mut self, now: Duration) -> store::Result<()> {
        if self.read_heartbeat.is_some() && !self.follower.is_within_commit() {
            self.on_end(now)?;
        }
        Ok(())
    }

    pub fn on_end(&mut self, now: Duration) -> store::Result<()> {
        let verdict = self.follower.judge()?;
        if self.verdict() != Some(verdict) {
            self.verdict = Some((verdict, now));
        }
        if let Some(sent) = self.read_heartbeat.take() {
            self.judged_at = sent;
        }
        Ok(())
    }

    /// Takes a claim one step further, or begins one if it is time. Returns whether all others are
    /// fenced, all that they have committed has been read, and none has more in its file.
    pub fn try_to_claim(
        &mut self,
        service: &Service,
        topic: &str,
        membership: &Membership,
        roster: &Roster,
        heartbeats: &Heartbeats,
    ) -> Result<bool, Setback> {
        if self.claim.is_none() {
            self.look_for_earlier_state(service, topic);
            self.claim = self.begin_claim(service, topic, membership, roster)?;
        }
        let Some(claim) = &mut self.claim else {
            return Ok(false);
        };
        if let Some(fenced_at) = claim.fenced_at {
            let fence = Fence {
                at: fenced_at,
                read_until: self.judged_at,
                delivered_at: heartbeats.delivered_at(),
            };
            match fence.next_step(roster, self.follower.origin().version()) {
                ClaimStep::Lead => return Ok(true),
                ClaimStep::Wait => {}
                ClaimStep::Unblock => claim.abort_stray_transaction(topic)?,
                ClaimStep::GiveWay => self.drop_claim(self.no_claim_before),
            }
            return Ok(false);
        }
        match claim.writer.claim(CLAIM_SLICE) {
            Ok(()) => {
                claim.fenced_at = Some(Now::read().steady);
                heartbeats.send_soon();
            }
            Err(ClaimError::Pending) if claim.waited < timers::COORDINATOR_WAIT.get() => {
                claim.waited += CLAIM_SLICE;
            }
            Err(ClaimError::Pending) => return Err(topic_checks::no_coordinator(service, topic)),
            Err(ClaimError::Refused(cause)) => return Err(Setback::ClaimRefused(cause)),
            Err(ClaimError::Failed(cause)) => return Err(Setback::ClaimFailed(cause)),
        }
        Ok(false)
    }

    fn look_for_earlier_state(&mut self, service: &Service, topic: &str) {
        let would_begin_a_state = self.verdict() == Some(Verdict::TopicLacks)
            && self.follower.origin().version() == Version::default();
        if !would_begin_a_state || self.lacks_earlier_state.is_some() {
            return;
        }
        let has_had_a_leader = topic_checks::has_had_a_leader(service);
        self.lacks_earlier_state = Some(has_had_a_leader);
        if has_had_a_leader {
            let wait = timers::WAIT_FOR_LOST_STATE.get();
            tracing::warn!(
                "the topic {topic} is empty, though a service has kept its state there. Unless an \
                 instance that still has it appears within {wait:?}, this one \
                 begins anew with what the config topic has"
            );
        }
    }

    fn begin_claim(
        &self,
        service: &Service,
        topic: &str,
        membership: &Membership,
        roster: &Roster,
    ) -> Result<Option<Claim>, Setback> {
        let now = Now::read().steady;
        let Some((verdict, since)) = self.verdict else {
            return Ok(None);
        };
        let origin = self.follower.origin();
        let outlook = Outlook {
            verdict,
            verdict_age: now - since,
            version: origin.version(),
            lacks_earlier_state: self.lacks_earlier_state == Some(true),
            vacant_for: roster.vacant_for(now),
            is_leader_silent: roster.is_leader_silent(now),
            membership,
            roster,
        };
        if now < self.no_claim_before || !outlook.should_claim() {
            return Ok(None);
        }
        let longest = if verdict == Verdict::TopicLacks {
            LONGEST_REWRITE
        } else {
            LONGEST_COMMIT
        };
        Ok(Some(Claim {
            writer: StateWriter::new(&service.settings.kafka, topic, longest)?,
            waited: Duration::ZERO,
            fenced_at: None,
            aborted_at: None,
        }))
    }

    /// For after [`try_to_claim`](Self::try_to_claim) has returned true.
    pub fn into_mirror(self, me: Member) -> Option<Mirror> {
        let must_rewrite = self.verdict() == Some(Verdict::TopicLacks);
        let origin = self.follower.origin().clone();
        let keys = self.follower.into_keys();
        Some(Mirror::new(
            self.claim?.writer,
            origin,
            me,
            must_rewrite.then_some(keys),
        ))
    }

    pub fn drop_claim(&mut self, until: Duration) {
        kafka::close_later(self.claim.take());
        self.no_claim_before = until;
    }
}
