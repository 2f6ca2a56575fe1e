//! What a reply carries besides the config, and gives up when the broker finds it too large.

use std::{collections::BTreeSet, time::Duration};

use crate::{service::store::KEPT_DELETIONS, support::timers};

/// The same for a config that has changed since it was too large.
const REFUSAL_LASTS: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Extras {
    pub deletions: usize,
    pub has_stamps: bool,
}

impl Extras {
    const ALL: Self = Self {
        deletions: KEPT_DELETIONS,
        has_stamps: true,
    };
}

/// What a reply was made of.
#[derive(Clone, Copy)]
pub(super) struct SentReply {
    pub extras: Extras,
    pub revision: u64,
    pub bytes: usize,
}

/// What the next reply can have.
#[derive(Debug, PartialEq)]
pub(super) enum Room {
    For(Extras),
    /// The config alone, of so many bytes, was too large.
    None(usize),
}

#[derive(Default)]
pub(super) struct ReplyRoom {
    reduction: Option<Reduction>,
    logged: BTreeSet<&'static str>,
}

struct Reduction {
    extras: Extras,
    /// The revision and the size of a config that was too large even with no extras.
    refused: Option<(u64, usize)>,
    /// When it was first put to use, which may be long after a large reply was sent.
    since: Option<Duration>,
}

impl ReplyRoom {
    pub fn at(&mut self, revision: u64, now: Duration) -> Room {
        self.reduction.take_if(|reduction| {
            let lasts = match reduction.refused {
                Some((refused, _)) if refused != revision => REFUSAL_LASTS,
                _ => timers::REDUCTION_LASTS.get(),
            };
            now >= *reduction.since.get_or_insert(now) + lasts
        });
        match &self.reduction {
            None => Room::For(Extras::ALL),
            Some(Reduction {
                refused: Some((_, bytes)),
                ..
            }) => Room::None(*bytes),
            Some(reduction) => Room::For(reduction.extras),
        }
    }

    /// Makes the next reply smaller than the one that was `sent`. Says what follows from that, the
    /// first time.
    pub fn on_too_large(&mut self, sent: SentReply) -> Option<&'static str> {
        let (mut extras, mut refused) = match &self.reduction {
            Some(earlier) => (earlier.extras, earlier.refused),
            None => (Extras::ALL, None),
        };
        let outlook = if sent.extras.deletions > 0 {
            extras.deletions = extras.deletions.min(sent.extras.deletions / 8);
            "replies will list fewer deletions"
        } else if sent.extras.has_stamps {
            extras.deletions = 0;
            extras.has_stamps = false;
            "replies will have no stamps, and may leave a replica drifted"
        } else {
            refused = Some((sent.revision, sent.bytes));
            "replicas cannot bootstrap"
        };
        self.reduction = Some(Reduction {
            extras,
            refused,
            since: None,
        });
        self.logged.insert(outlook).then_some(outlook)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deletions_go_first_then_stamps_and_all_come_back_with_time_or_another_config() {
        for (revision, lasts) in [(7, timers::REDUCTION_LASTS.get()), (8, REFUSAL_LASTS)] {
            let mut room = ReplyRoom::default();
            let mut tried = Vec::new();
            let mut now = Duration::ZERO;
            while let Room::For(allowed) = room.at(7, now) {
                let extras = Extras {
                    deletions: allowed.deletions.min(20),
                    ..allowed
                };
                tried.push((extras.deletions, extras.has_stamps));
                room.on_too_large(SentReply {
                    extras,
                    revision: 7,
                    bytes: 99,
                });
                now += 2 * timers::REDUCTION_LASTS.get();
            }
            assert_eq!(tried, [(20, true), (2, true), (0, true), (0, false)]);
            assert_eq!(room.at(revision, now + lasts / 2), Room::None(99));
            assert_eq!(room.at(revision, now + lasts), Room::For(Extras::ALL));
        }
    }
}
