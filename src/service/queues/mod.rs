//! Queues, which follow the log of events at their own pace, so that no write does work for them.

mod arrivals;
mod dispatcher;
mod forwarder;
mod pacer;
mod poster;

pub(super) use dispatcher::Dispatcher;
pub(super) use pacer::Pacer;
