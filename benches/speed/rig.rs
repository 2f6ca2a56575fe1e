//! What the benchmarks share.

use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, ChildStdout, Command, Stdio},
    time::{Duration, Instant, SystemTime},
};

use mdx_config::{ConfigPublisher, KafkaSettings, Outcome, Patch};
use rdkafka::{
    ClientConfig, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, NewTopic, TopicReplication},
    consumer::{BaseConsumer, Consumer},
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer},
};

pub const KEY: &str = "behaviorMaxPoints";
pub const SENSOR_KEY: &str = "sensorMinFrames";
pub const CONFIG_KEY: &str = "behavior-analytics-config";
pub const TIMEOUT: Duration = Duration::from_secs(60);

pub fn brokers() -> String {
    std::env::var("KAFKA_BROKERS").unwrap()
}

pub fn sensor_id(number: usize) -> String {
    format!("camera-{number:06}")
}

/// Five keys for each sensor, one of each common type. `variant` changes every value.
pub fn sensors(count: usize, variant: usize) -> Patch {
    (0..count).map(sensor_id).fold(Patch::new(), |patch, id| {
        patch
            .set_sensor(&id, "proximityDetectionEnable", variant.is_multiple_of(2))
            .set_sensor(&id, "proximityDetectionThreshold", format!("1.{variant}"))
            .set_sensor(&id, "tripwireMinPoints", variant + 5)
            .set_sensor(&id, "anomalyClasses", format!(r#"["Person{variant}"]"#))
            .set_sensor(&id, SENSOR_KEY, variant + 3)
    })
}

/// The time, as every process of this machine reads it.
pub fn micros() -> u128 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros()
}

pub fn median(samples: Vec<f64>) -> f64 {
    percentile(samples, 50)
}

pub fn percentile(mut samples: Vec<f64>, percent: usize) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() * percent / 100]
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

/// The seconds that a command takes to succeed.
pub fn time_to_succeed(command: &mut Command) -> f64 {
    let started = Instant::now();
    let finished = command.stdout(Stdio::null()).output().unwrap();
    let stderr = String::from_utf8_lossy(&finished.stderr);
    assert!(finished.status.success(), "{stderr}");
    started.elapsed().as_secs_f64()
}

/// A command that goes through the service.
pub fn through(url: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mdx-config"));
    command.args(arguments).args(["--server", url]);
    command
}

fn client() -> ClientConfig {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", brokers())
        .set("socket.nagle.disable", "true")
        .set_log_level(rdkafka::config::RDKafkaLogLevel::Emerg);
    config
}

pub fn consumer(topic: &str, from: i64) -> BaseConsumer {
    let mut config = client();
    config
        .set("group.id", "bench")
        .set("enable.auto.commit", "false")
        .set("fetch.queue.backoff.ms", "10");
    let (consumer, mut assignment): (BaseConsumer, _) =
        (config.create().unwrap(), TopicPartitionList::new());
    assignment
        .add_partition_offset(topic, 0, Offset::Offset(from))
        .unwrap();
    consumer.assign(&assignment).unwrap();
    consumer
}

fn admin(
    request: impl AsyncFnOnce(&AdminClient<rdkafka::client::DefaultClientContext>, &AdminOptions),
) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    runtime.block_on(request(&client().create().unwrap(), &AdminOptions::new()));
}

/// A topic and a folder, both gone when this is dropped.
pub struct Site {
    pub topic: String,
    folder: tempfile::TempDir,
    producer: ThreadedProducer<DefaultProducerContext>,
}

impl Site {
    pub fn new(sensor_count: usize) -> Self {
        Self::with_record_limit(sensor_count, "16777216")
    }

    pub fn with_record_limit(sensor_count: usize, bytes: &str) -> Self {
        let topic = format!("mdx-bench-{:08x}", fastrand::u32(..));
        let new =
            NewTopic::new(&topic, 1, TopicReplication::Fixed(1)).set("max.message.bytes", bytes);
        admin(async |admin, options| {
            drop(
                admin
                    .create_topics([&new], options)
                    .await
                    .unwrap()
                    .remove(0)
                    .unwrap(),
            );
        });
        // Under the build directory, because the system's temporary one may be in memory.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let baseline = serde_json::to_string(&sensors(sensor_count, 0).set(KEY, 1)).unwrap();
        std::fs::write(folder.path().join("baseline.json"), baseline).unwrap();
        Self {
            topic,
            folder,
            producer: client()
                .set("linger.ms", "0")
                .set("max.in.flight", "1")
                .create()
                .unwrap(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mdx-config"));
        command
            .args(arguments)
            .args([
                "--brokers",
                &brokers(),
                "--topic",
                &self.topic,
                "--log",
                "error",
            ])
            .current_dir(self.folder.path());
        command
    }

    pub fn listen(&self) -> Process {
        Process::ready(&mut self.command(&[
            "listen",
            "--config",
            "baseline.json",
            "--dir",
            "config",
            "--bootstrap-timeout",
            "0s",
        ]))
    }

    /// Sends a patch of any size, and waits for its ack.
    pub fn publish(&self, patch: &Patch) {
        let settings = KafkaSettings::new(brokers()).topic(&self.topic);
        let mut publisher = ConfigPublisher::connect(&settings).unwrap();
        let acks = publisher.publish(patch, TIMEOUT).unwrap();
        assert_eq!(acks[0].outcome, Outcome::Success);
    }

    /// A one-key upsert whose reference id is its value.
    pub fn upsert(&self, value: usize, brief: bool) {
        let config = format!(r#"{{"app":[{{"name":"{KEY}","value":"{value}"}}]}}"#);
        self.send_upsert(value, &config, brief);
    }

    pub fn send_upsert(&self, reference: usize, config: &str, brief: bool) {
        let id = reference.to_string();
        let body = format!(r#"{{"status":null,"config":{config},"error":null}}"#);
        let headers = [("event.type", "upsert"), ("reference-id", &id)]
            .into_iter()
            .chain(brief.then_some(("mdx.ack", "brief")));
        let headers = headers.fold(OwnedHeaders::new(), |all, (key, value)| {
            all.insert(Header {
                key,
                value: Some(value),
            })
        });
        let mut record = BaseRecord::to(&self.topic)
            .key(CONFIG_KEY)
            .headers(headers)
            .payload(&body);
        while let Err((_, refused)) = self.producer.send(record) {
            record = refused;
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// A service on a port of its own, and its URL.
    pub fn serve(&self) -> (Process, String) {
        let serve = ["serve", "--data", "data", "--http", "127.0.0.1:0"];
        let mut service = Process::start(&mut self.command(&serve));
        let url = service.line().replace("ready ", "");
        (service, url)
    }

    pub fn end(&self) -> i64 {
        self.end_of(&self.topic)
    }

    pub fn end_of(&self, topic: &str) -> i64 {
        self.producer
            .client()
            .fetch_watermarks(topic, 0, TIMEOUT)
            .unwrap()
            .1
    }

    pub fn await_end(&self, at_least: i64) {
        while self.end() < at_least {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let topics = ["", ".__service__", ".__fleet__"].map(|end| format!("{}{end}", self.topic));
        let topics = topics.each_ref().map(String::as_str);
        admin(async |admin, options| drop(admin.delete_topics(&topics, options).await));
    }
}

pub struct Process {
    child: Child,
    stdout: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self {
            stdout: BufReader::new(child.stdout.take().unwrap()),
            child,
        }
    }

    /// Starts it, and waits for its first line.
    pub fn ready(command: &mut Command) -> Self {
        let mut process = Self::start(command);
        process.line();
        process
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(
            self.stdout.read_line(&mut line).unwrap() > 0,
            "a child has ended"
        );
        line.trim_end().into()
    }

    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    /// A number from `/proc/<pid>/status`.
    pub fn status(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(self.proc("status")).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(field)?
                    .split_whitespace()
                    .nth(1)?
                    .parse()
                    .ok()
            })
            .unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
