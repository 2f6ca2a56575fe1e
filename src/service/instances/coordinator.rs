//! The thread that reads the state topic, sends this instance's heartbeats, and changes its role.
//!
//! | Phase | Does | Until |
//! |---|---|---|
//! | `Connecting` | finds or creates the topic | it is there |
//! | `Following` | fills the file from it | `election.rs` says to claim, and the claim holds |
//! | `Leading` | renews the lease | a commit fails, or another's is read |

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{
    Concern, Instances, LEASE, Peers, Role, heartbeats::Heartbeats, lease::Lease, roster::Roster,
    setback::Setback, standby::Standby, topic_checks,
};
use crate::{
    kafka::{Group, Membership, StateEvent, StateReader},
    service::{
        shared::Service,
        state_topic::{
            CommitError, Decoded, FORMAT, Follower, Head, Heartbeat, Verdict, Version, decode,
        },
    },
    support::{clock::Now, error::Error},
    topic::workspace,
};

const TICK: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(1);
/// This many failed claims in a row are a problem; fewer are two instances claiming at once.
const LASTING_FAILURES: usize = 3;

enum Phase {
    Connecting { at: Duration, rebuilds: bool },
    Following(Box<Standby>),
    Leading(Lease),
}

pub(in crate::service) struct Coordinator {
    service: Arc<Service>,
    topic: String,
    phase: Phase,
    roster: Roster,
    heartbeats: Heartbeats,
    /// Made at first need, as is the group.
    reader: Option<StateReader>,
    /// `None` while this instance could not lead.
    group: Option<Group>,
    /// Whether the file has ever held a commit of the topic's.
    has_used_topic: bool,
    /// The last commit in the file.
    version: Version,

    no_claim_before: Duration,
    failed_claims: usize,
}

impl Coordinator {
    pub fn new(service: Arc<Service>) -> Result<Self, Error> {
        let topic = workspace::state_topic(&service.settings.kafka.topic);
        let origin = service.repository().store().origin();
        let origin = origin.map_err(|cause| Error::storage(cause).at(&service.settings.data))?;
        let mut roster = Roster::new(service.instances.me.clone());
        if let Some((head, offset)) = &origin.head {
            roster.on_head(head, *offset, Now::read().steady);
        }
        Ok(Self {
            heartbeats: Heartbeats::new(&service.settings.kafka, &topic)?,
            service,
            topic,
            phase: Phase::Connecting {
                at: Duration::ZERO,
                rebuilds: false,
            },
            roster,
            reader: None,
            group: None,
            has_used_topic: origin.head.is_some(),
            version: origin.version(),
            no_claim_before: Duration::ZERO,
            failed_claims: 0,
        })
    }

    fn instances(&self) -> &Instances {
        &self.service.instances
    }

    pub fn run(mut self) {
        self.publish();
        while !self.service.stop.load(Ordering::SeqCst)
            && self.instances().view().role != Role::Alone
        {
            if let Err(setback) = self.turn() {
                self.on_setback(setback);
            }
            if self.instances().problem().is_some() {
                // So that the group chooses one that can lead.
                self.group = None;
            }
            self.publish();
            self.service.wake_waiters();
        }
        self.leave();
    }

    fn turn(&mut self) -> Result<(), Setback> {
        if let Phase::Connecting { at, rebuilds } = self.phase {
            if Now::read().steady < at {
                self.wait_to_connect();
                return Ok(());
            }
            self.connect(rebuilds)?;
        }
        if matches!(self.phase, Phase::Leading(_)) && self.instances().view().role == Role::Standby
        {
            self.follow_again(Duration::ZERO, false);
            return Ok(());
        }
        self.update_heartbeat();
        self.heartbeats.check()?;
        self.read()?;
        match self.phase {
            Phase::Connecting { .. } => Ok(()),
            Phase::Following(_) => self.stand_by(),
            Phase::Leading(_) => self.lead(),
        }
    }

    /// An instance that cannot write its file must still learn who leads.
    fn wait_to_connect(&mut self) {
        if self.reader.is_some() {
            self.update_heartbeat();
        }
        let has_read = self.instances().view().has_problem(Concern::Database)
            && self.reader.is_some()
            && self.read().is_ok();
        if !has_read {
            std::thread::sleep(TICK);
        }
    }

    fn connect(&mut self, rebuilds: bool) -> Result<(), Setback> {
        topic_checks::find_topic(&self.service, &self.topic)?;
        if self.reader.is_none() {
            topic_checks::check_policy(&self.service, &self.topic)?;
        }
        let store = self.service.repository().store().follower()?;
        let follower = Follower::new(store, rebuilds)?;
        let reader = match &self.reader {
            Some(reader) => reader,
            None => self
                .reader
                .insert(StateReader::new(&self.service.settings.kafka, &self.topic)?),
        };
        reader.seek(follower.start())?;
        self.heartbeats.start_over();
        self.phase = Phase::Following(Box::new(Standby::new(follower, self.no_claim_before)));
        Ok(())
    }

    fn update_heartbeat(&mut self) {
        let instances = &self.service.instances;
        self.heartbeats.say(Heartbeat {
            member: instances.me.clone(),
            leads: matches!(self.phase, Phase::Leading(_)),
            version: self.version,
            sent_us: 0,
            problem: instances.problem(),
        });
        for id in self.roster.forget_gone() {
            self.heartbeats.send_tombstone(&id);
        }
    }

    /// Takes in what has come, for one tick at most.
    fn read(&mut self) -> Result<(), Setback> {
        let Some(reader) = self.reader.take() else {
            return Ok(());
        };
        let deadline = Now::read().steady + TICK;
        let mut timeout = TICK;
        let mut outcome = Ok(());
        while outcome.is_ok()
            && Now::read().steady <= deadline
            && let Some(handled) = reader.poll(timeout, |event| self.on_event(event))
        {
            outcome = handled;
            timeout = Duration::ZERO;
        }
        self.reader = Some(reader);
        outcome
    }

    fn on_event(&mut self, event: StateEvent) -> Result<(), Setback> {
        let now = Now::read().steady;
        let (offset, record) = match event {
            StateEvent::Record(offset, record) => (offset, record),
            StateEvent::Lost => return Err(Setback::Lost),
            StateEvent::Refused(cause) => return Err(Setback::Refused(cause)),
            StateEvent::End => return self.with_standby(|standby| standby.on_end(now)),
            StateEvent::Foreign => {
                return self.with_standby(|standby| {
                    standby.has_seen_foreign_record = true;
                    Ok(())
                });
            }
        };
        if record.format > FORMAT {
            return Err(Setback::Fatal(Error::storage(format_args!(
                "the topic {} is in format {}, and this release reads up to format {FORMAT}; \
                 upgrade mdx-config",
                self.topic, record.format
            ))));
        }
        let is_news = self.roster.is_news(offset);
        match decode(&record) {
            Decoded::Row(key, value) => {
                return self.with_standby(|standby| standby.on_row(key, value));
            }
            Decoded::Head(head) => {
                if is_news {
                    self.roster.on_head(&head, offset, now);
                }
                return self.on_head(head, offset, now);
            }
            Decoded::Heartbeat(own) if own.member.process == self.instances().me.process => {
                return self.on_own_heartbeat(&own, offset, now);
            }
            Decoded::Heartbeat(_) | Decoded::Left(_) if !is_news => {}
            Decoded::Heartbeat(heartbeat) => self.roster.on_heartbeat(heartbeat, offset, now),
            Decoded::Left(id) => self.roster.on_left(id),
            Decoded::Unreadable => {}
        }
        Ok(())
    }

    fn verdict(&self) -> Option<Verdict> {
        match &self.phase {
            Phase::Following(standby) => standby.verdict(),
            Phase::Connecting { .. } | Phase::Leading(_) => None,
        }
    }

    fn with_standby(
        &mut self,
        step: impl FnOnce(&mut Standby) -> rusqlite::Result<()>,
    ) -> Result<(), Setback> {
        match &mut self.phase {
            Phase::Following(standby) => Ok(step(standby)?),
            Phase::Connecting { .. } | Phase::Leading(_) => Ok(()),
        }
    }

    fn on_head(&mut self, head: Head, offset: i64, now: Duration) -> Result<(), Setback> {
        if !matches!(self.phase, Phase::Leading(_)) {
            return self.with_standby(|standby| standby.on_head(head, offset, now));
        }
        if head.leader.process == self.instances().me.process {
            self.version = head.version;
        } else {
            self.step_down(&format!(
                "the instance at {} has taken over",
                head.leader.address
            ));
            self.follow_again(Duration::ZERO, false);
        }
        Ok(())
    }

    fn on_own_heartbeat(
        &mut self,
        own: &Heartbeat,
        offset: i64,
        now: Duration,
    ) -> Result<(), Setback> {
        let sent = Duration::from_micros(own.sent_us);
        self.roster.on_own_heartbeat(sent, offset);
        if let Phase::Leading(lease) = &mut self.phase
            && own.leads
        {
            lease.on_read_back(sent);
            if now < sent + LEASE {
                self.instances().clear(Concern::StateTopic);
            }
        }
        self.with_standby(|standby| standby.on_own_heartbeat(sent, now))
    }

    fn lead(&mut self) -> Result<(), Setback> {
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
        if self.group.is_none() && self.instances().problem().is_none() {
            self.group = Some(Group::join(&self.service.settings.kafka, &self.topic)?);
        }
        if let Some(Membership::Refused(cause)) = self.group.as_ref().map(Group::membership) {
            self.instances().warn(format!(
                "{cause}; Kafka cannot choose a leader, so whichever instance is first takes over"
            ));
        }
        Ok(())
    }

    fn stand_by(&mut self) -> Result<(), Setback> {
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
                let finding =
                    "have gone different ways since the topic was filled from an older copy";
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
        if self.group.is_none() && instances.problem().is_none() {
            self.group = Some(Group::join(&self.service.settings.kafka, &self.topic)?);
        }
        let membership = self
            .group
            .as_ref()
            .map_or(Membership::Joining, Group::membership);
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
        let outcome = self
            .service
            .repository()
            .lead(mirror, &self.service.settings);
        match outcome {
            Ok(version) => self.version = version,
            Err(CommitError::Database(cause)) => return Err(cause.into()),
            // Most likely another has claimed since, which its commit will show.
            Err(CommitError::Topic(error)) => return Err(Setback::ClaimFailed(error.to_string())),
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

    fn step_down(&self, cause: &str) {
        // First, since the repository may be busy with a commit.
        self.instances().extend_lease(Duration::ZERO);
        self.service.repository().step_down(cause);
    }

    /// Drops what was read and not committed, and starts over after `pause`.
    fn follow_again(&mut self, pause: Duration, rebuilds: bool) {
        let now = Now::read().steady;
        if matches!(self.phase, Phase::Leading(_)) {
            // After a pause, the group's thread has yet to hear that another was chosen.
            self.no_claim_before = now + RETRY;
        }
        self.phase = Phase::Connecting {
            at: now + pause,
            rebuilds,
        };
    }

    fn on_setback(&mut self, setback: Setback) {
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
        let started = self.service.repository().run_alone(&self.service.settings);
        if let Err(cause) = started {
            self.service
                .fail(Error::storage(cause).at(&self.service.settings.data));
        }
    }

    fn publish(&self) {
        let instances = self.service.instances.clone();
        let view = instances.view();
        if view.role == Role::Alone {
            return instances.set_peers(Peers::default());
        }
        let head = self.roster.head();
        // A file that has never used the topic is the last of a service that ran alone.
        let was_last_leader =
            self.roster.is_head_ours() || (head.is_none() && self.version != Version::default());
        instances.set_peers(Peers {
            state: head.map(|head| head.state.clone()).unwrap_or_default(),
            leader: self
                .roster
                .leader()
                .map(|leader| leader.member.address.clone()),
            term: head.map_or(0, |head| head.version.term),
            others: self.roster.list(),
            is_current: self.verdict() == Some(Verdict::Current),
            is_led: self.roster.is_led_by_another(),
            last_led_at: was_last_leader.then_some(self.version),
        });

        if view.role == Role::Standby && (view.problem().is_none() || !was_last_leader) {
            self.service
                .repository()
                .show_file(None, &self.service.settings);
        }
    }

    fn leave(mut self) {
        // Before the others are told that the lease has ended.
        self.instances().extend_lease(Duration::ZERO);
        self.heartbeats.leave(&self.instances().me.id);
        if let Some(group) = self.group.take() {
            group.leave();
        }
    }
}
