//! From librdkafka's messages to ours.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rdkafka::{
    Message as _,
    message::{BorrowedMessage, Headers},
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::wire::Message;

pub(super) fn time_ms(record: &BorrowedMessage) -> Option<i64> {
    record.timestamp().to_millis().filter(|time| *time >= 0)
}

/// Tells a record from another at the same offset. Bookmarks store it, so it must not change.
pub(super) fn record_hash(record: &BorrowedMessage) -> u32 {
    let body = record.payload().unwrap_or_default();
    let seed = (time_ms(record).unwrap_or(0) as u64) ^ ((body.len() as u64) << 42);
    xxh3_64_with_seed(&body[..body.len().min(256)], seed) as u32
}

/// `None` for other traffic.
pub(super) fn message<'a>(record: &'a BorrowedMessage) -> Option<Message<'a>> {
    Message::decode(record.key(), headers(record), record.payload())
}

/// Lazy, so that the headers of other traffic are never parsed.
pub(in crate::kafka) fn headers<'a>(
    record: &'a BorrowedMessage,
) -> impl Iterator<Item = (&'a str, Option<&'a [u8]>)> {
    std::iter::once_with(|| record.headers())
        .flatten()
        .flat_map(|headers| {
            // rdkafka panics on a header whose name is not UTF-8, and offers no other way to read
            // one.
            let read = move |index| {
                catch_unwind(AssertUnwindSafe(|| headers.try_get(index)))
                    .ok()
                    .flatten()
            };
            (0..headers.count())
                .filter_map(read)
                .map(|header| (header.key, header.value))
        })
}
