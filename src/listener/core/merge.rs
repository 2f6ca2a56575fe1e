//! Laying a reply over a replica's values. It replaces one only where it is known to have a later one.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashSet;

use crate::{
    catalog::Scope,
    config::{Draft, Layers, State, value_hash},
    stamps::{Cell, Provenance, Stamp},
    topic::position::Offset,
    validation::{Address, Reason, allowlisted, parsed, sensor_id},
    wire::{Coverage, Offer, Offered, Reply},
};

/// On what grounds a reply replaces a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Grounds {
    /// Its record is later.
    Order,
    /// An operator has asked for the service's values, or ours are from an earlier life of the workspace.
    Resync,
}

pub(super) struct Merged {
    pub state: Arc<State>,
    /// The keys that still differ, apart from those whose last update the replier had yet to read.
    pub drift: BTreeSet<Address>,
    /// The ends of the temporary overrides that were taken from the reply.
    pub temporary_ends: BTreeSet<i64>,
}

/// `at` is the reply's own place.
pub(super) fn merge(
    state: &State,
    provenance: &mut Provenance,
    reply: &Reply,
    at: Offset,
    grounds: Grounds,
) -> Merged {
    let mut merge = Merge { state, provenance, reply, at, grounds };
    let mut draft = state.draft();
    let mut drift = BTreeSet::new();
    let mut temporary_ends = BTreeSet::new();
    let mut offered = HashSet::default();
    let retired: HashSet<u64> = state.retired.iter().copied().collect();
    for offer in reply.offers() {
        offered.insert(offer.cell());
        if reply.coverage.is_none() && is_only_baseline(state, &offer, &retired) {
            continue;
        }
        let mut is_taken = false;
        if merge.is_later(&offer) {
            is_taken = merge.take(&mut draft, &offer).is_ok();
        }
        if is_taken && let Offered::Temporary(Some((_, until))) = offer.value {
            temporary_ends.insert(until);
        }
        if !is_taken && held(state, &offer) != offer.value && !merge.is_ahead_of_reply(offer.cell()) {
            drift.insert(Address::new(offer.sensor, offer.name));
        }
    }
    for absent in absences(state).filter(|absent| !offered.contains(&absent.cell())) {
        if merge.is_ahead_of_reply(absent.cell()) {
            continue;
        }
        if grounds == Grounds::Resync {
            // Emptying a layer cannot be refused.
            let _ = merge.take(&mut draft, &absent);
        } else if held(state, &absent) != absent.value {
            drift.insert(Address::new(absent.sensor, absent.name));
        }
    }
    Merged { state: draft.finish(), drift, temporary_ends }
}

struct Merge<'a> {
    /// As it was before the reply.
    state: &'a State,
    provenance: &'a mut Provenance,
    reply: &'a Reply,
    at: Offset,
    grounds: Grounds,
}

impl Merge<'_> {
    /// Whether what the reply says of a layer is known to be later than what the replica holds.
    fn is_later(&self, offer: &Offer) -> bool {
        if self.grounds == Grounds::Resync {
            return !self.is_ahead_of_reply(offer.cell());
        }
        let Provenance { log, stamps, sightings, missed, .. } = &*self.provenance;
        let partition = offer.stamp.map_or(self.at.partition, |stamp| stamp.at.partition);
        let own_stamp = stamps.get(offer.cell());
        let Some(ours) = own_stamp.or_else(|| Some(stamps.floor.as_ref()?.last_in(partition))) else {
            // No record that the replica has read speaks of this layer.
            return true;
        };
        let may_have_missed_later = missed.as_ref().is_some_and(|missed| missed.includes(ours));
        let Some(coverage) = &self.reply.coverage else { return may_have_missed_later };

        let is_in_this_log = ours.generation >= log.generation().last_cut;
        // The floor may date a deletion that is forgotten, or nothing at all. A service that has read on
        // past the floor would know of the deletion.
        let is_dormant = self.state.dormant_text(offer.sensor, offer.name).is_some();
        let is_blank = own_stamp.is_none() && is_empty(held(self.state, offer)) && !is_dormant;
        match (offer.stamp, &self.reply.stamps) {
            (Some(theirs), Some((service, stamps))) => {
                let has_read_on =
                    theirs.generation == service.generation && coverage.position.includes(ours.at);
                is_blank && is_in_this_log && has_read_on
                    || sightings.is_later((theirs, ours), log.generation(), service, &stamps.surviving)
            }
            // With no stamp, a value is later only if its replier has read our record and we have missed one.
            _ => is_in_this_log && coverage.includes(ours.at) && (is_blank || may_have_missed_later),
        }
    }

    /// Whether the layer's last update came after all that the replier had read.
    fn is_ahead_of_reply(&self, cell: Cell) -> bool {
        let (Some(stamp), Some(coverage)) = (self.provenance.stamps.get(cell), &self.reply.coverage) else {
            return false;
        };
        stamp.generation == self.provenance.log.generation().number && !coverage.position.includes(stamp.at)
    }

    /// Makes the layer what the reply says, unless the catalog refuses that.
    fn take(&mut self, draft: &mut Draft, offer: &Offer) -> Result<(), Reason> {
        let Offer { sensor, name, value, .. } = *offer;
        let is_dormant = self.state.dormant_text(sensor, name).is_some();
        let is_change = held(self.state, offer) != value;
        let outcome = if is_change { put(draft, self.state, offer) } else { Ok(()) };
        match (value, &outcome) {
            (Offered::Override(_), Ok(())) => draft.set_dormant(sensor, name, None),
            (Offered::Override(text), Err(_)) if is_dormant => draft.set_dormant(sensor, name, text),
            (Offered::Temporary(_), Ok(())) => {}
            (_, Err(_)) => return outcome,
        }
        let says_nothing = is_empty(value) && offer.stamp.is_none() && !is_change && !is_dormant;
        if !says_nothing && let Some(coverage) = &self.reply.coverage {
            let stamp = self.our_stamp_for(offer, coverage);
            match value {
                Offered::Override(Some(_)) => self.provenance.stamps.set(offer.cell(), stamp),
                _ => self.provenance.stamps.set_passing(offer.cell(), stamp),
            }
        }
        outcome
    }

    /// The offer's record where that is known to be in this log, and else the last that the replier read.
    fn our_stamp_for(&self, offer: &Offer, coverage: &Coverage) -> Stamp {
        let log = &self.provenance.log;
        let stamp = match (offer.stamp, &self.reply.stamps) {
            (Some(theirs), Some((service, _)))
                if theirs.generation == service.generation && self.grounds == Grounds::Order =>
            {
                log.stamp(theirs.at)
            }
            _ => log.log_position(coverage.position.clone()).last_in(self.at.partition),
        };
        Stamp {
            is_guess: offer.stamp.is_some_and(|theirs| theirs.is_guess && theirs.at == stamp.at),
            ..stamp
        }
    }
}

/// What the replica holds in the layer that an offer is about.
fn held<'a>(state: &'a State, offer: &Offer) -> Offered<'a> {
    let layers = state.layers(offer.sensor, offer.name);
    match offer.value {
        Offered::Override(_) => Offered::Override(layers.and_then(Layers::set_text)),
        Offered::Temporary(_) => Offered::Temporary(layers.and_then(Layers::temporary_text)),
    }
}

fn is_empty(value: Offered) -> bool {
    matches!(value, Offered::Override(None) | Offered::Temporary(None))
}

fn put(draft: &mut Draft, state: &State, offer: &Offer) -> Result<(), Reason> {
    let sensor = offer.sensor.map(|id| sensor_id(Some(id))).transpose()?;
    let key = allowlisted(&state.catalog, Scope::of(offer.sensor), offer.name)?;
    match offer.value {
        Offered::Override(text) => {
            let value = text.map(|text| parsed(key, text)).transpose()?;
            draft.change(sensor.as_ref(), key, |layers| layers.set = value);
        }
        Offered::Temporary(timed) => {
            let value = timed.map(|(text, until)| Ok((parsed(key, text)?, until))).transpose()?;
            draft.change(sensor.as_ref(), key, |layers| layers.temporary = value);
        }
    }
    Ok(())
}

/// For each layer that holds a value, the offer that would empty it.
fn absences(state: &State) -> impl Iterator<Item = Offer<'_>> {
    let live = state.cells().flat_map(|(sensor, layers)| {
        let sensor = sensor.map(|id| &**id);
        let name = layers.key.name();
        let values = [
            layers.set.is_some().then_some(Offered::Override(None)),
            layers.temporary.is_some().then_some(Offered::Temporary(None)),
        ];
        values.into_iter().flatten().map(move |value| (sensor, name, value))
    });
    let dormant =
        state.dormant.keys().map(|key| (key.sensor.as_deref(), &*key.name, Offered::Override(None)));
    live.chain(dormant).map(|(sensor, name, value)| Offer { sensor, name, value, stamp: None })
}

/// Upstream's API sends the baseline back too. As overrides, those values would hide later edits of
/// the baseline file.
fn is_only_baseline(state: &State, offer: &Offer, retired: &HashSet<u64>) -> bool {
    let Offered::Override(Some(text)) = offer.value else { return false };
    let layers = state.layers(offer.sensor, offer.name);
    let is_baseline = layers.and_then(Layers::baseline_text) == Some(text)
        || retired.contains(&value_hash(offer.sensor, offer.name, text));
    is_baseline && layers.and_then(Layers::set_text).is_none()
}
