//! Questions about earlier revisions.

use std::sync::Arc;

use crate::{
    catalog::Scope,
    config::State,
    service::{
        api_error::{ApiError, ApiResult},
        effective::complete_readings,
        model::{Diff, DiffQuery, HistoryPage, HistoryQuery, OverrideLayers, ValueChange},
        shared::Service,
    },
    support::{clock, timers},
    validation::Timed,
};

impl Service {
    pub fn history(&self, name: &str, mut query: HistoryQuery) -> ApiResult<HistoryPage> {
        let parse_since = |text: &String| {
            clock::parse_iso(text).ok_or_else(|| {
                ApiError::bad_request("since must be a time such as 2026-03-14T09:26:53Z")
            })
        };
        let since_ms = query.since.as_ref().map(parse_since).transpose()?;
        let catalog = self.snapshot().workspace(name)?.state.catalog.clone();
        // A field is stored with its key.
        if let Some(wanted) = &mut query.key
            && catalog.keys().all(|key| key.name() != wanted)
            && let Some((key, _)) = wanted.rsplit_once('.')
            && catalog
                .keys()
                .any(|known| known.name() == key && known.fields().is_some())
        {
            *wanted = key.into();
        }
        let mut page = self.read(name)?.history(name, &query, since_ms)?;
        for entry in &mut page.entries {
            complete_readings(&mut entry.changes, &catalog);
        }
        Ok(page)
    }

    /// Beneath both revisions lie today's baselines, as they would after a rollback.
    pub fn diff(&self, name: &str, query: &DiffQuery) -> ApiResult<Diff> {
        let running = self.running(name, timers::BASELINE_WAIT.get())?;
        let from = query.from;
        let to = query.to.unwrap_or(running.revision);
        let mut changes = self.changes_between(name, from, to)?;
        let later_changes = self.changes_between(name, running.revision, to)?;
        let after = with_side(&running.overrides, &later_changes, |change| &change.new);
        let before = with_side(&after, &changes, |change| &change.old);
        running.baselines.explain(&mut changes, &before, &after);
        Ok(Diff { from, to, changes })
    }

    pub(super) fn changes_between(
        &self,
        name: &str,
        from: u64,
        to: u64,
    ) -> ApiResult<Vec<ValueChange>> {
        let reader = self.read(name)?;
        let latest = reader.revision(name)?.unwrap_or(0);
        let earliest = reader.earliest_revision(name)?.unwrap_or(latest);
        match [from, to]
            .into_iter()
            .find(|revision| !(earliest..=latest).contains(revision))
        {
            Some(revision) => Err(ApiError::not_found(format_args!(
                "the history has revisions {earliest} to {latest}, not {revision}"
            ))),
            None => Ok(reader.diff(name, from, to)?),
        }
    }
}

/// The overrides with one side of each change. A value that today's catalog refuses is left out.
fn with_side(
    overrides: &State,
    changes: &[ValueChange],
    side: fn(&ValueChange) -> &OverrideLayers,
) -> Arc<State> {
    let mut draft = overrides.draft();
    for change in changes {
        let sensor = change.sensor.as_deref().map(Arc::from);
        let Some(key) = overrides
            .catalog
            .get(Scope::of(sensor.as_ref()), &change.name)
        else {
            continue;
        };
        draft.change(sensor.as_ref(), key, |layers| {
            layers.set = side(change)
                .value
                .as_ref()
                .and_then(|text| key.parse(text).ok());
            layers.temporary = side(change).temporary.as_ref().and_then(|temporary| {
                let replicas = temporary.replicas.as_ref();
                Some(Timed {
                    value: key.parse(&temporary.value).ok()?,
                    until: temporary.until_ms(),
                    audience: replicas.map(|replicas| replicas.first.iter().collect()),
                })
            });
        });
    }
    draft.finish()
}
