//! The service's thread: reads every workspace's topic, and stores each batch in one transaction.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use super::{forwarder::Forwarder, repository::Repository, shared::Service, store};
use crate::{
    kafka::{self, Event, Reader, TopicError, TopicErrorKind, TopicKind},
    support::{clock::Now, sync::spawn},
    topic::workspace::REGISTRY,
};

const TICK: Duration = Duration::from_millis(50);
const STORE_RETRY: Duration = Duration::from_secs(1);

pub(super) struct TopicConsumer {
    service: Arc<Service>,
    reader: Reader,
    forwarder: Forwarder,
    /// By topic: the workspace and its incarnation.
    followed: BTreeMap<String, (String, String)>,
    registry_revision: Option<u64>,
}

impl TopicConsumer {
    pub fn new(service: Arc<Service>, reader: Reader) -> Self {
        Self {
            service,
            reader,
            forwarder: Forwarder::default(),
            followed: BTreeMap::new(),
            registry_revision: None,
        }
    }

    pub fn run(mut self) {
        let service = self.service.clone();
        self.follow(&service.repository());
        while !service.stop.load(Ordering::SeqCst) {
            let is_stored = self.turn(&service);
            service.wake_waiters();
            if !is_stored {
                std::thread::sleep(STORE_RETRY);
            }
        }
        kafka::close((self.reader, self.forwarder));
    }

    fn turn(&mut self, service: &Arc<Service>) -> bool {
        // The lock is taken with the first record, not while waiting for one.
        let mut repository = None;
        let mut outcome = Ok(());
        self.reader.poll(TICK, &mut |topic, event| {
            let repository = repository.get_or_insert_with(|| service.repository());
            if let Event::TopicError(TopicError {
                kind: TopicErrorKind::NoTopic,
                ..
            }) = event
            {
                create_topic(service, topic);
            }
            if outcome.is_ok()
                && let Some((name, _)) = self.followed.get(topic)
            {
                outcome = repository.on_event(name, event, Now::read());
            }
        });
        let mut repository = repository.unwrap_or_else(|| service.repository());
        let outcome = outcome.and_then(|()| self.finish_batch(&mut repository));
        let has_writes = repository.store().has_writes();
        if let Err(cause) = repository
            .store()
            .commit(outcome)
            .and_then(|()| self.send_records(&mut repository))
        {
            self.reload(&mut repository, &cause);
            return false;
        }
        if has_writes {
            repository.on_write_success();
            service.committed.notify(usize::MAX);
        }
        self.follow(&repository);
        true
    }

    fn finish_batch(&mut self, repository: &mut Repository) -> store::Result<()> {
        let now = Now::read();
        let settings = &self.service.settings;
        let revision = repository
            .workspaces()
            .get(REGISTRY)
            .map(|registry| registry.revision());
        if self.registry_revision != revision {
            self.registry_revision = revision;
            repository.follow_registry(settings, now)?;
        }
        repository.before_commit(now)?;
        self.forwarder.advance(repository.store(), now)
    }

    fn send_records(&mut self, repository: &mut Repository) -> store::Result<()> {
        repository.after_commit(&self.service.sender, Now::read())?;
        self.forwarder.send(&self.service.settings.kafka);
        Ok(())
    }

    /// Memory is ahead of the database, so both go back to the last commit and read on from there.
    fn reload(&mut self, repository: &mut Repository, cause: &rusqlite::Error) {
        repository.on_write_failure(cause);
        for topic in std::mem::take(&mut self.followed).keys() {
            self.reader.unfollow(topic);
        }
        self.registry_revision = None;
        self.forwarder = Forwarder::default();
        let loaded = repository.load(&self.service.settings);
        if repository.store().commit(loaded).is_ok() {
            self.follow(repository);
        } else {
            tracing::error!("the database cannot be read either; stopping");
            self.service.stop.store(true, Ordering::SeqCst);
        }
    }

    /// Makes the reader follow exactly the workspaces in the repository.
    fn follow(&mut self, repository: &Repository) {
        self.followed.retain(|topic, (name, incarnation)| {
            let is_current = repository
                .workspaces()
                .get(name)
                .is_some_and(|workspace| workspace.incarnation() == incarnation);
            if !is_current {
                self.reader.unfollow(topic);
            }
            is_current
        });
        for workspace in repository.workspaces().values() {
            if !self.followed.contains_key(workspace.topic()) {
                self.reader.follow(workspace.topic(), workspace.start());
                if workspace.must_recall() {
                    self.reader.recall(workspace.topic());
                }
                self.followed.insert(
                    workspace.topic().to_owned(),
                    (
                        workspace.name().to_owned(),
                        workspace.incarnation().to_owned(),
                    ),
                );
            }
        }
    }
}

fn create_topic(service: &Service, topic: &str) {
    let settings = service.settings.kafka.clone();
    let sender = service.sender.clone();
    let topic = topic.to_owned();
    let creating = spawn("mdx-create", move || {
        match kafka::create_topic(&settings, &sender, &topic, TopicKind::Config) {
            Ok(true) => tracing::info!("created the topic {topic}"),
            Ok(false) => {}
            Err(error) => tracing::warn!("{error}; waiting for someone to create it"),
        }
    });
    if let Err(error) = creating {
        tracing::warn!("{error}");
    }
}
