//! Choosing the replicas of a stage, or of a temporary override.

use std::{cmp::Reverse, collections::BTreeSet, str::FromStr};

use super::{Fleet, TrackedReplica, liveness::Liveness};
use crate::{
    support::text::{natural_order, quote},
    validation::Audience,
    wire::{Headcount, Labels},
};

/// How many of something.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Size {
    Count(usize),
    Percent(f64),
}

impl Size {
    /// `None` for text that is not a number, with or without a percent sign.
    pub fn parse(text: &str) -> Option<Result<Self, String>> {
        let text = text.trim();
        let number = text.strip_suffix('%').unwrap_or(text).trim();
        let value: f64 = number.parse().ok()?;
        if !number.ends_with(|c: char| c.is_ascii_digit()) {
            return None;
        }
        Some(match number.parse() {
            _ if text.ends_with('%') && value > 0.0 && value <= 100.0 => Ok(Self::Percent(value)),
            Ok(count @ 1..) if !text.ends_with('%') => Ok(Self::Count(count)),
            _ => Err(format!(
                "{} is neither a count from 1 nor a share above 0% and up to 100%",
                quote(text)
            )),
        })
    }

    /// False if it is of the same kind as `earlier`, and no larger.
    pub fn may_follow(self, earlier: Self) -> bool {
        match (earlier, self) {
            (Self::Count(earlier), Self::Count(later)) => earlier < later,
            (Self::Percent(earlier), Self::Percent(later)) => earlier < later,
            _ => true,
        }
    }

    /// A share is rounded up, so that it is never none.
    pub fn of(self, all: usize) -> usize {
        match self {
            Self::Count(count) => count.min(all),
            Self::Percent(percent) => (all as f64 * percent / 100.0).ceil() as usize,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Selection {
    Labelled(Labels),
    Any(Size),
}

impl FromStr for Selection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match Size::parse(text) {
            Some(size) => size.map(Self::Any),
            None if text.contains('=') => text.parse().map(Self::Labelled),
            None => Err(format!(
                "{} is not a label such as site=east, a count such as 3, or a share such as 25%",
                quote(text)
            )),
        }
    }
}

impl Fleet {
    /// The `earlier` replicas, with the live ones that the selection adds. An `Err` says why it selects
    /// none.
    pub fn select(&self, selection: &Selection, earlier: &Audience) -> Result<Audience, String> {
        let is_eligible =
            |known: &&TrackedReplica| self.is_live(known) && known.status.knows_audiences;
        let mut live = Vec::from_iter(self.replicas.values().filter(is_eligible));
        let mut chosen = BTreeSet::new();
        match selection {
            Selection::Labelled(labels) => {
                let labelled = live
                    .iter()
                    .filter(|known| known.status.labels.include(labels));
                chosen.extend(labelled.map(|known| &*known.status.replica));
                if chosen.is_empty() {
                    return Err(format!(
                        "no live replica has the label {labels}{}",
                        labels_in(&live)
                    ));
                }
            }
            Selection::Any(size) => {
                let ids: BTreeSet<_> = live.iter().map(|known| &known.status.replica).collect();
                let wanted = size.of(ids.len());
                live.sort_by_cached_key(|known| {
                    let id = &known.status.replica;
                    (
                        Reverse((earlier.includes(id), self.worth_as_witness(known))),
                        natural_order(id),
                    )
                });
                for known in live {
                    if chosen.len() < wanted {
                        chosen.insert(&*known.status.replica);
                    }
                }
                if chosen.is_empty() {
                    return Err("no replica is alive".into());
                }
            }
        }
        Ok(chosen.into_iter().chain(earlier.ids()).collect())
    }

    /// The greater, the more a trial would learn from it.
    fn worth_as_witness(&self, known: &TrackedReplica) -> [bool; 4] {
        let status = &known.status;
        [
            self.liveness(known) == Liveness::Live && status.ready && status.problem.is_none(),
            self.present_under(&status.replica) == 1,
            Headcount::of(&status.workers).all > 0,
            status
                .pulse
                .as_ref()
                .is_some_and(|pulse| !pulse.has_stalled()),
        ]
    }
}

/// The end of a sentence, for someone who has mistyped a label.
fn labels_in(replicas: &[&TrackedReplica]) -> String {
    const LISTED: usize = 10;
    let labels = replicas.iter().map(|known| known.status.labels.to_string());
    let distinct: BTreeSet<String> = labels.filter(|labels| !labels.is_empty()).collect();
    if distinct.is_empty() {
        return "; none has any label".into();
    }
    let listed = Vec::from_iter(distinct.into_iter().take(LISTED));
    format!("; some have {}", listed.join(" or "))
}
