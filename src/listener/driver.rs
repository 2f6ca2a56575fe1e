//! The listener's thread.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use super::{Bootstrap, ListenerSettings, host_status::Shared, replica::Replica};
use crate::{
    kafka::{self, Reader, Role, Sender, Start},
    support::{
        clock::Now,
        error::{Error, Result},
        sync::lock,
    },
    wire::{ANSWER_WINDOW, WorkerStatus},
};

/// The longest wait for records, and so the grain of every timer.
const TICK: Duration = Duration::from_millis(50);
/// Reading pauses while this many acks wait for the broker, which keeps memory bounded.
const MAX_WAITING_ACKS: usize = 2048;
/// One batch is in flight at a time, so this bounds the rate of whole acks. Those in a batch are
/// nearly the same, and compress to little more than one.
const BATCH_BYTES: &str = "131072";
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// A part of that.
const READ_BACK_TIMEOUT: Duration = Duration::from_secs(1);
/// Workers are often told to stop along with their listener, and take a moment longer.
const WORKERS_GRACE: Duration = Duration::from_secs(1);
const WORKERS_POLL: Duration = Duration::from_millis(50);
/// The least time that the last status gets to reach the broker.
const LAST_WORD: Duration = Duration::from_millis(300);

/// Which replicas the driver runs.
pub(super) trait ReplicaSet: Send + 'static {
    /// Opens and closes replicas after a turn. Says how bootstrap has ended, once it has.
    fn review(&mut self, driver: &mut Driver) -> Option<Result<Bootstrap>>;

    /// Called before the replicas are closed.
    fn finish(&mut self, _: &mut Driver) {}
}

/// The one replica that was opened at the start.
pub(super) struct Single;

impl ReplicaSet for Single {
    fn review(&mut self, driver: &mut Driver) -> Option<Result<Bootstrap>> {
        driver.replicas.values().next()?.core().bootstrap().map(Ok)
    }
}

pub(super) struct Driver {
    shared: Arc<Shared>,
    /// By topic.
    replicas: BTreeMap<String, Replica>,
    reader: Reader,
    sender: Sender,
}

impl Driver {
    pub fn new(settings: &ListenerSettings) -> Result<Self> {
        let producing = settings
            .kafka
            .clone()
            .unless_given("batch.size", BATCH_BYTES);
        let sender = Sender::for_replica(&producing, ANSWER_WINDOW)?;
        let reader = Reader::new(&settings.kafka, &sender, Role::Daemon)?;
        Ok(Self {
            shared: Arc::default(),
            replicas: BTreeMap::new(),
            reader,
            sender,
        })
    }

    pub fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    pub fn replica(&self, topic: &str) -> Option<&Replica> {
        self.replicas.get(topic)
    }

    pub fn expect_workers(&mut self, topic: &str, workers: &[WorkerStatus]) {
        if let Some(replica) = self.replicas.get_mut(topic) {
            replica.expect_workers(workers);
        }
    }

    pub fn add(&mut self, replica: Replica, start: Start, workspace: Option<String>) {
        self.reader.follow(replica.topic(), start);
        if replica.core().must_recall() {
            self.reader.recall(replica.topic());
        }
        lock(&self.shared.gauges).insert(workspace, replica.gauges().clone());
        self.replicas.insert(replica.topic().into(), replica);
    }

    pub fn close(&mut self, topic: &str) {
        self.reader.unfollow(topic);
        if let Some(mut replica) = self.replicas.remove(topic) {
            lock(&self.shared.gauges).retain(|_, gauges| !Arc::ptr_eq(gauges, replica.gauges()));
            replica.close(&self.sender, true);
        }
    }

    pub fn run(mut self, mut replica_set: impl ReplicaSet) {
        // Also on a panic, whoever waits must hear that the thread has ended.
        let _ended = Ended(self.shared.clone());
        let mut ready = false;
        while !self.shared.stop.load(Ordering::SeqCst) {
            let outcome = match self.turn(ready) {
                Ok(()) => replica_set.review(&mut self),
                Err(error) => Some(Err(error)),
            };
            let has_started = |replica: &Replica| replica.core().has_started();
            if !ready && self.replicas.values().all(has_started) {
                self.shared.note_started();
            }
            if !ready && let Some(outcome) = outcome {
                ready = outcome.is_ok();
                self.shared.end_bootstrap(outcome);
                if !ready {
                    break;
                }
            }
        }
        let deadline = Instant::now() + SHUTDOWN_TIMEOUT;
        for replica in self.replicas.values() {
            replica.announce_stop();
        }
        if ready {
            self.read_back_acks();
        }
        replica_set.finish(&mut self);
        let sender = &self.sender;
        loop {
            let mut is_drained = true;
            for replica in self.replicas.values_mut() {
                is_drained &= replica.drain(sender);
            }
            if is_drained || Instant::now() >= deadline {
                break;
            }
            sender.flush(Duration::from_millis(10));
        }
        let reachable = self
            .replicas
            .values()
            .any(|replica| replica.core().has_caught_up());
        for replica in self.replicas.values_mut() {
            if self.shared.has_panicked.load(Ordering::SeqCst) {
                replica.on_panic();
            }
            replica.close(sender, self.shared.is_retiring.load(Ordering::SeqCst));
        }
        see_workers_off(self.replicas, &lock(&self.shared.ending_with_host), sender);
        if reachable {
            let deadline = deadline.max(Instant::now() + LAST_WORD);
            sender.flush(deadline.saturating_duration_since(Instant::now()));
        }
        kafka::close((self.reader, self.sender));
    }

    /// Other replicas may be leaving the API's ack to one of ours, which has yet to learn of that.
    fn read_back_acks(&mut self) {
        let deadline = Instant::now() + READ_BACK_TIMEOUT;
        let may_owe_one = |replica: &Replica| replica.core().may_owe_the_api_an_ack();
        while self.replicas.values().any(may_owe_one) && Instant::now() < deadline {
            // Once it is ready, a turn logs its errors.
            let _ = self.turn(true);
        }
    }

    fn turn(&mut self, ready: bool) -> Result<()> {
        let now = Now::read();
        let waiting: usize = self
            .replicas
            .values()
            .map(|replica| replica.core().waiting_acks())
            .sum();
        let timeout = self
            .replicas
            .values()
            .map(|replica| replica.poll_timeout(now))
            .fold(TICK, Duration::min);
        // Whole milliseconds, because rdkafka spins through a fraction of one.
        let timeout = Duration::from_millis(if waiting > 0 {
            2
        } else {
            timeout.as_millis() as u64 + 1
        });
        if waiting < MAX_WAITING_ACKS {
            self.reader.poll(timeout, &mut |topic, event| {
                if let Some(replica) = self.replicas.get_mut(topic) {
                    replica.on_event(event, Now::read());
                }
            });
        } else {
            std::thread::sleep(timeout);
        }
        let mut failed = Vec::new();
        for (topic, replica) in &mut self.replicas {
            if let Err(error) = replica.turn(&self.sender) {
                failed.push((topic.clone(), error));
            }
            if replica.take_end_request() {
                self.reader.find_end(topic);
            }
        }
        for (topic, error) in failed {
            // Its position is past a reply that it does not hold, so it must not store that.
            self.reader.unfollow(&topic);
            self.replicas.remove(&topic);
            if !ready {
                return Err(error);
            }
            tracing::error!("{error}");
        }
        Ok(())
    }
}

/// Releases the directories when it is done.
fn see_workers_off(mut replicas: BTreeMap<String, Replica>, ending: &[u32], sender: &Sender) {
    let deadline = Instant::now() + WORKERS_GRACE;
    loop {
        replicas.retain(|_, replica| replica.see_workers_off(ending, sender));
        if replicas.is_empty() || Instant::now() >= deadline {
            return;
        }
        std::thread::sleep(WORKERS_POLL);
    }
}

struct Ended(Arc<Shared>);

impl Drop for Ended {
    fn drop(&mut self) {
        self.0.stopped.store(true, Ordering::SeqCst);
        self.0.note_started();
        self.0.end_bootstrap(Err(Error::system(
            "the listener stopped before bootstrap ended",
        )));
    }
}
