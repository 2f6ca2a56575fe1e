//! Listing workspaces, and proposing to create, disable, enable or delete one.

use super::writes::Write;
use crate::{
    journal::random_id,
    service::{
        api_error::{ApiError, ApiResult},
        model::{Code, DeletedWorkspace, NewWorkspace, WorkspaceList, WorkspaceView},
        proposals::{Applied, Proposal, Reference, Ticket, Wanted, Work},
        repository::RepositorySnapshot,
        shared::Service,
    },
    support::{clock, text::quote},
    topic::workspace::{self, TEMPLATE},
    wire::Author,
};

impl RepositorySnapshot {
    fn view(&self, name: &str) -> ApiResult<WorkspaceView> {
        let workspace = self.any_workspace(name)?;
        Ok(WorkspaceView {
            name: name.into(),
            enabled: self.listing(name).is_some_and(|listing| listing.enabled),
            topic: workspace.topic.clone(),
            revision: workspace.revision,
        })
    }
}

impl Service {
    pub fn workspaces(&self, only: Option<&str>) -> ApiResult<WorkspaceList> {
        let snapshot = self.snapshot();
        snapshot.any_workspace("")?;
        let names = snapshot.workspaces.keys().filter(|name| {
            only.map_or(!name.is_empty() && !workspace::is_reserved(name), |only| {
                only == *name
            })
        });
        Ok(WorkspaceList {
            workspaces: names
                .map(|name| snapshot.view(name))
                .collect::<ApiResult<_>>()?,
        })
    }

    pub fn create_workspace(&self, write: &Write, new: &NewWorkspace) -> ApiResult<WorkspaceView> {
        check_unreserved(&new.name)?;
        let applied = self.create(&new.name, new.adopt, |work| write.proposal(work))?;
        Ok(self.view_after(&new.name, true, &applied))
    }

    /// The template comes into being when it is first used.
    pub fn ensure_template(&self) -> ApiResult<()> {
        if self.snapshot().workspaces.contains_key(TEMPLATE) {
            return Ok(());
        }
        let created = self.create(TEMPLATE, true, |work| Proposal {
            ticket: Ticket::new(),
            reference: Reference::new(clock::wall_ms()),
            author: Author::default(),
            work,
        });
        match created {
            // Whatever has become of the template, the request itself has not begun.
            Err(error) if error.code != Code::WorkspaceExists => {
                Err(ApiError::new(error.code, error.message).not_sent())
            }
            _ => Ok(()),
        }
    }

    fn create(
        &self,
        name: &str,
        adopt: bool,
        proposal: impl FnOnce(Work) -> Proposal,
    ) -> ApiResult<Applied> {
        // The name may make the topic's too long.
        self.settings.kafka.clone().workspace(name).full_topic()?;
        let incarnation = random_id();
        let work = Work::Life(Wanted::Created { incarnation, adopt });
        self.propose(name, proposal(work))
    }

    pub fn enable_workspace(
        &self,
        write: &Write,
        name: &str,
        enabled: bool,
    ) -> ApiResult<WorkspaceView> {
        check_unreserved(name)?;
        let wanted = if enabled {
            Wanted::Enabled
        } else {
            Wanted::Disabled
        };
        let applied = self.propose(name, write.proposal(Work::Life(wanted)))?;
        Ok(self.view_after(name, enabled, &applied))
    }

    pub fn delete_workspace(&self, write: &Write, name: &str) -> ApiResult<DeletedWorkspace> {
        check_unreserved(name)?;
        let applied = self.propose(name, write.proposal(Work::Life(Wanted::Deleted)))?;
        Ok(DeletedWorkspace {
            topic: self.topic_of(name),
            topic_kept: applied.topic_kept,
            bound_tokens: Vec::new(),
        })
    }

    fn view_after(&self, name: &str, enabled: bool, applied: &Applied) -> WorkspaceView {
        WorkspaceView {
            name: name.into(),
            enabled,
            topic: self.topic_of(name),
            revision: applied.revision.unwrap_or_default(),
        }
    }

    fn topic_of(&self, name: &str) -> String {
        workspace::topic(&self.settings.kafka.topic, Some(name))
    }
}

fn check_unreserved(name: &str) -> ApiResult<()> {
    workspace::check_name(name)?;
    if workspace::is_reserved(name) {
        return Err(ApiError::bad_request(format_args!(
            "{} is reserved",
            quote(name)
        )));
    }
    Ok(())
}
