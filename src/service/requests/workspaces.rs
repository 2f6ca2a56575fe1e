//! Creating, disabling, enabling and deleting workspaces.
//!
//! Each step goes first into the workspace's own topic, where every replica meets it at the same
//! record, and then into the registry. A step that is cut short can simply be repeated.

use crate::{
    config::registry::{self, ENABLED, GENERATION, Listing, START},
    journal::{Tenancy, random_id},
    kafka,
    service::{
        api_error::{Answer, Fault},
        model::{WorkspaceList, WorkspaceView},
        repository::Books,
        requests::writes::new_reference,
        shared::Hub,
        store::Metadata,
    },
    support::{
        sync::lock,
        text::{quote, to_json},
    },
    topic::workspace::{self, REGISTRY, TEMPLATE},
    validation::{Edit, Patch},
    wire::{Author, Update},
};

impl Books {
    fn view(&self, name: &str) -> Answer<WorkspaceView> {
        let space = self.any_space(name)?;
        let enabled = self.listing(name).is_some_and(|listing| listing.enabled);
        Ok(WorkspaceView {
            name: name.into(),
            enabled,
            topic: space.topic().to_owned(),
            revision: space.revision(),
        })
    }
}

impl Hub {
    pub fn workspaces(&self, only: Option<&str>) -> Answer<WorkspaceList> {
        let books = self.books();
        let names = books.spaces.keys().filter(|name| {
            only.map_or(!name.is_empty() && !workspace::is_reserved(name), |only| only == *name)
        });
        Ok(WorkspaceList { workspaces: names.map(|name| books.view(name)).collect::<Answer<_>>()? })
    }

    pub fn create_workspace(&self, name: &str, author: &Author) -> Answer<WorkspaceView> {
        check_unreserved(name)?;
        if !self.create_unless_there(name, author)? {
            return Err(Fault::conflict(format_args!("workspace {} exists already", quote(name))));
        }
        self.books().view(name)
    }

    /// The template comes into being when it is first used.
    pub fn ensure_template(&self) -> Answer<()> {
        if !self.books().spaces.contains_key(TEMPLATE) {
            self.create_unless_there(TEMPLATE, &Author::default())?;
        }
        Ok(())
    }

    fn create_unless_there(&self, name: &str, author: &Author) -> Answer<bool> {
        let topic = self.settings.kafka.clone().workspace(name).full_topic()?;
        let _turn = lock(&self.workspace_turn);
        self.open_registry()?;
        if self.books().listing(name).is_some() {
            return Ok(false);
        }
        kafka::create_topic(&self.settings.kafka, &self.sender, &topic)?;
        let start = self.sender.end(&topic).map_err(|trouble| Fault::unavailable(trouble.message))?;
        let set = self
            .books()
            .spaces
            .get(TEMPLATE)
            .map(|template| template.state().overrides().0)
            .unwrap_or_default();
        let tenancy = Tenancy { generation: random_id(), enabled: true };
        let first = Author { name: author.name.clone(), message: Some(format!("copied from {TEMPLATE}")) };
        let mut past_it = start.clone();
        past_it.pass(self.send(
            &topic,
            &new_reference(),
            &Update::Edit(Edit { set, ..Edit::default() }),
            &first,
            Some(&tenancy),
        )?);
        let entry =
            Patch::new().set_sensor(name, &GENERATION, tenancy.generation).set_sensor(name, &ENABLED, true);
        self.register(
            Edit { set: entry.set_sensor(name, &START, to_json(&start)), ..Edit::default() },
            author,
        )?;
        // It exists either way; waiting only spares the caller an empty first look.
        self.await_position(name, &past_it)?;
        Ok(true)
    }

    pub fn enable_workspace(&self, name: &str, enabled: bool, author: &Author) -> Answer<WorkspaceView> {
        let _turn = lock(&self.workspace_turn);
        self.mark(name, enabled, author)?;
        self.register(
            Edit { set: Patch::new().set_sensor(name, &ENABLED, enabled), ..Edit::default() },
            author,
        )?;
        self.books().view(name)
    }

    pub fn delete_workspace(&self, name: &str, author: &Author) -> Answer<()> {
        let _turn = lock(&self.workspace_turn);
        let topic = self.mark(name, false, author)?;
        let mut edit = Edit::default();
        edit.drop_sensor(name, &registry::catalog());
        self.register(edit, author)?;
        if let Err(error) = kafka::delete_topic(&self.settings.kafka, &topic) {
            tracing::warn!(
                "the topic {topic} was not deleted, and keeps its records until they expire: {error}"
            );
        }
        Ok(())
    }

    /// Tells the workspace's readers whether it takes updates from here on, and gives its topic.
    fn mark(&self, name: &str, enabled: bool, author: &Author) -> Answer<String> {
        check_unreserved(name)?;
        let topic = self.books().any_space(name)?.topic().to_owned();
        self.await_topic(REGISTRY)?;
        let Listing { generation, .. } =
            self.books().listing(name).ok_or_else(|| Fault::not_found("there is no such workspace"))?;
        self.send(
            &topic,
            &new_reference(),
            &Update::Edit(Edit::default()),
            author,
            Some(&Tenancy { generation, enabled }),
        )?;
        Ok(topic)
    }

    fn register(&self, edit: Edit, author: &Author) -> Answer<()> {
        let topic = self.books().any_space(REGISTRY)?.topic().to_owned();
        self.send_and_read_back(REGISTRY, &topic, &new_reference(), &edit.into(), author)
    }

    /// A service that has never had a workspace has no registry, and no topic for one.
    fn open_registry(&self) -> Answer<()> {
        self.await_topic("")?;
        if !self.books().spaces.contains_key(REGISTRY) {
            kafka::create_topic(
                &self.settings.kafka,
                &self.sender,
                &self.settings.kafka.clone().workspace(REGISTRY).full_topic()?,
            )?;
            let mut books = self.books();
            let added = books.add(REGISTRY, "", Metadata::default(), &self.settings);
            if let Err(cause) = books.store.commit(added) {
                books.spaces.remove(REGISTRY);
                return Err(cause.into());
            }
        }
        self.await_topic(REGISTRY)
    }
}

fn check_unreserved(name: &str) -> Answer<()> {
    workspace::check_name(name)?;
    if workspace::is_reserved(name) {
        return Err(Fault::bad_request(format_args!("{} is reserved", quote(name))));
    }
    Ok(())
}
