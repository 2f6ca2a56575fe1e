//! Questions about overrides, history and the fleet.

use crate::{
    catalog::Scope,
    fleet::Rollout,
    metrics::{Page, labels_of},
    service::{
        api_error::{Answer, Fault},
        model::{
            ConfigQuery, FleetStatus, Held, LATEST, Override, Overrides, SensorPage, SensorQuery,
            ValueChange, page_size,
        },
        repository::Books,
        shared::Hub,
        workspace::Space,
    },
    support::{clock, text::quote},
    topic::workspace::is_reserved,
};

impl Books {
    pub fn diff(&self, space: &Space, from: u64, to: u64) -> Answer<Vec<ValueChange>> {
        let earliest = self.store.earliest_revision(space.name())?.unwrap_or(space.revision());
        match [from, to].into_iter().find(|revision| !(earliest..=space.revision()).contains(revision)) {
            Some(revision) => Err(Fault::not_found(format_args!(
                "the history has revisions {earliest} to {}, not {revision}",
                space.revision()
            ))),
            None => Ok(self.store.diff(space.name(), from, to)?),
        }
    }
}

impl Hub {
    pub fn overrides(&self, workspace: &str, query: &ConfigQuery) -> Answer<Overrides> {
        let (state, revision) =
            self.books().space(workspace).map(|space| (space.state().clone(), space.revision()))?;
        let cells = state.cells().map(|(sensor, layers)| (sensor.map(|id| &**id), layers));
        let values = cells.filter(|(sensor, layers)| {
            layers.key.name().starts_with(query.prefix.as_deref().unwrap_or(""))
                && query.sensor.as_deref().is_none_or(|id| Some(id) == *sensor)
                && query.scope.is_none_or(|scope| scope == Scope::of(*sensor))
        });
        let values = values.map(|(sensor, layers)| Override {
            sensor: sensor.map(Into::into),
            name: layers.key.name().into(),
            held: Held::of(Some(layers)),
        });
        Ok(Overrides { revision, values: values.collect() })
    }

    pub fn sensors(&self, workspace: &str, query: &SensorQuery) -> Answer<SensorPage> {
        let state = self.books().space(workspace)?.state().clone();
        let search = query.search.as_deref().unwrap_or("").to_lowercase();
        let mut ids: Vec<&str> =
            state.sensor_ids().filter(|id| id.to_lowercase().contains(&search)).collect();
        ids.sort_unstable();
        let page = ids.iter().skip(query.offset.unwrap_or(0)).take(page_size(query.limit));
        Ok(SensorPage { total: ids.len(), sensors: page.map(|id| (*id).into()).collect() })
    }

    pub fn fleet(&self, workspace: &str) -> Answer<FleetStatus> {
        let books = self.books();
        let space = books.space(workspace)?;
        let replicas = space.fleet().view(Some(&space.reader_state())).replicas;
        let problem = books.problem_of(space).or_else(|| self.sender.problem(space.topic()));
        Ok(FleetStatus { revision: Some(space.revision()), problem, replicas })
    }

    pub fn rollout(&self, workspace: &str, reference: &str) -> Answer<Rollout> {
        let books = self.books();
        let space = books.space(workspace)?;
        let stored =
            books.store.locate(workspace, Some(reference).filter(|reference| *reference != LATEST))?;
        let (at, reference) = stored.and_then(|stored| stored.at.zip(stored.reference)).ok_or_else(|| {
            Fault::not_found(format_args!("the history has no update {}", quote(reference)))
        })?;
        match books.problem_of(space).or_else(|| {
            (!space.read_status().is_caught_up()).then(|| "the service is still reading its topic".into())
        }) {
            Some(problem) => Err(Fault::unavailable(problem)),
            None => Ok(space.fleet().rollout(at, Some(&reference), Some(&space.reader_state()))),
        }
    }

    /// Whether the unnamed workspace's topic is read and stored. One tenant's trouble must not take
    /// the service away from all.
    pub fn is_ready(&self) -> bool {
        let books = self.books();
        books.problem.is_none()
            && books.spaces.get("").is_some_and(|space| space.read_status().is_caught_up())
    }

    /// For one workspace, or for all.
    pub fn metrics(&self, only: Option<&str>) -> Answer<String> {
        use crate::fleet::Health;
        let books = self.books();
        let now_ms = clock::wall_ms();
        let mut page = Page::default();
        for space in books
            .spaces
            .values()
            .filter(|space| only.map_or(!is_reserved(space.name()), |only| only == space.name()))
        {
            let labels = labels_of(space.label());
            let fleet = space.fleet().view(Some(&space.reader_state())).replicas;
            let workers = |wanted: fn(Health) -> bool| {
                fleet
                    .iter()
                    .flat_map(|replica| replica.workers())
                    .filter(|worker| wanted(worker.state))
                    .count()
            };
            let counts = (workers(|state| state != Health::Gone), workers(|state| state == Health::Behind));
            page.reader(
                &labels,
                space.meter(),
                space.read_status().is_caught_up() && books.problem.is_none(),
                space.read_status().is_caught_up(),
                counts,
            );
            page.gauge("revision", "The revision of the overrides.", &labels, space.revision());
            for state in [Health::Current, Health::Behind, Health::Drifted, Health::Gone] {
                let labels = [&labels[..], &[("state", state.to_string())]].concat();
                page.gauge(
                    "replicas",
                    "Replicas, by state.",
                    &labels,
                    fleet.iter().filter(|replica| replica.state == state).count(),
                );
            }
        }
        for subscription in books.store.subscriptions(only, now_ms)? {
            let labels = [
                labels_of(subscription.terms.workspace.as_deref()),
                vec![("subscription", subscription.terms.id)],
            ]
            .concat();
            page.gauge("queue_depth", "Events that wait in a subscription.", &labels, subscription.depth);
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
