//! `serve`: the config service.

use std::{net::SocketAddr, path::PathBuf, sync::atomic::Ordering};

use clap::Args;
use rustix::process::{Resource, getrlimit, setrlimit};

use super::{
    Failure, Result,
    flags::{CatalogFlag, Kafka, socket_address},
    output,
    stop::Stop,
};
use crate::{
    kafka::KafkaSettings,
    service::{ConfigService, ServiceSettings},
    support::text::plain,
};

#[derive(Args)]
pub(super) struct Serve {
    /// Where this instance keeps its database; each instance needs its own
    #[arg(long, value_name = "DIR", env = "MDX_CONFIG_DATA")]
    data: PathBuf,
    /// Where to serve HTTP. Any address but loopback needs --tokens
    #[arg(
        long,
        value_name = "ADDRESS",
        default_value = "127.0.0.1:8081",
        value_parser = socket_address
    )]
    http: SocketAddr,
    /// Where other instances of the service reach this one. The default is the address of --http;
    /// for 0.0.0.0, the one from which this host reaches Kafka
    #[arg(long, value_name = "HOST:PORT", env = "MDX_CONFIG_ADVERTISE")]
    advertise: Option<String>,
    /// Require bearer tokens: a JSON list of {"name", "token", "access": "read" or "write"}, each
    /// perhaps with the one "workspace" that it is for. SIGHUP reads it again
    #[arg(long, value_name = "FILE", env = "MDX_CONFIG_TOKENS")]
    tokens: Option<PathBuf>,
    /// Revisions to keep in each workspace's history; refused updates are counted apart
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    history_limit: u64,
    /// Events to keep in each workspace, for streams to resume from
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    event_limit: u64,
    /// Have replicas send their statuses, acks and requests to TOPIC.__fleet__, which they do not
    /// read; for fleets of more than about 100
    #[arg(long)]
    fleet_topic: bool,
    /// Let subscriptions forward to topics that start with this; may be repeated
    #[arg(long, value_name = "PREFIX")]
    forward_prefix: Vec<String>,
    /// Let subscriptions post to URLs under this one; may be repeated
    #[arg(long, value_name = "URL")]
    webhook_prefix: Vec<String>,
    /// Where the guards of trials are read, as in http://prometheus:9090. If the URL has a password,
    /// use the variable
    #[arg(
        long,
        value_name = "URL",
        env = "MDX_CONFIG_PROMETHEUS",
        hide_env_values = true
    )]
    prometheus: Option<String>,
    /// Let scripts on pages of this origin call the service, as scheme://host:port; may be
    /// repeated. '*' stands for any, and needs --tokens
    #[arg(long, value_name = "ORIGIN")]
    allow_origin: Vec<String>,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    kafka: Kafka,
}

impl Serve {
    pub fn run(self) -> Result {
        let (stop, has_hung_up) = Stop::on_signals_but_hangup()?;
        allow_more_files();
        let has_tokens = self.tokens.is_some();
        let mut settings =
            ServiceSettings::new(self.kafka.over(KafkaSettings::default(), None)?, self.data)
                .http(self.http)
                .catalog(self.catalog.load()?)
                .history_limit(self.history_limit)
                .event_limit(self.event_limit)
                .fleet_topic(self.fleet_topic);
        if let Some(tokens) = self.tokens {
            settings = settings.tokens(tokens);
        }
        if let Some(address) = self.advertise.filter(|address| !address.is_empty()) {
            settings = settings.advertise(address);
        }
        if let Some(url) = self.prometheus.filter(|url| !url.is_empty()) {
            settings = settings.prometheus(url);
        }
        for prefix in self.webhook_prefix {
            settings = settings.webhook_prefix(prefix);
        }
        for origin in self.allow_origin {
            settings = settings.allow_origin(origin);
        }

        let service = ConfigService::start(
            self.forward_prefix
                .into_iter()
                .fold(settings, ServiceSettings::forward_prefix),
        )?;
        output::line(format_args!("ready http://{}", service.address()))
            .or_else(Failure::unless_closed_pipe)?;
        stop.while_running(|| {
            if has_hung_up.swap(false, Ordering::SeqCst) && has_tokens {
                match service.reload_tokens() {
                    Ok(()) => tracing::info!("the tokens file has been read again"),
                    Err(error) => tracing::error!(
                        "{}; the tokens from before still stand",
                        plain(&error.to_string())
                    ),
                }
            }
            service.is_running()
        })
    }
}

/// The limit on open files decides how many connections are taken, and the soft one is often 1,024.
fn allow_more_files() {
    const ENOUGH: u64 = 8192;
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit
        .current
        .map(|soft| soft.max(ENOUGH.min(limit.maximum.unwrap_or(ENOUGH))));
    let _ = setrlimit(Resource::Nofile, limit);
}
