//! The service's one write path. A caller proposes, the topic decides, and the caller is answered
//! when its record comes back.
//!
//! Each workspace has a [queue](queue::Queue), which decides with no I/O and no clock. The
//! [`Driver`] tells the queues what has happened, and turns what they want into [`Order`]s.

mod driver;
mod entry;
mod flight;
mod life;
mod outcome;
mod queue;
mod reference;
mod steering;
mod upkeep;
mod view;

pub(super) use driver::{Driver, Input, Order};
pub(super) use life::Wanted;
pub(super) use outcome::{Applied, WriteOutcome};
pub(super) use reference::Reference;
pub(super) use view::Standing;

use super::api_error::{ApiError, ApiResult};
use crate::{
    topic::position::Position,
    wire::{Author, Outgoing, TrialState},
};

/// Names a proposal, or a record that is being sent, within this process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

impl Ticket {
    pub fn new() -> Self {
        Self(fastrand::u64(..))
    }
}

pub(super) struct Proposal {
    pub ticket: Ticket,
    pub reference: Reference,
    pub author: Author,
    pub work: Work,
}

pub(super) enum Work {
    /// An update that depends on nothing, so that any number can be on their way at once.
    Send(Outgoing),
    /// An update that depends on the state. Its proposer is asked for it once all before it is
    /// settled, and works it out on its own thread, since that can take seconds.
    Plan,
    Steer {
        trial: u64,
        steering: Steering,
    },
    /// Creating, disabling, enabling or deleting the workspace.
    Life(Wanted),
}

/// What an operator does to a running trial.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Steering {
    /// Keeping it, or taking it back, before its time.
    End(TrialState),
    Pause,
    Resume,
    /// Beginning its next stage. A pause goes on there.
    Next {
        /// The stage that it must be in.
        from: Option<usize>,
    },
}

/// Work that blocks on the broker.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Job {
    AskForEnd {
        topic: String,
    },
    /// A service that has never had a workspace has no registry, and no topic for one.
    OpenRegistry,
    /// Makes sure that a new workspace has a topic that it may use.
    PrepareTopic {
        adopt: bool,
    },
    /// Deletes the topic of a workspace that is gone, if the service has created it.
    DisposeOfTopic,
}

impl Job {
    pub fn failure(&self, error: ApiError) -> JobResult {
        match self {
            Self::AskForEnd { .. } => JobResult::End(Err(error)),
            Self::OpenRegistry => JobResult::RegistryOpened(Err(error)),
            Self::PrepareTopic { .. } => JobResult::TopicPrepared(Err(error)),
            Self::DisposeOfTopic => JobResult::TopicDisposedOf(Some(error.message)),
        }
    }
}

/// What came of a [`Job`], in the same order.
pub(super) enum JobResult {
    End(ApiResult<Position>),
    RegistryOpened(ApiResult<()>),
    /// The topic's end.
    TopicPrepared(ApiResult<Position>),
    /// Why the topic stays, if it does.
    TopicDisposedOf(Option<String>),
}
