//! Questions about the cluster, whose answers are not needed to work. Each blocks.

use futures_executor::block_on;
use rdkafka::admin::{AdminOptions, ResourceSpecifier};

use super::{
    KafkaSettings,
    reader::compaction::{connect, describe},
    sender::REQUEST_TIMEOUT,
};
use crate::support::timers;

/// `None` if the broker does not say.
pub(crate) fn topic_setting(settings: &KafkaSettings, topic: &str, name: &str) -> Option<String> {
    describe(&connect(settings)?, topic, name).ok()?
}

/// How many replicas the topic's first partition has, and how many brokers there are.
pub(crate) fn replication(settings: &KafkaSettings, topic: &str) -> Option<(usize, usize)> {
    let admin = connect(settings)?;
    let metadata = admin
        .inner()
        .fetch_metadata(Some(topic), REQUEST_TIMEOUT)
        .ok()?;
    let partition = metadata.topics().first()?.partitions().first()?;
    Some((partition.replicas().len(), metadata.brokers().len()))
}

/// The setting, as `name=value`, by which a lone broker wants more brokers before it takes any
/// transaction. `topic` is any that may be asked about.
pub(crate) fn setting_against_transactions(
    settings: &KafkaSettings,
    topic: &str,
) -> Option<String> {
    let admin = connect(settings)?;
    let metadata = admin
        .inner()
        .fetch_metadata(Some(topic), REQUEST_TIMEOUT)
        .ok()?;
    let [broker] = metadata.brokers() else {
        return None;
    };
    let options = AdminOptions::new().request_timeout(Some(timers::DESCRIBE_TIMEOUT.get()));
    let question = ResourceSpecifier::Broker(broker.id());
    let answers = block_on(admin.describe_configs([&question], &options)).ok()?;
    let found = answers.into_iter().next()?.ok()?;
    let names = [
        "transaction.state.log.replication.factor",
        "transaction.state.log.min.isr",
    ];
    names.into_iter().find_map(|name| {
        let wanted: u32 = found.get(name)?.value.as_ref()?.parse().ok()?;
        (wanted > 1).then(|| format!("{name}={wanted}"))
    })
}
