//! Questions about earlier revisions.

use std::sync::Arc;

use super::effective::BASELINE_WAIT;
use crate::{
    catalog::Scope,
    config::State,
    service::{
        api_error::{ApiError, ApiResult},
        effective::complete_readings,
        model::{Diff, DiffQuery, HistoryPage, HistoryQuery, ValueChange},
        repository::Repository,
        shared::Service,
        workspace::Workspace,
    },
    support::clock,
};

impl Repository {
    pub fn diff(&self, workspace: &Workspace, from: u64, to: u64) -> ApiResult<Vec<ValueChange>> {
        let earliest = self
            .store()
            .earliest_revision(workspace.name())?
            .unwrap_or(workspace.revision());
        match [from, to]
            .into_iter()
            .find(|revision| !(earliest..=workspace.revision()).contains(revision))
        {
            Some(revision) => Err(ApiError::not_found(format_args!(
                "the history has revisions {earliest} to {}, not {revision}",
                workspace.revision()
            ))),
            None => Ok(self.store().diff(workspace.name(), from, to)?),
        }
    }
}

impl Service {
    pub fn history(&self, name: &str, mut query: HistoryQuery) -> ApiResult<HistoryPage> {
        let parse_since = |text: &String| {
            clock::parse_iso(text).ok_or_else(|| {
                ApiError::bad_request("since must be a time such as 2026-03-14T09:26:53Z")
            })
        };
        let since_ms = query.since.as_ref().map(parse_since).transpose()?;
        let repository = self.repository();
        let catalog = repository.workspace(name)?.state().catalog.clone();
        // A filter may have to look at every change that is kept.
        let reader = repository.store().reader()?;
        drop(repository);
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
        let mut page = reader.history(name, &query, since_ms)?;
        for entry in &mut page.entries {
            complete_readings(&mut entry.changes, &catalog);
        }
        Ok(page)
    }

    /// Beneath both revisions lie today's baselines, as they would after a rollback.
    pub fn diff(&self, name: &str, query: &DiffQuery) -> ApiResult<Diff> {
        let running = self.running(name, BASELINE_WAIT)?;
        let from = query.from;
        let to = query.to.unwrap_or(running.revision);
        let mut changes = self.changes_between(name, from, to)?;
        let after = with_changes(
            &running.overrides,
            &self.changes_between(name, running.revision, to)?,
        );
        let before = with_changes(&after, &self.changes_between(name, to, from)?);
        running.baselines.explain(&mut changes, &before, &after);
        Ok(Diff { from, to, changes })
    }

    pub(super) fn changes_between(
        &self,
        name: &str,
        from: u64,
        to: u64,
    ) -> ApiResult<Vec<ValueChange>> {
        let repository = self.repository();
        repository.diff(repository.workspace(name)?, from, to)
    }
}

/// The overrides after these changes. A value that today's catalog refuses is left out.
fn with_changes(overrides: &State, changes: &[ValueChange]) -> Arc<State> {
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
            layers.set = change
                .new
                .value
                .as_ref()
                .and_then(|text| key.parse(text).ok());
            layers.temporary = change.new.temporary.as_ref().and_then(|temporary| {
                Some((key.parse(&temporary.value).ok()?, temporary.until_ms()))
            });
        });
    }
    draft.finish()
}
