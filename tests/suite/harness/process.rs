use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, Read, Write},
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex, RwLock},
    thread::JoinHandle,
};

use rustix::process::{Pid, Signal, kill_process};

use super::{Value, eventually};

type Lines = Arc<Mutex<Vec<String>>>;

/// Held while a child is started, which has copies of all our sockets until it runs its program.
/// The embedded broker aborts if it cannot bind its port again when it goes down.
pub(super) static STARTING: RwLock<()> = RwLock::new(());

/// A child that is killed when dropped.
pub struct Process {
    child: Child,
    stdout: Lines,
    stderr: Lines,
    readers: Vec<JoinHandle<()>>,
}

#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub fn finish(command: &mut Command, stdin: &[u8]) -> Finished {
    let mut process = Process::start(command);
    // It may have ended without reading.
    let _ = process.child.stdin.take().unwrap().write_all(stdin);
    process.wait()
}

fn collect(stream: impl Read + Send + 'static, lines: &Lines) -> JoinHandle<()> {
    let lines = lines.clone();
    std::thread::spawn(move || {
        for line in BufReader::new(stream).lines().map_while(Result::ok) {
            lines.lock().unwrap().push(line);
        }
    })
}

fn fold(steps: &[Value]) -> BTreeMap<String, String> {
    let mut values = BTreeMap::new();
    for step in steps {
        apply(&mut values, step);
    }
    values
}

fn apply(values: &mut BTreeMap<String, String>, step: &Value) {
    for change in step["changes"].as_array().unwrap() {
        let sensor = change["sensor"]
            .as_str()
            .map_or(String::new(), |id| format!("{id}/"));
        let key = sensor + change["name"].as_str().unwrap();
        match change["value"].as_str() {
            Some(value) => values.insert(key, value.into()),
            None => values.remove(&key),
        };
    }
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let starting = STARTING.read().unwrap();
        // librdkafka leaves its sockets and pipes open in a child, which would get every test's.
        close_fds::set_fds_cloexec_threadsafe(3, &[]);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(starting);
        let (stdout, stderr) = (Lines::default(), Lines::default());
        let readers = vec![
            collect(child.stdout.take().unwrap(), &stdout),
            collect(child.stderr.take().unwrap(), &stderr),
        ];
        Self {
            child,
            stdout,
            stderr,
            readers,
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn lines(&self) -> Vec<String> {
        self.stdout.lock().unwrap().clone()
    }

    pub fn logs(&self) -> String {
        self.stderr.lock().unwrap().join("\n")
    }

    fn account(&self, wanted: &str) -> String {
        let lines = self.lines();
        format!(
            "{wanted}\nstdout ends: {:#?}\nstderr: {}",
            &lines[lines.len().saturating_sub(8)..],
            self.logs()
        )
    }

    #[track_caller]
    pub fn prints(&self, text: &str) -> String {
        eventually(
            || self.account(text),
            || self.lines().into_iter().find(|line| line.contains(text)),
        )
    }

    #[track_caller]
    pub fn says(&self, text: &str) {
        eventually(
            || self.account(text),
            || self.logs().contains(text).then_some(()),
        );
    }

    #[track_caller]
    pub fn ready(self) -> Self {
        assert!(self.prints("ready").starts_with("ready"));
        self
    }

    #[track_caller]
    pub fn started(self) -> Self {
        self.prints("");
        self
    }

    /// The lines of `watch --json`.
    pub fn steps(&self) -> Vec<Value> {
        self.lines()
            .iter()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// What `watch --json` has said is set, by `name` or `sensor/name`.
    pub fn values(&self) -> BTreeMap<String, String> {
        fold(&self.steps())
    }

    /// Each value that `watch --json` has said a key has, in order.
    pub fn history(&self, key: &str) -> Vec<String> {
        let mut values = BTreeMap::new();
        let mut history = Vec::new();
        for step in self.steps() {
            apply(&mut values, &step);
            history.extend(values.get(key).cloned());
        }
        history.dedup();
        history
    }

    /// What `watch --all-workspaces --json` has said is set in a workspace, while that is open.
    pub fn values_in(&self, workspace: &str) -> Option<BTreeMap<String, String>> {
        let steps: Vec<Value> = self
            .steps()
            .into_iter()
            .filter(|step| step["workspace"] == workspace)
            .collect();
        steps
            .rsplit(|step| step["closed"] == true)
            .next()
            .filter(|life| !life.is_empty())
            .map(fold)
    }

    #[track_caller]
    pub fn reads_in(&self, workspace: &str, key: &str, value: impl ToString) {
        let holds = || {
            self.values_in(workspace)
                .filter(|values| values.get(key) == Some(&value.to_string()))
        };
        eventually(
            || self.account(&format!("{workspace}: {key} = {}", value.to_string())),
            holds,
        );
    }

    #[track_caller]
    pub fn reads(&self, key: &str, value: impl ToString) {
        let value = value.to_string();
        eventually(
            || self.account(&format!("{key} = {value}")),
            || (self.values().get(key) == Some(&value)).then_some(()),
        );
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn terminate(self) -> Finished {
        self.signal(Signal::TERM);
        self.wait()
    }

    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let status = eventually(
            || "a process to end".into(),
            || self.child.try_wait().unwrap(),
        );
        for reader in self.readers.drain(..) {
            reader.join().unwrap();
        }
        Finished {
            code: status.code(),
            stdout: self.lines().join("\n"),
            stderr: self.logs(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        self.exited(0, "")
    }

    /// `text` must be on stdout or stderr.
    #[track_caller]
    pub fn exited(self, code: i32, text: &str) -> Self {
        assert!(
            self.code == Some(code) && (self.stdout.contains(text) || self.stderr.contains(text)),
            "wanted {code} and {text:?}: {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|cause| panic!("{cause}: {self:#?}"))
    }
}
