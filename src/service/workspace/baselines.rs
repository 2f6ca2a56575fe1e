//! Fetching the baselines that the live replicas name. They are kept in memory only, since a
//! replica that still runs on one can send it again.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use crate::{
    catalog::Catalog,
    config::ReplicaBaseline,
    fleet::{Fleet, Identity, upstream_id},
    service::effective::{FleetBaselines, Unknown},
    support::limits,
    wire::{self, BaselinePart, BaselineRequest},
};

/// A request that has brought nothing for this long is repeated, ever less often.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const SLOWEST_RETRY: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Of all the baselines of one workspace together, as JSON.
const MAX_BYTES: usize = limits::DOCUMENT_BYTES;
/// What a part counts as at the least, so that empty ones are bounded too.
const PART_OVERHEAD: usize = 256;

#[derive(Clone, Default)]
pub(super) struct Baselines {
    by_digest: BTreeMap<String, Entry>,
    next_look: Duration,
    /// Until then, what is missing is likely on its way. `None` before the first look.
    expected_until: Option<Duration>,
}

#[derive(Clone)]
enum Entry {
    Fetching(Fetch),
    Known {
        baseline: Arc<ReplicaBaseline>,
        bytes: usize,
    },
    Unusable(Unknown),
}

#[derive(Clone, Default)]
struct Fetch {
    requests: usize,
    next_request: Duration,
    parts: Arc<BTreeMap<usize, Arc<str>>>,
    bytes: usize,
}

impl Entry {
    fn bytes(&self) -> usize {
        match self {
            Self::Fetching(Fetch { bytes, .. }) | Self::Known { bytes, .. } => *bytes,
            Self::Unusable(_) => 0,
        }
    }
}

impl Baselines {
    /// A status may name a new baseline.
    pub fn look_soon(&mut self) {
        self.next_look = Duration::ZERO;
    }

    /// Forgets the baselines that no listed replica has, and gives the requests that are due.
    pub fn look(&mut self, fleet: &Fleet, now: Duration) -> Vec<BaselineRequest> {
        if now < self.next_look {
            return Vec::new();
        }
        self.next_look = now + LOOK_EVERY;
        self.expected_until.get_or_insert(now + FIRST_RETRY);
        let mut holders = BTreeMap::<&str, Vec<&Identity>>::new();
        for (identity, status) in fleet.statuses() {
            if let Some(digest) = status.and_then(|status| status.baseline.as_deref()) {
                holders.entry(digest).or_default().push(identity);
            }
        }
        let count_before = self.by_digest.len();
        let of_departed: HashSet<&str> = fleet
            .departed()
            .filter_map(|status| status.baseline.as_deref())
            .collect();
        self.by_digest.retain(|digest, entry| {
            holders.contains_key(&**digest)
                || matches!(entry, Entry::Known { .. }) && of_departed.contains(&**digest)
        });
        if self.by_digest.len() < count_before {
            // There may be room now.
            self.by_digest
                .retain(|_, entry| !matches!(entry, Entry::Unusable(Unknown::TooLarge)));
        }
        let mut requests = Vec::new();
        for (digest, holders) in holders {
            if !self.by_digest.contains_key(digest) {
                self.by_digest
                    .insert(digest.into(), Entry::Fetching(Fetch::default()));
                self.expected_until = Some(now + FIRST_RETRY);
            }
            if let Some(Entry::Fetching(fetch)) = self.by_digest.get_mut(digest)
                && now >= fetch.next_request
            {
                // In turn, because the one that was asked may be paused.
                let Identity { replica, instance } =
                    holders[fetch.requests % holders.len()].clone();
                fetch.next_request =
                    now + SLOWEST_RETRY.min(FIRST_RETRY * (1 << fetch.requests.min(8)));
                fetch.requests += 1;
                requests.push(BaselineRequest {
                    replica,
                    instance,
                    digest: digest.into(),
                });
            }
        }
        requests
    }

    pub fn on_part(&mut self, part: BaselinePart, catalog: &Catalog, now: Duration) {
        let held_bytes: usize = self.by_digest.values().map(Entry::bytes).sum();
        let Some(entry) = self.by_digest.get_mut(&part.digest) else {
            return;
        };
        let Entry::Fetching(fetch) = entry else {
            return;
        };
        if fetch.parts.contains_key(&part.index) {
            return;
        }
        let bytes = part.text.len().max(PART_OVERHEAD);
        if held_bytes + bytes > MAX_BYTES {
            *entry = Entry::Unusable(Unknown::TooLarge);
            return;
        }
        fetch.bytes += bytes;
        Arc::make_mut(&mut fetch.parts).insert(part.index, part.text.into());
        fetch.next_request = fetch.next_request.max(now + FIRST_RETRY);
        self.expected_until = Some(now + FIRST_RETRY);
        if fetch.parts.len() < part.count {
            return;
        }
        let text: String = std::mem::take(&mut fetch.parts)
            .values()
            .map(|part| &**part)
            .collect();
        fetch.bytes = 0;
        if wire::baseline_digest(&text) == part.digest {
            *entry = match ReplicaBaseline::parse(&text, catalog) {
                Ok(baseline) => Entry::Known {
                    baseline: Arc::new(baseline),
                    bytes: text.len(),
                },
                Err(_) => Entry::Unusable(Unknown::Unreadable),
            };
        }
    }

    /// Whether a baseline is missing that should be here in a moment.
    pub fn is_expecting(&self, fleet: &Fleet, now: Duration) -> bool {
        self.expected_until.is_some_and(|until| now < until) && self.of(fleet).is_any_awaited()
    }

    pub fn of(&self, fleet: &Fleet) -> FleetBaselines {
        let mut baselines = FleetBaselines::builder();
        for (identity, status) in fleet.statuses() {
            let baseline = match status.map(|status| &status.baseline) {
                None => Err(Unknown::Awaited),
                Some(None) => Err(Unknown::OldRelease),
                Some(Some(digest)) => match self.by_digest.get(digest) {
                    Some(Entry::Known { baseline, .. }) => Ok(baseline),
                    Some(Entry::Unusable(why)) => Err(*why),
                    Some(Entry::Fetching(_)) | None => Err(Unknown::Awaited),
                },
            };
            baselines.add(&identity.replica, baseline);
        }
        for index in 0..fleet.upstream_count() {
            baselines.add(&upstream_id(index), Err(Unknown::Upstream));
        }
        for status in fleet.departed() {
            if let Some(Entry::Known { baseline, .. }) = status
                .baseline
                .as_ref()
                .and_then(|digest| self.by_digest.get(digest))
            {
                baselines.add_departed(
                    &status.replica,
                    baseline,
                    status.workers.iter().any(|worker| !worker.dead),
                );
            }
        }
        baselines.finish()
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
