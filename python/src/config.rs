//! A config, and the monitor or the listener that feeds it.

use std::{
    io::{Read, Write},
    os::{
        fd::{IntoRawFd, RawFd},
        unix::net::UnixStream,
    },
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use mdx_config::{
    AppConfig, Baseline, Bootstrap, Catalog, ConfigFileMonitor, ConfigListener, HandlerGuard,
    KafkaSettings, ListenerSettings, binding,
};
use pyo3::prelude::*;

use crate::{
    process::{Running, SigtermMark},
    raise,
    snapshot::Snapshot,
};

#[derive(FromPyObject)]
pub enum BaselineSource {
    Json(pyo3::pybacked::PyBackedBytes),
    File(PathBuf),
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct ListenerOptions {
    dir: PathBuf,
    brokers: Option<String>,
    topic: Option<String>,
    workspace: Option<String>,
    kafka: Vec<(String, String)>,
    replica_id: Option<String>,
    labels: Vec<(String, String)>,
    bootstrap_timeout: f64,
    fresh: bool,
    single_ack: bool,
}

#[pyclass(frozen, module = "mdx_config._native")]
pub struct Config {
    config: AppConfig,
    /// Where Python's thread for handlers hears of each step, once there is one.
    steps: Arc<OnceLock<UnixStream>>,
    _handler: Running<HandlerGuard>,
}

impl Config {
    fn of(config: AppConfig) -> Self {
        let steps = Arc::<OnceLock<UnixStream>>::default();
        let shared = steps.clone();
        // While this waits, the step is neither reported nor acked.
        let handler = binding::on_step(&config, move || {
            if let Some(mut socket) = shared.get() {
                // It fails once Python has closed its end, and nothing is left to wait for.
                let _ = socket
                    .write_all(&[0])
                    .and_then(|()| socket.read_exact(&mut [0]));
            }
        });
        Self {
            config,
            steps,
            _handler: Running::new(handler),
        }
    }
}

#[pymethods]
impl Config {
    #[new]
    fn new(
        py: Python,
        catalog: Option<PathBuf>,
        baseline: Option<BaselineSource>,
    ) -> PyResult<Self> {
        let config = py.detach(|| {
            let catalog =
                catalog.map_or_else(|| Ok(Catalog::behavior_analytics()), Catalog::load)?;
            let baseline = match baseline {
                Some(BaselineSource::Json(bytes)) => Baseline::from_json(&bytes)?,
                Some(BaselineSource::File(path)) => Baseline::load(path)?,
                None => return Ok(AppConfig::new(catalog)),
            };
            AppConfig::with_baseline(catalog, baseline)
        });
        config.map(Self::of).map_err(raise)
    }

    fn copy(&self) -> Self {
        Self::of(binding::copy(&self.config))
    }

    /// It owns its state, and so may go to any thread. It does not count as the program's read.
    fn snapshot(&self) -> Snapshot {
        Snapshot(binding::peek(&self.config))
    }

    fn note_handled(&self, snapshot: &Snapshot) {
        binding::note_handled(&self.config, &snapshot.0);
    }

    /// This counts as a read.
    fn is_at(&self, snapshot: &Snapshot) -> bool {
        binding::is_same(&self.config.snapshot(), &snapshot.0)
    }

    fn progress(&self, count: u64) {
        self.config.progress(count);
    }

    fn set_label(&self, name: &str, is_pooled: bool, is_short_lived: bool) {
        binding::set_label(&self.config, name, is_pooled, is_short_lived);
    }

    fn report_trouble(&self, what: &str) {
        self.config.report_trouble(what);
    }

    fn note_trouble(&self, cause: &str) {
        binding::note_trouble(&self.config, cause);
    }

    /// Gives a socket, for the caller to own. From now on each step sends a byte on it, and waits
    /// for one in return.
    fn open_steps(&self) -> PyResult<RawFd> {
        let (ours, theirs) = UnixStream::pair()?;
        self.steps
            .set(ours)
            .map_err(|_| raise("the steps are open already"))?;
        Ok(theirs.into_raw_fd())
    }

    fn start_monitor(
        &self,
        py: Python,
        dir: PathBuf,
        sigterm_mark: Option<&SigtermMark>,
    ) -> PyResult<Monitor> {
        let mark = sigterm_mark.map(|mark| mark.0);
        let monitor = py.detach(|| binding::start_monitor(&self.config, &dir, mark));
        Ok(Monitor(Running::new(monitor.map_err(raise)?)))
    }

    fn start_listener(&self, py: Python, options: ListenerOptions) -> PyResult<Listener> {
        let mut kafka = KafkaSettings::from_baseline(self.config.baseline()).map_err(raise)?;
        if let Some(brokers) = options.brokers {
            kafka = kafka.brokers(brokers);
        }
        if let Some(topic) = options.topic {
            kafka = kafka.topic(topic);
        }
        if let Some(workspace) = options.workspace {
            kafka = kafka.workspace(workspace);
        }
        for (name, value) in options.kafka {
            kafka = kafka.set(name, value);
        }
        let timeout = Duration::try_from_secs_f64(options.bootstrap_timeout).map_err(|_| {
            raise("bootstrap_timeout must be a finite number of seconds, 0 or more")
        })?;
        let mut settings = ListenerSettings::new(kafka)
            .dir(options.dir)
            .bootstrap_timeout(timeout)
            .fresh(options.fresh)
            .single_ack(options.single_ack);
        if let Some(id) = options.replica_id {
            settings = settings.replica_id(id);
        }
        for (name, value) in options.labels {
            settings = settings.label(name, value);
        }
        let listener = py.detach(|| binding::start_listener(&self.config, settings));
        Ok(Listener(Running::new(listener.map_err(raise)?)))
    }
}

#[pyclass(frozen, module = "mdx_config._native")]
pub struct Monitor(Running<ConfigFileMonitor>);

#[pymethods]
impl Monitor {
    fn announce_end(&self) -> PyResult<()> {
        self.0.ask(binding::announce_end)
    }

    fn write_progress(&self) -> PyResult<()> {
        self.0.ask(binding::write_progress)
    }

    /// Whether it has loaded the directory, the version, and the problem.
    fn status(&self) -> PyResult<(bool, u64, Option<String>)> {
        let status = self.0.ask(ConfigFileMonitor::status)?;
        Ok((status.loaded, status.version, status.problem))
    }

    fn close(&self, py: Python) {
        self.0.close(py);
    }
}

#[pyclass(frozen, module = "mdx_config._native")]
pub struct Listener(Running<ConfigListener>);

#[derive(IntoPyObject)]
struct ListenerStatus {
    replica: String,
    running: bool,
    ready: bool,
    broker_up: bool,
    problem: Option<String>,
    version: u64,
    workers: usize,
    workers_behind: usize,
    workers_stalled: usize,
    applied: u64,
    rejected: u64,
}

#[pymethods]
impl Listener {
    fn has_started(&self) -> PyResult<bool> {
        self.0.ask(binding::has_started)
    }

    /// Whether a reply has ended bootstrap; `None` while that goes on.
    fn is_answered(&self) -> PyResult<Option<bool>> {
        let bootstrap = self.0.ask(binding::bootstrap)?.transpose().map_err(raise)?;
        Ok(bootstrap.map(|bootstrap| bootstrap == Bootstrap::Answered))
    }

    fn status(&self) -> PyResult<ListenerStatus> {
        let status = self.0.ask(ConfigListener::status)?;
        Ok(ListenerStatus {
            replica: status.replica,
            running: status.running,
            ready: status.ready,
            broker_up: status.broker_up,
            problem: status.problem,
            version: status.version,
            workers: status.workers,
            workers_behind: status.workers_behind,
            workers_stalled: status.workers_stalled,
            applied: status.applied,
            rejected: status.rejected,
        })
    }

    fn retire(&self) -> PyResult<()> {
        self.0.ask(ConfigListener::retire)
    }

    fn note_ending_with_host(&self, pids: Vec<u32>) -> PyResult<()> {
        self.0
            .ask(|listener| binding::note_ending_with_host(listener, pids))
    }

    fn metrics(&self) -> PyResult<String> {
        self.0.ask(ConfigListener::metrics)
    }

    fn close(&self, py: Python) {
        self.0.close(py);
    }
}
