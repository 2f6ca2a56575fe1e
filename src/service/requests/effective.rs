//! Questions about the values that workers read.

use std::{sync::Arc, time::Duration};

use crate::{
    catalog::Scope,
    config::{Stack, State},
    fleet::{Fleet, Health, ReplicaView},
    service::{
        api_error::{ApiError, ApiResult},
        effective::{FleetBaselines, SensorPattern, add_fields},
        model::{
            EffectiveQuery, EffectiveValues, KeyAcrossSensors, Names, OverrideLayers, SensorPage,
            SensorQuery, SensorReadings, page_size,
        },
        shared::Service,
        workspace::{Trials, WorkspaceSnapshot},
    },
    support::{
        clock::Now,
        text::{quote, to_json},
        timers,
    },
    topic::position::Position,
    validation::{sensor_id, sensor_order},
};

/// Clients page by offset, so a page that is too large cannot be cut short.
const LARGEST_SENSOR_PAGE: usize = 16 << 20;

/// What runs in a workspace at one moment.
pub(in crate::service) struct Running {
    pub overrides: Arc<State>,
    pub revision: u64,
    pub baselines: FleetBaselines,
    /// How far the topic has been read.
    pub position: Position,
    pub fleet: Fleet,
    pub trials: Trials,
    /// The time that the next update will have at the least.
    pub now_ms: i64,
}

impl Running {
    pub fn of(workspace: &WorkspaceSnapshot, now: Now) -> Self {
        Self {
            overrides: workspace.state.clone(),
            revision: workspace.revision,
            baselines: workspace.baselines(),
            position: workspace.reader_state.position.clone(),
            fleet: workspace.fleet.clone(),
            trials: workspace.trials.clone(),
            now_ms: now.wall_ms.max(workspace.next_update_ms),
        }
    }
}

impl Service {
    /// Waits up to `timeout` for baselines that are on their way.
    pub(super) fn running(&self, name: &str, timeout: Duration) -> ApiResult<Running> {
        let snapshot = self.published.wait(timeout, |snapshot| {
            !snapshot
                .workspace(name)
                .is_ok_and(|workspace| workspace.is_expecting_baselines(Now::read()))
        });
        Ok(Running::of(snapshot.workspace(name)?, Now::read()))
    }

    pub fn effective(&self, name: &str, query: &EffectiveQuery) -> ApiResult<EffectiveValues> {
        if let Some(id) = &query.sensor {
            sensor_id(Some(id))
                .map_err(|why| ApiError::bad_request(format_args!("the sensor id is {why}")))?;
        }
        let Running {
            overrides,
            revision,
            baselines,
            ..
        } = self.running(name, timers::BASELINE_WAIT.get())?;
        let mut warnings = self.doubts_about_values(name)?;
        warnings.extend(baselines.about_new_sensors(&overrides, query.sensor.as_deref()));
        Ok(EffectiveValues {
            revision,
            values: baselines.list(&overrides, query),
            warnings,
        })
    }

    pub fn key_across_sensors(
        &self,
        name: &str,
        key: &str,
        query: &SensorQuery,
    ) -> ApiResult<KeyAcrossSensors> {
        let Running {
            overrides,
            revision,
            baselines,
            ..
        } = self.running(name, timers::BASELINE_WAIT.get())?;
        if overrides.catalog.get(Scope::Sensor, key).is_none() {
            return Err(ApiError::not_found(format_args!(
                "there is no sensor key {}",
                quote(key)
            )));
        }
        let SensorPage { total, sensors } = page_of(baselines.sensors(&overrides), query)?;
        let row = |id: String| {
            let mut readings = baselines.readings(Stack::of(&overrides), Some(&id), key);
            add_fields(&mut readings, key, &overrides.catalog);
            SensorReadings {
                held: OverrideLayers::of(overrides.layers(Some(&id), key)),
                id,
                readings,
            }
        };
        let mut rows = Vec::new();
        let mut bytes = 0;
        // Sensors that inherit one large value each repeat it.
        for row in sensors.into_iter().map(row) {
            if bytes >= LARGEST_SENSOR_PAGE {
                return Err(ApiError::bad_request(format_args!(
                    "this page would be over {} MiB; give a limit of {} or less",
                    LARGEST_SENSOR_PAGE >> 20,
                    rows.len()
                )));
            }
            bytes += to_json(&row).len();
            rows.push(row);
        }
        Ok(KeyAcrossSensors {
            revision,
            total,
            sensors: rows,
            warnings: self.doubts_about_values(name)?,
        })
    }

    pub fn sensors(&self, name: &str, query: &SensorQuery) -> ApiResult<SensorPage> {
        if query.known {
            let running = self.running(name, timers::BASELINE_WAIT.get())?;
            return page_of(running.baselines.sensors(&running.overrides), query);
        }
        let overrides = self.snapshot().workspace(name)?.state.clone();
        let mut ids: Vec<&str> = overrides.sensor_ids().collect();
        ids.sort_by_cached_key(|id| sensor_order(id));
        page_of(ids, query)
    }

    /// Why the overrides and the baselines may not be the whole truth.
    fn doubts_about_values(&self, name: &str) -> ApiResult<Vec<String>> {
        let fleet = self.fleet(name)?;
        let mut doubts = fleet.baseline_warnings;
        for (state, what) in [
            (Health::Drifted, "has drifted"),
            (Health::Refusing, "refuses an item"),
            (Health::Behind, "is not known to have every change"),
        ] {
            let is_so = |replica: &&ReplicaView| {
                replica.state == state
                    || replica.workers().iter().any(|worker| worker.state == state)
            };
            let replicas: Names = fleet
                .replicas
                .iter()
                .filter(is_so)
                .map(|replica| &*replica.id)
                .collect();
            if replicas.count > 0 {
                doubts.push(format!(
                    "other values may run on {replicas}, where the listener or a worker {what}"
                ));
            }
        }
        doubts.extend(
            fleet
                .problem
                .map(|problem| format!("these values may be old: {problem}")),
        );
        Ok(doubts)
    }
}

fn page_of(mut ids: Vec<&str>, query: &SensorQuery) -> ApiResult<SensorPage> {
    if let Some(search) = &query.search {
        let search = search.to_lowercase();
        ids.retain(|id| id.to_lowercase().contains(&search));
    }
    if let Some(pattern) = &query.matching {
        let pattern = SensorPattern::new(pattern)?;
        ids.retain(|id| pattern.selects(id));
    }
    let page = ids
        .iter()
        .skip(query.offset.unwrap_or(0))
        .take(page_size(query.limit));
    Ok(SensorPage {
        total: ids.len(),
        sensors: page.map(|id| (*id).into()).collect(),
    })
}
