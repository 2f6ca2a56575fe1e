//! The names of topics and the positions in them, with no Kafka client.

pub(crate) mod position;
pub(crate) mod workspace;
