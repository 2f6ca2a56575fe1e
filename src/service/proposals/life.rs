//! A workspace's life: the next step, from what is wanted and what is there.
//!
//! A change goes first into the workspace's own topic, where every replica meets it at the same
//! record. It is made by the record that then goes into the registry. Where one is cut short
//! between the two, the topic is brought back to what the registry says.

use super::{Job, view::View};
use crate::{
    config::registry::{self, ENABLED, INCARNATION, Listing, START},
    journal::Tenancy,
    service::{
        api_error::ApiError,
        model::{Code, Names},
        workspace::Workspace,
    },
    support::text::{quote, to_json},
    topic::position::Position,
    validation::{Edit, Patch},
};

#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) enum Wanted {
    Created { incarnation: String, adopt: bool },
    Enabled,
    Disabled,
    Deleted,
}

/// How far one request has come, where the topics do not show that.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) enum Progress {
    #[default]
    Begun,
    /// A new workspace's topic is there, and ended here.
    TopicPrepared(Position),
    /// It has the workspace's first record, after this position.
    Founded(Position),
    Registered,
    /// With the reason why the topic stays, if it does.
    TopicDisposedOf(Option<String>),
}

pub(super) struct There<'a> {
    name: &'a str,
    has_registry: bool,
    listing: Option<&'a Listing>,
    /// What the workspace's own topic says.
    tenancy: Option<&'a Tenancy>,
    running_trials: Names,
}

#[derive(Debug)]
pub(super) enum Step {
    Run(Job),
    /// The first record of an incarnation, with the template's overrides.
    Found(Tenancy),
    /// Tells the workspace's readers whether it takes updates from here on.
    Announce(Tenancy),
    Register(Edit),
    /// The workspace exists. Waiting for its first record spares the caller an empty first look.
    AwaitFirstRecord,
    Refuse(ApiError),
    Done,
}

impl Progress {
    /// Whether the change has been made.
    pub fn is_registered(&self) -> bool {
        matches!(self, Self::Registered | Self::TopicDisposedOf(_))
    }
}

impl<'a> There<'a> {
    pub fn of(view: &'a View) -> Self {
        let running = view.own.iter().flat_map(|own| own.trials().running());
        Self {
            name: view.name,
            has_registry: view.registry.is_some(),
            listing: view.listing.as_ref(),
            tenancy: view.own.and_then(Workspace::tenancy),
            running_trials: running.map(|run| run.id.to_string()).collect(),
        }
    }

    /// What to announce, unless the topic says so already.
    fn announcement(&self, enabled: bool) -> Option<Tenancy> {
        let listing = self.listing?;
        let is_enabled = self.tenancy.is_none_or(|tenancy| tenancy.enabled);
        (is_enabled != enabled).then(|| Tenancy {
            incarnation: listing.incarnation.clone(),
            enabled,
        })
    }

    /// What to announce where nobody wants a change, and the topic differs from the registry.
    pub fn repair(&self) -> Option<Tenancy> {
        self.announcement(self.listing?.enabled)
    }
}

pub(super) fn next_step(wanted: &Wanted, progress: &Progress, there: &There) -> Step {
    let name = there.name;
    if progress.is_registered() {
        return last_step(wanted, progress, there);
    }
    let listed_as = |enabled: bool| Edit {
        set: Patch::new().set_sensor(name, &ENABLED, enabled),
        ..Edit::default()
    };
    let (enabled, edit) = match wanted {
        Wanted::Created { incarnation, adopt } => {
            return creation_step(incarnation, *adopt, progress, there);
        }
        _ if there.listing.is_none() => return Step::Refuse(ApiError::no_workspace(name)),
        Wanted::Disabled if there.running_trials.count > 0 => {
            return Step::Refuse(ApiError::new(
                Code::TrialRunning,
                format_args!(
                    "nothing can be taken back in a disabled workspace, so keep or end these \
                     trials first: {}",
                    there.running_trials
                ),
            ));
        }
        Wanted::Enabled => (true, listed_as(true)),
        Wanted::Disabled => (false, listed_as(false)),
        Wanted::Deleted => {
            let mut unlisted = Edit::default();
            unlisted.drop_sensor(name, &registry::catalog());
            (false, unlisted)
        }
    };
    there
        .announcement(enabled)
        .map_or(Step::Register(edit), Step::Announce)
}

fn creation_step(incarnation: &str, adopt: bool, progress: &Progress, there: &There) -> Step {
    let name = there.name;
    if !there.has_registry {
        return Step::Run(Job::OpenRegistry);
    }
    if there.listing.is_some() {
        let cause = format!("workspace {} exists already", quote(name));
        return Step::Refuse(ApiError::new(Code::WorkspaceExists, cause));
    }
    match progress {
        Progress::TopicPrepared(_) => Step::Found(Tenancy {
            incarnation: incarnation.into(),
            enabled: true,
        }),
        Progress::Founded(start) => Step::Register(Edit {
            set: Patch::new()
                .set_sensor(name, &INCARNATION, incarnation)
                .set_sensor(name, &ENABLED, true)
                .set_sensor(name, &START, to_json(start)),
            ..Edit::default()
        }),
        _ => Step::Run(Job::PrepareTopic { adopt }),
    }
}

/// What is left once the registry has the change.
fn last_step(wanted: &Wanted, progress: &Progress, there: &There) -> Step {
    let is_listed = there.listing.is_some();
    match wanted {
        Wanted::Created { .. } if is_listed && there.tenancy.is_none() => Step::AwaitFirstRecord,
        Wanted::Deleted if !is_listed && *progress == Progress::Registered => {
            Step::Run(Job::DisposeOfTopic)
        }
        _ => Step::Done,
    }
}
