//! When to send one reply to all the replicas that have asked on the fleet topic.

use std::time::Duration;

use crate::topic::position::Position;

/// Every replica reads each of these, so they are spaced by their size, within these bounds.
const SHORTEST_SPACING: Duration = Duration::from_secs(1);
const LONGEST_SPACING: Duration = Duration::from_secs(8);
const BYTES_PER_MS: usize = 5_000;

#[derive(Default)]
pub(super) struct SharedReplies {
    is_wanted: bool,
    /// How far the service had read when it sent the last, and when that was.
    last: Option<(Position, Duration)>,
    /// Of the last.
    bytes: usize,
}

impl SharedReplies {
    /// `position` is how far the replica had read the config topic when it asked.
    pub fn on_request(&mut self, position: &Position, now: Duration) {
        // That reply lies past the replica's position, so it has yet to read it.
        let is_on_its_way = self
            .recent(now)
            .is_some_and(|covered| covered.covers(position));
        self.is_wanted |= !is_on_its_way;
    }

    /// Whether to send one now, which will reflect `position`.
    pub fn take_due(&mut self, position: Position, now: Duration) -> bool {
        if !self.is_wanted || self.recent(now).is_some() {
            return false;
        }
        self.is_wanted = false;
        self.last = Some((position, now));
        true
    }

    pub fn on_sent(&mut self, bytes: usize) {
        self.bytes = bytes;
    }

    /// The position of the last reply, while it is too soon for the next.
    fn recent(&self, now: Duration) -> Option<&Position> {
        let (position, sent_at) = self.last.as_ref()?;
        let spacing = Duration::from_millis((self.bytes / BYTES_PER_MS) as u64)
            .clamp(SHORTEST_SPACING, LONGEST_SPACING);
        (now < *sent_at + spacing).then_some(position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times of the replies, in tenths of a second, to requests at a time and a position each.
    fn reply_times(bytes: usize, requests: &[(u64, i64)]) -> Vec<u64> {
        let mut replies = SharedReplies::default();
        let mut times = Vec::new();
        for tenth in 0..200 {
            let now = Duration::from_millis(tenth * 100);
            for (_, offset) in requests.iter().filter(|(at, _)| *at == tenth) {
                replies.on_request(&Position([(0, *offset)].into()), now);
            }
            if replies.take_due(Position([(0, 5 + times.len() as i64)].into()), now) {
                replies.on_sent(bytes);
                times.push(tenth);
            }
        }
        times
    }

    #[test]
    fn the_first_is_answered_at_once_and_all_who_have_read_past_that_reply_share_the_next() {
        assert_eq!(reply_times(100, &[(0, 5), (1, 4), (9, 5)]), [0]);
        assert_eq!(reply_times(100, &[(0, 5), (1, 6), (9, 6)]), [0, 10]);
        assert_eq!(
            reply_times(100, &[(0, 5), (30, 5)]),
            [0, 30],
            "it asks again"
        );
        assert_eq!(reply_times(20_000_000, &[(0, 5), (1, 6)]), [0, 40]);
    }
}
