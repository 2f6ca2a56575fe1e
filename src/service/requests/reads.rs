//! Questions about overrides and the fleet.

use std::time::Duration;

use crate::{
    catalog::Scope,
    fleet::Rollout,
    service::{
        api_error::{ApiError, ApiResult},
        effective::split_field,
        model::{
            ConfigQuery, FleetStatus, LATEST, OneOverride, Override, OverrideLayers, Overrides,
            TemporaryValue, Trial,
        },
        shared::Service,
        workspace::WorkspaceSnapshot,
    },
    support::{
        clock::{self, Now},
        text::quote,
    },
    validation::Address,
};

/// How long `status` shows a trial that has ended.
const TRIAL_SHOWN: Duration = Duration::from_secs(600);

impl WorkspaceSnapshot {
    /// The name may be `KEY.FIELD`, as in a write.
    pub fn one_override(&self, Address { sensor, name }: Address) -> ApiResult<OneOverride> {
        let catalog = &self.state.catalog;
        let scope = Scope::of(sensor.as_ref());
        let layers_of = |name| OverrideLayers::of(self.state.layers(sensor.as_deref(), name));
        let layers = if let Some((key, field)) =
            split_field(&name, scope, catalog).map_err(ApiError::not_found)?
        {
            let field_of = |text: &str| {
                let mut fields = key.field_values(text).into_iter();
                fields
                    .find(|(name, _)| name == field)
                    .map(|(_, value)| value)
            };
            let OverrideLayers { value, temporary } = layers_of(key.name());
            OverrideLayers {
                value: value.and_then(|text| field_of(&text)),
                temporary: temporary.and_then(|temporary| {
                    Some(TemporaryValue {
                        value: field_of(&temporary.value)?,
                        ..temporary
                    })
                }),
            }
        } else if catalog.get(scope, &name).is_some() {
            layers_of(&name)
        } else {
            return Err(ApiError::not_found(format_args!(
                "there is no {scope} key {}",
                quote(&name)
            )));
        };
        Ok(OneOverride {
            revision: self.revision,
            entry: Override {
                sensor,
                name,
                layers,
            },
        })
    }

    fn recent_trials(&self) -> Vec<Trial> {
        let is_recent = |trial: &&Trial| {
            let ended_ms = trial.ended.as_deref().and_then(clock::parse_iso);
            ended_ms.is_none_or(|ended_ms| Now::read().age_of(ended_ms) < TRIAL_SHOWN)
        };
        self.trials.list().filter(is_recent).cloned().collect()
    }

    pub fn overrides(&self, query: &ConfigQuery) -> Overrides {
        let state = &self.state;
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
        Overrides {
            revision: self.revision,
            values: values.collect(),
            dormant: state.dormant.keys().cloned().collect(),
        }
    }
}

impl Service {
    pub fn fleet(&self, name: &str) -> ApiResult<FleetStatus> {
        let snapshot = self.snapshot();
        let workspace = snapshot.workspace(name)?;
        let problem = snapshot
            .problem_of(name)
            .or_else(|| self.sender.problem(&workspace.topic));
        let baselines = workspace.baselines();
        let mut service_warnings = self.instances.view().warnings().to_vec();
        service_warnings.extend(snapshot.any_workspace("")?.rival_warning(Now::read()));
        service_warnings.extend(workspace.size_warning());
        service_warnings.extend(workspace.fleet_topic_problem.clone());
        let baseline_differences = baselines.differences();
        Ok(FleetStatus {
            revision: Some(workspace.revision),
            problem,
            replicas: workspace.replicas(),
            baseline_warnings: baselines.warnings(&baseline_differences),
            baseline_differences,
            instances: self.instances.list(),
            service_warnings,
            trials: workspace.recent_trials(),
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
        if let Some(problem) = snapshot.problem_of(name) {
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
