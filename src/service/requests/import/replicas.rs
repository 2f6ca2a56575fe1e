//! Whether an import may take back a value that only a replica has. The service sees no more of
//! those than a digest and a few keys.

use std::{mem, sync::Arc, time::Duration};

use foldhash::HashMap;
use indexmap::{IndexMap, IndexSet};

use crate::{
    config::State,
    service::{api_error::ApiResult, model::Names, shared::Service},
    validation::{Address, Patch, Verdict},
    wire::Status,
};

/// A replica sends its status within a moment of each update.
const STATUS_WAIT: Duration = Duration::from_secs(2);

impl Service {
    /// Says why a replica may run a later value than one of those `taken`. It adds to them the
    /// baseline's values that replicas hold as overrides, since setting one is the API's only undo.
    pub(super) fn compare_with_replicas(
        &self,
        overrides: &Arc<State>,
        taken: &mut Patch,
        of_baseline: &HashMap<Address, Arc<str>>,
    ) -> ApiResult<Vec<String>> {
        let (statuses, behind) = self.current_statuses()?;
        let without_import = digest_after(overrides, &Patch::new());
        let mut unexplained = Names::default();
        let mut doubtful_keys = IndexSet::new();
        let mut set_back = IndexMap::new();
        // Replicas are mostly alike, and each digest takes a pass over the whole import.
        let mut digests = HashMap::default();
        for status in statuses
            .iter()
            .filter(|status| status.reader.digest != without_import)
        {
            let held = status
                .drift
                .iter()
                .filter_map(|key| of_baseline.get_key_value(key));
            set_back.extend(held.clone());
            let expected = digests
                .entry(&status.drift)
                .or_insert_with(|| digest_after(overrides, &with_items(taken.clone(), held)));
            if *expected != status.reader.digest {
                unexplained.push(&status.replica);
                // A status lists only the first few.
                if status.drift.len() == status.drift_count {
                    doubtful_keys.extend(status.drift.iter().map(Address::to_string));
                }
            }
        }
        *taken = with_items(mem::take(taken), set_back);

        let mut doubts = Vec::new();
        if unexplained.count > 0 {
            let keys: Names = doubtful_keys.iter().collect();
            let among = if keys.count > 0 {
                format!(", among {keys}")
            } else {
                String::new()
            };
            doubts.push(format!(
                "{unexplained} runs overrides that are neither the service's nor the API's{among}"
            ));
        }
        if behind.count > 0 {
            doubts.push(format!("what {behind} runs is not known"));
        }
        Ok(doubts)
    }

    /// The statuses that reflect every update, and the live replicas that have sent none in time.
    fn current_statuses(&self) -> ApiResult<(Vec<Status>, Names)> {
        let snapshot = self.published.wait(STATUS_WAIT, |snapshot| {
            let fleet = snapshot.workspaces.get("").map(|own| &own.fleet);
            fleet.is_none_or(|fleet| fleet.digests().len() == fleet.present().count())
        });
        let fleet = &snapshot.workspace("")?.fleet;
        let current = fleet.digests();
        let mut statuses = Vec::new();
        let mut behind = Names::default();
        for (identity, status) in fleet.statuses() {
            match status {
                Some(status) if current.contains_key(identity) => statuses.push(status.clone()),
                _ => behind.push(&identity.replica),
            }
        }
        Ok((statuses, behind))
    }
}

/// As a status gives it.
fn digest_after(overrides: &Arc<State>, patch: &Patch) -> String {
    let after = overrides.after(&mut Verdict::of(patch, &overrides.catalog));
    format!("{:016x}", after.digest)
}

fn with_items<'a>(
    mut patch: Patch,
    items: impl IntoIterator<Item = (&'a Address, &'a Arc<str>)>,
) -> Patch {
    for (key, text) in items {
        patch.push(key.sensor.as_deref(), &key.name, &**text);
    }
    patch
}
