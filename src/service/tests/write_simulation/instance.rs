//! One `serve` process, with the threads and the clients left out.

use std::{
    collections::BTreeMap,
    mem,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use super::{TOPIC, broker::Broker, topic_of};
use crate::{
    fleet::Source,
    kafka::{KafkaSettings, StateRecord},
    service::{
        ServiceSettings,
        api_error::ApiError,
        instances::Instances,
        proposals::{Driver, Input, Job, JobResult, Order, Standing, Ticket},
        repository::Repository,
        state_topic::{Member, Mirror, Transactions},
        store::Store,
        tests::simulation::{
            hosts::copy_files,
            topic::{Reader, Sent},
        },
    },
    support::{
        clock::Now,
        error::{Error, Result},
    },
    topic::workspace::REGISTRY,
    wire::Outgoing,
};

/// Takes every commit until the next leader has fenced it. That one copies this one's file, and so
/// needs no records.
#[derive(Clone, Default)]
struct StateTopic {
    is_fenced: Arc<AtomicBool>,
}

impl Transactions for StateTopic {
    fn begin(&self) -> Result<()> {
        Ok(())
    }

    fn send(&self, _: &StateRecord) -> Result<()> {
        Ok(())
    }

    fn commit(&self) -> Result<i64> {
        if self.is_fenced.load(Ordering::SeqCst) {
            return Err(Error::broker("fenced"));
        }
        Ok(0)
    }
}

pub struct Instance {
    pub number: usize,
    pub repository: Repository,
    pub jobs: Vec<(String, Ticket, Job)>,
    settings: ServiceSettings,
    state_topic: StateTopic,
    driver: Driver,
    /// By workspace and incarnation.
    readers: BTreeMap<(String, String), Reader>,
    inputs: Vec<(String, Input)>,
}

/// The records that nobody waits for, each with its topic, and the orders of the queues.
type Output = (Vec<(String, Outgoing)>, Vec<(String, Order)>);

impl Instance {
    pub fn start(
        number: usize,
        data: &Path,
        last: Option<&Self>,
        is_alone: bool,
        now: Now,
    ) -> Self {
        if let Some(last) = last {
            last.state_topic.is_fenced.store(true, Ordering::SeqCst);
            copy_files(&last.settings.data, &data.into());
        }
        let settings = ServiceSettings::new(KafkaSettings::default().topic(TOPIC), data);
        let store = Store::open(data, 10_000, 10_000).unwrap();
        let origin = store.origin().unwrap();
        let mut repository = Repository::new(store, Arc::new(Instances::new(Member::default())));
        let state_topic = StateTopic::default();
        if is_alone {
            repository.run_alone(&settings, now).unwrap();
        } else {
            let mirror = Mirror::new(state_topic.clone(), origin, Member::default(), None);
            repository.lead(mirror, &settings, now).unwrap();
        }
        Self {
            number,
            repository,
            jobs: Vec::new(),
            settings,
            state_topic,
            driver: Driver::new(TOPIC),
            readers: BTreeMap::new(),
            inputs: Vec::new(),
        }
    }

    pub fn tell(&mut self, workspace: &str, input: Input) {
        self.inputs.push((workspace.into(), input));
    }

    /// Reads up to `limit` records of each topic. One that has been fenced believes that it decides
    /// until a commit fails, as it does when it is paused just after it has looked at its lease.
    pub fn turn(&mut self, broker: &Broker, limit: usize, now: Now) -> Output {
        let repository = &mut self.repository;
        let mut readers = BTreeMap::new();
        for (name, workspace) in repository.workspaces() {
            let id = (name.clone(), workspace.incarnation().to_owned());
            let known = self.readers.remove(&id);
            let new = || Reader::new(workspace.topic(), workspace.start());
            readers.insert(id, known.unwrap_or_else(new));
        }
        self.readers = readers;
        for ((name, _), reader) in &mut self.readers {
            if let Some(topic) = broker.topics.get(&topic_of(name)) {
                reader.read(topic, limit, &mut |event, _| {
                    repository
                        .on_event(name, Source::ConfigTopic, event, now)
                        .unwrap();
                });
            }
        }
        let sent = Sent::default();
        if repository.takes_commits() {
            let committed =
                repository.commit_batch(Ok(()), (&self.settings, &sent), || true, || now);
            assert!(committed.is_ok() || self.state_topic.is_fenced.load(Ordering::SeqCst));
        }
        repository.publish();
        let standing = if repository.takes_commits() {
            Standing::Decides
        } else {
            Standing::Standby(repository.not_leading())
        };
        let inputs = mem::take(&mut self.inputs);
        let orders = self
            .driver
            .turn(repository, inputs, (&standing, &sent), now);
        (sent.take(), orders)
    }

    /// Gives the topic that it has deleted, if any.
    pub fn run_next_job(&mut self, broker: &mut Broker, leads: bool, now: Now) -> Option<String> {
        if self.jobs.is_empty() {
            return None;
        }
        let (name, ticket, job) = self.jobs.remove(0);
        let mut deleted = None;
        let result = match job {
            Job::AskForEnd { topic } => {
                JobResult::End(broker.end(&topic).ok_or(ApiError::unavailable("no topic")))
            }
            Job::OpenRegistry => {
                broker.topics.entry(topic_of(REGISTRY)).or_default();
                JobResult::RegistryOpened(self.repository.add_registry(&self.settings, now))
            }
            Job::PrepareTopic { .. } => {
                broker.topics.entry(topic_of(&name)).or_default();
                JobResult::TopicPrepared(Ok(broker.end(&topic_of(&name)).unwrap()))
            }
            // A topic that was adopted stays, with the records of its earlier workspaces.
            Job::DisposeOfTopic if leads && fastrand::bool() => {
                broker.topics.remove(deleted.insert(topic_of(&name)));
                JobResult::TopicDisposedOf(None)
            }
            Job::DisposeOfTopic => JobResult::TopicDisposedOf(Some("adopted".into())),
        };
        self.tell(&name, Input::JobDone(ticket, result));
        deleted
    }
}
