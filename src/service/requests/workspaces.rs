//! Creating, disabling, enabling and deleting workspaces.
//!
//! Each step goes first into the workspace's own topic, where every replica meets it at the same
//! record, and then into the registry. A step that is cut short can simply be repeated.

use std::sync::PoisonError;

use crate::{
    config::registry::{self, ENABLED, INCARNATION, Listing, START},
    journal::{Tenancy, random_id},
    kafka::{self, Sender, TopicKind},
    service::{
        api_error::{ApiError, ApiResult},
        model::{DeletedWorkspace, NewWorkspace, WorkspaceList, WorkspaceView},
        repository::RepositorySnapshot,
        requests::writes::new_reference,
        shared::Service,
    },
    support::{
        sync::lock,
        text::{quote, to_json},
    },
    topic::{
        position::Position,
        workspace::{self, REGISTRY, TEMPLATE},
    },
    validation::{Edit, Patch},
    wire::{Author, Update},
};

/// For the two topics that a step goes to. See [`Service::sender_in_term`].
struct Senders {
    own: Sender,
    registry: Sender,
}

impl RepositorySnapshot {
    fn is_listed_as_enabled(&self, name: &str) -> bool {
        self.listing(name).is_some_and(|listing| listing.enabled)
    }

    fn view(&self, name: &str) -> ApiResult<WorkspaceView> {
        let workspace = self.any_workspace(name)?;
        Ok(WorkspaceView {
            name: name.into(),
            enabled: self.is_listed_as_enabled(name),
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

    pub fn create_workspace(
        &self,
        new: &NewWorkspace,
        author: &Author,
    ) -> ApiResult<WorkspaceView> {
        let NewWorkspace { name, adopt } = new;
        check_unreserved(name)?;
        if !self.create_unless_there(name, *adopt, author)? {
            return Err(ApiError::conflict(format_args!(
                "workspace {} exists already",
                quote(name)
            )));
        }
        self.snapshot().view(name)
    }

    /// The template comes into being when it is first used.
    pub fn ensure_template(&self) -> ApiResult<()> {
        if !self.snapshot().workspaces.contains_key(TEMPLATE) {
            self.create_unless_there(TEMPLATE, true, &Author::default())?;
        }
        Ok(())
    }

    fn create_unless_there(&self, name: &str, adopt: bool, author: &Author) -> ApiResult<bool> {
        let topic = self.settings.kafka.clone().workspace(name).full_topic()?;
        let _turn = lock(&self.lifecycle_lock);
        let senders = self.senders(name)?;
        self.open_registry()?;
        if self.snapshot().listing(name).is_some() {
            return Ok(false);
        }
        self.prepare_topic(name, &topic, adopt)?;
        let start = self
            .sender
            .end(&topic)
            .map_err(|topic_error| ApiError::unavailable(topic_error.message))?;
        let set = self
            .repository()
            .workspaces()
            .get(TEMPLATE)
            .map(|template| template.state().overrides().0)
            .unwrap_or_default();
        let tenancy = Tenancy {
            incarnation: random_id(),
            enabled: true,
        };
        let first = Author {
            name: author.name.clone(),
            message: Some(format!("copied from {TEMPLATE}")),
        };
        let mut past_it = start.clone();
        past_it.pass(self.send(
            &senders.own,
            &topic,
            &new_reference(),
            &Update::Edit(Edit {
                set,
                ..Edit::default()
            }),
            &first,
            Some(&tenancy),
        )?);
        let entry = Patch::new()
            .set_sensor(name, &INCARNATION, tenancy.incarnation)
            .set_sensor(name, &ENABLED, true);
        self.register(
            &senders.registry,
            Edit {
                set: entry.set_sensor(name, &START, to_json(&start)),
                ..Edit::default()
            },
            author,
        )?;
        // It exists either way; waiting only spares the caller an empty first look.
        self.await_position(name, &past_it)?;
        Ok(true)
    }

    pub fn enable_workspace(
        &self,
        name: &str,
        enabled: bool,
        author: &Author,
    ) -> ApiResult<WorkspaceView> {
        let _turn = lock(&self.lifecycle_lock);
        let senders = self.senders(name)?;
        check_unreserved(name)?;
        // No trial is sent between the check and the record.
        let write_lock = self.repository().any_workspace(name)?.write_lock();
        let _exclusive = write_lock.write().unwrap_or_else(PoisonError::into_inner);
        if enabled {
            self.announce_enabled(&senders.own, name, true, author)?;
        } else {
            self.disable_unless_on_trial(&senders.own, name, author)?;
        }
        self.register(
            &senders.registry,
            Edit {
                set: Patch::new().set_sensor(name, &ENABLED, enabled),
                ..Edit::default()
            },
            author,
        )?;
        self.snapshot().view(name)
    }

    pub fn delete_workspace(&self, name: &str, author: &Author) -> ApiResult<DeletedWorkspace> {
        let _turn = lock(&self.lifecycle_lock);
        let senders = self.senders(name)?;
        let (topic, _) = self.announce_enabled(&senders.own, name, false, author)?;
        let mut edit = Edit::default();
        edit.drop_sensor(name, &registry::catalog());
        self.register(&senders.registry, edit, author)?;
        let topic_kept = self.dispose_of_topic(&topic)?;
        self.dispose_of_fleet_topic(name);
        if let Some(cause) = &topic_kept {
            tracing::info!("the topic {topic} stays: {cause}");
        }
        Ok(DeletedWorkspace {
            topic,
            topic_kept,
            bound_tokens: Vec::new(),
        })
    }

    /// A trial's start that Kafka did not confirm can arrive at any time. Only the records before
    /// the announcement count, so the trials are checked again once those have been read.
    fn disable_unless_on_trial(
        &self,
        sender: &Sender,
        name: &str,
        author: &Author,
    ) -> ApiResult<()> {
        self.check_no_trial_runs(name)?;
        let (_, past_it) = self.announce_enabled(sender, name, false, author)?;
        let read = self.await_position(name, &past_it)?;
        let checked = read
            .ok_or_else(|| ApiError::unavailable("the service is behind its topic; try again"))
            .and_then(|()| self.check_no_trial_runs(name));
        if checked.is_err() && self.snapshot().is_listed_as_enabled(name) {
            self.announce_enabled(sender, name, true, author)?;
        }
        checked
    }

    /// A disable that has reached the workspace's topic and not the registry would keep a trial
    /// from ending.
    pub(super) fn undo_unfinished_disable(&self, name: &str) -> ApiResult<()> {
        if !self.snapshot().is_listed_as_enabled(name) {
            return Ok(());
        }
        let topic = self.repository().any_workspace(name)?.topic().to_owned();
        self.await_end_of_topic(name, &topic)?;
        if !self.repository().any_workspace(name)?.is_disabled() {
            return Ok(());
        }
        let _turn = lock(&self.lifecycle_lock);
        // Another step may have had the turn meanwhile.
        if self.snapshot().is_listed_as_enabled(name) {
            let sender = self.sender_in_term(name)?;
            self.announce_enabled(&sender, name, true, &Author::default())?;
        }
        Ok(())
    }

    /// Tells the workspace's readers whether it takes updates from here on. Gives its topic, and
    /// the position past that record.
    fn announce_enabled(
        &self,
        sender: &Sender,
        name: &str,
        enabled: bool,
        author: &Author,
    ) -> ApiResult<(String, Position)> {
        check_unreserved(name)?;
        let topic = self.repository().any_workspace(name)?.topic().to_owned();
        self.await_registry()?;
        let Listing { incarnation, .. } = self
            .snapshot()
            .listing(name)
            .ok_or_else(|| ApiError::not_found("there is no such workspace"))?;
        let mut past_it = Position::default();
        past_it.pass(self.send(
            sender,
            &topic,
            &new_reference(),
            &Update::Edit(Edit::default()),
            author,
            Some(&Tenancy {
                incarnation,
                enabled,
            }),
        )?);
        Ok((topic, past_it))
    }

    fn register(&self, sender: &Sender, edit: Edit, author: &Author) -> ApiResult<()> {
        let topic = self.registry_topic();
        self.send_and_read_back(
            sender,
            REGISTRY,
            &topic,
            &new_reference(),
            &edit.into(),
            author,
        )
    }

    fn senders(&self, name: &str) -> ApiResult<Senders> {
        Ok(Senders {
            own: self.sender_in_term(name)?,
            registry: self.sender_in_term(REGISTRY)?,
        })
    }

    fn registry_topic(&self) -> String {
        workspace::topic(&self.settings.kafka.topic, Some(REGISTRY))
    }

    fn await_registry(&self) -> ApiResult<()> {
        self.await_end_of_topic(REGISTRY, &self.registry_topic())
    }

    /// A service that has never had a workspace has no registry, and no topic for one.
    fn open_registry(&self) -> ApiResult<()> {
        self.await_topic("")?;
        if !self.snapshot().workspaces.contains_key(REGISTRY) {
            kafka::create_topic(
                &self.settings.kafka,
                &self.sender,
                &self
                    .settings
                    .kafka
                    .clone()
                    .workspace(REGISTRY)
                    .full_topic()?,
                TopicKind::Config,
            )?;
            self.repository().add_registry(&self.settings)?;
        }
        self.await_registry()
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
