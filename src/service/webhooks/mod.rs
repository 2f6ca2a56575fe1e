//! Webhooks: where events may be posted, in what form, and how they are signed.
//! `queues/poster.rs` decides when.

mod client;
mod message;
mod secret;
mod urls;

pub(super) use client::{Client, PostError};
pub(super) use message::Message;
pub(super) use secret::Secret;
pub(super) use urls::{Prefixes, origin_of};
