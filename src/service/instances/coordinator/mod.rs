//! The thread that reads the state topic, sends this instance's heartbeats, and changes its role.
//!
//! | Phase | Does | Until |
//! |---|---|---|
//! | `Connecting` | finds or creates the topic | it is there |
//! | `Following` | fills the file from it | `election.rs` says to claim, and the claim holds |
//! | `Leading` | renews the lease | a commit fails, or another's is read |

mod reading;
mod recovery;
mod roles;

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{
    Concern, Instances, Peers, Role,
    heartbeats::Heartbeats,
    lease::Lease,
    roster::Roster,
    setback::Setback,
    standby::{LONGEST_COMMIT, Standby},
    topic_checks,
};
use crate::{
    kafka::{Group, StateReader, StateWriter},
    service::{
        shared::Service,
        state_topic::{Follower, Heartbeat, Verdict, Version},
    },
    support::{clock::Now, error::Error},
    topic::workspace,
};

const TICK: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(1);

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
    /// Whether the file has held the topic's last commit at any time in this process.
    has_been_current: bool,
    /// As this process last learnt it. `None` while the broker will not say.
    topic_exists: Option<bool>,
    /// The last commit in the file.
    version: Version,
    no_claim_before: Duration,
    failed_claims: usize,
}

impl Coordinator {
    pub fn new(service: Arc<Service>) -> Result<Self, Error> {
        let topic = workspace::state_topic(&service.settings.kafka.topic);
        // Otherwise these would be found only at a failover.
        StateWriter::check_settings(&service.settings.kafka, &topic, LONGEST_COMMIT)?;
        Group::check_settings(&service.settings.kafka, &topic)?;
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
            has_been_current: false,
            topic_exists: None,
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
        if !topic_checks::look_for_topic(&self.service, &self.topic)? {
            if !self.has_used_topic {
                // The operator may have deleted it so that this instance runs alone.
                self.topic_exists = Some(false);
                topic_checks::check_transactions(&self.service, &self.topic)?;
            }
            topic_checks::create_topic(&self.service, &self.topic)?;
        }
        self.topic_exists = Some(true);
        if self.reader.is_none() {
            topic_checks::check_settings(&self.service, &self.topic)?;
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
            level: Heartbeat::LEVEL,
        });
        for id in self.roster.forget_gone() {
            self.heartbeats.send_tombstone(&id);
        }
    }

    fn verdict(&self) -> Option<Verdict> {
        match &self.phase {
            Phase::Following(standby) => standby.verdict(),
            Phase::Connecting { .. } | Phase::Leading(_) => None,
        }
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

    fn publish(&mut self) {
        let instances = self.service.instances.clone();
        let view = instances.view();
        if view.role == Role::Alone {
            return instances.set_peers(Peers::default());
        }
        let head = self.roster.head();
        // A file that has never used the topic is the last of a service that ran alone.
        let was_last_leader =
            self.roster.is_head_ours() || (head.is_none() && self.version != Version::default());
        let is_current = self.verdict() == Some(Verdict::Current);
        self.has_been_current |= is_current || view.role != Role::Standby;
        let has_fallback = was_last_leader || self.has_been_current;
        instances.set_peers(Peers {
            state: head.map(|head| head.state.clone()).unwrap_or_default(),
            leader: self
                .roster
                .leader()
                .map(|leader| leader.member.address.clone()),
            term: head.map_or(0, |head| head.version.term),
            others: self.roster.list(),
            has_older: self.roster.has_older(),
            is_current,
            is_led: self.roster.is_led_by_another(),
            fallback: has_fallback.then_some(self.version),
        });

        if view.role == Role::Standby && (view.problem().is_none() || !has_fallback) {
            self.service
                .repository()
                .show_file(None, &self.service.settings);
        }
    }

    fn leave(mut self) {
        // A commit after the tombstone would make the others wait for our lease.
        self.service.repository().resign("it was told to stop");
        self.heartbeats.leave(&self.instances().me.id);
        if let Some(group) = self.group.take() {
            group.leave();
        }
    }
}
