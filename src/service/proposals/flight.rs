//! A record from the moment that it is sent until it is known whether it counts.

use std::time::Duration;

use super::{
    Ticket,
    view::{Target, View},
};
use crate::{
    service::workspace::Portion,
    topic::{
        position::{Offset, Position},
        term::Term,
    },
};

pub(super) struct Flight {
    pub ticket: Ticket,
    pub target: Target,
    pub reference: String,
    pub term: Option<Term>,
    pub purpose: Purpose,
    pub delivery: Delivery,
}

/// What a record is to its proposal.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// All of it.
    Update,
    TrialStep {
        trial: u64,
        /// Otherwise more of the trial's end is to follow.
        is_whole: bool,
        smaller: Option<Portion>,
    },
    /// A workspace's first record. Nobody reads its topic yet, so the broker's word settles it.
    Founding,
    Announcement,
    Registration,
}

pub(super) enum Delivery {
    Pending,
    Confirmed {
        at: Offset,
        since: Duration,
    },
    /// It may be in the topic, or still on its way there, or lost.
    Doubtful,
}

/// Where a topic ends, as the broker says.
#[derive(Default, PartialEq)]
pub(super) enum End {
    #[default]
    NotAsked,
    Asked,
    At(Position),
}

impl End {
    pub fn is_read(&self, view: &View, target: Target) -> bool {
        let Self::At(end) = self else { return false };
        view.topic(target).is_none_or(|topic| topic.has_read(end))
    }
}

impl Flight {
    pub fn is_doubtful(&self) -> bool {
        matches!(self.delivery, Delivery::Doubtful)
    }

    /// Whether it can no longer count, given that it has not been read back. Every reader ignores
    /// a record that comes after the mark of a later term.
    pub fn is_fenced(&self, view: &View) -> bool {
        self.term != view.term(self.target) && view.is_marked(self.target)
    }
}
