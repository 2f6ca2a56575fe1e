//! The sensors by id, in a table whose copies share all that they have not changed.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smol_str::SmolStr;

use super::section::{Layers, Section};
use crate::{catalog::Parsed, support::shared_array::SharedArray};

/// Adding or removing a sensor copies one shard of the index: about 160 ids at 10,000 sensors.
const SHARDS: usize = 64;

/// Each id with its row. A short id is held inline.
type Shard = HashTable<(SmolStr, usize)>;

/// A table with a row for each sensor. A read touches only `index` and one column, which are small
/// and dense; going through the sections, which lie all over the heap, costs it cache misses.
#[derive(Clone)]
pub(super) struct Sensors {
    hasher: RandomState,
    index: Arc<[Arc<Shard>; SHARDS]>,
    /// By row. The first `len` are filled.
    sections: SharedArray<Arc<Section>>,
    /// For each key's slot, what each row that sets it reads as.
    columns: Arc<[(u32, SharedArray<Parsed>)]>,
    len: usize,
    arrivals: u64,
}

/// One sensor's row.
#[derive(Clone, Copy)]
pub(super) struct Row<'a>(&'a Sensors, usize);

impl<'a> Row<'a> {
    /// The sensor's own value.
    #[inline]
    pub fn read(self, slot: u32) -> Option<&'a Parsed> {
        let (_, column) = self
            .0
            .columns
            .iter()
            .find(|(its_slot, _)| *its_slot == slot)?;
        column.get(self.1)
    }

    pub fn section(self) -> Option<&'a Arc<Section>> {
        self.0.sections.get(self.1)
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
            hasher: RandomState::default(),
            index: Arc::new(std::array::from_fn(|_| empty.clone())),
            sections: SharedArray::default(),
            columns: Arc::new([]),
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
        self.index[shard_of(hash)]
            .find(hash, |(its_id, _)| its_id == id)
            .map(|(_, row)| Row(self, *row))
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Section>> {
        self.row(id)?.section()
    }

    /// As [`Section::put`]. The sensor is added if it is new, and removed if it is left empty.
    pub fn put(&mut self, id: &Arc<str>, index: Option<usize>, layers: Layers) {
        let row = match self.row(id) {
            Some(Row(_, row)) => row,
            None => self.add_row(id),
        };
        let column = self.column(layers.key.slot());
        match layers.top().map(|(value, _)| &value.parsed) {
            None | Some(Parsed::Absent) => drop(column.take(row)),
            Some(value) => *column.place(row) = Some(value.clone()),
        }
        if let Some(section) = self.sections.place(row) {
            let section = Arc::make_mut(section);
            section.put(index, layers);
            if section.is_empty() {
                self.remove_row(id, row);
            }
        }
    }

    fn column(&mut self, slot: u32) -> &mut SharedArray<Parsed> {
        let found = self
            .columns
            .iter()
            .position(|(its_slot, _)| *its_slot == slot);
        let index = found.unwrap_or(self.columns.len());
        if found.is_none() {
            let added = [(slot, SharedArray::default())];
            self.columns = self.columns.iter().cloned().chain(added).collect();
        }
        &mut Arc::make_mut(&mut self.columns)[index].1
    }

    fn add_row(&mut self, id: &Arc<str>) -> usize {
        let row = self.len;
        self.len += 1;
        self.arrivals += 1;
        *self.sections.place(row) = Some(Arc::new(Section::new(id.clone(), self.arrivals)));
        self.set_row(id, Some(row));
        row
    }

    /// Moves the last row into the place of this one.
    fn remove_row(&mut self, id: &str, row: usize) {
        self.len -= 1;
        let last = self.len;
        for (_, column) in Arc::make_mut(&mut self.columns) {
            column.take(row);
            if let Some(value) = column.take(last) {
                *column.place(row) = Some(value);
            }
        }
        self.set_row(id, None);
        self.sections.take(row);
        if let Some(moved) = self.sections.take(last) {
            self.set_row(&moved.id, Some(row));
            *self.sections.place(row) = Some(moved);
        }
    }

    /// Makes the index give this row for the id, or none.
    fn set_row(&mut self, id: &str, row: Option<usize>) {
        let hash_of = |id: &str| self.hasher.hash_one(id);
        let hash = hash_of(id);
        let shard = Arc::make_mut(&mut Arc::make_mut(&mut self.index)[shard_of(hash)]);
        if let Ok(entry) = shard.find_entry(hash, |(its_id, _)| its_id == id) {
            entry.remove();
        }
        if let Some(row) = row {
            shard.insert_unique(hash, (id.into(), row), |(its_id, _)| hash_of(its_id));
        }
    }

    pub fn in_order(&self) -> Vec<&Section> {
        let mut all = Vec::with_capacity(self.len);
        all.extend(
            self.sections
                .values()
                .map(|section| (section.order, &**section)),
        );
        all.sort_unstable_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, section)| section).collect()
    }

    /// The sections that the two tables do not share, as before and after, in order.
    pub fn unshared<'a>(
        &'a self,
        after: &'a Self,
    ) -> Vec<(Option<&'a Section>, Option<&'a Section>)> {
        let mut pairs = Vec::new();
        for (old, new) in self.sections.unshared(&after.sections) {
            match (old, new) {
                (Some(old), Some(new)) if Arc::ptr_eq(old, new) => {}
                // Rows seldom move, so most sections meet their twin without a look-up.
                (Some(old), Some(new)) if old.id == new.id => {
                    pairs.push((new.order, Some(&**old), Some(&**new)));
                }
                _ => {
                    if let Some(old) = old
                        && after.row(&old.id).is_none()
                    {
                        pairs.push((old.order, Some(&**old), None));
                    }
                    let Some(new) = new else { continue };
                    let before = self.get(&new.id);
                    if !before.is_some_and(|before| Arc::ptr_eq(before, new)) {
                        pairs.push((new.order, before.map(|before| &**before), Some(&**new)));
                    }
                }
            }
        }
        pairs.sort_unstable_by_key(|(order, ..)| *order);
        pairs
            .into_iter()
            .map(|(_, before, after)| (before, after))
            .collect()
    }
}
