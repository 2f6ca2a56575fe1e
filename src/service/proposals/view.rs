//! What a queue is shown of the service, as of the last commit.

use crate::{
    config::registry::Listing,
    kafka::TopicErrorKind,
    service::{api_error::ApiError, workspace::Workspace},
    topic::term::Term,
};

/// Whether this instance may send in the service's name.
pub(in crate::service) enum Standing {
    Decides,
    /// It leads, and its lease has run out.
    Unsure,
    /// It cannot store a change, for this reason.
    Failing(String),
    Standby(ApiError),
}

/// The two topics that a workspace's records go to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Target {
    Own,
    Registry,
}

pub(super) enum Readiness {
    Ready,
    /// It will be in a moment, if nothing is wrong.
    Soon,
    Failing(ApiError),
}

pub(super) struct View<'a> {
    pub name: &'a str,
    pub standing: &'a Standing,
    /// `None` while the service runs alone.
    pub leaders_term: Option<&'a Term>,
    /// `None` before the workspace is created, and after it is deleted.
    pub own: Option<&'a Workspace>,
    pub registry: Option<&'a Workspace>,
    pub template: Option<&'a Workspace>,
    pub listing: Option<Listing>,
    /// Why the service's own records do not reach one of the two topics.
    pub write_problem: Option<String>,
}

impl<'a> View<'a> {
    pub fn topic(&self, target: Target) -> Option<&'a Workspace> {
        match target {
            Target::Own => self.own,
            Target::Registry => self.registry,
        }
    }

    /// The one that a record for that topic gets now.
    pub fn term(&self, target: Target) -> Option<Term> {
        let leaders = self.leaders_term?;
        let topic = self.topic(target);
        Some(topic.map_or_else(|| leaders.clone(), |topic| topic.term(leaders)))
    }

    /// Whether every record of an earlier term has been read, or will be ignored.
    pub fn is_marked(&self, target: Target) -> bool {
        let both = self.topic(target).zip(self.term(target));
        both.is_none_or(|(topic, term)| topic.is_marked(&term))
    }

    /// Whether the state of these topics is known, and a record sent to them would be read back.
    pub fn readiness(&self, targets: &[Target]) -> Readiness {
        let mut readiness = match self.standing {
            Standing::Decides => Readiness::Ready,
            Standing::Unsure => Readiness::Soon,
            Standing::Failing(problem) => {
                return Readiness::Failing(ApiError::unavailable(problem));
            }
            Standing::Standby(error) => return Readiness::Failing(error.clone()),
        };
        for &target in targets {
            let Some(status) = self.topic(target).map(Workspace::read_status) else {
                continue;
            };
            // A topic that is missing is being created.
            if let Some(error) = status.error()
                && error.kind != TopicErrorKind::NoTopic
            {
                return Readiness::Failing(ApiError::unavailable(&error.message));
            }
            if !status.is_caught_up() || !self.is_marked(target) {
                readiness = Readiness::Soon;
            }
        }
        readiness
    }

    /// The likeliest reason that nothing moves.
    pub fn problem(&self) -> Option<String> {
        let mut topics = self.own.into_iter().chain(self.registry);
        let read_error = topics.find_map(|topic| topic.read_status().error());
        match self.standing {
            Standing::Failing(problem) => Some(problem.clone()),
            Standing::Standby(error) => Some(error.message.clone()),
            Standing::Decides | Standing::Unsure => read_error
                .map(|error| error.message.clone())
                .or_else(|| self.write_problem.clone()),
        }
    }

    pub fn is_listed_as_disabled(&self) -> bool {
        self.listing
            .as_ref()
            .is_some_and(|listing| !listing.enabled)
    }
}
