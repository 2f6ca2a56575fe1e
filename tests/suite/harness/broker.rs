use std::{fs::OpenOptions, io::Write, net::TcpStream, process::Command};

use rdkafka::{
    ClientConfig,
    admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication},
    client::DefaultClientContext,
    mocking::MockCluster,
    producer::{BaseProducer, DefaultProducerContext, Producer},
};
use tokio::net::TcpSocket;

use super::{PATIENCE, Process, provided, until};

pub struct Broker {
    pub address: String,
    kind: Kind,
}

enum Kind {
    Embedded(MockCluster<'static, DefaultProducerContext>),
    Shared,
    Own {
        data: tempfile::TempDir,
        process: Option<Process>,
    },
}

pub fn free_port() -> u16 {
    reserve("127.0.0.1:0")
}

/// Keeps the system from giving a port to another test. Nothing listens on it, and a server that
/// names it can still have it.
pub(super) fn reserve(address: &str) -> u16 {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address.parse().unwrap()).unwrap();
    let port = socket.local_addr().unwrap().port();
    std::mem::forget(socket);
    port
}

/// Adds the test's name to the file in `MDX_TEST_BROKER_USERS`. Only such a test can go another way
/// on another broker, so `integration/run` need repeat no others.
fn note_use_of_any_broker() {
    let Some(path) = std::env::var_os("MDX_TEST_BROKER_USERS") else {
        return;
    };
    let thread = std::thread::current();
    let test = thread.name().filter(|name| name.contains("::"));
    let line = format!(
        "{}\n",
        test.expect("a site is made on its test's own thread")
    );
    let mut file = OpenOptions::new().append(true).open(path).unwrap();
    file.write_all(line.as_bytes()).unwrap();
}

impl Broker {
    pub fn any() -> Self {
        note_use_of_any_broker();
        std::env::var("MDX_TEST_BROKERS").map_or_else(|_| Self::embedded(), Self::at)
    }

    pub fn at(address: String) -> Self {
        Self {
            address,
            kind: Kind::Shared,
        }
    }

    pub fn embedded() -> Self {
        Self::embedded_cluster(1)
    }

    pub fn embedded_cluster(brokers: i32) -> Self {
        let cluster = MockCluster::new(brokers).unwrap();
        Self {
            address: cluster.bootstrap_servers(),
            kind: Kind::Embedded(cluster),
        }
    }

    /// A real broker that the test may stop, not yet started.
    pub fn own() -> Self {
        let kind = Kind::Own {
            data: tempfile::tempdir().unwrap(),
            process: None,
        };
        Self {
            address: format!("127.0.0.1:{}", free_port()),
            kind,
        }
    }

    pub fn mock(&self) -> &MockCluster<'static, DefaultProducerContext> {
        let Kind::Embedded(cluster) = &self.kind else {
            panic!("this test needs the embedded broker")
        };
        cluster
    }

    pub fn is_embedded(&self) -> bool {
        matches!(self.kind, Kind::Embedded(_))
    }

    /// The embedded broker does not wake a waiting fetch, so this weighs the delay of each record
    /// against the work of idle clients. Others get librdkafka's default.
    pub fn fetch_wait(&self) -> &'static str {
        if self.is_embedded() { "25" } else { "500" }
    }

    pub fn up(&mut self) {
        let Kind::Own { data, process } = &mut self.kind else {
            return self.mock().broker_up(1).unwrap();
        };
        let port = self.address.rsplit(':').next().unwrap();
        let mut command = Command::new(provided("NOIDA_DB"));
        command.args([
            "start",
            "--only",
            "kafka",
            "--host",
            "127.0.0.1",
            "--kafka-port",
            port,
            "--data-dir",
        ]);
        *process = Some(Process::start(command.arg(data.path())));
        until("the broker to listen", || {
            TcpStream::connect(&self.address).is_ok()
        });
    }

    pub fn down(&mut self) {
        let Kind::Own { process, .. } = &mut self.kind else {
            let _no_start = super::process::STARTING.write().unwrap();
            return self.mock().broker_down(1).unwrap();
        };
        process.take().unwrap().terminate();
    }

    pub fn client(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config
            .set("bootstrap.servers", &self.address)
            .set("reconnect.backoff.max.ms", "200");
        config
    }

    pub fn admin<T>(
        &self,
        request: impl AsyncFnOnce(&AdminClient<DefaultClientContext>, &AdminOptions) -> T,
    ) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        runtime.block_on(request(
            &self.client().create().unwrap(),
            &AdminOptions::new(),
        ))
    }

    pub fn create_topic(&self, topic: &str, partitions: i32) {
        self.create_topic_with_limit(topic, partitions, "16777216");
    }

    pub fn create_topic_with_limit(&self, topic: &str, partitions: i32, record_bytes: &str) {
        if let Kind::Embedded(cluster) = &self.kind {
            return cluster.create_topic(topic, partitions, 1).unwrap();
        }
        let topic = NewTopic::new(topic, partitions, TopicReplication::Fixed(1))
            .set("max.message.bytes", record_bytes);
        // One of that name may still be on its way out.
        until("the topic to be created", || {
            self.admin(async |admin, options| admin.create_topics([&topic], options).await)
                .unwrap()[0]
                .is_ok()
        });
    }

    pub fn delete_topic(&self, topic: &str) {
        self.admin(async |admin, options| admin.delete_topics(&[topic], options).await)
            .unwrap()
            .remove(0)
            .unwrap();
    }

    /// Those whose names start with `prefix`, in order.
    pub fn topics(&self, prefix: &str) -> Vec<String> {
        let client: BaseProducer = self.client().create().unwrap();
        let metadata = client.client().fetch_metadata(None, PATIENCE).unwrap();
        let mut names = Vec::from_iter(
            metadata
                .topics()
                .iter()
                .map(|topic| topic.name().to_owned()),
        );
        names.retain(|name| name.starts_with(prefix));
        names.sort();
        names
    }

    pub fn partitions(&self, topic: &str) -> usize {
        let client: BaseProducer = self.client().create().unwrap();
        client
            .client()
            .fetch_metadata(Some(topic), PATIENCE)
            .unwrap()
            .topics()[0]
            .partitions()
            .len()
    }

    pub fn setting(&self, topic: &str, name: &str) -> String {
        let topic = ResourceSpecifier::Topic(topic);
        let mut found = self
            .admin(async |admin, options| admin.describe_configs([&topic], options).await)
            .unwrap();
        found
            .remove(0)
            .unwrap()
            .get(name)
            .unwrap()
            .value
            .clone()
            .unwrap()
    }
}
