//! What the probes and the metrics say. Each instance answers these for itself.

use std::sync::atomic::Ordering;

use crate::{
    fleet::{Health, IncidentKind},
    metrics::{Page, labels_of},
    service::{
        api_error::ApiResult, instances::Role, model::InstanceRole, shared::Service,
        workspace::WorkspaceSnapshot,
    },
    support::clock::{self, Now},
    topic::workspace::is_reserved,
};

impl Service {
    /// Of a leader: whether the unnamed workspace's topic is read and stored. One tenant's error
    /// must not take the service away from all. Of a standby: whether it could take over, and
    /// reaches its leader if it has one.
    pub fn is_ready(&self) -> bool {
        let view = self.instances.view();
        if view.problem().is_some() || self.stop.load(Ordering::SeqCst) {
            return false;
        }
        if view.role == Role::Standby {
            return view.peers.is_current && (!view.peers.is_led || view.leader_link.works());
        }
        let is_caught_up = self
            .snapshot()
            .workspaces
            .get("")
            .is_some_and(|workspace| workspace.read_status.is_caught_up());
        is_caught_up && self.instances.view().decides()
    }

    /// Whether it answers reads, by itself or through the leader, and gives a write at least a
    /// reason.
    pub fn answers_reads(&self) -> bool {
        let view = self.instances.view();
        let falls_back = view.problem().is_some() && view.peers.fallback.is_some();
        let can = view.role != Role::Standby || view.leader_link.works() || falls_back;
        can && !self.stop.load(Ordering::SeqCst) || self.is_ready()
    }

    /// For one workspace, or for all.
    pub fn metrics(&self, only: Option<&str>) -> ApiResult<String> {
        let is_wanted = |name: &str| only.map_or(!is_reserved(name), |only| only == name);
        let snapshot = self.snapshot();
        let reader = self.reader()?;
        let mut page = Page::default();
        let has_problem = self.instances.problem().is_some();
        for workspace in snapshot.workspaces.values() {
            if is_wanted(&workspace.name) {
                add_workspace(&mut page, workspace, has_problem);
            }
        }
        for (name, revision) in reader.revisions()? {
            if !is_wanted(&name) {
                continue;
            }
            let labels = labels_of(Some(&*name).filter(|name| !name.is_empty()));
            page.gauge(
                "revision",
                "The revision of the overrides.",
                &labels,
                revision,
            );
            for (id, depth, dropped) in reader.subscription_counts(&name, clock::wall_ms())? {
                let deliveries = self.deliveries.of(&name, &id);
                let labels = [&labels[..], &[("subscription", id)]].concat();
                page.counter(
                    "deliveries",
                    "Events that this instance has delivered for a subscription.",
                    &labels,
                    deliveries.events,
                );
                page.counter(
                    "delivery_failures",
                    "Attempts to forward or post a subscription's events that have failed.",
                    &labels,
                    deliveries.failures,
                );
                page.gauge(
                    "queue_depth",
                    "Events that wait in a subscription.",
                    &labels,
                    depth,
                );
                page.counter(
                    "queue_dropped",
                    "Events that a subscription lost to overflow, or as too large.",
                    &labels,
                    dropped,
                );
            }
        }
        if only.is_none() {
            let unnamed = snapshot.workspaces.get("");
            if unnamed.is_none() {
                page.ready(&Vec::new(), self.is_ready());
            }
            let has_rival =
                unnamed.is_some_and(|workspace| workspace.rival_warning(Now::read()).is_some());
            self.add_instances(&mut page, has_rival);
        }
        Ok(page.render())
    }

    fn add_instances(&self, page: &mut Page, has_rival: bool) {
        let no_labels = Vec::new();
        page.gauge(
            "leader",
            "1 on the instance that decides.",
            &no_labels,
            self.instances.view().decides(),
        );
        let instances = self.instances.list();
        for role in InstanceRole::ALL {
            let count = instances
                .iter()
                .filter(|instance| instance.role == role)
                .count();
            let labels = vec![("role", role.as_str().to_owned())];
            page.gauge(
                "instances",
                "Instances of the service, by role.",
                &labels,
                count,
            );
        }
        page.gauge(
            "second_service",
            "1 while a service that does not share this one's state runs on the topic.",
            &no_labels,
            has_rival,
        );
    }
}

fn add_workspace(page: &mut Page, workspace: &WorkspaceSnapshot, has_problem: bool) {
    let labels = labels_of(workspace.label());
    let fleet = workspace.replicas();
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
        fleet
            .iter()
            .flat_map(|replica| replica.workers())
            .filter(|worker| worker.stalled_ms.is_some())
            .count(),
    );
    let is_caught_up = workspace.read_status.is_caught_up();
    page.reader(
        &labels,
        &workspace.meter,
        is_caught_up && !has_problem,
        is_caught_up,
        counts,
    );
    let stalled = fleet.iter().filter(|replica| replica.stalled_ms.is_some());
    page.gauge(
        "replicas_stalled",
        "Replicas in which all progress has stopped.",
        &labels,
        stalled.count(),
    );
    for (name, help, kind) in [
        (
            "recent_deaths",
            "Deaths in the last 10 minutes.",
            IncidentKind::Death,
        ),
        (
            "recent_troubles",
            "Troubles in the last 10 minutes.",
            IncidentKind::Trouble,
        ),
    ] {
        page.gauge(name, help, &labels, kind.count_in(&fleet));
    }
    for state in [
        Health::Current,
        Health::Behind,
        Health::Drifted,
        Health::Gone,
    ] {
        let labels = [&labels[..], &[("state", state.to_string())]].concat();
        let count = fleet
            .iter()
            .filter(|replica| replica.state == state)
            .count();
        page.gauge("replicas", "Replicas, by state.", &labels, count);
    }
}
