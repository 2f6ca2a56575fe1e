//! Where to read one topic from, given what the broker still has. No I/O.

use std::collections::BTreeMap;

use super::sender::Extents;
use crate::position::{Bookmark, Offset, Position};

/// How far back a reader looks for the fleet's latest statuses when the broker has no time index.
const RECENT_RECORDS: i64 = 300;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Start {
    End,
    /// The end; but the beginning if the topic could not be reached at first, since what was sent
    /// in the meantime cannot be told from what was there before.
    EndIfOnTime,
    Beginning,
    /// A little before the end, and no later than this.
    Recent(Position),
    At(Bookmark),
}

/// A break in what the reader has seen.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Gap {
    pub cause: &'static str,
    /// Earlier positions mean nothing now.
    pub replaced: bool,
}

pub(super) const REPLACED: Gap =
    Gap { cause: "the stored position belongs to another topic, or to one that was deleted", replaced: true };

pub(super) struct Cursor {
    pub bookmark: Bookmark,
    /// The end of the topic when the reader got there.
    backlog_end: Position,
    /// The partitions in which that end has not been reached.
    unreached: BTreeMap<i32, i64>,
}

pub(super) enum Step {
    New {
        backlog: bool,
    },
    /// The record before the position, which is read only to be recognised.
    Recognised,
    Seen,
    /// The record before the position is not the one that was read there.
    Stranger,
}

impl Cursor {
    /// Also gives the offset to fetch from in each partition.
    pub fn place(topic: &str, start: &Start, extents: &Extents) -> (Self, BTreeMap<i32, i64>, Option<Gap>) {
        let mut gap = None;
        let mut stored = if let Start::At(bookmark) = start { Some(bookmark) } else { None };
        let fits =
            |(partition, next): (&i32, &i64)| extents.get(partition).is_some_and(|(_, high)| next <= high);
        if stored.take_if(|it| it.topic != topic || !it.position.0.iter().all(fits)).is_some() {
            gap = Some(REPLACED);
        }
        let mut bookmark = Bookmark { topic: topic.into(), ..Bookmark::default() };
        let (mut fetch_from, mut backlog_end, mut unreached) =
            (BTreeMap::new(), Position::default(), BTreeMap::new());
        for (&partition, &(low, high)) in extents {
            let wanted = match start {
                Start::End | Start::EndIfOnTime => high,
                Start::Beginning => low,
                Start::Recent(by_time) => {
                    by_time.0.get(&partition).map_or(high, |next| *next).min(high - RECENT_RECORDS)
                }
                Start::At(_) => stored.map_or(low, |it| it.position.next(partition)),
            };
            if wanted < low && stored.is_some() {
                gap = Some(Gap {
                    cause: "the broker has dropped records that were not read yet",
                    replaced: false,
                });
            }
            let next = wanted.max(low);
            let mark = stored.filter(|_| next == wanted).and_then(|it| it.marks.get(&partition));
            bookmark.marks.extend(mark.map(|mark| (partition, *mark)));
            bookmark.position.0.insert(partition, next);
            backlog_end.0.insert(partition, high);
            let from = (next - 1).max(low);
            fetch_from.insert(partition, from);
            unreached.extend((from < high).then_some((partition, high)));
        }
        (Self { bookmark, backlog_end, unreached }, fetch_from, gap)
    }

    pub fn step(&mut self, at: Offset, mark: u32) -> Step {
        self.unreached.retain(|&partition, end| partition != at.partition || at.offset < *end - 1);
        let next = self.bookmark.position.next(at.partition);
        if at.offset < next - 1 {
            return Step::Seen;
        }
        if at.offset < next && self.bookmark.marks.get(&at.partition).is_some_and(|known| *known != mark) {
            return Step::Stranger;
        }
        self.bookmark.pass(at, mark);
        if at.offset < next { Step::Recognised } else { Step::New { backlog: self.backlog_end.includes(at) } }
    }

    pub fn has_caught_up(&self) -> bool {
        self.unreached.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(topic: &str, next: i64) -> Start {
        Start::At(Bookmark {
            topic: topic.into(),
            position: Position([(0, next)].into()),
            marks: [(0, 7)].into(),
        })
    }

    fn place(start: &Start, extents: &[(i32, (i64, i64))]) -> (Cursor, Vec<i64>, Option<Gap>) {
        let (cursor, from, gap) = Cursor::place("t", start, &extents.iter().copied().collect());
        (cursor, from.into_values().collect(), gap)
    }

    fn at(offset: i64) -> Offset {
        Offset { partition: 0, offset }
    }

    #[test]
    fn reading_goes_on_after_recognising_the_last_record() {
        let (mut cursor, from, gap) = place(&stored("t", 5), &[(0, (0, 6))]);
        assert_eq!((from, gap), (vec![4], None));
        assert!(matches!(cursor.step(at(4), 7), Step::Recognised));
        assert!(!cursor.has_caught_up());
        assert!(matches!(cursor.step(at(5), 1), Step::New { backlog: true }));
        assert!(cursor.has_caught_up());
        assert!(matches!(cursor.step(at(6), 2), Step::New { backlog: false }));
        assert!(matches!(cursor.step(at(3), 9), Step::Seen));
    }

    #[test]
    fn a_refilled_topic_of_the_same_name_is_told_apart() {
        let (mut cursor, ..) = place(&stored("t", 5), &[(0, (0, 50))]);
        assert!(matches!(cursor.step(at(4), 8), Step::Stranger));
    }

    #[test]
    fn a_position_that_cannot_be_in_the_topic_starts_it_over() {
        for start in [stored("other", 5), stored("t", 11)] {
            let (_, from, gap) = place(&start, &[(0, (2, 10))]);
            assert_eq!((from, gap), (vec![2], Some(REPLACED)));
        }
    }

    #[test]
    fn a_trimmed_position_is_a_gap_and_one_at_the_edge_is_not() {
        let (_, from, gap) = place(&stored("t", 5), &[(0, (6, 10))]);
        assert_eq!((from, gap.map(|gap| gap.replaced)), (vec![6], Some(false)));
        let (_, from, gap) = place(&stored("t", 5), &[(0, (5, 10))]);
        assert_eq!((from, gap), (vec![5], None));
    }

    #[test]
    fn an_added_partition_is_read_from_its_beginning() {
        let (_, from, gap) = place(&stored("t", 5), &[(0, (0, 5)), (1, (0, 3))]);
        assert_eq!((from, gap), (vec![4, 0], None));
    }
}
