//! What is read from the fleet topic, held until the config topic has been read as far as its sender
//! had. An ack then never comes before its update. No I/O and no clock.

use std::{collections::VecDeque, time::Duration};

use super::{Event, Gap, ReadStatus};
use crate::{
    stamps::RecentHashes,
    support::clock::Now,
    topic::position::Position,
    wire::{OwnedRecord, SenderPosition},
};

/// A position that is not reached in this time is one in another log, such as one that was cut.
const LONGEST_HOLD: Duration = Duration::from_secs(3);
/// A reader that was busy for longer has not been waiting for the config topic meanwhile.
const LONGEST_TURN: Duration = Duration::from_millis(500);
/// Past this the oldest go on regardless.
const HELD_BYTES: usize = 64 << 20;

struct Held {
    record: OwnedRecord,
    sender: SenderPosition,
    /// By [`FleetFeed::waited`].
    since: Duration,
}

#[derive(Default)]
pub(crate) struct FleetFeed {
    read_status: ReadStatus,
    held: VecDeque<Held>,
    /// Of the config topic.
    recent_hashes: RecentHashes,
    /// The time that has been spent at the end of the config topic.
    waited: Duration,
    last_turn: Duration,
}

impl FleetFeed {
    pub fn read_status(&self) -> &ReadStatus {
        &self.read_status
    }

    /// Whether all that the fleet topic had when reading began has been handed on.
    pub fn is_read(&self) -> bool {
        self.read_status.is_caught_up()
            && !self.held.iter().any(|held| held.record.is_from_backlog())
    }

    /// Takes an event of the fleet topic.
    pub fn on_event(&mut self, event: &Event, now: Now) {
        self.read_status.observe(event, now);
        if let Event::Record(record) = event
            && let Some(message) = &record.message
        {
            self.held.extend(OwnedRecord::of(record).map(|record| Held {
                record,
                sender: message.sender_position(),
                since: self.waited,
            }));
        }
    }

    pub fn on_event_of_config_topic(&mut self, event: &Event) {
        match event {
            Event::Record(record) => self.recent_hashes.add(record.at, record.hash),
            Event::Gap(Gap::Cut, _) => {
                self.held.clear();
                self.recent_hashes = RecentHashes::default();
            }
            _ => {}
        }
    }

    /// The records whose time has come, given how far the config topic has been read.
    pub fn take_due(
        &mut self,
        position: &Position,
        config_topic: &ReadStatus,
        now: Now,
    ) -> Vec<OwnedRecord> {
        if config_topic.is_caught_up() {
            self.waited += now.steady.saturating_sub(self.last_turn).min(LONGEST_TURN);
        }
        self.last_turn = now.steady;
        let mut bytes: usize = self.held.iter().map(|held| held.record.bytes()).sum();
        let mut due = Vec::new();
        for held in std::mem::take(&mut self.held) {
            let is_overdue = self.waited >= held.since + LONGEST_HOLD || bytes > HELD_BYTES;
            let sender = &held.sender;
            if !position.covers(&sender.position) && !is_overdue {
                self.held.push_back(held);
                continue;
            }
            bytes -= held.record.bytes();
            // The fleet topic outlasts a cut of the other, where its positions then mean other
            // records.
            let is_about_another_log = self
                .recent_hashes
                .contradict(&sender.position, &sender.record_hashes);
            if !is_about_another_log {
                due.push(held.record);
            }
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        topic::position::{Bookmark, Offset},
        wire::{Kind, Outgoing, Record},
    };

    fn at(offset: i64) -> Offset {
        Offset {
            partition: 0,
            offset,
        }
    }

    fn at_ms(ms: u64) -> Now {
        Now {
            steady: Duration::from_millis(ms),
            wall_ms: 0,
        }
    }

    /// It has read one record from a sender at each of these offsets of the config topic, whose
    /// last record there had the hash 7.
    fn feed_of(offsets: &[i64]) -> FleetFeed {
        let mut feed = FleetFeed::default();
        for &offset in offsets {
            let mut bookmark = Bookmark::default();
            bookmark.pass(at(offset - 1), 7);
            let sent = Outgoing::new(Kind::Status, &offset.to_string(), String::new())
                .for_fleet_topic(Some(&bookmark));
            let record = Record {
                at: at(0),
                hash: 0,
                time_ms: None,
                backlog: true,
                message: sent.as_message(),
            };
            feed.on_event(&Event::Record(record), at_ms(0));
        }
        feed.on_event(&Event::CaughtUp, at_ms(0));
        feed
    }

    fn due(feed: &mut FleetFeed, offset: i64, is_caught_up: bool, ms: u64) -> Vec<String> {
        let mut status = ReadStatus::default();
        if is_caught_up {
            status.observe(&Event::CaughtUp, at_ms(0));
        }
        let records = feed.take_due(&Position([(0, offset)].into()), &status, at_ms(ms));
        let reference = |record: &OwnedRecord| record.as_record().message.unwrap().reference.into();
        records.iter().map(reference).collect()
    }

    #[test]
    fn a_record_waits_for_its_senders_position_and_holds_up_no_other() {
        let mut feed = feed_of(&[9, 4, 5]);
        assert_eq!(due(&mut feed, 5, true, 0), ["4", "5"]);
        assert!(!feed.is_read());
        assert_eq!(due(&mut feed, 9, true, 0), ["9"]);
        assert!(feed.is_read());
    }

    #[test]
    fn only_time_at_the_end_of_the_config_topic_ends_the_wait() {
        let mut feed = feed_of(&[9]);
        for second in 1..10 {
            assert_eq!(due(&mut feed, 5, false, second * 1000), [""; 0]);
        }
        assert_eq!(due(&mut feed, 5, true, 60_000), [""; 0], "it was busy");
        let ended = (1..10).find(|turn| !due(&mut feed, 5, true, 60_000 + turn * 500).is_empty());
        assert_eq!(ended, Some(5));
    }

    #[test]
    fn what_was_held_at_a_cut_never_counts_in_the_new_log() {
        let mut feed = feed_of(&[9]);
        feed.on_event_of_config_topic(&Event::Gap(Gap::Cut, &Bookmark::default()));
        assert_eq!(due(&mut feed, 9, true, 0), [""; 0]);
    }

    #[test]
    fn nor_does_what_is_read_after_the_cut_from_a_sender_that_was_in_the_old_log() {
        let mut feed = feed_of(&[8, 9]);
        for (offset, hash) in [(7, 7), (8, 1)] {
            feed.on_event_of_config_topic(&Event::Record(Record {
                at: at(offset),
                hash,
                time_ms: None,
                backlog: false,
                message: None,
            }));
        }
        assert_eq!(due(&mut feed, 9, true, 0), ["8"]);
    }
}
