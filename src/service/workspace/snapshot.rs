//! A workspace as of one commit, for those who only read.

use std::sync::Arc;

use super::{
    Trials, Workspace,
    api_replies::ApiReplies,
    baselines::Baselines,
    fleet_topic::FleetTopic,
    rival::Rival,
    size_check::{SizeCheck, config_too_large},
};
use crate::{
    config::State,
    fleet::{Fleet, ReplicaView},
    kafka::ReadStatus,
    metrics::Meter,
    service::effective::FleetBaselines,
    support::clock::Now,
    wire::ReaderState,
};

/// It shares all that is large with the workspace, so one is cheap to make.
pub(in crate::service) struct WorkspaceSnapshot {
    /// Empty for the workspace with no name.
    pub name: String,
    pub incarnation: String,
    pub topic: String,
    pub state: Arc<State>,
    pub revision: u64,
    pub fleet: Fleet,
    pub trials: Trials,
    pub reader_state: ReaderState,
    pub read_status: ReadStatus,
    /// Why replicas do not use the fleet topic that was asked for.
    pub fleet_topic_problem: Option<String>,
    pub api_replies: ApiReplies,
    /// The time that the next update will have at the least.
    pub next_update_ms: i64,
    pub meter: Arc<Meter>,
    pub size_check: Arc<SizeCheck>,
    /// See [`Workspace::wake_streams`].
    pub feed_changed: Arc<event_listener::Event>,
    baselines: Baselines,
    rival: Rival,
}

impl Workspace {
    pub fn snapshot(&self) -> WorkspaceSnapshot {
        WorkspaceSnapshot {
            name: self.name.clone(),
            incarnation: self.incarnation.clone(),
            topic: self.topic.clone(),
            state: self.state().clone(),
            revision: self.revision(),
            fleet: self.fleet().clone(),
            trials: self.trials.clone(),
            reader_state: self.reader_state(),
            read_status: self.read_status.clone(),
            fleet_topic_problem: self
                .fleet_topic
                .as_ref()
                .and_then(FleetTopic::problem)
                .cloned(),
            api_replies: self.api_replies.clone(),
            next_update_ms: self.replier.order.next_update_ms(),
            meter: self.meter.clone(),
            size_check: self.size_check.clone(),
            feed_changed: self.feed_changed.clone(),
            baselines: self.baselines.clone(),
            rival: self.rival.clone(),
        }
    }
}

impl WorkspaceSnapshot {
    /// `None` for the workspace with no name.
    pub fn label(&self) -> Option<&str> {
        Some(&*self.name).filter(|name| !name.is_empty())
    }

    pub fn replicas(&self) -> Vec<ReplicaView> {
        let mut replicas = self.fleet.view(Some(&self.reader_state)).replicas;
        for run in self.trials.running() {
            let Some(audience) = run.reach.audience() else {
                continue;
            };
            for replica in replicas
                .iter_mut()
                .filter(|replica| audience.includes(&replica.id))
            {
                replica.trials.push(run.id);
            }
        }
        replicas
    }

    pub fn baselines(&self) -> FleetBaselines {
        self.baselines.of(&self.fleet)
    }

    /// See [`Baselines::is_expecting`].
    pub fn is_expecting_baselines(&self, now: Now) -> bool {
        self.baselines.is_expecting(&self.fleet, now.steady)
    }

    /// Says so while the config is known to be too large for a reply. It may block.
    pub fn size_warning(&self) -> Option<String> {
        if !self.read_status.is_caught_up() {
            return None;
        }
        let excess = self.size_check.of_config(&self.state)?;
        (!excess.is_guess).then(|| config_too_large(&excess))
    }

    /// Says so while a second service is heard on the topic.
    pub fn rival_warning(&self, now: Now) -> Option<String> {
        self.rival.warning(&self.topic, now.steady)
    }
}
