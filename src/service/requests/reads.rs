//! Questions about overrides and the fleet.

use crate::{
    catalog::Scope,
    fleet::Rollout,
    service::{
        api_error::{ApiError, ApiResult},
        model::{ConfigQuery, FleetStatus, LATEST, Override, OverrideLayers, Overrides},
        shared::Service,
    },
    support::{clock::Now, text::quote},
};

impl Service {
    pub fn overrides(&self, name: &str, query: &ConfigQuery) -> ApiResult<Overrides> {
        let workspace = self.snapshot().workspace(name)?.clone();
        let state = &workspace.state;
        let cells = state
            .cells()
            .map(|(sensor, layers)| (sensor.map(|id| &**id), layers));
        let values = cells.filter(|(sensor, layers)| {
            layers
                .key
                .name()
                .starts_with(query.prefix.as_deref().unwrap_or(""))
                && query.sensor.as_deref().is_none_or(|id| Some(id) == *sensor)
                && query.scope.is_none_or(|scope| scope == Scope::of(*sensor))
        });
        let values = values.map(|(sensor, layers)| Override {
            sensor: sensor.map(Into::into),
            name: layers.key.name().into(),
            layers: OverrideLayers::of(Some(layers)),
        });
        Ok(Overrides {
            revision: workspace.revision,
            values: values.collect(),
            dormant: state.dormant.keys().cloned().collect(),
        })
    }

    pub fn fleet(&self, name: &str) -> ApiResult<FleetStatus> {
        let snapshot = self.snapshot();
        let workspace = snapshot.workspace(name)?;
        let problem = snapshot
            .problem_of(workspace)
            .or_else(|| self.sender.problem(&workspace.topic));
        let baselines = workspace.baselines();
        let mut service_warnings = self.instances.view().warnings().to_vec();
        service_warnings.extend(snapshot.any_workspace("")?.rival_warning(Now::read()));
        let baseline_differences = baselines.differences();
        Ok(FleetStatus {
            revision: Some(workspace.revision),
            problem,
            replicas: workspace.replicas(),
            baseline_warnings: baselines.warnings(&baseline_differences),
            baseline_differences,
            instances: self.instances.list(),
            service_warnings,
        })
    }

    pub fn rollout(&self, name: &str, reference: &str) -> ApiResult<Rollout> {
        let stored = self.read(name)?.find_update(
            name,
            Some(reference).filter(|reference| *reference != LATEST),
        )?;
        let (at, reference) = stored
            .and_then(|stored| stored.at.zip(stored.reference))
            .ok_or_else(|| {
                ApiError::not_found(format_args!(
                    "the history has no update {}",
                    quote(reference)
                ))
            })?;
        let snapshot = self.snapshot();
        let workspace = snapshot.workspace(name)?;
        if let Some(problem) = snapshot.problem_of(workspace) {
            return Err(ApiError::unavailable(problem));
        }
        if !workspace.read_status.is_caught_up() {
            return Err(ApiError::unavailable(
                "the service is still reading its topic",
            ));
        }
        Ok(workspace
            .fleet
            .rollout(at, Some(&reference), Some(&workspace.reader_state)))
    }
}
