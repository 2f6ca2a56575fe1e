//! Laying a reply over a replica's values. It replaces one only where it is known to have a later
//! one.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashSet;

use crate::{
    catalog::Scope,
    config::{Draft, Layers, State, value_hash},
    stamps::{Cell, Provenance, Stamp},
    topic::position::Offset,
    validation::{Address, Reason, Timed, allowlisted, parsed, sensor_id},
    wire::{Coverage, LayerValue, Reply, ReplyItem},
};

/// When a reply replaces a value.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MergeMode {
    /// Its record is later.
    LaterWins,
    /// An operator has asked for the service's values, or ours are from an earlier incarnation of
    /// the workspace.
    Resync,
}

pub(super) struct Merged {
    pub state: Arc<State>,
    /// The keys that still differ, apart from those whose last update the replier had yet to read.
    pub drift: BTreeSet<Address>,
    /// The ends of the temporary overrides that were taken from the reply.
    pub temporary_ends: BTreeSet<i64>,
}

/// `at` is the reply's own offset.
pub(super) fn merge(
    state: &State,
    provenance: &mut Provenance,
    reply: &Reply,
    at: Offset,
    mode: MergeMode,
) -> Merged {
    let mut merge = Merge {
        state,
        provenance,
        reply,
        at,
        mode,
    };
    let mut draft = state.draft();
    let mut drift = BTreeSet::new();
    let mut temporary_ends = BTreeSet::new();
    let mut in_reply = HashSet::default();
    let retired: HashSet<u64> = state.retired.iter().copied().collect();
    for item in reply.layers() {
        in_reply.insert(item.cell());
        if reply.coverage.is_none() && is_only_baseline(state, &item, &retired) {
            continue;
        }
        let mut is_taken = false;
        if merge.is_later(&item) {
            is_taken = merge.take(&mut draft, &item).is_ok();
        }
        if is_taken && let LayerValue::Temporary(Some(((_, until), _))) = item.value {
            temporary_ends.insert(until);
        }
        let still_differs = !is_taken && held(state, &item) != item.value;
        if still_differs && !merge.is_ahead_of_reply(item.cell()) {
            drift.insert(Address::new(item.sensor, item.name));
        }
    }
    for absent in absences(state).filter(|absent| !in_reply.contains(&absent.cell())) {
        if merge.is_ahead_of_reply(absent.cell()) {
            continue;
        }
        if mode == MergeMode::Resync {
            // Emptying a layer cannot be refused.
            let _ = merge.take(&mut draft, &absent);
        } else if held(state, &absent) != absent.value {
            drift.insert(Address::new(absent.sensor, absent.name));
        }
    }
    Merged {
        state: draft.finish(),
        drift,
        temporary_ends,
    }
}

struct Merge<'a> {
    /// As it was before the reply.
    state: &'a State,
    provenance: &'a mut Provenance,
    reply: &'a Reply,
    at: Offset,
    mode: MergeMode,
}

impl Merge<'_> {
    /// Whether what the reply says of a layer is known to be later than what the replica holds.
    fn is_later(&self, item: &ReplyItem) -> bool {
        if self.mode == MergeMode::Resync {
            return !self.is_ahead_of_reply(item.cell());
        }
        let Provenance {
            log,
            stamps,
            sightings,
            missed_before,
            ..
        } = &*self.provenance;
        let partition = item
            .stamp
            .map_or(self.at.partition, |stamp| stamp.at.partition);
        let own_stamp = stamps.get(item.cell());
        let Some(ours) = own_stamp.or_else(|| Some(stamps.floor.as_ref()?.last_in(partition)))
        else {
            // No record that the replica has read speaks of this layer.
            return true;
        };
        let may_have_missed_later = missed_before
            .as_ref()
            .is_some_and(|missed_before| missed_before.includes(ours));
        let Some(coverage) = &self.reply.coverage else {
            return may_have_missed_later;
        };

        let is_in_this_log = ours.generation >= log.generation().last_cut;
        // The floor may date a deletion that is forgotten, or nothing at all. A service that has
        // read on past the floor would know of the deletion.
        let is_dormant = self.state.dormant_text(item.sensor, item.name).is_some();
        let is_blank = own_stamp.is_none() && is_empty(held(self.state, item)) && !is_dormant;
        match (item.stamp, &self.reply.stamps) {
            (Some(theirs), Some((service, stamps))) => {
                let has_read_on =
                    theirs.generation == service.generation && coverage.position.includes(ours.at);
                let fills_a_blank = is_blank && is_in_this_log && has_read_on;
                fills_a_blank
                    || sightings.is_later(
                        (theirs, ours),
                        log.generation(),
                        service,
                        &stamps.surviving,
                    )
            }
            // With no stamp, a value is later only if its replier has read our record and we have
            // missed one.
            _ => {
                is_in_this_log && coverage.includes(ours.at) && (is_blank || may_have_missed_later)
            }
        }
    }

    /// Whether the layer's last update came after all that the replier had read.
    fn is_ahead_of_reply(&self, cell: Cell) -> bool {
        let (Some(stamp), Some(coverage)) =
            (self.provenance.stamps.get(cell), &self.reply.coverage)
        else {
            return false;
        };
        stamp.generation == self.provenance.log.generation().number
            && !coverage.position.includes(stamp.at)
    }

    /// Makes the layer what the reply says, unless the catalog refuses that.
    fn take(&mut self, draft: &mut Draft, item: &ReplyItem) -> Result<(), Reason> {
        let ReplyItem {
            sensor,
            name,
            value,
            ..
        } = *item;
        let is_dormant = self.state.dormant_text(sensor, name).is_some();
        let is_change = held(self.state, item) != value;
        let outcome = if is_change {
            put(draft, self.state, item)
        } else {
            Ok(())
        };
        match (value, &outcome) {
            (LayerValue::Override(_), Ok(())) => draft.set_dormant(sensor, name, None),
            (LayerValue::Override(text), Err(_)) if is_dormant => {
                draft.set_dormant(sensor, name, text);
            }
            (LayerValue::Temporary(_), Ok(())) => {}
            (_, Err(_)) => return outcome,
        }
        let says_nothing = is_empty(value) && item.stamp.is_none() && !is_change && !is_dormant;
        if !says_nothing && let Some(coverage) = &self.reply.coverage {
            let stamp = self.our_stamp_for(item, coverage);
            match value {
                LayerValue::Override(Some(_)) => self.provenance.stamps.set(item.cell(), stamp),
                _ => self.provenance.stamps.set_sweepable(item.cell(), stamp),
            }
        }
        outcome
    }

    /// The item's record where that is known to be in this log, and else the last that the replier
    /// read.
    fn our_stamp_for(&self, item: &ReplyItem, coverage: &Coverage) -> Stamp {
        let log = &self.provenance.log;
        let stamp = match (item.stamp, &self.reply.stamps) {
            (Some(theirs), Some((service, _)))
                if theirs.generation == service.generation && self.mode == MergeMode::LaterWins =>
            {
                log.stamp(theirs.at)
            }
            _ => log
                .log_position(coverage.position.clone())
                .last_in(self.at.partition),
        };
        Stamp {
            is_guess: item
                .stamp
                .is_some_and(|theirs| theirs.is_guess && theirs.at == stamp.at),
            ..stamp
        }
    }
}

/// What the replica holds in the layer that an item is about.
fn held<'a>(state: &'a State, item: &ReplyItem) -> LayerValue<'a> {
    let layers = state.layers(item.sensor, item.name);
    match item.value {
        LayerValue::Override(_) => LayerValue::Override(layers.and_then(Layers::set_text)),
        LayerValue::Temporary(_) => LayerValue::Temporary(
            layers.and_then(|layers| Some((layers.temporary_text()?, layers.audience()))),
        ),
    }
}

fn is_empty(value: LayerValue) -> bool {
    matches!(
        value,
        LayerValue::Override(None) | LayerValue::Temporary(None)
    )
}

fn put(draft: &mut Draft, state: &State, item: &ReplyItem) -> Result<(), Reason> {
    let sensor = item.sensor.map(|id| sensor_id(Some(id))).transpose()?;
    let key = allowlisted(&state.catalog, Scope::of(item.sensor), item.name)?;
    match item.value {
        LayerValue::Override(text) => {
            let value = text.map(|text| parsed(key, text)).transpose()?;
            draft.change(sensor.as_ref(), key, |layers| layers.set = value);
        }
        LayerValue::Temporary(timed) => {
            let value = timed
                .map(|((text, until), audience)| {
                    Ok(Timed {
                        value: parsed(key, text)?,
                        until,
                        audience: audience.cloned(),
                    })
                })
                .transpose()?;
            draft.change(sensor.as_ref(), key, |layers| layers.temporary = value);
        }
    }
    Ok(())
}

/// For each layer that holds a value, the item that would empty it.
fn absences(state: &State) -> impl Iterator<Item = ReplyItem<'_>> {
    let live = state.cells().flat_map(|(sensor, layers)| {
        let sensor = sensor.map(|id| &**id);
        let name = layers.key.name();
        let values = [
            layers.set.is_some().then_some(LayerValue::Override(None)),
            layers
                .temporary
                .is_some()
                .then_some(LayerValue::Temporary(None)),
        ];
        values
            .into_iter()
            .flatten()
            .map(move |value| (sensor, name, value))
    });
    let dormant = state.dormant.keys().map(|key| {
        (
            key.sensor.as_deref(),
            &*key.name,
            LayerValue::Override(None),
        )
    });
    live.chain(dormant).map(|(sensor, name, value)| ReplyItem {
        sensor,
        name,
        value,
        stamp: None,
    })
}

/// Upstream's API sends the baseline back too. As overrides, those values would hide later edits of
/// the baseline file.
fn is_only_baseline(state: &State, item: &ReplyItem, retired: &HashSet<u64>) -> bool {
    let LayerValue::Override(Some(text)) = item.value else {
        return false;
    };
    let layers = state.layers(item.sensor, item.name);
    let is_baseline = layers.and_then(Layers::baseline_text) == Some(text)
        || retired.contains(&value_hash(item.sensor, item.name, text));
    is_baseline && layers.and_then(Layers::set_text).is_none()
}
