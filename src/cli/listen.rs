//! `listen`: a replica's main process, with no application in it.

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use clap::Args;

use super::{
    Failure, Result,
    flags::{CatalogFlag, Dir, Kafka, WorkspaceFlag, labels_of, socket_address},
    output,
    stop::Stop,
};
use crate::{
    config::{AppConfig, Baseline, Workspaces},
    kafka::KafkaSettings,
    listener::{Bootstrap, ConfigListener, ListenerSettings},
    service::Server,
};

#[derive(Args)]
pub(super) struct Listen {
    /// The baseline file. Its kafka section gives the brokers and topic unless flags do
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    dir: Dir,
    /// How long to wait for a reply to request-config
    #[arg(
        long,
        value_name = "DURATION",
        default_value = "15s",
        value_parser = humantime::parse_duration
    )]
    bootstrap_timeout: Duration,
    /// Discard the overrides and the position stored in the directory
    #[arg(long)]
    fresh: bool,
    /// The name in the fleet view [default: the host's name and a suffix]
    #[arg(long, value_name = "ID", env = "MDX_CONFIG_REPLICA_ID")]
    replica_id: Option<String>,
    /// A label by which changes can be aimed at this replica; may be repeated. They are laid over
    /// those in MDX_CONFIG_LABELS, as in site=east,ring=canary
    #[arg(long, value_name = "NAME=VALUE")]
    label: Vec<String>,
    /// Drop updates whose reference id upstream's replicas would drop
    #[arg(long)]
    upstream_ids_only: bool,
    /// Give upstream's API one ack for each update, from whichever replica is first. Use it on
    /// every replica that shares a topic with that API
    #[arg(long)]
    single_ack: bool,
    /// Serve /healthz, /readyz and /metrics here, as in 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS", value_parser = socket_address)]
    http: Option<SocketAddr>,
    #[command(flatten)]
    workspace: WorkspaceFlag,
    /// Serve every workspace, as they come and go
    #[arg(long, conflicts_with = "workspace")]
    all_workspaces: bool,
    #[command(flatten)]
    catalog: CatalogFlag,
    #[command(flatten)]
    kafka: Kafka,
}

impl Listen {
    pub fn run(self) -> Result {
        let (stop, _) = Stop::on_signals_but_hangup()?;
        let baseline = Baseline::load(&self.config)?;
        let kafka = self.kafka.over(
            KafkaSettings::from_baseline(&baseline)?,
            self.workspace.workspace.as_deref(),
        )?;
        let config = AppConfig::with_baseline(self.catalog.load()?, baseline)?;
        let mut settings = ListenerSettings::new(kafka)
            .dir(self.dir.root())
            .bootstrap_timeout(self.bootstrap_timeout)
            .fresh(self.fresh)
            .upstream_ids_only(self.upstream_ids_only)
            .single_ack(self.single_ack);
        if let Some(id) = self.replica_id {
            settings = settings.replica_id(id);
        }
        for (name, value) in labels_of(&self.label)?.iter() {
            settings = settings.label(name, value);
        }
        let listener = Arc::new(if self.all_workspaces {
            ConfigListener::start_all(&Workspaces::new(&config), settings)?
        } else {
            ConfigListener::start_in_background(&config, settings)?
        });
        // With no application in it, nothing but a signal or a fault of its own stops it.
        listener.retire();
        let server = self
            .http
            .map(|address| Server::for_listener(address, listener.clone()))
            .transpose()?;
        let bootstrap = loop {
            if let Some(ending) = stop.within(Duration::from_millis(2)) {
                return ending;
            }
            if let Some(bootstrap) = listener.bootstrap() {
                break bootstrap?;
            }
        };
        let how = if bootstrap == Bootstrap::Answered {
            "answered"
        } else {
            "timed-out"
        };
        let status = listener.status();
        let http = server.as_ref().map_or(String::new(), |server| {
            format!(" http://{}", server.address())
        });
        // Nobody reading stdout is no reason to stop applying updates.
        output::line(format_args!(
            "ready replica={} bootstrap={how} version={}{http}",
            status.replica, status.version
        ))
        .or_else(Failure::unless_closed_pipe)?;
        stop.while_running(|| listener.status().running)
    }
}
