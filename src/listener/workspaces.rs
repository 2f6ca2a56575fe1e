//! One replica for each workspace, and one for the list of them.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Bootstrap, ListenerSettings,
    driver::{Driver, ReplicaSet},
    replica::Replica,
};
use crate::{
    config::{
        AppConfig, ConfigApplier, State, Workspaces,
        registry::{self, Listing},
    },
    kafka::{Start, TopicErrorKind},
    support::error::{Error, Result},
    topic::workspace::{self, REGISTRY},
};

/// How soon a workspace whose directory could not be opened is tried again.
const RETRY: Duration = Duration::from_secs(2);

pub(super) struct AllWorkspaces {
    workspaces: Workspaces,
    settings: ListenerSettings,
    list: AppConfig,
    /// The list as it was when `members` was last made to match it.
    matched: Option<Arc<State>>,
    members: BTreeMap<String, Member>,
    /// Whether the first list has been dealt with.
    has_started: bool,
}

struct Member {
    listing: Option<Listing>,
    topic: String,
    config: AppConfig,
    failed_at: Option<Instant>,
}

impl AllWorkspaces {
    pub fn start(workspaces: &Workspaces, settings: ListenerSettings) -> Result<(Driver, Self)> {
        if settings.kafka.workspace.is_some() {
            return Err(Error::input(
                "a listener for all workspaces takes none in its settings",
            ));
        }
        let list = AppConfig::new(registry::catalog());
        let mut replica_set = Self {
            workspaces: workspaces.clone(),
            settings,
            list,
            matched: None,
            members: BTreeMap::new(),
            has_started: false,
        };
        let mut driver = Driver::new(&settings_of(&replica_set.settings, REGISTRY))?;
        let member = replica_set.member(REGISTRY, None, replica_set.list.clone());
        member.open(REGISTRY, &replica_set.settings, &mut driver)?;
        if let Some(registry) = driver.replica(&member.topic) {
            // One process is one replica, under one name in every workspace.
            replica_set.settings.replica_id = Some(registry.core().options().replica.clone());
            // Those on the stored list start along with it. The host gets none before its bootstrap.
            ConfigApplier::new(&replica_set.list).publish(registry.stored().clone());
        }
        replica_set.members.insert(REGISTRY.into(), member);
        Ok((driver, replica_set))
    }

    fn member(&self, name: &str, listing: Option<Listing>, config: AppConfig) -> Member {
        let topic = workspace::topic(&self.settings.kafka.topic, Some(name));
        Member {
            listing,
            topic,
            config,
            failed_at: None,
        }
    }

    fn match_the_list(&mut self, driver: &mut Driver) {
        let state = self.list.state();
        if self
            .matched
            .as_ref()
            .is_some_and(|matched| Arc::ptr_eq(matched, &state))
        {
            return;
        }
        self.matched = Some(state.clone());
        let listed = registry::listed(&state);
        self.members.retain(|name, member| {
            let stays = member.listing.as_ref().is_none_or(|ours| {
                listed
                    .get(name)
                    .is_some_and(|listing| listing.incarnation == ours.incarnation)
            });
            if !stays {
                self.workspaces.close(name);
                driver.close(&member.topic);
                // What is left behind is dropped if the name is ever used again.
                if let Ok(dir) = settings_of(&self.settings, name).checked_dir() {
                    let _ = std::fs::remove_dir_all(dir);
                }
            }
            stays
        });
        for (name, listing) in listed {
            if self.workspaces.wants(&name) && !self.members.contains_key(&name) {
                let member = self.member(&name, Some(listing), self.workspaces.new_config());
                self.members.insert(name, member);
            }
        }
    }
}

impl Member {
    fn open(&self, name: &str, settings: &ListenerSettings, driver: &mut Driver) -> Result<()> {
        let incarnation = self.listing.as_ref().map(|listing| &*listing.incarnation);
        let (replica, mut start) =
            Replica::open(&self.config, &settings_of(settings, name), incarnation)?;
        if let (Some(listing), Start::Beginning) = (&self.listing, &start) {
            start = Start::At(listing.start_in(self.topic.clone()));
        }
        driver.add(replica, start, Some(name.into()));
        Ok(())
    }
}

fn settings_of(all: &ListenerSettings, workspace: &str) -> ListenerSettings {
    ListenerSettings {
        kafka: all.kafka.clone().workspace(workspace),
        ..all.clone()
    }
}

impl ReplicaSet for AllWorkspaces {
    fn review(&mut self, driver: &mut Driver) -> Option<Result<Bootstrap>> {
        let registry = self
            .members
            .get(REGISTRY)
            .and_then(|member| driver.replica(&member.topic));
        // Its topic is missing until the first workspace is created, which is answer enough.
        let is_absent = registry
            .and_then(|registry| registry.core().read_status().error())
            .is_some_and(|topic_error| topic_error.kind == TopicErrorKind::NoTopic);
        let list_ended = registry
            .and_then(|registry| registry.core().bootstrap())
            .or(is_absent.then_some(Bootstrap::Answered));
        let followers = registry
            .map(|registry| registry.workers().to_vec())
            .unwrap_or_default();
        self.match_the_list(driver);
        let mut ended = list_ended;
        for (name, member) in &mut self.members {
            let may_try = member.failed_at.is_none_or(|at| at.elapsed() >= RETRY);
            if may_try && driver.replica(&member.topic).is_none() {
                match member.open(name, &self.settings, driver) {
                    Ok(()) => member.failed_at = None,
                    Err(error) if !self.has_started => return Some(Err(error)),
                    Err(error) => {
                        if member.failed_at.is_none() {
                            tracing::error!("cannot serve workspace {name}: {error}; trying again");
                        }
                        member.failed_at = Some(Instant::now());
                    }
                }
            }
            if !workspace::is_reserved(name) {
                driver.expect_workers(&member.topic, &followers);
            }
            let own = if name == REGISTRY {
                list_ended
            } else {
                driver
                    .replica(&member.topic)
                    .and_then(|replica| replica.core().bootstrap())
            };
            if own.is_some() && list_ended.is_some() {
                self.workspaces.open(name, &member.config);
            }
            ended = ended.zip(own).map(|(so_far, own)| {
                if own == Bootstrap::TimedOut {
                    own
                } else {
                    so_far
                }
            });
        }
        self.has_started |= list_ended.is_some();
        // Only what was there at the start is to be discarded.
        self.settings.fresh &= !self.has_started;
        ended.map(Ok)
    }

    fn finish(&mut self, _: &mut Driver) {
        self.workspaces.close_all();
    }
}
