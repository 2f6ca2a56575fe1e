//! The long timers, which tests of real processes can shorten.
//!
//! A build with debug assertions reads `MDX_TEST_TIMERS`, as in `fleet=4,http=10`, and divides the
//! timers of each group by its number. Any other build never looks at it.

use std::{sync::LazyLock, time::Duration};

/// Of the service, and of a replica until the service asks for another.
pub(crate) const HEARTBEAT: Timer = Group::Fleet.secs(5);
/// Of a replica in the largest fleet.
pub(crate) const SLOWEST_HEARTBEAT: Timer = Group::Fleet.secs(160);
/// A topic that lacks even the service's own heartbeat for this long takes no records from replicas
/// either.
#[cfg(feature = "service")]
pub(crate) const LONGEST_SILENCE: Timer = Group::Fleet.secs(7);
/// A service that is up sends a `notify` within this time.
#[cfg(feature = "cli")]
pub(crate) const SERVICE_HEARTBEAT: Timer = Group::Fleet.secs(7);
/// How long `status` watches the topic: a little over three heartbeats.
#[cfg(feature = "cli")]
pub(crate) const LONGEST_WATCH: Timer = Group::Fleet.secs(17);

#[cfg(feature = "service")]
pub(crate) const INSTANCE_HEARTBEAT: Timer = Group::Instances.secs(1);
/// A leader answers for this long after it has sent a heartbeat that it then reads back. Its
/// successor waits as long, so one that was paused never answers from a state that is out of date.
#[cfg(feature = "service")]
pub(crate) const LEASE: Timer = Group::Instances.secs(4);
/// An instance that has been silent for this long is gone.
#[cfg(feature = "service")]
pub(crate) const GONE_AFTER: Timer = Group::Instances.secs(4);
/// By then Kafka has replaced a leader that has fallen silent.
#[cfg(feature = "service")]
pub(crate) const OVERDUE_AFTER: Timer = Group::Instances.secs(8);
/// After a leader has stopped. A group takes longer while it waits for a member that has died.
#[cfg(feature = "service")]
pub(crate) const WAIT_FOR_GROUP: Timer = Group::Instances.millis(1_000);
/// In this time, each instance that runs has found the topic again and has sent a heartbeat.
#[cfg(feature = "service")]
pub(crate) const WAIT_FOR_HEARTBEATS: Timer = Group::Instances.millis(2_500);

/// How long an empty instance waits for one that still has the state.
#[cfg(feature = "service")]
pub(crate) const WAIT_FOR_LOST_STATE: Timer = Group::Patience.secs(15);
/// When a broker has had no coordinator for this long, the service says so, and asks whether it
/// wants more replicas for its transactions than there are brokers.
#[cfg(feature = "service")]
pub(crate) const COORDINATOR_WAIT: Timer = Group::Patience.secs(10);
/// How long a request waits for a leader.
#[cfg(feature = "service")]
pub(crate) const LEADER_WAIT: Timer = Group::Patience.secs(15);
/// How long the command line repeats a write whose answer was lost: several changes of leader.
#[cfg(feature = "cli")]
pub(crate) const REPEAT_WAIT: Timer = Group::Patience.secs(30);
/// A baseline that is on its way is worth waiting for. Only a large one takes more than a moment.
#[cfg(feature = "service")]
pub(crate) const BASELINE_WAIT: Timer = Group::Patience.secs(10);

/// A trial's temporary override lasts this much longer than the trial. In that time the service
/// hears every replica once more and keeps the change, even across a change of leader, so that
/// workers never see the old value in between.
#[cfg(feature = "service")]
pub(crate) const TRIAL_GRACE: Timer = Group::Trials.secs(20);
/// With less time left than this, an update might reach Kafka after the override has ended.
#[cfg(feature = "service")]
pub(crate) const LAST_CHANCE: Timer = Group::Trials.secs(6);
/// A worker that has reported no progress for this long has stalled, unless that is usual for it.
pub(crate) const STALL: Timer = Group::Trials.secs(10);
/// A worker that has left may take this long to be back at work.
pub(crate) const WORKER_RESTART: Timer = Group::Trials.secs(30);
/// The same for a whole replica.
#[cfg(feature = "service")]
pub(crate) const REPLICA_RESTART: Timer = Group::Trials.secs(60);
/// A worker that is started under a trial's value stands in for another once it has lasted this long.
pub(crate) const NEW_WORKER: Timer = Group::Trials.secs(5);
/// A main process that stops sooner than this after its start may have failed at it.
pub(crate) const FAILED_START: Timer = Group::Trials.secs(60);
/// A replica's rate under a trial is compared only once it was measured for this long.
#[cfg(feature = "service")]
pub(crate) const SHORTEST_RATE: Timer = Group::Trials.secs(5);
/// A paused trial's temporary override is renewed at least this long at a time.
#[cfg(feature = "service")]
pub(crate) const PAUSE_STEP: Timer = Group::Trials.secs(60);
/// Between two readings of a guard.
#[cfg(feature = "service")]
pub(crate) const SHORTEST_GUARD_SPACING: Timer = Group::Trials.secs(1);
#[cfg(feature = "service")]
pub(crate) const LONGEST_GUARD_SPACING: Timer = Group::Trials.secs(15);
/// A stage waits at least this long for a guard that is not seen to hold.
#[cfg(feature = "service")]
pub(crate) const GUARD_PATIENCE: Timer = Group::Trials.secs(20);

/// A replica that may be behind its topic goes on with what it has when no record has come for this
/// long. Kafka takes about as long to replace a broker that has died.
pub(crate) const CATCH_UP_PATIENCE: Timer = Group::Kafka.secs(10);
/// For a publisher to reach the broker, and for each of its records.
pub(crate) const CONNECT_TIMEOUT: Timer = Group::Kafka.secs(5);
/// For the broker to take a record of the service.
#[cfg(feature = "service")]
pub(crate) const KAFKA_TIMEOUT: Timer = Group::Kafka.secs(5);
/// How long a proposal waits in a queue that does not move, and a record to be read back.
#[cfg(feature = "service")]
pub(crate) const QUEUE_WAIT: Timer = Group::Kafka.secs(10);
/// A transaction is given up when the broker has taken none of its records for this long.
#[cfg(feature = "service")]
pub(crate) const TRANSACTION_STALL: Timer = Group::Kafka.secs(5);
/// For an instance's heartbeat. Longer than the producer's retries, which end with the broker's own
/// reason.
#[cfg(feature = "service")]
pub(crate) const HEARTBEAT_TIMEOUT: Timer = Group::Kafka.secs(5);
/// For the broker to take an event that a subscription forwards.
#[cfg(feature = "service")]
pub(crate) const FORWARD_TIMEOUT: Timer = Group::Kafka.secs(10);

/// For a request to create or delete a topic.
#[cfg(feature = "service")]
pub(crate) const ADMIN_TIMEOUT: Timer = Group::Admin.secs(3);
/// For a question about a topic's settings.
pub(crate) const DESCRIBE_TIMEOUT: Timer = Group::Admin.secs(2);

/// For a connection's first request line and headers.
#[cfg(feature = "service")]
pub(crate) const FIRST_HEAD_TIME: Timer = Group::Http.secs(10);
/// For a later request's, from the end of the last answer. Longer than proxies keep a connection
/// that is idle, so that they do not send on one that is just being closed.
#[cfg(feature = "service")]
pub(crate) const LATER_HEAD_TIME: Timer = Group::Http.secs(75);
/// For a request's whole body, and for each next piece of it.
#[cfg(feature = "service")]
pub(crate) const BODY_TIME: Timer = Group::Http.secs(120);
#[cfg(feature = "service")]
pub(crate) const BODY_SILENCE: Timer = Group::Http.secs(10);
/// A client that takes nothing of its answer for this long is cut off.
#[cfg(feature = "service")]
pub(crate) const ANSWER_STALL: Timer = Group::Http.secs(30);
/// How often an idle stream sends something. Proxies close a connection that has been silent for a
/// minute, and some for half of one.
#[cfg(feature = "service")]
pub(crate) const KEEP_ALIVE: Timer = Group::Http.secs(15);
/// For the whole attempt, from looking up the host to the answer's headers.
#[cfg(feature = "service")]
pub(crate) const WEBHOOK_TIMEOUT: Timer = Group::Http.secs(15);
/// For Prometheus to answer one query.
#[cfg(feature = "service")]
pub(crate) const GUARD_TIMEOUT: Timer = Group::Http.secs(5);
/// A connection that a network has dropped without a word looks like one with no events. So each is
/// replaced after this long, and the next goes on from the same event.
#[cfg(feature = "cli")]
pub(crate) const STREAM_LIFETIME: Timer = Group::Http.secs(30);
/// For a link so slow that one event takes longer.
#[cfg(feature = "cli")]
pub(crate) const LONGEST_STREAM_LIFETIME: Timer = Group::Http.secs(600);

/// A `request-config` that gets no reply is repeated, ever less often.
pub(crate) const FIRST_REQUEST_RETRY: Timer = Group::Retries.secs(1);
pub(crate) const LONGEST_REQUEST_RETRY: Timer = Group::Retries.secs(60);
/// A producer that was given no id asks again, ever less often.
pub(crate) const IDEMPOTENCE_RETRY: Timer = Group::Retries.secs(5);
/// A replica that disagrees with the service asks at most this often.
pub(crate) const REPAIR_SPACING: Timer = Group::Retries.secs(5);
/// After this a whole reply is tried in place of a reduced one, since someone may have raised the
/// limit.
#[cfg(feature = "service")]
pub(crate) const REDUCTION_LASTS: Timer = Group::Retries.secs(15);
/// A webhook that fails is tried again, ever less often.
#[cfg(feature = "service")]
pub(crate) const FIRST_WEBHOOK_PAUSE: Timer = Group::Retries.secs(1);
#[cfg(feature = "service")]
pub(crate) const LONGEST_WEBHOOK_PAUSE: Timer = Group::Retries.secs(300);

/// Timers that depend on each other's lengths, and so are shortened together. A test shortens only
/// those that it waits for, since a short deadline is one that a busy machine misses.
#[derive(Debug, Clone, Copy)]
enum Group {
    Fleet,
    #[cfg(feature = "service")]
    Instances,
    /// Waits for something that may never come.
    #[cfg(feature = "service")]
    Patience,
    Trials,
    Kafka,
    Admin,
    #[cfg(feature = "service")]
    Http,
    Retries,
}

impl Group {
    const fn secs(self, count: u64) -> Timer {
        self.millis(count * 1_000)
    }

    const fn millis(self, count: u64) -> Timer {
        Timer {
            group: self,
            length: Duration::from_millis(count),
        }
    }

    fn divisor_in(self, setting: &str) -> u32 {
        let name = format!("{self:?}");
        setting
            .split(',')
            .filter_map(|entry| entry.split_once('='))
            .find(|(group, _)| group.eq_ignore_ascii_case(&name))
            .and_then(|(_, divisor)| divisor.parse().ok())
            .map_or(1, |divisor: u32| divisor.max(1))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Timer {
    group: Group,
    length: Duration,
}

impl Timer {
    pub fn get(self) -> Duration {
        static SETTING: LazyLock<Option<String>> =
            LazyLock::new(|| std::env::var("MDX_TEST_TIMERS").ok());
        if cfg!(debug_assertions)
            && let Some(setting) = &*SETTING
        {
            return self.length / self.group.divisor_in(setting);
        }
        self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_group_that_is_named_with_a_number_is_shortened() {
        let divisors =
            |setting| [Group::Fleet, Group::Kafka].map(|group| group.divisor_in(setting));
        assert_eq!(divisors("kafka=2,fleet=4"), [4, 2]);
        assert_eq!(divisors("fleet=4"), [4, 1]);
        assert_eq!(divisors("fleet=0,kafka=soon"), [1, 1]);
        assert_eq!(divisors(""), [1, 1]);
    }
}
