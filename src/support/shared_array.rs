//! An array whose copies share all that they have not changed.

use std::sync::Arc;

/// A change copies one node on each level. Each pointer in a node costs it a cache miss, for the
/// reference count, so nodes are narrow.
const WIDTH: usize = 16;
/// The places under one entry of the top level.
const SPAN: usize = WIDTH * WIDTH * WIDTH;

type Node<T> = Arc<[Option<T>; WIDTH]>;
type Tree<T> = Node<Node<Node<T>>>;

/// Any place may be empty. It is made for up to a few hundred thousand.
pub(crate) struct SharedArray<T>(Arc<[Option<Tree<T>>]>);

impl<T> Clone for SharedArray<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Default for SharedArray<T> {
    fn default() -> Self {
        Self(Arc::new([]))
    }
}

impl<T: Clone> SharedArray<T> {
    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        let tree = self.0.get(index / SPAN)?.as_ref()?;
        let branch = tree[index / (WIDTH * WIDTH) % WIDTH].as_ref()?;
        let leaf = branch[index / WIDTH % WIDTH].as_ref()?;
        leaf[index % WIDTH].as_ref()
    }

    /// The place, no longer shared with any copy.
    pub fn place(&mut self, index: usize) -> &mut Option<T> {
        if self.0.len() <= index / SPAN {
            let mut trees = self.0.to_vec();
            trees.resize(index / SPAN + 1, None);
            self.0 = trees.into();
        }
        let tree = own(&mut Arc::make_mut(&mut self.0)[index / SPAN]);
        let branch = own(&mut tree[index / (WIDTH * WIDTH) % WIDTH]);
        let leaf = own(&mut branch[index / WIDTH % WIDTH]);
        &mut leaf[index % WIDTH]
    }

    /// Empties a place. One that is empty already stays shared.
    pub fn take(&mut self, index: usize) -> Option<T> {
        self.get(index)?;
        self.place(index).take()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        let branches = self.0.iter().flatten().flat_map(filled);
        branches.flat_map(filled).flat_map(filled)
    }

    /// What each array has in the places that they do not share, in order. Those are the places
    /// that were changed since one was copied from the other, and their neighbours.
    pub fn unshared<'a>(
        &'a self,
        other: &'a Self,
    ) -> impl Iterator<Item = (Option<&'a T>, Option<&'a T>)> {
        let trees = (0..self.0.len().max(other.0.len())).map(move |index| {
            let tree = |array: &'a Self| array.0.get(index)?.as_ref();
            (tree(self), tree(other))
        });
        trees
            .flat_map(unshared_children)
            .flat_map(unshared_children)
            .flat_map(unshared_children)
    }
}

fn own<T: Clone>(node: &mut Option<Node<T>>) -> &mut [Option<T>; WIDTH] {
    Arc::make_mut(node.get_or_insert_with(|| Arc::new([const { None }; WIDTH])))
}

fn filled<T>(node: &Node<T>) -> impl Iterator<Item = &T> {
    node.iter().flatten()
}

/// The children of two nodes, in pairs, unless the two are one.
fn unshared_children<'a, T>(
    (ours, theirs): (Option<&'a Node<T>>, Option<&'a Node<T>>),
) -> impl Iterator<Item = (Option<&'a T>, Option<&'a T>)> {
    let is_shared = ours.map(Arc::as_ptr) == theirs.map(Arc::as_ptr);
    let count = if is_shared { 0 } else { WIDTH };
    (0..count).map(move |index| {
        let child = |node: Option<&'a Node<T>>| node?[index].as_ref();
        (child(ours), child(theirs))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    fn changes() -> impl Strategy<Value = Vec<(usize, Option<u32>)>> {
        let index = prop_oneof![
            0..40_usize,
            250..260_usize,
            4_090..4_100_usize,
            0..20_000_usize
        ];
        proptest::collection::vec((index, any::<Option<u32>>()), 0..40)
    }

    /// Each value holds its own index.
    fn apply(
        changes: &[(usize, Option<u32>)],
        array: &mut SharedArray<(usize, u32)>,
        model: &mut BTreeMap<usize, (usize, u32)>,
    ) {
        for &(index, value) in changes {
            if let Some(value) = value {
                *array.place(index) = Some((index, value));
                model.insert(index, (index, value));
            } else {
                assert_eq!(array.take(index), model.remove(&index));
            }
        }
    }

    proptest! {
        #[test]
        fn it_acts_as_a_map_and_a_copy_differs_only_near_its_changes(
            first in changes(),
            second in changes(),
        ) {
            let (mut before, mut old) = Default::default();
            apply(&first, &mut before, &mut old);
            let (mut after, mut new) = (before.clone(), old.clone());
            apply(&second, &mut after, &mut new);

            assert!(before.values().eq(old.values()) && after.values().eq(new.values()));
            let indexes = BTreeMap::from_iter(first.iter().chain(&second).copied());
            let mut differing = Vec::new();
            for index in indexes.keys() {
                let pair = (before.get(*index), after.get(*index));
                assert_eq!(pair, (old.get(index), new.get(index)));
                if pair.0 != pair.1 {
                    differing.push(pair);
                }
            }
            assert!(before.unshared(&after).filter(|(old, new)| old != new).eq(differing));
            assert!(before.unshared(&after).count() <= WIDTH * second.len());
        }
    }
}
