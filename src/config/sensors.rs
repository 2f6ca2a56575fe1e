//! The sensors by id, in a map whose copies share all that they have not changed.

use std::{
    hash::BuildHasher,
    sync::{Arc, LazyLock},
};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smol_str::SmolStr;

use super::section::{Layers, Section};
use crate::catalog::Parsed;

/// A change to a sensor copies this many pointers and one shard: about 160 rows at 10,000 sensors.
const SHARDS: usize = 64;

/// One for the process, so that an id is in the same shard of any two maps.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// A table with a row for each sensor. A read touches only `rows` and one column, which are small
/// and dense; going through the sections, which lie all over the heap, costs it cache misses.
#[derive(Clone, Default)]
struct Shard {
    /// A short id is held inline.
    rows: HashTable<(SmolStr, usize)>,
    sections: Vec<Arc<Section>>,
    /// For each key's slot, what each row reads as. A column ends at the last row that has set it.
    columns: Vec<(u32, Vec<Parsed>)>,
}

#[derive(Clone)]
pub(super) struct Sensors {
    hasher: RandomState,
    shards: Arc<[Arc<Shard>; SHARDS]>,
    len: usize,
    arrivals: u64,
}

/// One sensor's row.
#[derive(Clone, Copy)]
pub(super) struct Row<'a>(&'a Shard, usize);

impl<'a> Row<'a> {
    /// The sensor's own value.
    #[inline]
    pub fn read(self, slot: u32) -> Option<&'a Parsed> {
        let (_, column) = self
            .0
            .columns
            .iter()
            .find(|(its_slot, _)| *its_slot == slot)?;
        column
            .get(self.1)
            .filter(|value| !matches!(value, Parsed::Absent))
    }

    pub fn section(self) -> &'a Arc<Section> {
        &self.0.sections[self.1]
    }
}

/// Uses bits of the hash that the table itself does not.
#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl Sensors {
    pub fn new() -> Self {
        let empty = Arc::<Shard>::default();
        Self {
            hasher: HASHER.clone(),
            shards: Arc::new(std::array::from_fn(|_| empty.clone())),
            len: 0,
            arrivals: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn row(&self, id: &str) -> Option<Row<'_>> {
        let hash = self.hasher.hash_one(id);
        let shard = &*self.shards[shard_of(hash)];
        shard
            .rows
            .find(hash, |(its_id, _)| its_id == id)
            .map(|(_, row)| Row(shard, *row))
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Section>> {
        self.row(id).map(Row::section)
    }

    /// As [`Section::put`]. The sensor is added if it is new, and removed if it is left empty.
    pub fn put(&mut self, id: &Arc<str>, index: Option<usize>, layers: Layers) {
        let hash_of = |id: &str| self.hasher.hash_one(id);
        let hash = hash_of(id);
        let shard = Arc::make_mut(&mut Arc::make_mut(&mut self.shards)[shard_of(hash)]);
        let entry = shard.rows.entry(
            hash,
            |(its_id, _)| *its_id == **id,
            |(its_id, _)| hash_of(its_id),
        );
        let entry = entry.or_insert_with(|| {
            self.len += 1;
            self.arrivals += 1;
            shard
                .sections
                .push(Arc::new(Section::new(id.clone(), self.arrivals)));
            (id.clone().into(), shard.sections.len() - 1)
        });
        let row = entry.get().1;
        let value = layers
            .top()
            .map_or(Parsed::Absent, |(value, _)| value.parsed.clone());
        *cell(&mut shard.columns, layers.key.slot(), row) = value;
        let section = Arc::make_mut(&mut shard.sections[row]);
        section.put(index, layers);
        if section.is_empty() {
            entry.remove();
            self.len -= 1;
            shard.remove_row(row, hash_of);
        }
    }

    pub fn in_order(&self) -> Vec<&Section> {
        let mut all = Vec::with_capacity(self.len);
        all.extend(
            self.shards
                .iter()
                .flat_map(|shard| &shard.sections)
                .map(|section| (section.order, &**section)),
        );
        all.sort_unstable_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, section)| section).collect()
    }

    /// The sections that the two maps do not share, as before and after, in order.
    pub fn unshared<'a>(
        &'a self,
        after: &'a Self,
    ) -> Vec<(Option<&'a Section>, Option<&'a Section>)> {
        let mut pairs = Vec::new();
        for (old, new) in self
            .shards
            .iter()
            .zip(after.shards.iter())
            .filter(|(old, new)| !Arc::ptr_eq(old, new))
        {
            let mut kept = 0;
            for (row, section) in new.sections.iter().enumerate() {
                // Rows seldom move, so most sections meet their twin without a look-up.
                let twin = old
                    .sections
                    .get(row)
                    .filter(|twin| Arc::ptr_eq(twin, section));
                let before = twin.or_else(|| self.get(&section.id));
                kept += usize::from(before.is_some());
                if !before.is_some_and(|before| Arc::ptr_eq(before, section)) {
                    pairs.push((
                        section.order,
                        before.map(|before| &**before),
                        Some(&**section),
                    ));
                }
            }
            if kept < old.sections.len() {
                let gone = old
                    .sections
                    .iter()
                    .filter(|section| after.get(&section.id).is_none());
                pairs.extend(gone.map(|section| (section.order, Some(&**section), None)));
            }
        }
        pairs.sort_unstable_by_key(|(order, ..)| *order);
        pairs
            .into_iter()
            .map(|(_, before, after)| (before, after))
            .collect()
    }
}

fn cell(columns: &mut Vec<(u32, Vec<Parsed>)>, slot: u32, row: usize) -> &mut Parsed {
    let index = columns
        .iter()
        .position(|(its_slot, _)| *its_slot == slot)
        .unwrap_or_else(|| {
            columns.push((slot, Vec::new()));
            columns.len() - 1
        });
    let column = &mut columns[index].1;
    if column.len() <= row {
        column.resize(row + 1, Parsed::Absent);
    }
    &mut column[row]
}

impl Shard {
    /// Moves the last row into the place of this one, which is empty and has left `rows`.
    fn remove_row(&mut self, row: usize, hash_of: impl Fn(&str) -> u64) {
        self.sections.swap_remove(row);
        let last = self.sections.len();
        for (_, column) in self
            .columns
            .iter_mut()
            .filter(|(_, column)| column.len() > last)
        {
            column.swap_remove(row);
        }
        let moved = self.sections.get(row).and_then(|moved| {
            self.rows
                .find_mut(hash_of(&moved.id), |(_, its_row)| *its_row == last)
        });
        if let Some((_, its_row)) = moved {
            *its_row = row;
        }
    }
}
