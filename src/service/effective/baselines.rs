//! The live replicas, grouped by their baselines.

use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};

use crate::{config::State, service::model::Names, support::limits, validation::Address};

/// Why a baseline is not known.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
pub(crate) enum Unknown {
    #[error("no replica is alive")]
    NoReplica,
    #[cfg(feature = "cli")]
    #[error("only the service learns it, so give --server")]
    NoService,
    #[error("it has not arrived yet")]
    Awaited,
    #[error("release 0.1.0 does not send it")]
    OldRelease,
    #[error("upstream's replicas do not send it")]
    Upstream,
    #[error("the fleet's baselines together are more than the service holds")]
    TooLarge,
    #[error("the service cannot read what was sent")]
    Unreadable,
}

/// Replicas that have one baseline, or whose baselines are unknown for one reason.
pub(super) struct Group {
    pub replicas: Names,
    pub baseline: Result<Arc<State>, Unknown>,
}

/// The fleet's baselines at one moment. There is always at least one group.
pub(crate) struct FleetBaselines(pub(super) Vec<Group>);

#[derive(Default)]
pub(crate) struct Builder(IndexMap<Result<*const State, Unknown>, Group>);

impl Builder {
    pub fn add(&mut self, replica: &str, baseline: Result<&Arc<State>, Unknown>) {
        let group = self
            .0
            .entry(baseline.map(Arc::as_ptr))
            .or_insert_with(|| Group {
                replicas: Names::default(),
                baseline: baseline.cloned(),
            });
        group.replicas.push(replica);
    }

    pub fn finish(self) -> FleetBaselines {
        let mut groups: Vec<Group> = self.0.into_values().collect();
        if groups.is_empty() {
            groups.push(Group {
                replicas: Names::default(),
                baseline: Err(Unknown::NoReplica),
            });
        }
        FleetBaselines(groups)
    }
}

impl FleetBaselines {
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// For a command that has no service to ask.
    #[cfg(feature = "cli")]
    pub fn without_service() -> Self {
        Self(vec![Group {
            replicas: Names::default(),
            baseline: Err(Unknown::NoService),
        }])
    }

    pub fn is_any_awaited(&self) -> bool {
        self.0
            .iter()
            .any(|group| matches!(group.baseline, Err(Unknown::Awaited)))
    }

    pub(super) fn known(&self) -> impl Iterator<Item = &State> {
        self.0
            .iter()
            .filter_map(|group| group.baseline.as_deref().ok())
    }

    /// A sentence for each reason that some baseline is not known.
    pub fn unknown(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(|group| {
            let why = group.baseline.as_ref().err()?;
            Some(if group.replicas.count == 0 {
                format!("the baseline is not known: {why}")
            } else {
                format!("the baseline of {} is not known: {why}", group.replicas)
            })
        })
    }

    /// The first few keys for which two known baselines give different values.
    pub fn differences(&self) -> Vec<Address> {
        let mut found = IndexSet::new();
        let mut known = self.known();
        let Some(first) = known.next() else {
            return Vec::new();
        };
        for other in known {
            for difference in first.differences(other) {
                let read =
                    |state| State::effective(state, difference.sensor_id(), difference.key.name());
                let is_same = matches!((read(first), read(other)), (Some((a, _)), Some((b, _))) if a.means_the_same(b));
                if !is_same {
                    found.insert(difference.address());
                }
                if found.len() == limits::LISTED_KEYS {
                    return found.into_iter().collect();
                }
            }
        }
        found.into_iter().collect()
    }

    /// Whose baselines have these [`differences`](Self::differences), and whose are not known.
    pub fn warnings(&self, differences: &[Address]) -> Vec<String> {
        let mut warnings = Vec::new();
        if !differences.is_empty() {
            let groups = self.0.iter().filter(|group| group.baseline.is_ok());
            let keys: Vec<String> = differences.iter().map(Address::to_string).collect();
            let more = if keys.len() == limits::LISTED_KEYS {
                " and perhaps more"
            } else {
                ""
            };
            warnings.push(format!(
                "baselines differ between {}, in {}{more}",
                Names::groups(groups.map(|group| &group.replicas)),
                keys.join(", ")
            ));
        }
        warnings.extend(self.unknown());
        warnings
    }
}
