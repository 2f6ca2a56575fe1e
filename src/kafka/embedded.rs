//! A broker inside this process, for the demo. It keeps nothing and serves only loopback.

use rdkafka::{mocking::MockCluster, producer::DefaultProducerContext};

use crate::{
    support::error::{Error, Result},
    topic::workspace,
};

pub(crate) struct EmbeddedBroker(MockCluster<'static, DefaultProducerContext>);

impl EmbeddedBroker {
    /// Clients need this setting: this broker does not wake a waiting fetch when a record comes.
    pub const SHORT_FETCH: (&str, &str) = ("fetch.wait.max.ms", "10");

    pub fn start(topic: &str) -> Result<Self> {
        let cluster = MockCluster::new(1).and_then(|cluster| {
            // It takes no request to create a topic.
            cluster.create_topic(topic, 1, 1)?;
            cluster.create_topic(&workspace::state_topic(topic), 1, 1)?;
            Ok(cluster)
        });
        cluster.map(Self).map_err(|cause| {
            Error::system(format_args!("cannot start the embedded broker: {cause}"))
        })
    }

    pub fn address(&self) -> String {
        self.0.bootstrap_servers()
    }
}
