//! Where to read one topic from, given what the broker still has. No I/O.

use std::collections::BTreeSet;

use crate::{
    kafka::sender::Watermarks,
    topic::position::{Bookmark, Offset, Position},
    wire::Message,
};

/// How many more records a reader takes in than the broker's time index says, since clocks differ.
const RECENT_RECORDS: i64 = 300;

/// The record hash of a position at the beginning of a log. A log that has a record before it is
/// another.
const NO_RECORD: u32 = 0;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Start {
    End,
    Beginning,
    /// A little before this, or before the end where it names no offset.
    Recent(Position),
    At(Bookmark),
}

/// A break in what the reader has seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Gap {
    #[error("the broker has dropped records that were not read yet")]
    Trimmed,
    #[error("compaction has removed records that were not read yet")]
    Compacted,
    #[error("a batch of records cannot be decoded, and is skipped")]
    Undecodable,
    /// Earlier positions mean nothing now.
    #[error(
        "the stored position belongs to another topic, or to one that was deleted or has lost \
         its end"
    )]
    Cut,
}

pub(crate) struct FetchState {
    bookmark: Bookmark,
    /// The end of the topic when the reader got there.
    backlog_end: Position,
    /// The offset that each partition's fetch has come to. Unlike the bookmark, which names a
    /// record, it also passes transaction markers.
    fetched: Position,
    /// The partitions in which the record before the bookmark has yet to be recognised.
    unrecognised: BTreeSet<i32>,
    /// Offsets that the backlog skips may then have held updates. Otherwise they are transactions'.
    is_compacted: bool,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Step {
    New {
        backlog: bool,
    },
    /// The record before the position, which is read only to be recognised.
    Recognised,
    Seen,
    /// The record before the position is not the one that was read there.
    Mismatch,
}

impl FetchState {
    pub fn assign(topic: &str, start: &Start, watermarks: &Watermarks) -> (Self, Option<Gap>) {
        let (stored, mut gap) = match start {
            Start::At(bookmark) if fits(bookmark, topic, watermarks) => (Some(bookmark), None),
            Start::At(_) => (None, Some(Gap::Cut)),
            _ => (None, None),
        };
        let mut fetch_state = Self {
            bookmark: Bookmark {
                topic: topic.into(),
                cluster: watermarks.cluster.clone(),
                terms: stored
                    .map(|bookmark| bookmark.terms.clone())
                    .unwrap_or_default(),
                ..Bookmark::default()
            },
            backlog_end: watermarks.end(),
            fetched: Position::default(),
            unrecognised: BTreeSet::new(),
            is_compacted: false,
        };
        for (&partition, &(low, high)) in &watermarks.partitions {
            let wanted = match start {
                Start::End => high,
                Start::Beginning => low,
                Start::Recent(by_time) => {
                    by_time.0.get(&partition).unwrap_or(&high) - RECENT_RECORDS
                }
                Start::At(_) => stored.map_or(low, |bookmark| bookmark.position.next(partition)),
            };
            if wanted < low && stored.is_some() {
                gap = Some(Gap::Trimmed);
            }
            let next = wanted.max(low);
            if next == wanted
                && let Some(hash) =
                    stored.and_then(|bookmark| bookmark.record_hashes.get(&partition))
            {
                fetch_state.bookmark.record_hashes.insert(partition, *hash);
                if next > low {
                    fetch_state.unrecognised.insert(partition);
                }
            } else if next == low && low > 0 {
                fetch_state
                    .bookmark
                    .record_hashes
                    .insert(partition, NO_RECORD);
            }
            fetch_state.bookmark.position.0.insert(partition, next);
            fetch_state.fetched.0.insert(partition, (next - 1).max(low));
        }
        (fetch_state, gap)
    }

    pub fn bookmark(&self) -> &Bookmark {
        &self.bookmark
    }

    pub fn fetched(&self) -> &Position {
        &self.fetched
    }

    /// Has all that the topic holds fetched, though reading still goes on from the bookmark.
    pub fn fetch_from_beginning(&mut self, watermarks: &Watermarks) {
        self.fetched = Position(
            watermarks
                .partitions
                .iter()
                .map(|(&partition, &(low, _))| (partition, low))
                .collect(),
        );
    }

    pub fn note_compaction(&mut self) {
        self.is_compacted = true;
    }

    /// Moves on to `next`, past offsets at which the broker gave no record. Says if any had one.
    pub fn advance_to(&mut self, next: Offset) -> Option<Gap> {
        let partition = next.partition;
        let from = self.fetched.next(next.partition);
        if next.offset <= from {
            return None;
        }
        self.fetched.0.insert(partition, next.offset);
        // Nothing but compaction takes a record out of the middle of a log.
        // Without the last record that was read, nothing shows that this is still the same log.
        let has_lost_last_record = self.give_up_recognising(next);
        self.is_compacted |= has_lost_last_record;
        let has_skipped_unread = next.offset > self.bookmark.position.next(partition)
            && from < self.backlog_end.next(partition);
        let is_gap = has_lost_last_record || (self.is_compacted && has_skipped_unread);
        if !is_gap {
            return None;
        }
        self.move_bookmark(next);
        Some(Gap::Compacted)
    }

    /// Gives up on the offset that a partition's fetch has come to. Says if it was still to be
    /// read.
    pub fn skip_one(&mut self, partition: i32) -> Option<Gap> {
        let next = Offset {
            partition,
            offset: self.fetched.next(partition).saturating_add(1),
        };
        self.fetched.0.insert(partition, next.offset);
        self.give_up_recognising(next);
        if next.offset <= self.bookmark.position.next(partition) {
            return None;
        }
        self.move_bookmark(next);
        Some(Gap::Undecodable)
    }

    /// Returns whether a fetch that has come to `next` has passed the record before the bookmark
    /// unseen.
    fn give_up_recognising(&mut self, next: Offset) -> bool {
        if self.bookmark.position.includes(next) {
            return false;
        }
        self.unrecognised.remove(&next.partition)
    }

    fn move_bookmark(&mut self, next: Offset) {
        self.bookmark.position.0.insert(next.partition, next.offset);
        self.bookmark.record_hashes.remove(&next.partition);
    }

    pub fn step(&mut self, at: Offset, hash: u32) -> Step {
        let next = self.bookmark.position.next(at.partition);
        if !self.fetched.includes(at) {
            self.fetched.pass(at);
        }
        if at.offset < next - 1 {
            return Step::Seen;
        }
        self.unrecognised.remove(&at.partition);
        if at.offset < next
            && self
                .bookmark
                .record_hashes
                .get(&at.partition)
                .is_some_and(|known| *known != hash)
        {
            return Step::Mismatch;
        }
        self.bookmark.pass(at, hash);
        if at.offset < next {
            Step::Recognised
        } else {
            Step::New {
                backlog: self.backlog_end.includes(at),
            }
        }
    }

    /// Whether a new record counts: not if a leader has sent it after its successor's first.
    pub fn admit(&mut self, at: Offset, message: &Message) -> bool {
        message
            .term()
            .is_none_or(|term| self.bookmark.admit_term(at.partition, term))
    }

    pub fn end_backlog_at(&mut self, end: Position) {
        self.backlog_end = end;
    }

    pub fn has_caught_up(&self) -> bool {
        self.fetched.covers(&self.backlog_end)
    }
}

/// Whether the bookmark can be a position in this topic.
fn fits(bookmark: &Bookmark, topic: &str, watermarks: &Watermarks) -> bool {
    let is_other_cluster = match (&bookmark.cluster, &watermarks.cluster) {
        (Some(stored), Some(found)) => stored != found,
        _ => false,
    };
    let is_within = |(partition, next): (&i32, &i64)| {
        watermarks
            .partitions
            .get(partition)
            .is_some_and(|(_, high)| next <= high)
    };
    bookmark.topic == topic && !is_other_cluster && bookmark.position.0.iter().all(is_within)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(topic: &str, next: i64) -> Start {
        Start::At(Bookmark {
            topic: topic.into(),
            position: Position([(0, next)].into()),
            record_hashes: [(0, 7)].into(),
            cluster: Some("ours".into()),
            terms: Default::default(),
        })
    }

    fn assign(
        start: &Start,
        watermarks: &[(i32, (i64, i64))],
    ) -> (FetchState, Vec<i64>, Option<Gap>) {
        let watermarks = Watermarks {
            partitions: watermarks.iter().copied().collect(),
            cluster: Some("ours".into()),
        };
        let (fetch_state, gap) = FetchState::assign("t", start, &watermarks);
        let from = fetch_state.fetched().0.values().copied().collect();
        (fetch_state, from, gap)
    }

    fn at(offset: i64) -> Offset {
        Offset {
            partition: 0,
            offset,
        }
    }

    #[test]
    fn reading_goes_on_after_recognising_the_last_record() {
        let (mut fetch_state, from, gap) = assign(&stored("t", 5), &[(0, (0, 6))]);
        assert_eq!((from, gap), (vec![4], None));
        assert!(matches!(fetch_state.step(at(4), 7), Step::Recognised));
        assert!(!fetch_state.has_caught_up());
        assert!(matches!(
            fetch_state.step(at(5), 1),
            Step::New { backlog: true }
        ));
        assert!(fetch_state.has_caught_up());
        assert!(matches!(
            fetch_state.step(at(6), 2),
            Step::New { backlog: false }
        ));
        assert!(matches!(fetch_state.step(at(3), 9), Step::Seen));
    }

    #[test]
    fn fetching_from_the_beginning_still_recognises_the_last_record_and_takes_no_marker_for_compaction()
     {
        let (mut fetch_state, ..) = assign(&stored("t", 5), &[(0, (1, 9))]);
        fetch_state.fetch_from_beginning(&Watermarks {
            partitions: [(0, (1, 9))].into(),
            cluster: None,
        });
        assert_eq!(fetch_state.fetched().next(0), 1);
        for (offset, step) in [
            (1, Step::Seen),
            (3, Step::Seen),
            (4, Step::Recognised),
            (8, Step::New { backlog: true }),
        ] {
            assert_eq!(
                (
                    fetch_state.advance_to(at(offset)),
                    fetch_state.step(at(offset), 7)
                ),
                (None, step)
            );
        }
        assert!(fetch_state.has_caught_up());
    }

    #[test]
    fn a_refilled_topic_of_the_same_name_is_told_apart() {
        let (mut fetch_state, ..) = assign(&stored("t", 5), &[(0, (0, 50))]);
        assert!(matches!(fetch_state.step(at(4), 8), Step::Mismatch));
    }

    #[test]
    fn a_position_that_cannot_be_in_the_topic_starts_it_over() {
        for start in [stored("other", 5), stored("t", 11)] {
            let (_, from, gap) = assign(&start, &[(0, (2, 10))]);
            assert_eq!((from, gap), (vec![2], Some(Gap::Cut)));
        }
    }

    #[test]
    fn a_trimmed_position_is_a_gap_and_one_at_the_edge_is_not() {
        let (_, from, gap) = assign(&stored("t", 5), &[(0, (6, 10))]);
        assert_eq!((from, gap), (vec![6], Some(Gap::Trimmed)));
        let (_, from, gap) = assign(&stored("t", 5), &[(0, (5, 10))]);
        assert_eq!((from, gap), (vec![5], None));
    }

    #[test]
    fn a_topic_that_has_a_record_where_ours_had_dropped_all_is_told_apart() {
        let (at_the_edge, ..) = assign(&stored("t", 5), &[(0, (7, 7))]);
        let (mut fetch_state, ..) = assign(&Start::At(at_the_edge.bookmark), &[(0, (0, 9))]);
        assert_eq!(fetch_state.step(at(6), 7), Step::Mismatch);
    }

    #[test]
    fn an_added_partition_is_read_from_its_beginning() {
        let (_, from, gap) = assign(&stored("t", 5), &[(0, (0, 5)), (1, (0, 3))]);
        assert_eq!((from, gap), (vec![4, 0], None));
    }

    #[test]
    fn a_position_from_another_cluster_is_not_taken_for_one_that_was_trimmed() {
        let watermarks = Watermarks {
            partitions: [(0, (50, 60))].into(),
            cluster: Some("theirs".into()),
        };
        assert_eq!(
            FetchState::assign("t", &stored("t", 5), &watermarks).1,
            Some(Gap::Cut)
        );
    }

    #[test]
    fn transaction_markers_are_passed_without_a_gap_and_without_moving_the_bookmark() {
        let (mut fetch_state, ..) = assign(&stored("t", 5), &[(0, (0, 8))]);
        assert_eq!(
            (fetch_state.advance_to(at(4)), fetch_state.step(at(4), 7)),
            (None, Step::Recognised)
        );
        assert_eq!(
            (fetch_state.advance_to(at(6)), fetch_state.step(at(6), 1)),
            (None, Step::New { backlog: true })
        );
        assert!(!fetch_state.has_caught_up());
        assert_eq!(fetch_state.advance_to(at(8)), None);
        assert!(fetch_state.has_caught_up());
        assert_eq!(fetch_state.bookmark.position.next(0), 7);
    }

    #[test]
    fn once_the_last_record_read_has_vanished_that_and_each_jump_in_the_backlog_is_a_gap() {
        let (mut fetch_state, ..) = assign(&stored("t", 5), &[(0, (0, 20))]);
        assert_eq!(fetch_state.advance_to(at(5)), Some(Gap::Compacted));
        assert_eq!(fetch_state.step(at(5), 1), Step::New { backlog: true });
        assert_eq!(
            (
                fetch_state.advance_to(at(19)),
                fetch_state.bookmark.position.next(0)
            ),
            (Some(Gap::Compacted), 19)
        );
        fetch_state.step(at(19), 1);
        assert_eq!(
            fetch_state.advance_to(at(21)),
            None,
            "the end of a log is never compacted"
        );
    }

    #[test]
    fn an_offset_that_cannot_be_decoded_is_a_gap_unless_it_was_read_before() {
        let (mut fetch_state, ..) = assign(&stored("t", 5), &[(0, (0, 6))]);
        assert_eq!(
            [fetch_state.skip_one(0), fetch_state.skip_one(0)],
            [None, Some(Gap::Undecodable)]
        );
        assert!(fetch_state.has_caught_up() && fetch_state.bookmark.record_hashes.is_empty());
    }
}
