//! How the service runs.

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use validator::Validate;

use crate::{
    catalog::Catalog,
    kafka::KafkaSettings,
    support::error::{Error, Result},
};

/// That of upstream's API.
pub(super) const DEFAULT_PORT: u16 = 8081;

/// The settings of a [`ConfigService`](crate::ConfigService).
#[derive(Debug, Clone, Validate)]
#[must_use]
pub struct ServiceSettings {
    pub(super) kafka: KafkaSettings,
    pub(super) data: PathBuf,
    pub(super) http: SocketAddr,
    pub(super) advertised: Option<String>,
    pub(super) catalog: Catalog,
    pub(super) tokens: Option<PathBuf>,
    #[validate(range(min = 1, message = "must be at least 1"))]
    pub(super) history_limit: u64,
    #[validate(range(min = 1, message = "must be at least 1"))]
    pub(super) event_limit: u64,
    pub(super) forward_prefixes: Vec<String>,
    pub(super) webhook_prefixes: WebhookPrefixes,
    pub(super) prometheus: PrometheusUrl,
    pub(super) origins: Vec<String>,
    pub(super) fleet_topic: bool,
}

/// `Debug` only counts them, since a path may be a secret.
#[derive(Clone, Default)]
pub(super) struct WebhookPrefixes(pub Vec<String>);

impl fmt::Debug for WebhookPrefixes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "<{} prefixes>", self.0.len())
    }
}

/// `Debug` does not show it, since it may have a password.
#[derive(Clone, Default)]
pub(super) struct PrometheusUrl(pub Option<String>);

impl fmt::Debug for PrometheusUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0.as_ref().map_or("None", |_| "<given>"))
    }
}

impl ServiceSettings {
    /// Serves this topic, keeping the database in the directory `data`.
    pub fn new(kafka: KafkaSettings, data: impl Into<PathBuf>) -> Self {
        Self {
            // The service creates topics itself, so that each has one partition.
            kafka: kafka.set("allow.auto.create.topics", "false"),
            data: data.into(),
            http: (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(),
            advertised: None,
            catalog: Catalog::behavior_analytics(),
            tokens: None,
            history_limit: 10_000,
            event_limit: 100_000,
            forward_prefixes: Vec::new(),
            webhook_prefixes: WebhookPrefixes::default(),
            prometheus: PrometheusUrl::default(),
            origins: Vec::new(),
            fleet_topic: false,
        }
    }

    /// Where to serve HTTP. The default is `127.0.0.1:8081`. Any address but loopback needs
    /// [`tokens`](Self::tokens).
    pub fn http(self, address: SocketAddr) -> Self {
        Self {
            http: address,
            ..self
        }
    }

    /// Where other instances of the service reach this one, as `host:port`. The default is the
    /// address that it serves; for `0.0.0.0`, the one from which this host reaches Kafka.
    pub fn advertise(self, address: impl Into<String>) -> Self {
        Self {
            advertised: Some(super::instances::with_brackets(address.into())),
            ..self
        }
    }

    /// The keys, which should be those of the replicas. The default is the built-in catalog.
    pub fn catalog(self, catalog: Catalog) -> Self {
        Self { catalog, ..self }
    }

    /// A file of bearer tokens, one of which every request must then carry. `docs/service.md` has
    /// its format.
    pub fn tokens(self, file: impl Into<PathBuf>) -> Self {
        Self {
            tokens: Some(file.into()),
            ..self
        }
    }

    /// How many revisions each workspace keeps in its history, and at most how many refused updates
    /// beside them. The default is 10,000.
    pub fn history_limit(self, entries: u64) -> Self {
        Self {
            history_limit: entries,
            ..self
        }
    }

    /// How many events each workspace keeps for streams to resume from. The default is 100,000.
    pub fn event_limit(self, events: u64) -> Self {
        Self {
            event_limit: events,
            ..self
        }
    }

    /// Lets subscriptions forward to topics that start with `prefix`. Without one, none may.
    pub fn forward_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.forward_prefixes.push(prefix.into());
        self
    }

    /// Lets subscriptions post to URLs under `prefix`, such as `https://chat.example.com/hooks/`.
    /// Without one, none may. `https` needs the feature `tls`.
    pub fn webhook_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.webhook_prefixes.0.push(prefix.into());
        self
    }

    /// Where the guards of trials are read, as in `http://prometheus:9090`. A name and a password in
    /// it are sent by basic authentication. `https` needs the feature `tls`.
    pub fn prometheus(self, url: impl Into<String>) -> Self {
        Self {
            prometheus: PrometheusUrl(Some(url.into())),
            ..self
        }
    }

    /// Lets scripts on pages of this origin, such as `https://ui.example.com`, call the service.
    /// `*` stands for any, and needs [`tokens`](Self::tokens).
    pub fn allow_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Has replicas send their statuses, acks and requests to `<topic>.__fleet__`, which they do not
    /// read. The broker's traffic then grows in line with the fleet, and not with its square.
    pub fn fleet_topic(self, fleet_topic: bool) -> Self {
        Self {
            fleet_topic,
            ..self
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        self.validate().map_err(Error::input)?;
        self.kafka.full_topic()?;
        for prefix in &self.forward_prefixes {
            crate::kafka::check_topic(prefix)?;
        }
        if let Some(address) = &self.advertised {
            super::instances::check_address(address)?;
        }
        if self.kafka.workspace.is_some() {
            return Err(Error::input(
                "the service serves every workspace, so it takes none in its settings",
            ));
        }
        if self.tokens.is_none() && !self.http.ip().to_canonical().is_loopback() {
            return Err(Error::input(format_args!(
                "{} is not a loopback address, so it needs --tokens",
                self.http
            )));
        }
        Ok(())
    }
}
