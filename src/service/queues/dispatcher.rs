//! The thread that matches new events with each queue's patterns. It matches on a connection of its
//! own, and locks the repository only to store what it has found.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use event_listener::Listener;

use super::{forwarder::Forwarder, pacer::DISPATCHER, poster::Poster};
use crate::{
    kafka,
    service::{
        api_error::ApiResult,
        background::in_background,
        budget::Budget,
        model::SubscriptionSpec,
        selector::Selector,
        shared::Service,
        store::{Selection, Store},
    },
    support::{clock, text::plain},
};

/// A step serves one workspace: so many of its queues, for about so long.
const STEP_QUEUES: usize = 16;
const STEP_TIME: Duration = Duration::from_millis(50);
/// What a step sweeps at most.
const STEP_EVENTS: usize = 256;
const STEP_BYTES: usize = 256 << 10;

/// More than a workspace has at once, so most of these have ended.
const REMEMBERED_QUEUES: usize = 2_000;

/// Once it has caught up it lets events gather for this long, so that a run of writes makes few
/// commits here.
const GATHER: Duration = Duration::from_millis(50);
/// How often it looks for what is due with time.
const TICK: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

/// How long each of a workspace's queues has taken to match. Those that have taken least go first,
/// so that costly patterns hold up no others.
type TimeSpent = BTreeMap<String, Duration>;

pub(in crate::service) struct Dispatcher {
    service: Arc<Service>,
    forwarder: Forwarder,
    poster: Poster,
    /// For each workspace that has had work without a break.
    time_spent: BTreeMap<String, TimeSpent>,
}

impl Dispatcher {
    pub fn new(service: Arc<Service>) -> Self {
        Self {
            service,
            forwarder: Forwarder::default(),
            poster: Poster::new(),
            time_spent: BTreeMap::new(),
        }
    }

    pub fn run(mut self) {
        let service = self.service.clone();
        let mut last_failure = None;
        while !service.stop.load(Ordering::SeqCst) {
            let feed_changed = service.published.feed_changed.listen();
            if !service.instances.view().decides() {
                self.forwarder.reset();
                self.poster.reset();
                std::thread::sleep(TICK);
                continue;
            }
            let outcome = self.round();
            let failure = outcome.as_ref().err().map(|error| error.message.clone());
            if let Some(cause) = &failure
                && failure != last_failure
            {
                tracing::warn!("queues cannot go on: {}; trying again", plain(cause));
            }
            last_failure = failure;
            match outcome {
                Ok(true) => {}
                Ok(false) => {
                    std::thread::sleep(GATHER);
                    if !self.forwarder.is_busy() && !self.poster.is_busy() {
                        feed_changed.wait_timeout(TICK);
                    }
                }
                Err(_) => std::thread::sleep(RETRY),
            }
        }
        kafka::close(self.forwarder);
    }

    /// One step for each workspace that has work. Returns whether any queue is still behind.
    fn round(&mut self) -> ApiResult<bool> {
        let workspaces = self
            .service
            .reader()?
            .workspaces_to_dispatch(clock::wall_ms())?;
        self.time_spent.retain(|name, _| workspaces.contains(name));
        let mut is_behind = false;
        for workspace in &workspaces {
            // These reads follow each other closely, and must leave a gap like any others.
            self.service.await_room_in_wal();
            is_behind |= self.step(workspace)?;
        }
        self.poster.advance(&self.service)?;
        self.forwarder.advance(&self.service)?;
        Ok(is_behind)
    }

    fn step(&mut self, workspace: &str) -> ApiResult<bool> {
        let service = &self.service;
        let reader = service.reader()?;
        let last_event = reader.last_event(workspace)?;
        let mut behind = reader.queues_behind(workspace, last_event)?;
        let behind_count = behind.len();
        let time_spent = self.time_spent.entry(workspace.into()).or_default();
        if time_spent.len() > REMEMBERED_QUEUES {
            time_spent.clear();
        }
        behind.sort_by_key(|(id, _)| time_spent.get(id).copied());
        behind.truncate(STEP_QUEUES);
        let selections = in_background(move || select(&reader, workspace, &behind, time_spent))??;

        let has_unswept = service.pacer.in_turn(DISPATCHER, || {
            service.repository().write(|store| {
                store.remove_expired_subscriptions(workspace, clock::wall_ms())?;
                for (spec, selection) in &selections {
                    store.enqueue(workspace, spec, selection)?;
                }
                store.sweep(workspace, STEP_EVENTS, STEP_BYTES)?;
                Ok(store.first_unswept(workspace)?.is_some())
            })
        })?;
        service.dispatched.notify(usize::MAX);
        let caught_up = selections
            .iter()
            .filter(|(_, selection)| selection.through == last_event);
        Ok(has_unswept || caught_up.count() < behind_count)
    }
}

/// Each queue gets an equal part of the step's time, and one event at the least.
fn select(
    reader: &Store,
    workspace: &str,
    queues: &[(String, u64)],
    time_spent: &mut TimeSpent,
) -> ApiResult<Vec<(SubscriptionSpec, Selection)>> {
    let step = Budget::new(STEP_TIME);
    let mut selections = Vec::new();
    for (id, after) in queues {
        let share = Budget::new(STEP_TIME / queues.len() as u32);
        let Some(subscription) = reader.subscription(workspace, id, i64::MIN)? else {
            continue;
        };
        let selector = Selector::of_subscription(&subscription.spec);
        let selection = reader.select(workspace, &selector, *after, &share)?;
        *time_spent.entry(id.clone()).or_default() += share.used();
        selections.push((subscription.spec, selection));
        if step.is_used_up() {
            break;
        }
    }
    Ok(selections)
}
