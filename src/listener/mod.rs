//! The main process's side: from the topic to the directory.

pub(crate) mod core;
mod driver;
mod host_status;
pub(crate) mod replica;
mod settings;
mod workspaces;

use std::{
    fmt,
    sync::{Arc, atomic::Ordering},
    thread::JoinHandle,
};

use driver::{Driver, ReplicaSet, Single};
use event_listener::Listener;
pub use host_status::ListenerStatus;
use host_status::Shared;
use replica::Replica;
pub use settings::ListenerSettings;
use workspaces::AllWorkspaces;

pub use self::core::Bootstrap;
use crate::{
    config::{AppConfig, Workspaces},
    support::{
        error::Result,
        sync::{join, lock, spawn},
    },
};

/// Reads updates from the topic, checks them, writes them to the config directory, applies them to
/// an [`AppConfig`] and acks them, until it is dropped.
///
/// It works on a thread of its own, because syncing a file blocks. Its async methods run on any
/// runtime, and each has a blocking twin.
///
/// ```no_run
/// use mdx_config::{AppConfig, Baseline, Catalog, ConfigListener, KafkaSettings, ListenerSettings};
///
/// let baseline = Baseline::load("config.json")?;
/// let settings = ListenerSettings::new(KafkaSettings::from_baseline(&baseline)?);
/// let config = AppConfig::with_baseline(Catalog::behavior_analytics(), baseline)?;
///
/// let listener = ConfigListener::start(&config, settings)?;
/// listener.wait_ready()?; // or `listener.ready().await?`; then start the workers
/// # Ok::<(), mdx_config::Error>(())
/// ```
///
/// # Recovery
/// While the broker or the topic is away, the last good config stands, the cause is logged once,
/// and the listener finds its position again by itself. While the directory cannot be written,
/// updates get a `failure` ack and change nothing.
#[must_use = "the listener stops when it is dropped"]
pub struct ConfigListener {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl ConfigListener {
    /// Locks the directory, reads what the topic has gained since the last run, and goes on
    /// listening. When this returns, `config` holds the result, and has never held a stored value
    /// that the topic has since replaced.
    ///
    /// It blocks for as long as that takes. If Kafka cannot be reached, it goes on with what is
    /// stored after 10 s, or at the end of bootstrap if that is sooner. A directory that has no
    /// config yet is written once the config has been asked for, and at the latest when bootstrap
    /// ends.
    ///
    /// # Errors
    /// A setting is refused; or the directory cannot be written, can be written by any user, is in
    /// a newer format, or has another listener.
    pub fn start(config: &AppConfig, settings: ListenerSettings) -> Result<Self> {
        let listener = Self::start_in_background(config, settings)?;
        loop {
            let changed = listener.shared.changed.listen();
            if listener.has_started() {
                return Ok(listener);
            }
            changed.wait();
        }
    }

    /// For a caller that must heed signals until it [has started](Self::has_started).
    pub(crate) fn start_in_background(
        config: &AppConfig,
        settings: ListenerSettings,
    ) -> Result<Self> {
        let mut driver = Driver::new(&settings)?;
        let (replica, start) = Replica::open(config, &settings, None)?;
        driver.add(replica, start, settings.kafka.workspace);
        Self::run(driver, Single)
    }

    /// Listens for every workspace, with one consumer and one producer, and follows creations and
    /// deletions. Each has its directory under [`workspace_dir`](crate::workspace_dir). The topic
    /// with no workspace is not among them.
    ///
    /// Bootstrap ends when the list of workspaces and each one on it have been bootstrapped.
    ///
    /// # Errors
    /// As [`start`](Self::start); also if `settings` names a workspace.
    pub fn start_all(workspaces: &Workspaces, settings: ListenerSettings) -> Result<Self> {
        let (driver, replica_set) = AllWorkspaces::start(workspaces, settings)?;
        Self::run(driver, replica_set)
    }

    fn run(driver: Driver, replica_set: impl ReplicaSet) -> Result<Self> {
        let shared = driver.shared().clone();
        Ok(Self {
            shared,
            thread: Some(spawn("mdx-listener", move || driver.run(replica_set))?),
        })
    }

    /// Waits until bootstrap has ended, by a reply or by the timeout.
    ///
    /// # Errors
    /// The reply could not be written. The listener has then stopped.
    pub async fn ready(&self) -> Result<Bootstrap> {
        loop {
            let changed = self.shared.changed.listen();
            match self.bootstrap() {
                Some(outcome) => return outcome,
                None => changed.await,
            }
        }
    }

    /// As [`ready`](Self::ready), but blocks the thread.
    ///
    /// # Errors
    /// As [`ready`](Self::ready).
    pub fn wait_ready(&self) -> Result<Bootstrap> {
        loop {
            let changed = self.shared.changed.listen();
            match self.bootstrap() {
                Some(outcome) => return outcome,
                None => changed.wait(),
            }
        }
    }

    pub(crate) fn has_started(&self) -> bool {
        self.shared.has_started.load(Ordering::SeqCst)
    }

    pub(crate) fn note_ending_with_host(&self, pids: Vec<u32>) {
        *lock(&self.shared.ending_with_host) = pids;
    }

    pub(crate) fn bootstrap(&self) -> Option<Result<Bootstrap>> {
        lock(&self.shared.bootstrap).clone()
    }

    /// How the listener is doing, for the host's health checks.
    pub fn status(&self) -> ListenerStatus {
        self.shared.status()
    }

    /// The listener's metrics, in the text format that Prometheus scrapes.
    pub fn metrics(&self) -> String {
        self.shared.metrics()
    }

    /// Says that the stop which is to come was asked for, as by SIGTERM. Otherwise the program may
    /// have given up, so a change that is on trial is taken back unless a replica comes in its place.
    pub fn retire(&self) {
        self.shared.is_retiring.store(true, Ordering::SeqCst);
    }

    /// Sends the acks that are due, stores the position and releases the directory, within about
    /// 4 s. Dropping the listener does the same, but blocks the thread meanwhile.
    pub async fn stop(self) {
        self.shared.stop.store(true, Ordering::SeqCst);
        loop {
            let changed = self.shared.changed.listen();
            if self.shared.stopped.load(Ordering::SeqCst) {
                return;
            }
            changed.await;
        }
    }
}

impl Drop for ConfigListener {
    fn drop(&mut self) {
        let has_panicked = std::thread::panicking();
        self.shared
            .has_panicked
            .store(has_panicked, Ordering::SeqCst);
        self.shared.stop.store(true, Ordering::SeqCst);
        join(self.thread.take());
    }
}

impl fmt::Debug for ConfigListener {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("ConfigListener")
            .field(&self.status())
            .finish()
    }
}
