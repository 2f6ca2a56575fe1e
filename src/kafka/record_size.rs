//! Whether a record is too large for its topic, found out without sending it.

use std::{fmt, io::Write as _};

use flate2::{Compression, write::GzEncoder};

use super::{KafkaSettings, topic_setting};
use crate::support::limits;

/// Kafka's own default for `max.message.bytes`.
const STOCK_LIMIT: usize = 1_048_588;
/// For a record's key and usual headers, and its batch's own fields.
const OVERHEAD: usize = 600;

/// Of a record's body, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct RecordSize {
    pub plain: usize,
    pub compressed: usize,
}

impl RecordSize {
    /// It compresses the body as the producer will, which takes as long.
    pub fn of(body: &str) -> Self {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        let compressed = encoder
            .write_all(body.as_bytes())
            .and_then(|()| encoder.finish());
        Self {
            plain: body.len(),
            compressed: compressed.map_or(body.len(), |bytes| bytes.len().min(body.len())),
        }
    }

    pub fn plus(self, bytes: usize) -> Self {
        Self {
            plain: self.plain.saturating_add(bytes),
            compressed: self.compressed.saturating_add(bytes),
        }
    }

    pub fn minus(self, bytes: usize) -> Self {
        Self {
            plain: self.plain.saturating_sub(bytes),
            compressed: self.compressed.saturating_sub(bytes),
        }
    }
}

/// All that limits the size of one topic's records.
#[derive(Debug, Clone)]
pub(crate) struct RecordLimit {
    topic: String,
    /// Its `max.message.bytes`, unless the broker does not say.
    topic_bytes: Option<usize>,
    /// The producer's `message.max.bytes`, if the user has given one. It counts plain bytes.
    producer_bytes: Option<usize>,
    is_compressed: bool,
}

/// Which limit a record is over. It reads as the end of a sentence about that record.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Excess {
    text: String,
    /// The topic's limit is not known, and the record is over Kafka's default.
    pub is_guess: bool,
}

impl fmt::Display for Excess {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl RecordLimit {
    /// Asks the broker, and blocks.
    pub fn ask(settings: &KafkaSettings, topic: &str) -> Self {
        let topic_bytes = topic_setting(settings, topic, "max.message.bytes");
        Self::new(
            settings,
            topic,
            topic_bytes.and_then(|bytes| bytes.parse().ok()),
        )
    }

    pub fn new(settings: &KafkaSettings, topic: &str, topic_bytes: Option<usize>) -> Self {
        Self {
            topic: topic.into(),
            topic_bytes,
            producer_bytes: settings
                .last_given("message.max.bytes")
                .and_then(|bytes| bytes.parse().ok()),
            is_compressed: settings
                .last_given("compression.codec")
                .is_none_or(|codec| codec.eq_ignore_ascii_case("gzip")),
        }
    }

    pub fn excess(&self, size: RecordSize) -> Option<Excess> {
        let known = |text| {
            Some(Excess {
                text,
                is_guess: false,
            })
        };
        if size.plain > limits::DOCUMENT_BYTES {
            return known(format!(
                "it has {} bytes, and a replica reads at most {} MiB, whatever \
                 max.message.bytes allows",
                size.plain,
                limits::DOCUMENT_BYTES >> 20
            ));
        }
        let RecordSize { plain, compressed } = size.plus(OVERHEAD);
        if let Some(limit) = self.producer_bytes.filter(|limit| plain > *limit) {
            return known(format!(
                "it takes about {plain} bytes, and the service's Kafka setting message.max.bytes \
                 is {limit}; raise that, and the topic's max.message.bytes if need be"
            ));
        }
        let (bytes, how) = if self.is_compressed {
            (compressed, " after compression")
        } else {
            (plain, "")
        };
        let topic = &self.topic;
        match self.topic_bytes {
            Some(limit) if bytes > limit => known(format!(
                "it takes about {bytes} bytes{how}, and max.message.bytes of the topic {topic} \
                 is {limit}; raise that"
            )),
            None if bytes > STOCK_LIMIT => Some(Excess {
                text: format!(
                    "it takes about {bytes} bytes{how}, which is over Kafka's default for \
                     max.message.bytes, and the broker does not say what that is for the topic \
                     {topic}"
                ),
                is_guess: true,
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excess(
        given: &[(&str, &str)],
        topic_bytes: Option<usize>,
        (plain, compressed): (usize, usize),
    ) -> Option<Excess> {
        let mut settings = KafkaSettings::default();
        for (name, value) in given {
            settings = settings.set(*name, *value);
        }
        RecordLimit::new(&settings, "t", topic_bytes).excess(RecordSize { plain, compressed })
    }

    #[test]
    fn the_topics_limit_counts_what_is_sent_and_the_others_count_plain_bytes() {
        let size = (90_000, 9_000);
        assert_eq!(excess(&[], Some(9_600), size), None);
        let none = [("compression.type", "none")];
        let low = [("message.max.bytes", "50000")];
        for (found, named) in [
            (excess(&[], Some(9_599), size), "topic t is 9599"),
            (excess(&none, Some(9_600), size), "90600 bytes, and"),
            (excess(&low, None, size), "message.max.bytes is 50000"),
            (excess(&[], Some(1 << 30), (65 << 20, 9)), "at most 64 MiB"),
        ] {
            let found = found.unwrap();
            assert!(found.text.contains(named) && !found.is_guess, "{found}");
        }
    }

    #[test]
    fn a_limit_that_is_not_known_is_guessed_to_be_kafkas_default() {
        assert_eq!(excess(&[], None, (9_000_000, 1_000_000)), None);
        assert!(excess(&[], None, (9_000_000, 1_100_000)).unwrap().is_guess);
    }
}
