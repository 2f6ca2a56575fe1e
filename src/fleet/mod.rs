//! Who is in the fleet and what each has applied, as the topic shows it. No I/O and no clock.

#[cfg(feature = "service")]
mod assessment;
mod liveness;
mod reading;
mod rollout;
#[cfg(feature = "service")]
mod selection;
#[cfg(feature = "service")]
mod trial;
mod view;

use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

#[cfg(feature = "cli")]
pub(crate) use assessment::FleetView;
#[cfg(feature = "service")]
pub(crate) use assessment::UpstreamDrift;
pub(crate) use liveness::Source;
use liveness::{Clocks, Heartbeat, Liveness, REMEMBERED};
pub(crate) use rollout::{Rollout, RolloutState};
#[cfg(feature = "service")]
pub(crate) use selection::{Selection, Size};
use serde::{Deserialize, Serialize};
#[cfg(feature = "service")]
pub(crate) use trial::{Asked, Observations, Reach, TrialFinding, TrialUpdate, WorkCheck};
#[cfg(feature = "service")]
pub(crate) use view::upstream_id;
pub(crate) use view::{Health, ReplicaView, WorkerView};
#[cfg(feature = "service")]
pub(crate) use view::{IncidentKind, IncidentView};

#[cfg(feature = "cli")]
use crate::wire::ReaderState;
use crate::{
    support::{clock::Now, timers},
    topic::position::{Offset, Position},
    validation::{Address, Audience, Verdict},
    wire::{self, Ack, Header, Incident, Kind, Message, Notify, Record, Status},
};

/// How long upstream's replicas get to ack before they are counted anew.
const UPSTREAM_ACK: Duration = Duration::from_secs(5);
/// More than one, since any may stop before the service has named another.
#[cfg(feature = "service")]
const ACKERS: usize = 3;
const TRACKED_UPDATES: usize = 1_000;
const TRACKED_ACKS: usize = 100_000;
/// Past this many keys an update is taken to touch any key.
const TRACKED_KEYS: usize = 100;

/// One listener. Those of the last release name no instance.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub replica: String,
    pub instance: String,
}

/// A copy is cheap, and shares all that has not changed since.
#[derive(Clone, Default)]
pub(crate) struct Fleet {
    replicas: Arc<BTreeMap<Identity, TrackedReplica>>,
    /// The service's last `notify`.
    service: Option<TrackedService>,
    updates: Arc<VecDeque<Arc<TrackedUpdate>>>,
    /// By replica id, the first since the last update that was followed by any there.
    incidents: Arc<BTreeMap<String, Incident>>,
    /// How far the topic has been read.
    position: Position,
    /// Just past the last update.
    after_last_update: Position,
    /// Upstream's replicas send no status and no id. All that shows is how many acks an upsert
    /// gets.
    upstream: Option<(usize, Heartbeat)>,
    /// For each of them that the service has compared with its overrides.
    #[cfg(feature = "service")]
    upstream_drift: Vec<Option<UpstreamDrift>>,
    clocks: Clocks,
    /// The service's last `notify` in the fleet topic, where it only shows that time passes.
    notify_in_fleet_topic: Option<TrackedService>,
    /// The config topic is out of reach.
    is_topic_unreachable: bool,
    /// See [`set_awaits_fleet_topic`](Self::set_awaits_fleet_topic).
    awaits_fleet_topic: bool,
}

#[derive(Clone)]
struct TrackedReplica {
    status: Arc<Status>,
    heartbeat: Heartbeat,
    /// The status names a position that cannot be one in this log.
    is_foreign: bool,
    /// By the replica's clock.
    sent_ms: Option<i64>,
}

#[derive(Clone)]
struct TrackedService {
    /// See [`Announcement::service`](crate::stamps::Announcement::service).
    id: Option<String>,
    #[cfg(feature = "cli")]
    reader: ReaderState,
    heartbeat: Heartbeat,
    at: Offset,
    has_fleet_topic: bool,
    /// See [`Notify::in_fleet_topic`].
    in_fleet_topic: usize,
}

#[derive(Clone)]
struct TrackedUpdate {
    at: Offset,
    /// See [`UpdateRecord::id`](crate::stamps::UpdateRecord::id). `None` if its sender has not
    /// dated it.
    id: Option<u64>,
    /// Where the topic has the same update again.
    repeats: Vec<Offset>,
    /// By the topic's clock.
    read_at: Duration,
    reference: String,
    is_edit: bool,
    keys: Option<HashSet<Address>>,
    /// The first end that a temporary override in it names.
    first_end: Option<i64>,
    /// The replicas that it is for, if all of it is aimed at the same.
    audience: Option<Audience>,
    /// What the ladder is expected to reject of an update that it accepts in part.
    foreseen_error: Option<String>,
    acks: Vec<Arc<ReceivedAck>>,
}

struct ReceivedAck {
    ack: Ack,
    /// `None` from one of upstream's replicas.
    from: Option<Identity>,
    /// By the replica's clock.
    sent_ms: Option<i64>,
}

impl TrackedUpdate {
    fn is_at(&self, at: Offset) -> bool {
        self.at == at || self.repeats.contains(&at)
    }

    fn upstream_acks(&self) -> impl Iterator<Item = &Ack> {
        self.acks
            .iter()
            .filter(|received| received.from.is_none())
            .map(|received| &received.ack)
    }
}

impl Fleet {
    /// Takes in any record of the config topic.
    pub fn observe(&mut self, record: &Record, now: Now) {
        self.position.pass(record.at);
        let Some(message) = &record.message else {
            return;
        };
        match message.kind {
            Kind::Status => self.on_status((record, Source::ConfigTopic), message, now),
            Kind::Upsert | Kind::Edit => self.on_update(record, message, now),
            Kind::Ack if message.is_copy_of_ack() => {}
            Kind::Ack | Kind::FleetAck => self.on_ack(record, message, now),
            Kind::Notify => self.on_notify((record, Source::ConfigTopic), message, now),
            Kind::UpsertAll
            | Kind::RequestConfig
            | Kind::Resync
            | Kind::RequestBaseline
            | Kind::Baseline
            | Kind::Leader => {}
        }
    }

    /// Takes in a record of the fleet topic, once the config topic has been read as far as its
    /// sender had.
    pub fn observe_in_fleet_topic(&mut self, record: &Record, now: Now) {
        let Some(message) = &record.message else {
            return;
        };
        match message.kind {
            Kind::Status => self.on_status((record, Source::FleetTopic), message, now),
            Kind::FleetAck => self.on_ack(record, message, now),
            Kind::Notify => self.on_notify((record, Source::FleetTopic), message, now),
            _ => {}
        }
    }

    fn on_notify(&mut self, (record, source): (&Record, Source), message: &Message, now: Now) {
        let Some(notify) = message.json::<Notify>() else {
            return;
        };
        let id = message
            .announcement()
            .map(|announcement| announcement.service);
        let last = match source {
            Source::ConfigTopic => &mut self.service,
            Source::FleetTopic => &mut self.notify_in_fleet_topic,
        };
        // The step from another service's last heartbeat would be one between two clocks.
        let previous = last.as_ref().filter(|last| id.is_some() && last.id == id);
        let heartbeat = self.clocks.hear(
            (record, source),
            timers::HEARTBEAT.get(),
            previous.map(|last| &last.heartbeat),
            now,
        );
        *last = Some(TrackedService {
            id,
            at: record.at,
            has_fleet_topic: notify.fleet_topic.is_some(),
            in_fleet_topic: notify.in_fleet_topic,
            #[cfg(feature = "cli")]
            reader: notify.reader,
            heartbeat,
        });
    }

    fn on_status(&mut self, (record, source): (&Record, Source), message: &Message, now: Now) {
        let Some(status) = message
            .json::<Status>()
            .filter(|status| !status.replica.is_empty())
        else {
            return;
        };
        let identity = Identity {
            replica: status.replica.clone(),
            instance: status.instance.clone(),
        };
        let previous = self.replicas.get(&identity);
        // It has moved from one topic to the other, and its statuses were read out of order.
        let is_outdated = previous.is_some_and(|known| {
            known.heartbeat.source != source
                && !known.is_foreign
                && record.time_ms < known.sent_ms
                && known.status.reader.position.covers(&status.reader.position)
        });
        if is_outdated {
            return;
        }
        let heartbeat = self.clocks.hear(
            (record, source),
            Duration::from_millis(status.heartbeat_ms),
            previous.map(|known| &known.heartbeat),
            now,
        );
        let is_ahead = |position: &Position| match source {
            // Nobody can have read a record before sending it.
            Source::ConfigTopic => position.includes(record.at),
            Source::FleetTopic => !self.position.covers(position),
        };
        let is_foreign =
            is_ahead(&status.reader.position) || is_ahead(&status.reader.after_last_update);
        if !self.replicas.contains_key(&identity) {
            self.make_room_for(&status);
        }
        if !is_foreign && let Some(incident) = &status.incident {
            self.on_incident(&status.replica, incident);
        }
        Arc::make_mut(&mut self.replicas).insert(
            identity,
            TrackedReplica {
                status: Arc::new(status),
                heartbeat,
                is_foreign,
                sent_ms: record.time_ms,
            },
        );
    }

    /// Drops the listeners that went long ago, and any that a new one has succeeded.
    fn make_room_for(&mut self, newcomer: &Status) {
        let clocks = &self.clocks;
        Arc::make_mut(&mut self.replicas)
            .retain(|_, known| !is_forgotten(clocks, known) && !succeeds(newcomer, &known.status));
        if self.incidents.len() > self.replicas.len() {
            let ids = self.replicas.keys().map(|identity| &identity.replica);
            let ids: HashSet<&String> = ids.chain([&newcomer.replica]).collect();
            Arc::make_mut(&mut self.incidents).retain(|id, _| ids.contains(id));
        }
    }

    /// It is kept apart from the status, since a replica that restarts forgets it.
    fn on_incident(&mut self, replica: &str, incident: &Incident) {
        let known = self.incidents.get(replica);
        if known.is_none_or(|known| !known.after.covers(&incident.after)) {
            Arc::make_mut(&mut self.incidents).insert(replica.into(), incident.clone());
        }
    }

    fn on_update(&mut self, record: &Record, update: &Message, now: Now) {
        self.after_last_update.pass(record.at);
        let id = wire::identify(record)
            .filter(|update| update.is_dated)
            .map(|update| update.id);
        if let Some(original) = last_mut(&mut self.updates, |tracked| {
            id.is_some() && tracked.id == id
        }) {
            original.repeats.push(record.at);
            return;
        }
        let room = (TRACKED_ACKS / self.replicas.len().max(1)).clamp(2, TRACKED_UPDATES);
        let updates = Arc::make_mut(&mut self.updates);
        updates.drain(..(updates.len() + 1).saturating_sub(room));
        updates.push_back(Arc::new(TrackedUpdate {
            at: record.at,
            id,
            repeats: Vec::new(),
            read_at: self.clocks.config.time(),
            reference: wire::ack_reference(update, record.time_ms, now.wall_ms),
            is_edit: update.kind == Kind::Edit,
            keys: None,
            first_end: None,
            audience: None,
            foreseen_error: None,
            acks: Vec::new(),
        }));
    }

    fn on_ack(&mut self, record: &Record, message: &Message, now: Now) {
        let acked_offset = message.header(Header::Answers).and_then(Offset::parse);
        // After a cut, an ack that was still on its way can name an offset that another update now
        // has.
        let is_answered = |update: &TrackedUpdate| {
            update.reference == message.reference && acked_offset.is_none_or(|at| update.is_at(at))
        };
        let Some(update) = last_mut(&mut self.updates, is_answered) else {
            return;
        };
        let Some(ack) = Ack::of(message) else { return };
        let instance = message.header(Header::Instance).unwrap_or_default();
        let from = ack.replica.clone().map(|replica| Identity {
            replica,
            instance: instance.into(),
        });
        match &from {
            // An ack is a sign of life too.
            Some(identity) => {
                if let Some(known) = Arc::make_mut(&mut self.replicas).get_mut(identity)
                    && !record.backlog
                {
                    self.clocks.renew(&mut known.heartbeat, now.wall_ms);
                }
            }
            None => {
                let known = self.upstream.as_ref().map_or(0, |(count, _)| *count);
                let count = known.max(update.upstream_acks().count() + 1);
                let in_config_topic = (record, Source::ConfigTopic);
                let heartbeat = self.clocks.hear(in_config_topic, REMEMBERED, None, now);
                self.upstream = Some((count, heartbeat));
            }
        }
        update.acks.push(Arc::new(ReceivedAck {
            ack,
            from,
            sent_ms: record.time_ms,
        }));
    }

    /// Says what an update does, so that refusals of other keys are not held against it.
    pub fn describe(&mut self, at: Offset, verdict: &Verdict) {
        let Some(update) = last_mut(&mut self.updates, |update| update.is_at(at)) else {
            return;
        };
        let keys = verdict
            .ops
            .iter()
            .map(|op| Address::new(op.sensor.as_deref(), op.key.name()));
        let keys = keys.chain(verdict.dormant_deletions.iter().cloned());
        update.keys = (verdict.ops.len() <= TRACKED_KEYS).then(|| keys.collect());
        let timed = verdict.ops.iter().filter_map(|op| op.action.timed());
        update.first_end = timed.map(|timed| timed.until).min();
        update.audience = verdict.audience().cloned();
        update.foreseen_error = if verdict.has_items() {
            verdict.error()
        } else {
            None
        };
    }

    /// Counts on a replica that was live when an earlier observer stopped, until it sends a status
    /// or is gone. `source` is where its last one is likely to have been.
    #[cfg(feature = "service")]
    pub fn expect(&mut self, identity: Identity, heartbeat: Duration, source: Source, now: Now) {
        let Identity { replica, instance } = identity.clone();
        let status = Status {
            replica,
            instance,
            ..Status::default()
        };
        let heartbeat = self.clocks.of(source).assume_heard(heartbeat, now.wall_ms);
        Arc::make_mut(&mut self.replicas)
            .entry(identity)
            .or_insert(TrackedReplica {
                status: Arc::new(status),
                heartbeat,
                is_foreign: false,
                sent_ms: None,
            });
    }

    /// The replicas that are not known to be gone, each with the period of its heartbeat.
    pub fn present(&self) -> impl Iterator<Item = (&Identity, Duration)> {
        let present = self
            .replicas
            .iter()
            .filter(|(_, known)| self.liveness(known) != Liveness::Gone);
        present.map(|(identity, known)| (identity, known.heartbeat.period))
    }

    /// The replicas that are not known to be gone, each with its last status. One that is only
    /// [expected](Self::expect) has none.
    #[cfg(feature = "service")]
    pub fn statuses(&self) -> impl Iterator<Item = (&Identity, Option<&Status>)> {
        self.present().map(|(identity, _)| {
            let status = &*self.replicas[identity].status;
            // Every status that was sent names its heartbeat.
            (identity, (status.heartbeat_ms > 0).then_some(status))
        })
    }

    /// Makes `ackers` a few replicas that are alive and well, with as little change as it can. See
    /// [`FleetTopicUse::ackers`](crate::wire::FleetTopicUse::ackers).
    #[cfg(feature = "service")]
    pub fn choose_ackers(&self, ackers: &mut Vec<Identity>) {
        let is_well = |known: &TrackedReplica| {
            self.liveness(known) == Liveness::Live
                && known.status.ready
                && known.status.problem.is_none()
                && known.heartbeat.source == Source::FleetTopic
        };
        ackers.retain(|identity| self.replicas.get(identity).is_some_and(is_well));
        for (identity, known) in &*self.replicas {
            if ackers.len() == ACKERS {
                break;
            }
            if is_well(known) && !ackers.contains(identity) {
                ackers.push(identity.clone());
            }
        }
    }

    /// The last status of each replica that has gone lately, and has not come back.
    #[cfg(feature = "service")]
    pub fn departed(&self) -> impl Iterator<Item = &Status> {
        let gone = self
            .listed()
            .filter(|known| self.liveness(known) == Liveness::Gone);
        gone.map(|known| &*known.status)
    }

    /// The digest of the overrides of each replica whose last status reflects every update.
    #[cfg(feature = "service")]
    pub fn digests(&self) -> BTreeMap<Identity, String> {
        let statuses = self
            .statuses()
            .filter_map(|(identity, status)| Some((identity, status?)));
        statuses
            .filter(|(_, status)| status.reader.position.covers(&self.after_last_update))
            .map(|(identity, status)| (identity.clone(), status.reader.digest.clone()))
            .collect()
    }

    /// Whether more watching would tell if some replica is alive, or how the replicas compare with
    /// the service.
    #[cfg(feature = "cli")]
    pub fn is_worth_watching(&self) -> bool {
        let may_have_service = self
            .service
            .as_ref()
            .is_some_and(|service| self.clocks.liveness(&service.heartbeat) != Liveness::Gone);
        let awaits_notify = may_have_service && self.service().is_none();
        self.awaits_fleet_topic
            || self
                .replicas
                .values()
                .any(|known| match self.liveness(known) {
                    Liveness::Unknown => true,
                    Liveness::Live => awaits_notify && known.status.ready,
                    Liveness::Gone => false,
                })
    }

    pub fn has_read(&self, update: Offset) -> bool {
        self.after_last_update.includes(update)
    }

    /// Where the service stands, if it is alive and has sent a `notify` since the last update.
    #[cfg(feature = "cli")]
    pub fn service(&self) -> Option<&ReaderState> {
        let TrackedService {
            reader, heartbeat, ..
        } = self.service.as_ref()?;
        let is_current = reader.position.covers(&self.after_last_update)
            && self.position.covers(&reader.position);
        (is_current && self.clocks.liveness(heartbeat) == Liveness::Live).then_some(reader)
    }

    fn liveness(&self, known: &TrackedReplica) -> Liveness {
        if known.status.leaving {
            Liveness::Gone
        } else {
            self.clocks.liveness(&known.heartbeat)
        }
    }

    /// Why nothing can be concluded from a replica's last status, if that is so.
    fn doubt_about(&self, known: &TrackedReplica) -> Option<&'static str> {
        if let Some(blindness) = self.blindness() {
            Some(blindness)
        } else if self.liveness(known) == Liveness::Unknown {
            Some("its last status may be old, and no newer one has come yet")
        } else if known.is_foreign || !self.position.covers(&known.status.reader.after_last_update)
        {
            Some("its position is not one in this topic")
        } else {
            None
        }
    }

    /// How many of upstream's replicas there seem to be.
    pub fn upstream_count(&self) -> usize {
        let Some((count, last_ack)) = &self.upstream else {
            return 0;
        };
        if self.clocks.is_long_ago(last_ack) {
            return 0;
        }
        let mut recent = 0;
        for upsert in self.updates.iter().filter(|update| !update.is_edit).rev() {
            recent = recent.max(upsert.upstream_acks().count());
            // The last upsert that has had its time says how many are left.
            if self.clocks.config.time() - upsert.read_at > UPSTREAM_ACK {
                return recent;
            }
        }
        *count
    }
}

/// The last of the updates that is wanted, no longer shared with any copy.
fn last_mut(
    updates: &mut Arc<VecDeque<Arc<TrackedUpdate>>>,
    is_wanted: impl Fn(&TrackedUpdate) -> bool,
) -> Option<&mut TrackedUpdate> {
    let index = updates.iter().rposition(|update| is_wanted(update))?;
    Some(Arc::make_mut(&mut Arc::make_mut(updates)[index]))
}

/// The last release names no instance, so across an upgrade only a worker shows that two listeners
/// had one directory.
fn succeeds(later: &Status, earlier: &Status) -> bool {
    fn live_workers(status: &Status) -> impl Iterator<Item = &str> {
        status
            .workers
            .iter()
            .filter(|worker| !worker.dead && !worker.cannot_report)
            .map(|worker| &*worker.id)
    }
    later.replica == earlier.replica
        && (later.instance.is_empty() || earlier.instance.is_empty())
        && live_workers(later).any(|id| live_workers(earlier).any(|known| known == id))
}

fn is_forgotten(clocks: &Clocks, known: &TrackedReplica) -> bool {
    let is_gone = known.status.leaving || clocks.liveness(&known.heartbeat) == Liveness::Gone;
    is_gone && clocks.is_long_ago(&known.heartbeat)
}

#[cfg(all(test, feature = "cli"))]
mod tests;
