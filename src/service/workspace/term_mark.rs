//! A new leader's first record in each partition of a topic. Readers ignore what an earlier leader
//! sends after it.

use std::time::Duration;

use crate::{
    topic::{position::Bookmark, term::Term},
    wire::{Kind, Outgoing},
};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct TermMark {
    /// The number of the term that was last marked, and when.
    sent: Option<(u64, Duration)>,
}

impl TermMark {
    /// The marks to send now. Their sender adds the term.
    pub fn due(&mut self, term: &Term, bookmark: &Bookmark, now: Duration) -> Vec<Outgoing> {
        if self
            .sent
            .is_some_and(|(number, at)| number == term.number && now < at + RETRY)
        {
            return Vec::new();
        }
        let marks = Vec::from_iter(unmarked(term, bookmark).map(|partition| Outgoing {
            partition: Some(partition),
            ..Outgoing::new(Kind::Leader, "service", "{}".into())
        }));
        if !marks.is_empty() {
            self.sent = Some((term.number, now));
        }
        marks
    }
}

/// The partitions in which the reader has not come to a record of this term.
pub(super) fn unmarked(term: &Term, bookmark: &Bookmark) -> impl Iterator<Item = i32> {
    let partitions = bookmark.position.0.keys().copied();
    partitions.filter(move |partition| bookmark.terms.get(partition) != Some(term))
}
