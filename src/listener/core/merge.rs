//! Laying a bootstrap reply over the state without undoing a newer update.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::{HashMap, HashSet};

use crate::{
    catalog::KeyInfo,
    config::{State, value_hash},
    position::Offset,
    validation::{Action, Address, Op},
    wire::{Coverage, Reply},
};

type Cell = (Option<Arc<str>>, u32);

fn cell(sensor: Option<&Arc<str>>, key: &KeyInfo) -> Cell {
    (sensor.cloned(), key.slot())
}

/// For each value, the last update of it that this process has read, with no gap since.
#[derive(Default)]
pub(super) struct Touched {
    by: HashMap<Cell, Offset>,
    /// How to take back what has not been committed.
    undo: Vec<(Cell, Option<Offset>)>,
}

impl Touched {
    pub fn record(&mut self, ops: &[Op], at: Offset) {
        for op in ops {
            let cell = cell(op.sensor.as_ref(), &op.key);
            self.undo.push((cell.clone(), self.by.insert(cell, at)));
        }
    }

    pub fn settle(&mut self, committed: bool) {
        for (cell, before) in std::mem::take(&mut self.undo).into_iter().rev().filter(|_| !committed) {
            match before {
                Some(before) => self.by.insert(cell, before),
                None => self.by.remove(&cell),
            };
        }
    }

    /// Whether an update of this value may be unknown to the replier.
    fn is_newer(&self, sensor: Option<&Arc<str>>, key: &KeyInfo, than: Option<&Coverage>) -> bool {
        self.by.get(&cell(sensor, key)).is_some_and(|at| !than.is_some_and(|coverage| coverage.includes(*at)))
    }
}

/// What to do with overrides that no update of this process accounts for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stored {
    /// The reply replaces those that it names.
    Yield,
    /// The reply is older than they are.
    Stand,
    /// They are from an earlier life of the workspace.
    Go,
}

/// After a gap, a value that was retired may have been set again unseen.
pub(super) fn merge(
    state: &State,
    reply: &Reply,
    touched: &Touched,
    stored: Stored,
    after_gap: bool,
) -> Arc<State> {
    let retired: HashSet<u64> = state.retired.iter().copied().filter(|_| !after_gap).collect();
    let coverage = reply.coverage.as_ref();
    let mut draft = state.draft();
    if stored == Stored::Go {
        let position = coverage.map(|it| Coverage { since: Default::default(), ..it.clone() });
        draft.clear_overrides(|sensor, key| touched.is_newer(sensor, key, position.as_ref()));
    }
    let ops = reply.verdict.iter().flat_map(|verdict| &verdict.ops);
    for op in ops.filter(|op| !touched.is_newer(op.sensor.as_ref(), &op.key, coverage)) {
        let Action::Set(value) = &op.action else {
            draft.apply([op]);
            continue;
        };
        draft.change(op.sensor.as_ref(), &op.key, |layers| {
            if coverage.is_some() {
                // The service lists any temporary override after this item.
                (layers.set, layers.temporary) = (Some(value.clone()), None);
                return;
            }
            // Upstream's API sends the baseline back too. As overrides, those values would hide
            // later edits of the baseline file.
            let keep = match layers.set {
                Some(_) => stored == Stored::Stand,
                None => {
                    layers.baseline_text() == Some(&value.text)
                        || retired.contains(&value_hash(op.sensor.as_deref(), op.key.name(), &value.text))
                }
            };
            if !keep {
                layers.set = Some(value.clone());
            }
        });
    }
    draft.finish()
}

/// The keys in which `state` still differs from the service after its reply was merged.
pub(super) fn drift(state: &State, reply: &Reply, touched: &Touched) -> BTreeSet<Address> {
    let ops = reply.verdict.iter().flat_map(|verdict| &verdict.ops);
    let named: HashSet<Cell> = ops.map(|op| cell(op.sensor.as_ref(), &op.key)).collect();
    let ahead = |sensor, key| {
        let at = touched.by.get(&cell(sensor, key));
        at.zip(reply.coverage.as_ref()).is_some_and(|(at, coverage)| !coverage.position.includes(*at))
    };
    let overridden = state.cells().filter(|(_, layers)| layers.set.is_some() || layers.temporary.is_some());
    let extra = overridden
        .filter(|(sensor, layers)| {
            !named.contains(&cell(*sensor, &layers.key)) && !ahead(*sensor, &layers.key)
        })
        .map(|(sensor, layers)| Address::new(sensor.map(|id| &**id), layers.key.name()));
    // Ours stood because the service never read the update that set it.
    let kept = reply.verdict.iter().flat_map(|verdict| &verdict.ops).filter(|op| {
        let ours = || state.layers(op.sensor.as_deref(), op.key.name()).and_then(|layers| layers.set_text());
        touched.is_newer(op.sensor.as_ref(), &op.key, reply.coverage.as_ref())
            && !ahead(op.sensor.as_ref(), &op.key)
            && match &op.action {
                Action::Set(value) => ours() != Some(&value.text),
                Action::Delete => ours().is_some(),
                Action::SetUntil(..) => false,
            }
    });
    let refused = reply.verdict.iter().flat_map(|verdict| verdict.rejections());
    extra
        .chain(kept.map(|op| Address::new(op.sensor.as_deref(), op.key.name())))
        .chain(refused.filter_map(|it| Some(Address::new(it.sensor(), it.name()?))))
        .collect()
}
