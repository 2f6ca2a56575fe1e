//! Keys that a program uses and its catalog lacks. Neither a read nor a filter can fail, so each is
//! logged, and kept for the monitor's status and the worker's report.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::support::limits;

/// Clones share the list.
#[derive(Debug, Clone, Default)]
pub(crate) struct Mistakes(Arc<ArcSwap<Vec<Mistake>>>);

#[derive(Debug, Clone)]
struct Mistake {
    name: String,
    message: String,
}

impl Mistakes {
    /// Only the first mistake with a name counts, and only the first few in all. A repeat takes no
    /// lock and allocates nothing, since it may come with every read.
    pub fn note(&self, name: &str, message: impl FnOnce() -> String) {
        let is_new = |known: &[Mistake]| {
            known.len() < limits::LISTED_KEYS && known.iter().all(|mistake| mistake.name != name)
        };
        if !is_new(&self.0.load()) {
            return;
        }
        let mistake = Mistake {
            name: name.into(),
            message: message(),
        };
        let before = self.0.rcu(|known| {
            let added = is_new(known).then_some(&mistake);
            Vec::from_iter(known.iter().chain(added).cloned())
        });
        if is_new(&before) {
            tracing::warn!("{}", mistake.message);
        }
    }

    pub fn count(&self) -> usize {
        self.0.load().len()
    }

    /// All of them, in one text.
    pub fn summary(&self) -> Option<String> {
        let known = self.0.load();
        let messages: Vec<&str> = known.iter().map(|mistake| &*mistake.message).collect();
        (!messages.is_empty()).then(|| messages.join("; "))
    }
}
