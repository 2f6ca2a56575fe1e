//! The store of record: HTTP, history, the fleet view, workspaces and subscriptions.

mod api_error;
mod background;
mod budget;
mod conditions;
mod consumer;
mod deliveries;
pub(crate) mod effective;
mod events;
mod glob;
mod guards;
mod http;
pub(crate) mod http_client;
mod inbox;
mod instances;
mod jobs;
pub(crate) mod model;
mod outbox;
mod postmaster;
mod proposals;
mod queues;
mod repository;
mod requests;
mod selector;
mod settings;
mod shared;
mod state_topic;
mod store;
mod turns;
mod webhooks;
mod workspace;

use std::{
    fmt,
    net::SocketAddr,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    thread::JoinHandle,
    time::Duration,
};

use arc_swap::ArcSwapOption;
pub(crate) use http::Server;
#[cfg(feature = "cli")]
pub(crate) use http::openapi;
use inbox::Inbox;
use instances::{Coordinator, Instances};
use repository::{Repository, RepositorySnapshot};
pub use settings::ServiceSettings;
use shared::Service;

use crate::{
    kafka::{self, Reader, Role, Sender, TopicErrorKind},
    support::{
        error::{Error, Result},
        sync::{join, spawn},
        timers,
    },
};

/// Kafka's clients can linger while the broker is away.
const LONGEST_STOP: Duration = Duration::from_secs(3);

/// The config service that `mdx-config serve` runs, for an application whose keys have rules that a
/// catalog file cannot hold. It works on threads of its own until it is dropped.
#[must_use = "the service stops when it is dropped"]
pub struct ConfigService {
    /// `None` only while dropping.
    running: Option<(Server, Arc<Service>)>,
    address: SocketAddr,
    tokens: Arc<ArcSwapOption<http::Tokens>>,
    threads: Vec<JoinHandle<()>>,
}

impl ConfigService {
    /// Opens the database and starts serving, as the leader or as a standby. It blocks until the
    /// topics have been read or Kafka is found to be away, and for 10 s at most.
    ///
    /// # Errors
    /// A setting or the tokens file is refused, or the address is taken. The database cannot be
    /// used, is in a newer format, has another service, or has nothing to do with the state in
    /// Kafka.
    pub fn start(settings: ServiceSettings) -> Result<Self> {
        settings.check()?;
        let tokens = settings
            .tokens
            .as_deref()
            .map(http::Tokens::load)
            .transpose()?;
        let origins = http::Origins::parse(&settings.origins, tokens.is_some())?;
        let webhook_prefixes = webhooks::Prefixes::parse(&settings.webhook_prefixes.0)?;
        let prometheus = settings
            .prometheus
            .0
            .as_deref()
            .map(guards::Prometheus::new)
            .transpose()?;
        let tokens = Arc::new(ArcSwapOption::from_pointee(tokens));
        let store =
            store::Store::open(&settings.data, settings.history_limit, settings.event_limit)?;
        let socket = Server::bind(settings.http)?;
        let address = socket.address();
        let instances = Arc::new(Instances::new(instances::this_instance(&settings, address)));
        let sender = Sender::new(&settings.kafka, timers::KAFKA_TIMEOUT.get())?;
        let reader = Reader::new(&settings.kafka, &sender, Role::Daemon)?;
        let (inbox, letters) = Inbox::new(reader.waker());
        let service = Arc::new(Service::new(
            settings,
            webhook_prefixes,
            prometheus,
            sender,
            inbox,
            Repository::new(store, instances),
        ));
        let coordinator = Coordinator::new(service.clone())?;
        let consumer = consumer::TopicConsumer::new(service.clone(), reader, letters);
        let server = http::start(socket, service.clone(), tokens.clone(), origins)?;
        let mut started = Self {
            address,
            tokens,
            running: Some((server, service.clone())),
            threads: Vec::new(),
        };
        let dispatcher = queues::Dispatcher::new(service.clone());
        started.run_vital("mdx-service", move || consumer.run())?;
        started.run_vital("mdx-state", move || coordinator.run())?;
        started.run_vital("mdx-queues", move || dispatcher.run())?;
        let guard_reader = guards::GuardReader::new(service.clone());
        started.run_vital("mdx-guards", move || guard_reader.run())?;
        service
            .published
            .wait(2 * timers::KAFKA_TIMEOUT.get(), |snapshot| {
                service.failure.get().is_some() || has_settled(&service.instances, snapshot)
            });
        service.has_started.store(true, Ordering::SeqCst);
        let failure = service.failure.get().cloned();
        drop(service);
        failure.map_or(Ok(started), Err)
    }

    /// Starts a thread without which the service cannot do its work. If that panics, the service
    /// stops, so that its probes fail and it is started again.
    fn run_vital(
        &mut self,
        name: &'static str,
        work: impl FnOnce() + Send + 'static,
    ) -> Result<()> {
        let service = self.running.as_ref().map(|(_, service)| service.clone());
        self.threads.push(spawn(name, move || {
            // The panic hook has reported the cause.
            if catch_unwind(AssertUnwindSafe(work)).is_err()
                && let Some(service) = service
            {
                service.fail(Error::system(format_args!("the thread {name} has died")));
            }
        })?);
        Ok(())
    }

    /// Where it serves HTTP, with the port that it got if it was given 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// False once it has stopped by itself, which it does for a cause that would have failed
    /// [`start`](Self::start), and if one of its threads dies. The log has the cause.
    pub fn is_running(&self) -> bool {
        self.running
            .as_ref()
            .is_some_and(|(_, service)| !service.stop.load(Ordering::SeqCst))
    }

    /// What `/readyz` says: a leader reads and stores its topic, and a standby has the leader's
    /// state and can reach it.
    pub fn is_ready(&self) -> bool {
        self.is_running()
            && self
                .running
                .as_ref()
                .is_some_and(|(_, service)| service.is_ready())
    }

    /// Reads the [tokens file](ServiceSettings::tokens) again, if there is one, as `serve` does on
    /// SIGHUP. A stream whose token has gone is ended.
    ///
    /// # Errors
    /// The file is refused. The tokens from before then stand.
    pub fn reload_tokens(&self) -> Result<()> {
        if let Some((_, service)) = &self.running
            && let Some(path) = &service.settings.tokens
        {
            self.tokens.store(Some(Arc::new(http::Tokens::load(path)?)));
        }
        Ok(())
    }

    /// What `/metrics` says.
    ///
    /// # Errors
    /// The database cannot be read.
    pub fn metrics(&self) -> Result<String> {
        let metrics = self
            .running
            .as_ref()
            .map(|(_, service)| service.metrics(None))
            .transpose();
        metrics
            .map(Option::unwrap_or_default)
            .map_err(|error| Error::storage(error.message))
    }
}

impl Drop for ConfigService {
    fn drop(&mut self) {
        let Some((server, service)) = self.running.take() else {
            return;
        };
        drop(server);
        service.stop.store(true, Ordering::SeqCst);
        let threads = std::mem::take(&mut self.threads);
        kafka::close_within(LONGEST_STOP, move || {
            for thread in threads {
                join(Some(thread));
            }
            drop(service);
        });
    }
}

/// Whether the service can do its work, or knows why not.
fn has_settled(instances: &Instances, snapshot: &RepositorySnapshot) -> bool {
    let view = instances.view();
    let is_settled = |workspace: &Arc<workspace::WorkspaceSnapshot>| {
        let status = &workspace.read_status;
        status.is_caught_up()
            || status
                .error()
                .is_some_and(|error| error.kind != TopicErrorKind::NoTopic)
    };
    if view.decides() {
        !snapshot.workspaces.is_empty() && snapshot.workspaces.values().all(is_settled)
    } else {
        let has_checked = view.leader_link.was_checked();
        view.problem().is_some() || (view.peers.is_current && view.peers.is_led && has_checked)
    }
}

impl fmt::Debug for ConfigService {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("ConfigService")
            .field("address", &self.address)
            .finish_non_exhaustive()
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
