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
        let (state, revision) = self
            .repository()
            .workspace(name)
            .map(|workspace| (workspace.state().clone(), workspace.revision()))?;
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
            revision,
            values: values.collect(),
            dormant: state.dormant.keys().cloned().collect(),
        })
    }

    pub fn fleet(&self, name: &str) -> ApiResult<FleetStatus> {
        let repository = self.repository();
        let workspace = repository.workspace(name)?;
        let replicas = workspace
            .fleet()
            .view(Some(&workspace.reader_state()))
            .replicas;
        let problem = repository
            .problem_of(workspace)
            .or_else(|| self.sender.problem(workspace.topic()));
        let revision = Some(workspace.revision());
        let baselines = workspace.baselines();
        let mut service_warnings = self.instances.view().warnings().to_vec();
        service_warnings.extend(repository.any_workspace("")?.rival_warning(Now::read()));
        drop(repository);
        let baseline_differences = baselines.differences();
        Ok(FleetStatus {
            revision,
            problem,
            replicas,
            baseline_warnings: baselines.warnings(&baseline_differences),
            baseline_differences,
            instances: self.instances.list(),
            service_warnings,
        })
    }

    pub fn rollout(&self, name: &str, reference: &str) -> ApiResult<Rollout> {
        let repository = self.repository();
        let workspace = repository.workspace(name)?;
        let stored = repository.store().find_update(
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
        match repository.problem_of(workspace).or_else(|| {
            (!workspace.read_status().is_caught_up())
                .then(|| "the service is still reading its topic".into())
        }) {
            Some(problem) => Err(ApiError::unavailable(problem)),
            None => {
                Ok(workspace
                    .fleet()
                    .rollout(at, Some(&reference), Some(&workspace.reader_state())))
            }
        }
    }
}
