//! What every test shares: a topic, a folder, and processes that end with the test.

mod broker;
mod peer;
mod process;
mod prometheus;
mod receiver;
mod service;
mod timers;
mod upstream;

use std::{
    fs,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

pub use broker::{Broker, free_port};
pub use peer::{CONFIG_KEY, Peer, Record};
pub use process::{Finished, Process, finish};
pub use prometheus::Prometheus;
use rdkafka::types::RDKafkaRespErr;
pub use receiver::{Post, Receiver};
pub use rustix::process::Signal;
use rustix::process::{Resource, getrlimit, setrlimit};
pub use serde_json::{Value, json};
pub use service::{Response, Service};
pub use timers::{NO_REPEATS, TIMERS, Timers};
pub use upstream::{UpstreamApi, python_replica};

pub const BINARY: &str = env!("CARGO_BIN_EXE_mdx-config");
pub const KEY: &str = "behaviorMaxPoints";
pub const OTHER: &str = "trajDistanceStride";
pub const SENSOR_KEY: &str = "sensorMinFrames";
pub const SECRET: &str = "hunter2-do-not-leak";

/// Only a test that is about to fail waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually<T>(what: impl Fn() -> String, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        let waited = began.elapsed();
        assert!(waited < PATIENCE, "gave up waiting for {}", what());
        // Ever less often, since a probe may start a process and many tests wait at once.
        std::thread::sleep(
            (waited / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)),
        );
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(|| what.into(), || holds().then_some(()));
}

/// A variable that `integration/run` sets for the tests that are ignored without it.
#[track_caller]
pub fn provided(variable: &str) -> String {
    match std::env::var(variable) {
        Ok(value) if !value.is_empty() => value,
        _ => panic!("this test needs {variable}: run it through integration/run"),
    }
}

/// The binary of release 0.1.0. A test that uses it is ignored as "needs an earlier release".
pub fn released_0_1() -> String {
    provided("MDX_TEST_RELEASED")
}

/// The same for 0.2.0.
pub fn released_0_2() -> String {
    provided("MDX_TEST_RELEASED_0_2")
}

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn item(name: &str, value: impl ToString) -> Value {
    json!({"name": name, "value": value.to_string()})
}

pub fn app(name: &str, value: impl ToString) -> Value {
    json!({"app": [item(name, value)]})
}

pub fn sensor(id: &str, name: &str, value: impl ToString) -> Value {
    json!({"sensors": [{"id": id, "configs": [item(name, value)]}]})
}

/// A patch that sets one key of so many sensors.
pub fn sensors(count: usize, value: impl ToString) -> Value {
    let configs = [item(SENSOR_KEY, value)];
    let entries =
        (0..count).map(|number| json!({"id": format!("cam-{number}"), "configs": configs}));
    json!({"sensors": Vec::from_iter(entries)})
}

/// Letters and digits, which compress only to three quarters.
pub fn noise(length: usize) -> String {
    String::from_iter((0..length).map(|_| fastrand::alphanumeric()))
}

pub fn words(text: &str) -> Vec<String> {
    text.split(' ').map(Into::into).collect()
}

/// A program, free of the settings of whoever runs the tests.
pub fn program(path: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(path);
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("MDX_CONFIG_") || name == "CONFIG_DIR")
    {
        command.env_remove(name);
    }
    command.env_remove(TIMERS);
    command
}

pub fn cli(arguments: &[&str]) -> Command {
    let mut command = program(BINARY);
    command.args(arguments);
    command
}

/// The tests that run at once have more sockets and pipes than the usual soft limit allows.
fn allow_more_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

/// One deployment: a topic of its own, and a folder with a baseline in it.
pub struct Site {
    pub broker: Broker,
    pub topic: String,
    folder: tempfile::TempDir,
    /// The value of [`TIMERS`] for its programs.
    timers: String,
}

impl Site {
    pub fn new() -> Self {
        let site = Self::without_topic(Broker::any());
        site.create_topics();
        site
    }

    /// On the embedded broker, which can be told to fail.
    pub fn embedded() -> Self {
        let site = Self::without_topic(Broker::embedded());
        site.create_topics();
        site
    }

    pub fn without_topic(broker: Broker) -> Self {
        allow_more_files();
        let folder = tempfile::Builder::new()
            .permissions(fs::Permissions::from_mode(0o755))
            .tempdir()
            .unwrap();
        // The embedded broker answers no such request, so each would last for its whole time-out.
        let timers = if broker.is_embedded() {
            "Admin=10,"
        } else {
            ""
        };
        let site = Self {
            broker,
            topic: format!("mdx-test-{:016x}", fastrand::u64(..)),
            folder,
            timers: timers.into(),
        };
        site.set_baseline(&json!({
            "app": [item(KEY, 100), item("sinkType", "kafka")],
            "sensors": [{"id": "default", "configs": [item(SENSOR_KEY, 4)]}],
            "mqtt": {"password": SECRET},
        }));
        site
    }

    /// On the embedded broker, which refuses the state topic, so that the service runs alone.
    pub fn without_state_topic() -> Self {
        let site = Self::embedded();
        site.refuse_state_topic(true);
        site
    }

    /// Makes a group of timers so many times shorter, in the programs that are started from now
    /// on. Earlier releases, and the library within the test's own process, keep their times.
    pub fn faster(mut self, group: Timers, times: u32) -> Self {
        self.timers += &format!("{group:?}={times},");
        self
    }

    pub fn refuse_state_topic(&self, is_refused: bool) {
        let error = if is_refused {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED
        } else {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR
        };
        self.broker
            .mock()
            .topic_error(&self.state_topic(), error)
            .unwrap();
    }

    fn create_topics(&self) {
        self.broker.create_topic(&self.topic, 1);
        // Any other broker lets the service create it.
        if self.broker.is_embedded() {
            self.broker.create_topic(&self.state_topic(), 1);
        }
    }

    pub fn state_topic(&self) -> String {
        format!("{}.__service__", self.topic)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn set_baseline(&self, baseline: &Value) {
        self.write("baseline.json", baseline.to_string());
    }

    pub fn peer(&self) -> Peer {
        Peer::new(&self.broker, &self.topic)
    }

    /// Moves to a broker whose log has only these records.
    pub fn start_new_log(&mut self, records: &[Record], keeps_times: bool) {
        self.broker = Broker::embedded();
        self.create_topics();
        self.peer().send_again(records, keeps_times);
    }

    /// Points a program at this site's topic and folder.
    pub fn aim(&self, mut command: Command) -> Command {
        command
            .current_dir(self.folder.path())
            .env("MDX_CONFIG_BROKERS", &self.broker.address)
            .env("MDX_CONFIG_TOPIC", &self.topic)
            .env(TIMERS, &self.timers);
        command.env(
            "MDX_CONFIG_KAFKA_FETCH_WAIT_MAX_MS",
            self.broker.fetch_wait(),
        );
        command
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.aim(cli(arguments))
    }

    /// As [`command`](Self::command), but bound by file permissions even if the tests run as root.
    pub fn unprivileged(&self, arguments: &[&str]) -> Command {
        if !rustix::process::geteuid().is_root() {
            return self.command(arguments);
        }
        // The build directory may be closed to others. `cp`, because a file that this process has
        // open for writing cannot be run while another test forks.
        if !self.path("mdx-config").exists() {
            finish(
                Command::new("cp").arg(BINARY).arg(self.path("mdx-config")),
                b"",
            )
            .succeeded();
        }
        let mut command = self.aim(program(self.path("mdx-config")));
        command.args(arguments).uid(65534).gid(65534);
        command
    }

    /// As [`command`](Self::command), on a host whose clock is ahead by so many minutes.
    pub fn with_clock_ahead(&self, minutes: i64, arguments: &[&str]) -> Command {
        let mut command = self.preloading("skew", arguments);
        command.env("SKEW_SECONDS", (minutes * 60).to_string());
        command
    }

    /// As [`command`](Self::command), with one of the C files of this folder loaded into it.
    pub fn preloading(&self, name: &str, arguments: &[&str]) -> Command {
        let library = self.path(&format!("{name}.so"));
        if !library.exists() {
            let mut compile = Command::new("cc");
            compile
                .args(words("-shared -fPIC -Wall -Wextra -Wconversion -Werror -o"))
                .arg(&library)
                .arg(project(&format!("tests/suite/harness/{name}.c")));
            finish(&mut compile, b"").succeeded();
        }
        let mut command = self.command(arguments);
        command.env("LD_PRELOAD", library);
        command
    }

    /// As [`command`](Self::command), with 1.5 GB of memory, 300 s of processor time and so many
    /// files.
    pub fn capped(&self, files: u32, arguments: &[&str]) -> Command {
        let script =
            format!(r#"ulimit -v 1500000 && ulimit -t 300 && ulimit -n {files} && exec "$@""#);
        let mut command = self.aim(program("sh"));
        // glibc reserves 64 MiB of addresses for each arena, and has more of them with more cores.
        command
            .args(["-c", &script, "sh", BINARY])
            .args(arguments)
            .env("MALLOC_ARENA_MAX", "4");
        command
    }

    pub fn serve_capped(&self, files: u32, more: &[&str]) -> Service {
        Service::start_as(self.capped(files, &[]), "data", "127.0.0.1:0", more)
    }

    pub fn run(&self, arguments: &[&str]) -> Finished {
        finish(&mut self.command(arguments), b"")
    }

    /// A listener that has not necessarily finished its bootstrap.
    pub fn start_listener(&self, dir: &str, more: &[&str]) -> Process {
        Process::start(
            self.command(&["listen", "--config", "baseline.json", "--dir", dir])
                .args(more),
        )
    }

    /// A listener that is ready, having waited for no reply.
    pub fn listen(&self, dir: &str) -> Process {
        self.start_listener(dir, &["--bootstrap-timeout", "0s", "--replica-id", dir])
            .ready()
    }

    /// A listener that the service has answered.
    pub fn join(&self, dir: &str, more: &[&str]) -> Process {
        let listener = self.start_listener(
            dir,
            &[&["--bootstrap-timeout", "10m", "--replica-id", dir], more].concat(),
        );
        listener.prints("bootstrap=answered");
        listener
    }

    pub fn serve(&self, more: &[&str]) -> Service {
        self.instance("data", more)
    }

    /// One of several, each with a `data` of its own.
    pub fn instance(&self, data: &str, more: &[&str]) -> Service {
        Service::start(self, data, "127.0.0.1:0", more)
    }

    pub fn watch(&self, dir: &str) -> Process {
        Process::start(&mut self.command(&["watch", "--json", "--dir", dir])).started()
    }

    /// An app key's value on disk.
    pub fn get(&self, dir: &str, name: &str) -> String {
        self.run(&["get", "--json", "--dir", dir, name])
            .succeeded()
            .json()["values"][0]["value"]
            .as_str()
            .unwrap()
            .into()
    }

    pub fn files(&self, dir: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(dir)).unwrap();
        let mut names: Vec<String> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// Makes `to` a directory with copies of the files in `from`.
    pub fn copy_files(&self, from: &str, to: &str) {
        let _ = fs::remove_dir_all(self.path(to));
        fs::create_dir(self.path(to)).unwrap();
        for name in self
            .files(from)
            .iter()
            .filter(|name| self.path(from).join(name).is_file())
        {
            fs::copy(self.path(from).join(name), self.path(to).join(name)).unwrap();
        }
    }

    pub fn commits(&self, dir: &str) -> Vec<String> {
        self.files(dir)
            .into_iter()
            .filter(|name| name.ends_with(".json"))
            .collect()
    }

    pub fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }
}
