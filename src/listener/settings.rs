//! How a listener runs.

use std::{path::PathBuf, time::Duration};

use crate::{
    journal::default_dir,
    kafka::KafkaSettings,
    monitor::absolute,
    support::error::{Error, Result},
    topic::workspace::workspace_dir,
    wire::Labels,
};

const LABELS_VARIABLE: &str = "MDX_CONFIG_LABELS";

/// The settings of a [`ConfigListener`](crate::ConfigListener).
#[derive(Debug, Clone, validator::Validate)]
#[must_use]
pub struct ListenerSettings {
    pub(super) kafka: KafkaSettings,
    pub(super) dir: PathBuf,
    pub(super) bootstrap_timeout: Duration,
    pub(super) fresh: bool,
    #[validate(length(min = 1, max = 200, message = "must have 1 to 200 characters"))]
    pub(super) replica_id: Option<String>,
    pub(super) labels: Vec<(String, String)>,
    pub(super) upstream_ids_only: bool,
    pub(super) single_ack: bool,
}

impl ListenerSettings {
    /// Listens to this topic, with every other setting at its default.
    pub fn new(kafka: KafkaSettings) -> Self {
        let bootstrap_timeout = Duration::from_secs(15);
        Self {
            kafka,
            dir: default_dir(),
            bootstrap_timeout,
            fresh: false,
            replica_id: None,
            labels: Vec::new(),
            upstream_ids_only: false,
            single_ack: false,
        }
    }

    /// The config directory. The default is [`default_dir`].
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self {
            dir: dir.into(),
            ..self
        }
    }

    /// How long bootstrap waits for a reply to `request-config`. The default is 15 s.
    pub fn bootstrap_timeout(self, timeout: Duration) -> Self {
        Self {
            bootstrap_timeout: timeout,
            ..self
        }
    }

    /// Discards the overrides and the position that the directory holds.
    pub fn fresh(self, fresh: bool) -> Self {
        Self { fresh, ..self }
    }

    /// The name in the fleet view, which no two replicas may share. The default is the host's name
    /// and a suffix that lasts as long as the directory.
    pub fn replica_id(self, id: impl Into<String>) -> Self {
        Self {
            replica_id: Some(id.into()),
            ..self
        }
    }

    /// Adds a label, such as `site` with the value `east`, by which a change can be aimed at this
    /// replica. It also has those in `$MDX_CONFIG_LABELS`, as in `site=east,ring=canary`, unless they
    /// are given here.
    pub fn label(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.push((name.into(), value.into()));
        self
    }

    /// Drops, as upstream does, an update whose reference id is neither `kafka` nor its API's.
    pub fn upstream_ids_only(self, only: bool) -> Self {
        Self {
            upstream_ids_only: only,
            ..self
        }
    }

    /// Gives upstream's API one ack for each of its updates, from whichever replica is first. Its
    /// consumer stalls on a second, so set this on every replica that shares a topic with it.
    pub fn single_ack(self, single_ack: bool) -> Self {
        Self { single_ack, ..self }
    }

    pub(super) fn labels(&self) -> Result<Labels> {
        let text = std::env::var_os(LABELS_VARIABLE).unwrap_or_default();
        let mut labels: Labels = text
            .to_string_lossy()
            .parse()
            .map_err(|cause| Error::input(format_args!("{LABELS_VARIABLE}: {cause}")))?;
        for (name, value) in &self.labels {
            labels.set(name, value).map_err(Error::input)?;
        }
        Ok(labels)
    }

    /// The directory in use, once the settings have been checked.
    pub(super) fn checked_dir(&self) -> Result<PathBuf> {
        validator::Validate::validate(self).map_err(Error::input)?;
        self.kafka.full_topic()?;
        let dir = absolute(&self.dir)?;
        self.kafka
            .workspace
            .as_ref()
            .map_or(Ok(dir.clone()), |name| workspace_dir(&dir, name))
    }
}
