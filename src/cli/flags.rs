//! Flags that several commands share.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use clap::Args;

use super::{Failure, Result, environment::variable};
use crate::{
    catalog::Catalog,
    input::document,
    journal::default_dir,
    kafka::{KafkaSettings, settings_in_environment},
    topic::workspace::workspace_dir,
    wire::Labels,
};

#[derive(Args)]
pub(super) struct Attribution {
    /// Why, for the history
    #[arg(long, short, value_name = "TEXT")]
    pub message: Option<String>,
    /// Who, for the history; a token's name takes its place [default: $USER]
    #[arg(long, value_name = "NAME")]
    author: Option<String>,
}

impl Attribution {
    pub fn author(&self) -> Option<String> {
        self.author.clone().or_else(|| variable("USER"))
    }
}

#[derive(Args)]
pub(super) struct Json {
    /// Print JSON, one document a line
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(super) struct CatalogFlag {
    /// The application's keys, in place of the built-in ones
    #[arg(long, value_name = "FILE", env = "MDX_CONFIG_CATALOG")]
    catalog: Option<PathBuf>,
}

impl CatalogFlag {
    pub fn load(&self) -> Result<Catalog> {
        Ok(self
            .catalog
            .as_ref()
            .map_or_else(|| Ok(Catalog::behavior_analytics()), Catalog::load)?)
    }
}

#[derive(Args)]
pub(super) struct WorkspaceFlag {
    /// Work in this workspace
    #[arg(long, short = 'w', value_name = "W", env = "MDX_CONFIG_WORKSPACE")]
    pub workspace: Option<String>,
}

#[derive(Args)]
pub(super) struct Dir {
    /// The config directory [env: CONFIG_DIR] [default: /tmp/checkpoint/config]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
}

impl Dir {
    pub fn is_given(&self) -> bool {
        self.dir.is_some()
    }

    pub fn root(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(default_dir)
    }

    pub fn of(&self, workspace: &WorkspaceFlag) -> Result<PathBuf> {
        Ok(workspace
            .workspace
            .as_ref()
            .map_or_else(|| Ok(self.root()), |name| workspace_dir(self.root(), name))?)
    }
}

/// The flags of a command that reads a config directory.
#[derive(Args)]
pub(super) struct Source {
    #[command(flatten)]
    pub dir: Dir,
    #[command(flatten)]
    pub workspace: WorkspaceFlag,
    #[command(flatten)]
    pub catalog: CatalogFlag,
    #[command(flatten)]
    pub format: Json,
}

#[derive(Args)]
pub(super) struct Kafka {
    /// Brokers, as host:port,host:port [env: MDX_CONFIG_BROKERS] [default: localhost:9092]
    #[arg(long, value_name = "B", help_heading = "Kafka")]
    pub brokers: Option<String>,
    /// The topic [default: mdx-notification]
    #[arg(
        long,
        value_name = "T",
        env = "MDX_CONFIG_TOPIC",
        help_heading = "Kafka"
    )]
    topic: Option<String>,
    /// Any librdkafka setting. For a secret use the environment: MDX_CONFIG_KAFKA_SASL_PASSWORD
    /// sets sasl.password, and so on
    #[arg(short = 'X', value_name = "NAME=VALUE", help_heading = "Kafka")]
    settings: Vec<String>,
}

impl Kafka {
    /// Lays the environment and then the flags over `settings`.
    pub fn over(
        &self,
        mut settings: KafkaSettings,
        workspace: Option<&str>,
    ) -> Result<KafkaSettings> {
        if let Some(brokers) = self
            .brokers
            .clone()
            .or_else(|| variable("MDX_CONFIG_BROKERS"))
        {
            settings = settings.brokers(brokers);
        }
        if let Some(topic) = &self.topic {
            settings = settings.topic(topic);
        }
        if let Some(workspace) = workspace {
            settings = settings.workspace(workspace);
        }
        for (name, value) in settings_in_environment() {
            settings = settings.set(name, value);
        }
        // Split here rather than by clap, whose error would repeat what may be a password.
        self.settings.iter().try_fold(settings, |settings, pair| {
            let (name, value) = pair
                .split_once('=')
                .ok_or_else(|| Failure::usage("-X takes NAME=VALUE"))?;
            Ok(settings.set(name, value))
        })
    }
}

/// Those of a flag that may be repeated.
pub(super) fn labels_of(flags: &[String]) -> Result<Labels> {
    if flags.iter().any(|flag| flag.trim().is_empty()) {
        return Err(Failure::usage("--label takes NAME=VALUE, and one is empty"));
    }
    flags.join(",").parse().map_err(Failure::usage)
}

pub(super) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let found = text
        .to_socket_addrs()
        .map_err(|cause| format!("{cause}; give it as host:port"))?;
    found
        .min_by_key(SocketAddr::is_ipv6)
        .ok_or("the name has no address".into())
}

/// A file's bytes, or stdin's for `-`, and what to call them in an error.
pub(super) fn read_input(path: &Path) -> Result<(Vec<u8>, &Path)> {
    if path != Path::new("-") {
        return Ok((document::read_file(path)?, path));
    }
    let bytes = document::read_bounded(std::io::stdin())
        .map_err(|cause| Failure::usage(format_args!("cannot read stdin: {cause}")))?;
    Ok((bytes, Path::new("stdin")))
}
