//! The service's thread: reads every workspace's topic, and stores each batch in one transaction.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{forwarder::Forwarder, repository::Books, shared::Hub, store};
use crate::{
    kafka::{self, Event, Reader, Trouble, TroubleKind},
    support::{clock::Now, sync::spawn, text::plain},
    topic::workspace::REGISTRY,
};

const TICK: Duration = Duration::from_millis(50);
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(super) struct Engine {
    hub: Arc<Hub>,
    reader: Reader,
    forwarder: Forwarder,
    /// By topic: the workspace and its generation.
    followed: BTreeMap<String, (String, String)>,
    registry_revision: Option<u64>,
}

impl Engine {
    pub fn new(hub: Arc<Hub>, reader: Reader) -> Self {
        Self {
            hub,
            reader,
            forwarder: Forwarder::default(),
            followed: BTreeMap::new(),
            registry_revision: None,
        }
    }

    pub fn run(mut self) {
        let hub = self.hub.clone();
        self.follow(&hub.books());
        while !hub.stop.load(Ordering::SeqCst) {
            let is_sound = self.turn(&hub);
            hub.announce_progress();
            if !is_sound {
                std::thread::sleep(STORE_RETRY);
            }
        }
        kafka::close((self.reader, self.forwarder));
    }

    fn turn(&mut self, hub: &Arc<Hub>) -> bool {
        // The lock is taken with the first record, not while waiting for one.
        let mut books = None;
        let mut outcome = Ok(());
        self.reader.poll(TICK, &mut |topic, event| {
            let Books { store, spaces, .. } = &mut **books.get_or_insert_with(|| hub.books());
            let space = self.followed.get(topic).and_then(|(name, _)| spaces.get_mut(name));
            if let Event::Trouble(Trouble { kind: TroubleKind::NoTopic, .. }) = event {
                create_topic(hub, topic);
            }
            if outcome.is_ok()
                && let Some(space) = space
            {
                outcome = space.on_event(store, event, Now::read());
            }
        });
        let mut books = books.unwrap_or_else(|| hub.books());
        let outcome = outcome.and_then(|()| self.finish_batch(&mut books));
        let has_writes = books.store.has_writes();
        if let Err(cause) = books.store.commit(outcome).and_then(|()| self.speak(&mut books)) {
            self.start_over(&mut books, &cause);
            return false;
        }
        if has_writes {
            if books.problem.take().is_some() {
                tracing::info!("the database can be written again");
            }
            hub.committed.notify(usize::MAX);
        }
        self.follow(&books);
        true
    }

    fn finish_batch(&mut self, books: &mut Books) -> store::Result<()> {
        let now = Now::read();
        let settings = &self.hub.settings;
        let revision = books.spaces.get(REGISTRY).map(|registry| registry.revision());
        if self.registry_revision != revision {
            self.registry_revision = revision;
            books.follow_registry(settings, now)?;
        }
        for space in books.spaces.values_mut() {
            space.before_commit(&books.store, now)?;
        }
        if books.problem.is_some() {
            // Any write will show whether the fault is over.
            books.store.emit("", now.wall_ms, [])?;
        }
        self.forwarder.settle(&books.store, now)
    }

    fn speak(&mut self, books: &mut Books) -> store::Result<()> {
        let now = Now::read();
        for space in books.spaces.values_mut() {
            space.after_commit(&books.store, &self.hub.sender, now)?;
        }
        self.forwarder.send(&self.hub.settings.kafka);
        Ok(())
    }

    /// Memory is ahead of the database, so both go back to the last commit and read on from there.
    fn start_over(&mut self, books: &mut Books, cause: &rusqlite::Error) {
        let problem = format!("the service's database cannot be written: {cause}");
        if books.problem.replace(problem.clone()).is_none() {
            tracing::error!("{}; trying again", plain(&problem));
        }
        for topic in std::mem::take(&mut self.followed).keys() {
            self.reader.unfollow(topic);
        }
        self.registry_revision = None;
        self.forwarder = Forwarder::default();
        let loaded = books.load(&self.hub.settings);
        if books.store.commit(loaded).is_ok() {
            self.follow(books);
        } else {
            tracing::error!("the database cannot be read either; stopping");
            self.hub.stop.store(true, Ordering::SeqCst);
        }
    }

    /// Makes the reader follow exactly the workspaces in the books.
    fn follow(&mut self, books: &Books) {
        self.followed.retain(|topic, (name, generation)| {
            let is_current = books.spaces.get(name).is_some_and(|space| space.generation() == generation);
            if !is_current {
                self.reader.unfollow(topic);
            }
            is_current
        });
        for space in books.spaces.values() {
            if !self.followed.contains_key(space.topic()) {
                self.reader.follow(space.topic(), space.start());
                if space.must_recall() {
                    self.reader.recall(space.topic());
                }
                self.followed.insert(
                    space.topic().to_owned(),
                    (space.name().to_owned(), space.generation().to_owned()),
                );
            }
        }
    }
}

fn create_topic(hub: &Hub, topic: &str) {
    let settings = hub.settings.kafka.clone();
    let sender = hub.sender.clone();
    let topic = topic.to_owned();
    let creating = spawn("mdx-create", move || match kafka::create_topic(&settings, &sender, &topic) {
        Ok(()) => tracing::info!("created the topic {topic}"),
        Err(error) => tracing::warn!("{error}; waiting for someone to create it"),
    });
    if let Err(error) = creating {
        tracing::warn!("{error}");
    }
}
