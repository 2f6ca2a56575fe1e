//! The leader's term on one topic, and its first record in each partition. Readers ignore what an
//! earlier leader sends after that.

use std::time::Duration;

use crate::{
    topic::{position::Bookmark, term::Term},
    wire::{Kind, Outgoing},
};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct TopicTerm {
    /// Above a later number that this topic has shown, which a clock or a writer of the topic made
    /// up. Other topics keep the leader's own, so that one tenant cannot disturb another.
    raised: u64,
    /// The same, until a commit has proved that the later number was not a successor's.
    proposed: u64,
    /// The leader's own number, when it was last seen.
    leaders: u64,
    /// The number that was last marked, and when.
    marked: Option<(u64, Duration)>,
}

impl TopicTerm {
    pub fn of(&self, leaders: &Term) -> Term {
        Term {
            state: leaders.state.clone(),
            number: leaders.number.max(self.raised),
        }
    }

    /// Returns whether the topic has shown a later term, which the next commit then lets us pass.
    pub fn propose(&mut self, leaders: &Term, bookmark: &Bookmark) -> bool {
        // A new term of the leader's must be one here too.
        if std::mem::replace(&mut self.leaders, leaders.number) != leaders.number && self.raised > 0
        {
            self.raised = self.raised.saturating_add(1);
        }
        let ours = self.of(leaders);
        let later = bookmark.terms.values().filter(|seen| ours.is_before(seen));
        let latest = later.map(|seen| seen.number).max();
        self.proposed = latest.map_or(0, |number| number.saturating_add(1));
        latest.is_some()
    }

    pub fn on_commit(&mut self) {
        self.raised = self.raised.max(self.proposed);
    }

    /// The marks to send now. Their sender adds the term.
    pub fn due_marks(&mut self, term: &Term, bookmark: &Bookmark, now: Duration) -> Vec<Outgoing> {
        if self
            .marked
            .is_some_and(|(number, at)| number == term.number && now < at + RETRY)
        {
            return Vec::new();
        }
        let marks = Vec::from_iter(unmarked(term, bookmark).map(|partition| Outgoing {
            partition: Some(partition),
            ..Outgoing::new(Kind::Leader, "service", "{}".into())
        }));
        if !marks.is_empty() {
            self.marked = Some((term.number, now));
        }
        marks
    }
}

/// The partitions in which the reader has not come to a record of this term.
pub(super) fn unmarked(term: &Term, bookmark: &Bookmark) -> impl Iterator<Item = i32> {
    let partitions = bookmark.position.0.keys().copied();
    partitions.filter(move |partition| bookmark.terms.get(partition) != Some(term))
}
