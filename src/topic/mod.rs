//! The names of topics and the positions in them, with no Kafka client.

pub(crate) mod position;
pub(crate) mod term;
pub(crate) mod workspace;
