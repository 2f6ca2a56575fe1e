//! What a reader tells of a topic.

use super::fetch_state::Gap;
use crate::{
    kafka::context::TopicError,
    stamps::UpdateRecord,
    topic::position::{Bookmark, Position},
    wire::Record,
};

#[expect(
    clippy::large_enum_variant,
    reason = "one exists at a time, and a box would cost an allocation a record"
)]
pub(crate) enum Event<'a> {
    /// What was read does not lead up to this bookmark, from which reading goes on.
    Gap(Gap, &'a Bookmark),
    /// Reading starts, or goes on, from here. Nothing that is sent from now on will be missed.
    Assigned(&'a Bookmark),
    /// An update from before that position, for one who has asked for these.
    EarlierUpdate(UpdateRecord),
    Record(Record<'a>),
    /// There is no record left before this position, which can lie past transaction markers.
    Passed(#[cfg_attr(not(feature = "service"), expect(dead_code))] &'a Position),
    /// All that was in the topic when it was assigned, or when its end was last asked for, has been
    /// read. This ends any error.
    CaughtUp,
    TopicError(&'a TopicError),
}

pub(super) type Sink<'s> = dyn FnMut(&str, Event) + 's;
