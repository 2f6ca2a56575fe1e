//! A record of the service's state topic.

use rdkafka::{
    IntoOpaque, Message as _,
    message::{BorrowedMessage, Header, OwnedHeaders},
    producer::BaseRecord,
};

use super::reader::decode;

/// The state keeps to one partition, whatever the topic has.
pub(super) const PARTITION: i32 = 0;
const FORMAT_HEADER: &str = "mdx.state";

pub(crate) struct StateRecord<'a> {
    pub format: u8,
    pub key: &'a str,
    /// `None` in a tombstone.
    pub value: Option<&'a [u8]>,
}

impl<'a> StateRecord<'a> {
    /// `None` for someone else's record.
    pub(super) fn from_native(record: &'a BorrowedMessage) -> Option<Self> {
        let (_, format) = decode::headers(record).find(|(name, _)| *name == FORMAT_HEADER)?;
        Some(Self {
            format: str::from_utf8(format?).ok()?.parse().ok()?,
            key: str::from_utf8(record.key()?).ok()?,
            value: record.payload(),
        })
    }

    pub(super) fn to_native<D: IntoOpaque>(
        &self,
        topic: &'a str,
        opaque: D,
    ) -> BaseRecord<'a, [u8], [u8], D> {
        let format = Header {
            key: FORMAT_HEADER,
            value: Some(&self.format.to_string()),
        };
        let mut native = BaseRecord::with_opaque_to(topic, opaque)
            .partition(PARTITION)
            .key(self.key.as_bytes())
            .headers(OwnedHeaders::new().insert(format));
        native.payload = self.value;
        native
    }
}
