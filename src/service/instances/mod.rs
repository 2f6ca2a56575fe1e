//! This instance among the others on its topic: whether it leads, who does, and what is wrong.

mod coordinator;
mod election;
mod heartbeats;
mod leader_link;
mod lease;
mod member;
mod roster;
mod setback;
mod standby;
mod topic_checks;

use std::{collections::BTreeMap, sync::Mutex, time::Duration};

pub(super) use coordinator::Coordinator;
use event_listener::{Event, EventListener};
use leader_link::LeaderLink;
pub(super) use member::{check_address, this_instance, with_brackets};

use super::{
    model::{InstanceRole, InstanceView},
    state_topic::{Member, Version},
};
use crate::support::{clock::Now, sync::lock, text::plain};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Role {
    Standby,
    Leader {
        lease_until: Duration,
    },
    /// It keeps its state only in its file.
    Alone,
}

/// What a problem is about. Each has its own end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Concern {
    Files,
    Database,
    StateTopic,
    Claim,
}

/// What the state topic has shown.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Peers {
    /// See [`Head::state`](super::state_topic::Head::state).
    pub state: String,
    /// The address of the last leader, unless that is this instance or has stopped.
    pub leader: Option<String>,
    /// The number of the last term.
    pub term: u64,
    pub others: Vec<InstanceView>,
    /// Whether a live one of those is of a release that knows less.
    pub has_older: bool,
    /// Whether this instance, as a standby, has the whole state in its file.
    pub is_current: bool,
    /// Whether one of the others says that it leads.
    pub is_led: bool,
    /// The last commit in this instance's file, if no other has led since or this process has
    /// had the whole state. Reads fall back on that while no leader can be had.
    pub fallback: Option<Version>,
}

/// All of it at one moment.
#[derive(Clone)]
pub(super) struct View {
    pub role: Role,
    pub peers: Peers,
    pub leader_link: LeaderLink,
    problems: BTreeMap<Concern, String>,
    warnings: Vec<String>,
}

impl View {
    /// Whether this instance may answer from its own state, and send in the service's name.
    pub fn decides(&self) -> bool {
        match self.role {
            Role::Standby => false,
            Role::Leader { lease_until } => Now::read().steady < lease_until,
            Role::Alone => true,
        }
    }

    /// Why this instance cannot store a change.
    pub fn problem(&self) -> Option<&String> {
        self.problems.values().next()
    }

    pub fn has_problem(&self, concern: Concern) -> bool {
        self.problems.contains_key(&concern)
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

/// Its lock is held only briefly, so the probes and the lease never wait for a commit.
pub(super) struct Instances {
    pub me: Member,
    view: Mutex<View>,
    changed: Event,
}

impl Instances {
    pub fn new(me: Member) -> Self {
        let view = View {
            role: Role::Standby,
            peers: Peers::default(),
            leader_link: LeaderLink::default(),
            problems: BTreeMap::new(),
            warnings: Vec::new(),
        };
        Self {
            me,
            view: Mutex::new(view),
            changed: Event::new(),
        }
    }

    pub fn view(&self) -> View {
        lock(&self.view).clone()
    }

    pub fn problem(&self) -> Option<String> {
        lock(&self.view).problem().cloned()
    }

    pub fn on_change(&self) -> EventListener {
        self.changed.listen()
    }

    fn change(&self, change: impl FnOnce(&mut View)) {
        change(&mut lock(&self.view));
        self.changed.notify(usize::MAX);
    }

    /// Only the [`Repository`](super::repository::Repository) calls this, as it takes the role.
    pub fn set_role(&self, role: Role) {
        self.change(|view| view.role = role);
    }

    fn extend_lease(&self, until: Duration) {
        self.change(|view| {
            if let Role::Leader { lease_until } = &mut view.role {
                *lease_until = until;
            }
        });
    }

    fn set_peers(&self, peers: Peers) {
        if lock(&self.view).peers != peers {
            self.change(|view| view.peers = peers);
        }
    }

    pub fn note_leader_check(&self, outcome: Result<(), String>) {
        let view = &mut *lock(&self.view);
        let was_broken = view.leader_link.is_broken();
        view.leader_link
            .on_check(outcome.is_ok(), view.peers.is_led, Now::read().steady);
        match outcome {
            Err(cause) if view.leader_link.is_broken() && !was_broken => {
                tracing::warn!("this standby is not ready: {}", plain(&cause));
            }
            Ok(()) if was_broken => tracing::info!("a leader can be reached again"),
            _ => {}
        }
    }

    pub fn note_leaders_silence(&self, is_silent: bool) {
        if lock(&self.view).leader_link.is_silent != is_silent {
            self.change(|view| view.leader_link.is_silent = is_silent);
        }
    }

    /// Logs a problem once, however often it is found.
    pub fn report(&self, concern: Concern, problem: String) {
        self.change(|view| {
            if !view.has_problem(concern) {
                tracing::error!("{}; trying again", plain(&problem));
            }
            view.problems.insert(concern, problem);
        });
    }

    pub fn clear(&self, concern: Concern) {
        if !lock(&self.view).has_problem(concern) {
            return;
        }
        self.change(|view| drop(view.problems.remove(&concern)));
        match concern {
            Concern::Database => tracing::info!("the database can be written again"),
            Concern::StateTopic => tracing::info!("the state topic can be used again"),
            Concern::Files | Concern::Claim => {}
        }
    }

    /// Logs a warning once, and shows it until the next start.
    fn warn(&self, warning: String) {
        let warnings = &mut lock(&self.view).warnings;
        if !warnings.contains(&warning) {
            tracing::warn!("{}", plain(&warning));
            warnings.push(warning);
        }
    }

    /// This instance first.
    pub fn list(&self) -> Vec<InstanceView> {
        let view = self.view();
        let role = match view.role {
            Role::Standby => InstanceRole::Standby,
            Role::Leader { .. } => InstanceRole::Leader,
            Role::Alone => InstanceRole::Alone,
        };
        let me = self.me.view(role, view.problem().cloned());
        std::iter::once(me).chain(view.peers.others).collect()
    }
}
