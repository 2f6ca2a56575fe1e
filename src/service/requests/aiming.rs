//! Aiming a temporary override at some replicas.

use std::mem;

use super::effective::Running;
use crate::{
    fleet::{Fleet, Selection, upstream_id},
    service::{
        api_error::{ApiError, ApiResult},
        model::{Names, Plan},
    },
    validation::{Aimed, Audience, Outcome},
    wire::Update,
};

impl Running {
    /// Turns the plan of a change with a time to live into one for the replicas that are selected.
    pub(super) fn aim(&self, plan: Plan, selection: &str) -> ApiResult<Plan> {
        let selection: Selection = selection.parse().map_err(ApiError::bad_request)?;
        if plan.verdict.outcome() != Outcome::Success {
            return Ok(Plan {
                update: None,
                ..plan
            });
        }
        let is_temporary = plan.verdict.deletions().next().is_none()
            && plan
                .verdict
                .ops
                .iter()
                .all(|op| op.action.timed().is_some());
        let (true, Some(Update::Edit(mut edit))) = (is_temporary, plan.update) else {
            return Err(ApiError::bad_request(
                "only a change that sets values with a time to live can be aimed at some replicas; \
                 lasting differences are for workspaces",
            ));
        };
        let audience = check_knows_audiences(&self.fleet)
            .and_then(|()| self.fleet.select(&selection, &Audience::default()));
        let audience = match audience {
            Ok(audience) => audience,
            Err(why) => return Ok(Plan::refused(why)),
        };
        let temporary = mem::take(&mut edit.temporary);
        edit.aimed.push(Aimed {
            audience,
            temporary,
        });
        Ok(Plan {
            warnings: plan.warnings,
            ..Plan::of_edit(edit, &self.overrides)
        })
    }
}

/// Fails if a live replica would refuse or ignore an update that has an audience.
pub(super) fn check_knows_audiences(fleet: &Fleet) -> Result<(), String> {
    let (mut older, mut unheard) = (Names::default(), Names::default());
    for (identity, status) in fleet.statuses() {
        match status {
            Some(status) if status.knows_audiences => {}
            Some(_) => older.push(&identity.replica),
            None => unheard.push(&identity.replica),
        }
    }
    for index in 0..fleet.upstream_count() {
        older.push(&upstream_id(index));
    }
    if older.count > 0 {
        Err(format!(
            "these replicas are upstream's, or of release 0.2.0 or earlier, and too old to know stages \
             or a change that is for only some: {older}"
        ))
    } else if unheard.count > 0 {
        Err(format!(
            "the service has not heard from {unheard} since it started; try again in a moment"
        ))
    } else {
        Ok(())
    }
}
