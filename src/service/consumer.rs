//! The service's thread: reads every workspace's topic, stores each batch in one transaction, and
//! then gives the queues of proposals their turn.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering, mpsc},
    time::Duration,
};

use super::{
    inbox::Letter, instances::Concern, postmaster::Postmaster, repository::Repository,
    shared::Service, store,
};
use crate::{
    fleet::Source,
    kafka::{self, Event, Reader, TopicError, TopicErrorKind, TopicKind},
    support::{clock::Now, error::Error, sync::spawn},
};

const TICK: Duration = Duration::from_millis(50);
const STORE_RETRY: Duration = Duration::from_secs(1);
const FILE_CHECK: Duration = Duration::from_millis(250);

pub(super) struct TopicConsumer {
    service: Arc<Service>,
    reader: Reader,
    /// By topic.
    followed: BTreeMap<String, Followed>,
    postmaster: Postmaster,
    /// The [`Repository::loads`] for which the topics are followed.
    loads: u64,
    next_file_check: Duration,
}

/// Whose a topic is.
struct Followed {
    workspace: String,
    incarnation: String,
    source: Source,
}

impl TopicConsumer {
    pub fn new(service: Arc<Service>, reader: Reader, letters: mpsc::Receiver<Letter>) -> Self {
        Self {
            postmaster: Postmaster::new(service.clone(), letters),
            service,
            reader,
            followed: BTreeMap::new(),
            loads: 0,
            next_file_check: Duration::ZERO,
        }
    }

    pub fn run(mut self) {
        let service = self.service.clone();
        while !service.stop.load(Ordering::SeqCst) {
            if !self.turn(&service) {
                std::thread::sleep(STORE_RETRY);
            }
        }
        kafka::close(self.reader);
    }

    fn turn(&mut self, service: &Arc<Service>) -> bool {
        // The lock is taken with the first record, not while waiting for one.
        let mut repository = None;
        let mut outcome = Ok(());
        self.reader.poll(TICK, &mut |topic, event| {
            let repository = repository.get_or_insert_with(|| service.repository());
            let Some(followed) = self.followed.get(topic) else {
                return;
            };
            if let Event::TopicError(TopicError {
                kind: TopicErrorKind::NoTopic,
                ..
            }) = event
            {
                create_topic(service, topic, followed.source);
            }
            if outcome.is_ok() && repository.loads() == self.loads {
                outcome =
                    repository.on_event(&followed.workspace, followed.source, event, Now::read());
            }
        });
        let mut repository = repository.unwrap_or_else(|| service.repository());
        let is_stored = !repository.takes_commits()
            || repository.loads() != self.loads
            || self.store_batch(&mut repository, outcome);
        self.follow(&repository);
        self.keep_files(&mut repository);
        repository.publish();
        self.postmaster.turn(repository);
        is_stored
    }

    fn store_batch(&mut self, repository: &mut Repository, outcome: store::Result<()>) -> bool {
        let service = &self.service;
        let committed = repository.commit_batch(
            outcome,
            (&service.settings, &service.sender),
            || service.instances.view().decides(),
            Now::read,
        );
        if committed.is_err() && repository.takes_commits() {
            self.reload(repository);
            return false;
        }
        true
    }

    fn keep_files(&mut self, repository: &mut Repository) {
        let now = Now::read().steady;
        if now < self.next_file_check {
            return;
        }
        self.next_file_check = now + FILE_CHECK;
        match repository.keep_files(&self.service.settings) {
            Ok(()) => self.service.instances.clear(Concern::Files),
            Err(error) => self.service.instances.report(
                Concern::Files,
                format!(
                    "the service's files were deleted or replaced, and cannot be \
                     written again: {error}"
                ),
            ),
        }
    }

    /// Memory is ahead of the database, so both go back to the last commit and read on from there.
    fn reload(&mut self, repository: &mut Repository) {
        let settings = &self.service.settings;
        let loaded = repository.load(settings, Now::read());
        if let Err(cause) = repository.store().commit(loaded) {
            self.service.fail(
                Error::storage(format_args!("cannot be read either: {cause}")).at(&settings.data),
            );
        }
    }

    /// Makes the reader follow exactly the workspaces that this instance decides on.
    fn follow(&mut self, repository: &Repository) {
        if self.loads != repository.loads() {
            self.loads = repository.loads();
            for topic in std::mem::take(&mut self.followed).keys() {
                self.reader.unfollow(topic);
            }
        }
        if !repository.takes_commits() {
            return;
        }
        self.followed.retain(|topic, followed| {
            let is_current = repository
                .workspaces()
                .get(&followed.workspace)
                .is_some_and(|workspace| workspace.incarnation() == followed.incarnation);
            if !is_current {
                self.reader.unfollow(topic);
            }
            is_current
        });
        for workspace in repository.workspaces().values() {
            if self.followed.contains_key(workspace.topic()) {
                continue;
            }
            let mut follow = |topic: &str, start, source| {
                self.reader.follow(topic, start);
                let followed = Followed {
                    workspace: workspace.name().into(),
                    incarnation: workspace.incarnation().into(),
                    source,
                };
                self.followed.insert(topic.into(), followed);
            };
            follow(workspace.topic(), workspace.start(), Source::ConfigTopic);
            if let Some((topic, start)) = workspace.fleet_topic() {
                follow(topic, start, Source::FleetTopic);
            }
            if workspace.must_recall() {
                self.reader.recall(workspace.topic());
            }
        }
    }
}

fn create_topic(service: &Service, topic: &str, source: Source) {
    let kind = match source {
        Source::ConfigTopic => TopicKind::Config,
        Source::FleetTopic => TopicKind::Fleet,
    };
    let settings = service.settings.kafka.clone();
    let sender = service.sender.clone();
    let topic = topic.to_owned();
    let creating = spawn("mdx-create", move || {
        match kafka::create_topic(&settings, &sender, &topic, kind) {
            Ok(true) => tracing::info!("created the topic {topic}"),
            Ok(false) => {}
            Err(error) => tracing::warn!("{error}; waiting for someone to create it"),
        }
    });
    if let Err(error) = creating {
        tracing::warn!("{error}");
    }
}
