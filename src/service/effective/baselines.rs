//! The live replicas, grouped by their baselines.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};

use indexmap::{IndexMap, IndexSet};

use crate::{
    config::{ReplicaBaseline, Stack, State},
    service::model::Names,
    support::{limits, sync::lock},
    validation::{Address, Audience, Temporary},
};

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
    /// All of them.
    ids: Vec<String>,
    pub baseline: Result<Arc<ReplicaBaseline>, Unknown>,
}

impl Group {
    pub fn state(&self) -> Option<&State> {
        Some(&self.baseline.as_ref().ok()?.state)
    }
}

/// Replicas that have gone lately, with a baseline that no live one has. They may well come back.
pub(super) struct Departed {
    pub replicas: Names,
    pub baseline: Arc<ReplicaBaseline>,
    /// Workers were alive when their listener went, and may still run.
    pub has_workers: bool,
}

/// The fleet's baselines at one moment.
pub(crate) struct FleetBaselines {
    /// Never empty.
    pub(super) groups: Vec<Group>,
    pub(super) departed: Vec<Departed>,
    /// Kept because thousands of keys can have the same audiences.
    splits: Mutex<Vec<(Audiences, Arc<[Part]>)>>,
}

/// Those of a sensor's own temporary override of a key, and of the one that it inherits.
pub(super) type Audiences = [Option<Audience>; 2];

/// The replicas of one group that are in the same audiences.
pub(super) struct Part {
    pub group: usize,
    pub replicas: Names,
}

#[derive(Default)]
pub(crate) struct Builder {
    groups: IndexMap<Result<*const ReplicaBaseline, Unknown>, Group>,
    departed: IndexMap<(*const ReplicaBaseline, bool), Departed>,
}

impl Builder {
    pub fn add(&mut self, replica: &str, baseline: Result<&Arc<ReplicaBaseline>, Unknown>) {
        let group = self
            .groups
            .entry(baseline.map(Arc::as_ptr))
            .or_insert_with(|| Group {
                replicas: Names::default(),
                ids: Vec::new(),
                baseline: baseline.cloned(),
            });
        group.replicas.push(replica);
        group.ids.push(replica.into());
    }

    /// After all live replicas.
    pub fn add_departed(
        &mut self,
        replica: &str,
        baseline: &Arc<ReplicaBaseline>,
        has_workers: bool,
    ) {
        if self.groups.contains_key(&Ok(Arc::as_ptr(baseline))) {
            return;
        }
        let departed = self
            .departed
            .entry((Arc::as_ptr(baseline), has_workers))
            .or_insert_with(|| Departed {
                replicas: Names::default(),
                baseline: baseline.clone(),
                has_workers,
            });
        departed.replicas.push(replica);
    }

    pub fn finish(self) -> FleetBaselines {
        if self.groups.is_empty() {
            return FleetBaselines::none(Unknown::NoReplica);
        }
        FleetBaselines {
            groups: self.groups.into_values().collect(),
            splits: Mutex::default(),
            departed: self.departed.into_values().collect(),
        }
    }
}

impl FleetBaselines {
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub fn none(why: Unknown) -> Self {
        Self {
            groups: vec![Group {
                replicas: Names::default(),
                ids: Vec::new(),
                baseline: Err(why),
            }],
            splits: Mutex::default(),
            departed: Vec::new(),
        }
    }

    /// The groups, each in as many parts as the audiences make of it.
    pub(super) fn split_by(&self, audiences: Audiences) -> Arc<[Part]> {
        let mut splits = lock(&self.splits);
        if let Some((_, parts)) = splits.iter().find(|(known, _)| *known == audiences) {
            return parts.clone();
        }
        let mut parts = Vec::new();
        for (index, group) in self.groups.iter().enumerate() {
            let mut by_membership = IndexMap::<_, Names>::new();
            for id in &group.ids {
                let is_in =
                    |audience: &Option<Audience>| audience.as_ref().map(|ids| ids.includes(id));
                by_membership
                    .entry(audiences.each_ref().map(is_in))
                    .or_default()
                    .push(id);
            }
            if by_membership.is_empty() {
                by_membership.insert([None; 2], Names::default());
            }
            parts.extend(by_membership.into_values().map(|replicas| Part {
                group: index,
                replicas,
            }));
        }
        let parts = Arc::<[Part]>::from(parts);
        splits.push((audiences, parts.clone()));
        parts
    }

    /// Whether that is known to be what each replica of the audience reads already.
    pub fn all_read(
        &self,
        overrides: &State,
        audience: Option<&Audience>,
        item: &Temporary,
    ) -> bool {
        let is_in = |id: &String| audience.is_none_or(|audience| audience.includes(id));
        let mut groups = self
            .groups
            .iter()
            .filter(|group| group.ids.iter().any(is_in));
        groups.all(|group| {
            let stack = group.under(Stack::of(overrides));
            let read = stack.resolve(item.sensor.as_deref(), &item.name);
            group.baseline.is_ok() && read.is_some_and(|read| *read.value.text == item.value)
        })
    }

    pub fn is_any_awaited(&self) -> bool {
        self.groups
            .iter()
            .any(|group| matches!(group.baseline, Err(Unknown::Awaited)))
    }

    pub fn known(&self) -> impl Iterator<Item = &State> {
        self.groups.iter().filter_map(Group::state)
    }

    /// The sensors of each known baseline that have no value there.
    pub(super) fn bare_sensors(&self) -> impl Iterator<Item = &BTreeSet<String>> {
        self.groups
            .iter()
            .filter_map(|group| Some(&group.baseline.as_ref().ok()?.bare_sensors))
    }

    /// A sentence for each reason that some baseline is not known.
    pub fn unknown(&self) -> impl Iterator<Item = String> {
        self.groups.iter().filter_map(|group| {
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
                let is_same = read(first)
                    .zip(read(other))
                    .is_some_and(|((a, _), (b, _))| a.means_the_same(b));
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
            let groups = self.groups.iter().filter(|group| group.baseline.is_ok());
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
        for departed in self.departed.iter().filter(|departed| departed.has_workers) {
            warnings.push(format!(
                "the listener of {} is gone, and its workers may still run on another baseline",
                departed.replicas
            ));
        }
        warnings
    }
}
