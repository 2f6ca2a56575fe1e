//! The sensors by id, in a map whose copies share all that they have not changed.

use std::{
    hash::BuildHasher,
    sync::{Arc, LazyLock},
};

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::section::Section;

/// A change copies this many pointers and one shard: about 160 more at 10,000 sensors.
const SHARDS: usize = 64;

/// One for the process, so that an id is in the same shard of any two maps.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

type Shard = HashTable<Arc<Section>>;

#[derive(Clone)]
pub(super) struct Sensors {
    hasher: RandomState,
    shards: [Arc<Shard>; SHARDS],
    len: usize,
    arrivals: u64,
}

/// Uses bits of the hash that the table itself does not.
#[inline]
fn shard_of(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl Sensors {
    pub fn new() -> Self {
        let empty = Arc::new(Shard::new());
        Self { hasher: HASHER.clone(), shards: std::array::from_fn(|_| empty.clone()), len: 0, arrivals: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, id: &str) -> Option<&Arc<Section>> {
        let hash = self.hasher.hash_one(id);
        self.shards[shard_of(hash)].find(hash, |section| *section.id == *id)
    }

    /// Changes a sensor's section. It is added if new, and removed if left empty.
    pub fn change(&mut self, id: &Arc<str>, change: impl FnOnce(&mut Section)) {
        let hasher = &self.hasher;
        let hash = hasher.hash_one(&**id);
        let shard = Arc::make_mut(&mut self.shards[shard_of(hash)]);
        let entry = shard.entry(hash, |section| section.id == *id, |section| hasher.hash_one(&*section.id));
        let mut entry = entry.or_insert_with(|| {
            self.len += 1;
            self.arrivals += 1;
            Arc::new(Section::new(id.clone(), self.arrivals))
        });
        change(Arc::make_mut(entry.get_mut()));
        if entry.get().is_empty() {
            entry.remove();
            self.len -= 1;
        }
    }

    pub fn in_order(&self) -> Vec<&Section> {
        let mut all = Vec::with_capacity(self.len);
        all.extend(
            self.shards.iter().flat_map(|shard| shard.iter()).map(|section| (section.order, &**section)),
        );
        all.sort_unstable_by_key(|(order, _)| *order);
        all.into_iter().map(|(_, section)| section).collect()
    }

    /// The sections that the two maps do not share, as before and after, in order.
    pub fn unshared<'a>(&'a self, after: &'a Self) -> Vec<(Option<&'a Section>, Option<&'a Section>)> {
        let mut pairs = Vec::new();
        for (old, new) in self.shards.iter().zip(&after.shards).filter(|(old, new)| !Arc::ptr_eq(old, new)) {
            let mut kept = 0;
            // A copied table keeps its layout, so most sections meet their twin without a look-up.
            let twins = old.iter().map(Some).chain(std::iter::repeat(None));
            for (section, twin) in new.iter().zip(twins) {
                let before = twin.filter(|twin| Arc::ptr_eq(twin, section)).or_else(|| self.get(&section.id));
                kept += usize::from(before.is_some());
                if !before.is_some_and(|before| Arc::ptr_eq(before, section)) {
                    pairs.push((section.order, before.map(|it| &**it), Some(&**section)));
                }
            }
            if kept < old.len() {
                let gone = old.iter().filter(|section| after.get(&section.id).is_none());
                pairs.extend(gone.map(|section| (section.order, Some(&**section), None)));
            }
        }
        pairs.sort_unstable_by_key(|(order, ..)| *order);
        pairs.into_iter().map(|(_, before, after)| (before, after)).collect()
    }
}
