//! The other instances, as their heartbeats show them. No I/O and no clock.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    service::{
        model::{InstanceRole, InstanceView},
        state_topic::{Head, Heartbeat, Member, Version},
    },
    support::timers,
};

/// How long an instance that is gone is still listed.
const REMEMBERED: Duration = Duration::from_secs(600);

struct Known {
    heartbeat: Heartbeat,
    /// By the steady clock.
    read_at: Duration,
    /// By [`Roster::watched`].
    heard_at: Duration,
    /// It has been heard since this instance was last out of touch with the topic.
    is_up_to_date: bool,
}

pub(super) struct Roster {
    me: Member,
    /// That of the first of our heartbeats that was read back.
    first_own_offset: Option<i64>,
    /// The ids of earlier processes in our place, whose heartbeats are yet to be removed.
    predecessors: BTreeSet<String>,
    others: BTreeMap<String, Known>,
    /// The latest commit.
    head: Option<Head>,
    is_head_ours: bool,
    /// Records before this have been taken in. A follower that starts over reads them again.
    next_offset: i64,
    /// When a leader was last heard.
    led_at: Duration,
    /// When one was last found to be overdue.
    overdue_at: Duration,
    /// When the last leader said that it has stopped, if it has.
    leader_left_at: Option<Duration>,
    /// Time in which this instance has read back its own heartbeats. Only then does another's
    /// silence mean anything.
    watched: Duration,
    /// When the last of those was sent.
    last_sent: Option<Duration>,
    /// When one last came back promptly.
    in_touch_at: Option<Duration>,
}

impl Roster {
    pub fn new(me: Member) -> Self {
        Self {
            me,
            first_own_offset: None,
            predecessors: BTreeSet::new(),
            others: BTreeMap::new(),
            head: None,
            is_head_ours: false,
            next_offset: 0,
            led_at: Duration::ZERO,
            overdue_at: Duration::ZERO,
            leader_left_at: None,
            watched: Duration::ZERO,
            last_sent: None,
            in_touch_at: None,
        }
    }

    pub fn head(&self) -> Option<&Head> {
        self.head.as_ref()
    }

    /// Whether the latest commit was made here.
    pub fn is_head_ours(&self) -> bool {
        self.is_head_ours
    }

    /// Whether the record at this offset is still to be taken in.
    pub fn is_news(&mut self, offset: i64) -> bool {
        let is_news = offset >= self.next_offset;
        self.next_offset = self.next_offset.max(offset.saturating_add(1));
        is_news
    }

    /// The topic may be another, with offsets of its own.
    pub fn forget_offsets(&mut self) {
        self.next_offset = 0;
    }

    pub fn on_own_heartbeat(&mut self, sent: Duration, offset: i64) {
        self.first_own_offset.get_or_insert(offset);
        let last = self.last_sent.unwrap_or(sent);
        self.watched += sent
            .saturating_sub(last)
            .min(timers::INSTANCE_HEARTBEAT.get());
        self.last_sent = Some(sent.max(last));
    }

    /// One of our heartbeats has come back promptly. After a break in those, the topic may have lost
    /// what the others said last.
    pub fn note_in_touch(&mut self, now: Duration) {
        let longest_break = 2 * timers::INSTANCE_HEARTBEAT.get();
        if self
            .in_touch_at
            .replace(now)
            .is_none_or(|last| now > last + longest_break)
        {
            for known in self.others.values_mut() {
                known.is_up_to_date = false;
            }
        }
    }

    /// Whether each of the others has said what its file has, or is gone.
    pub fn has_heard_all(&self) -> bool {
        self.others
            .values()
            .all(|known| known.is_up_to_date || !self.is_live(known))
    }

    /// Whether a record is ours, or from a process that had our directory or our port before us and
    /// so has ended.
    fn is_ours(&self, sender: &Member, offset: i64) -> bool {
        let has_our_place = sender.id == self.me.id
            || (sender.host == self.me.host && sender.address == self.me.address);
        let is_earlier = self.first_own_offset.is_none_or(|first| offset < first);
        sender.process == self.me.process || (has_our_place && is_earlier)
    }

    pub fn on_heartbeat(&mut self, heartbeat: Heartbeat, offset: i64, now: Duration) {
        let id = heartbeat.member.id.clone();
        if heartbeat.leads {
            self.led_at = now;
        }
        if !self.is_ours(&heartbeat.member, offset) {
            let known = Known {
                heartbeat,
                read_at: now,
                heard_at: self.watched,
                is_up_to_date: true,
            };
            self.others.insert(id, known);
        } else if id != self.me.id {
            self.predecessors.insert(id);
        }
    }

    /// A commit is a heartbeat of the leader's too.
    pub fn on_head(&mut self, head: &Head, offset: i64, now: Duration) {
        let heartbeat = Heartbeat {
            member: head.leader.clone(),
            leads: true,
            version: head.version,
            ..Heartbeat::default()
        };
        self.on_heartbeat(heartbeat, offset, now);
        self.is_head_ours = self.is_ours(&head.leader, offset);
        self.head = Some(head.clone());
        self.leader_left_at = None;
    }

    pub fn on_left(&mut self, id: &str, now: Duration) {
        if self.head.as_ref().is_some_and(|head| head.leader.id == id) {
            self.leader_left_at = Some(now);
        }
        self.others.remove(id);
        self.predecessors.remove(id);
    }

    fn is_live(&self, known: &Known) -> bool {
        self.watched - known.heard_at < timers::GONE_AFTER.get()
    }

    fn live(&self) -> impl Iterator<Item = &Heartbeat> {
        let live = self.others.values().filter(|known| self.is_live(known));
        live.map(|known| &known.heartbeat)
    }

    pub fn has_older(&self) -> bool {
        self.live().any(|other| other.level < Heartbeat::LEVEL)
    }

    pub fn has_live_others(&self) -> bool {
        self.live().next().is_some()
    }

    /// The last leader, unless that is this instance or has stopped.
    pub fn leader(&self) -> Option<&Heartbeat> {
        let known = self.others.get(&self.head.as_ref()?.leader.id)?;
        Some(&known.heartbeat)
    }

    pub fn is_led_by_another(&self) -> bool {
        self.leader()
            .is_some_and(|leader| leader.leads && self.live().any(|live| live == leader))
    }

    /// For how long there has been no leader, since the last one said that it has stopped.
    pub fn vacant_for(&self, now: Duration) -> Duration {
        now.saturating_sub(self.leader_left_at.unwrap_or(now))
    }

    /// Whether, of the standbys that could lead, this one has the lowest id.
    pub fn is_first_in_line(&self) -> bool {
        let mut candidates = self
            .live()
            .filter(|other| !other.leads && other.problem.is_none() && other.version.term > 0);
        candidates.all(|other| other.member.id > self.me.id)
    }

    /// Unlike [`is_led_by_another`](Self::is_led_by_another), this also holds while the topic cannot
    /// be read past an open transaction.
    pub fn is_leader_silent(&self, now: Duration) -> bool {
        now > self.led_at + timers::OVERDUE_AFTER.get()
    }

    /// True once for each long while in which no leader was heard.
    pub fn is_leader_overdue(&mut self, now: Duration) -> bool {
        let is_overdue = now > self.led_at.max(self.overdue_at) + timers::OVERDUE_AFTER.get();
        if is_overdue {
            self.overdue_at = now;
        }
        is_overdue
    }

    /// Whether another has a later commit in its file. Unless that is yet to be read here, the topic
    /// has lost it.
    pub fn has_later_file(&self, ours: Version) -> bool {
        self.live().any(|other| other.version > ours)
    }

    /// Whether ours is the one file to fill the topic from. A later one is waited for, whatever its
    /// instance's trouble; among equal ones the id decides.
    pub fn has_best_file(&self, ours: Version) -> bool {
        self.live().all(|other| match other.version.cmp(&ours) {
            Ordering::Less => true,
            Ordering::Equal => other.problem.is_some() || other.member.id > self.me.id,
            Ordering::Greater => false,
        })
    }

    /// Whether a former leader may still be answering. Its lease counts from before we read its
    /// heartbeat.
    pub fn may_hold_a_lease(&self, now: Duration) -> bool {
        self.others
            .values()
            .any(|known| known.heartbeat.leads && now < known.read_at + timers::LEASE.get())
    }

    /// Drops those that have long been gone, and gives the ids that need a tombstone.
    pub fn forget_gone(&mut self) -> Vec<String> {
        let watched = self.watched;
        let gone = self
            .others
            .extract_if(.., |_, known| watched - known.heard_at >= REMEMBERED);
        gone.map(|(id, _)| id)
            .chain(std::mem::take(&mut self.predecessors))
            .collect()
    }

    pub fn list(&self) -> Vec<InstanceView> {
        let view = |known: &Known| {
            let Heartbeat {
                member,
                leads,
                problem,
                ..
            } = &known.heartbeat;
            if !self.is_live(known) {
                member.view(InstanceRole::Gone, None)
            } else if *leads && self.leader() == Some(&known.heartbeat) {
                member.view(InstanceRole::Leader, problem.clone())
            } else {
                member.view(InstanceRole::Standby, problem.clone())
            }
        };
        self.others.values().map(view).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    fn member(id: &str, process: &str) -> Member {
        Member {
            id: id.into(),
            process: process.into(),
            host: "host".into(),
            address: format!("{id}:1"),
        }
    }

    fn led_by(id: &str) -> Roster {
        let mut roster = Roster::new(member("me", "this process"));
        let head = Head {
            state: "state".into(),
            is_migrated: false,
            version: Version::default(),
            digest: 0,
            refills: Vec::new(),
            takeovers: Vec::new(),
            leader: member(id, "another process"),
        };
        roster.on_head(&head, 0, seconds(0));
        roster
    }

    #[test]
    fn another_is_gone_only_after_a_silence_in_which_our_own_heartbeats_came_through() {
        let mut roster = led_by("other");
        // An outage of an hour lies between the first two.
        for sent in [0, 3600, 3601, 3602] {
            roster.on_own_heartbeat(seconds(sent), 1);
            assert!(roster.is_led_by_another());
        }
        roster.on_own_heartbeat(seconds(3603), 1);
        assert!(!roster.has_live_others());
        assert_eq!(roster.list()[0].role, InstanceRole::Gone);
        assert!(roster.forget_gone().is_empty());
        for sent in 3604..4200 {
            roster.on_own_heartbeat(seconds(sent), 1);
        }
        assert_eq!(roster.forget_gone(), ["other"]);
    }

    #[test]
    fn a_process_in_our_place_has_ended_unless_it_is_heard_after_us() {
        let mut roster = led_by("me");
        let at_our_address = Heartbeat {
            member: Member {
                id: "other".into(),
                ..member("me", "another process")
            },
            ..Heartbeat::default()
        };
        roster.on_heartbeat(at_our_address.clone(), 1, seconds(0));
        roster.on_own_heartbeat(seconds(0), 2);
        assert!(roster.is_head_ours() && !roster.has_live_others());
        assert_eq!(roster.forget_gone(), ["other"]);
        roster.on_heartbeat(at_our_address, 3, seconds(1));
        assert!(roster.has_live_others());
    }

    #[test]
    fn after_a_break_each_other_must_be_heard_again_or_be_gone() {
        let mut roster = led_by("other");
        let heartbeat = roster.leader().unwrap().clone();
        let read_back = |roster: &mut Roster, at| {
            roster.on_own_heartbeat(seconds(at), 1);
            roster.note_in_touch(seconds(at));
            roster.has_heard_all()
        };
        assert!(!read_back(&mut roster, 0));
        roster.on_heartbeat(heartbeat, 2, seconds(0));
        let has_heard_all = [1, 60, 61, 62].map(|at| read_back(&mut roster, at));
        assert_eq!(has_heard_all, [true, false, false, true]);
    }

    #[test]
    fn a_lease_is_waited_out_unless_its_holder_has_given_it_up_or_had_our_directory() {
        let mut roster = led_by("other");
        assert!(roster.may_hold_a_lease(timers::LEASE.get() - Duration::from_millis(1)));
        assert!(!roster.may_hold_a_lease(timers::LEASE.get()));
        let resigned = Heartbeat {
            leads: false,
            ..roster.leader().unwrap().clone()
        };
        roster.on_heartbeat(resigned, 1, seconds(1));
        assert!(!roster.may_hold_a_lease(seconds(1)));
        assert!(!led_by("me").may_hold_a_lease(seconds(0)));
    }
}
