//! Questions about overrides and the fleet.

use crate::{
    catalog::Scope,
    fleet::Rollout,
    metrics::{Page, labels_of},
    service::{
        api_error::{ApiError, ApiResult},
        model::{ConfigQuery, FleetStatus, LATEST, Override, OverrideLayers, Overrides},
        shared::Service,
    },
    support::{clock, text::quote},
    topic::workspace::is_reserved,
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
        drop(repository);
        let baseline_differences = baselines.differences();
        Ok(FleetStatus {
            revision,
            problem,
            replicas,
            baseline_warnings: baselines.warnings(&baseline_differences),
            baseline_differences,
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

    /// Whether the unnamed workspace's topic is read and stored. One tenant's error must not take
    /// the service away from all.
    pub fn is_ready(&self) -> bool {
        let repository = self.repository();
        repository.problem().is_none()
            && repository
                .workspaces()
                .get("")
                .is_some_and(|workspace| workspace.read_status().is_caught_up())
    }

    /// For one workspace, or for all.
    pub fn metrics(&self, only: Option<&str>) -> ApiResult<String> {
        use crate::fleet::Health;
        let repository = self.repository();
        let now_ms = clock::wall_ms();
        let mut page = Page::default();
        for workspace in repository.workspaces().values().filter(|workspace| {
            only.map_or(!is_reserved(workspace.name()), |only| {
                only == workspace.name()
            })
        }) {
            let labels = labels_of(workspace.label());
            let fleet = workspace
                .fleet()
                .view(Some(&workspace.reader_state()))
                .replicas;
            let workers = |wanted: fn(Health) -> bool| {
                fleet
                    .iter()
                    .flat_map(|replica| replica.workers())
                    .filter(|worker| wanted(worker.state))
                    .count()
            };
            let counts = (
                workers(|state| state != Health::Gone),
                workers(|state| state == Health::Behind),
            );
            page.reader(
                &labels,
                workspace.meter(),
                workspace.read_status().is_caught_up() && repository.problem().is_none(),
                workspace.read_status().is_caught_up(),
                counts,
            );
            page.gauge(
                "revision",
                "The revision of the overrides.",
                &labels,
                workspace.revision(),
            );
            for state in [
                Health::Current,
                Health::Behind,
                Health::Drifted,
                Health::Gone,
            ] {
                let labels = [&labels[..], &[("state", state.to_string())]].concat();
                page.gauge(
                    "replicas",
                    "Replicas, by state.",
                    &labels,
                    fleet
                        .iter()
                        .filter(|replica| replica.state == state)
                        .count(),
                );
            }
        }
        for subscription in repository.store().subscriptions(only, now_ms)? {
            let labels = [
                labels_of(subscription.spec.workspace.as_deref()),
                vec![("subscription", subscription.spec.id)],
            ]
            .concat();
            page.gauge(
                "queue_depth",
                "Events that wait in a subscription.",
                &labels,
                subscription.depth,
            );
            page.counter(
                "queue_dropped",
                "Events that a subscription lost to overflow.",
                &labels,
                subscription.dropped,
            );
        }
        Ok(page.render())
    }
}
