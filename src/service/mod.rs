//! The store of record: HTTP, history, the fleet view, workspaces and subscriptions.

mod api_error;
mod consumer;
pub(crate) mod effective;
mod events;
mod forwarder;
mod http;
pub(crate) mod model;
mod outbox;
mod repository;
mod requests;
mod settings;
mod shared;
mod store;
mod workspace;

use std::{
    fmt,
    net::SocketAddr,
    sync::{Arc, atomic::Ordering},
    thread::JoinHandle,
};

pub(crate) use http::Server;
#[cfg(feature = "cli")]
pub(crate) use http::openapi;
use repository::Repository;
use requests::writes;
pub use settings::ServiceSettings;
use shared::Service;

use crate::{
    kafka::{self, Reader, Role, Sender, TopicErrorKind},
    support::{
        error::{Error, Result},
        sync::{join, spawn},
    },
};

/// The config service that `mdx-config serve` runs, for an application whose keys have rules that a
/// catalog file cannot hold. It works on threads of its own until it is dropped.
#[must_use = "the service stops when it is dropped"]
pub struct ConfigService {
    /// `None` only while dropping.
    running: Option<(Server, Arc<Service>)>,
    address: SocketAddr,
    thread: Option<JoinHandle<()>>,
}

impl ConfigService {
    /// Opens the database and starts serving. It blocks until the topics have been read or Kafka is
    /// found to be away, and for 10 s at most.
    ///
    /// # Errors
    /// A setting or the tokens file is refused, the address is taken, or the database cannot be
    /// used, is in a newer format or has another service.
    pub fn start(settings: ServiceSettings) -> Result<Self> {
        settings.check()?;
        let tokens = settings
            .tokens
            .as_deref()
            .map(http::Tokens::load)
            .transpose()?;
        let origins = http::Origins::parse(&settings.origins, tokens.is_some())?;
        let store =
            store::Store::open(&settings.data, settings.history_limit, settings.event_limit)?;
        let mut repository = Repository::new(store);
        let loaded = repository.load(&settings);
        repository
            .store()
            .commit(loaded)
            .map_err(|cause| Error::storage(cause).at(&settings.data))?;
        let sender = Sender::new(&settings.kafka, writes::KAFKA_TIMEOUT)?;
        let reader = Reader::new(&settings.kafka, &sender, Role::Daemon)?;
        let service = Arc::new(Service::new(settings, sender, repository));
        let server = Server::start(
            service.settings.http,
            http::router(service.clone(), tokens, origins),
        )?;
        let consumer = consumer::TopicConsumer::new(service.clone(), reader);
        let thread = Some(spawn("mdx-service", move || consumer.run())?);
        let is_settled = |workspace: &workspace::Workspace| {
            workspace.read_status().is_caught_up()
                || workspace
                    .read_status()
                    .error()
                    .is_some_and(|topic_error| topic_error.kind != TopicErrorKind::NoTopic)
        };
        let _ = service.wait(2 * writes::KAFKA_TIMEOUT, |repository| {
            Ok(repository
                .workspaces()
                .values()
                .all(is_settled)
                .then_some(()))
        });
        Ok(Self {
            address: server.address(),
            running: Some((server, service)),
            thread,
        })
    }

    /// Where it serves HTTP, with the port that it got if it was given 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// False once it has stopped by itself, which it does only if its database cannot be read.
    pub fn is_running(&self) -> bool {
        self.thread
            .as_ref()
            .is_some_and(|thread| !thread.is_finished())
    }

    /// What `/readyz` says: the topic is being read and stored.
    pub fn is_ready(&self) -> bool {
        self.is_running()
            && self
                .running
                .as_ref()
                .is_some_and(|(_, service)| service.is_ready())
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
            .map_err(|error| Error::storage(error.cause()))
    }
}

impl Drop for ConfigService {
    fn drop(&mut self) {
        let Some((server, service)) = self.running.take() else {
            return;
        };
        drop(server);
        service.stop.store(true, Ordering::SeqCst);
        join(self.thread.take());
        kafka::close(service);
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
