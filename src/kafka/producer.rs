//! A producer that outlasts librdkafka's fatal errors, and brokers that refuse idempotence or this
//! host's clock.

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use rdkafka::{
    ClientContext, Message,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::{OwnedHeaders, OwnedMessage},
    producer::{
        BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext, PurgeConfig,
    },
};

use super::{
    KafkaSettings, SendError, client_config::Idempotence, codes::is_denial, context::Context,
    idempotence::Comeback,
};
use crate::{
    support::{
        error::Result,
        sync::{lock, spawn},
        text::plain,
    },
    topic::position::Offset,
};

const POLL: Duration = Duration::from_millis(100);
/// librdkafka asks twice a second, for ever. A broker that has just started turns down one or two.
const PRODUCER_ID_ATTEMPTS: usize = 4;
/// What librdkafka gives a record whose key is still to decide.
const NO_PARTITION: i32 = -1;
/// Kafka takes a record with this time whatever its own clock says.
const NO_TIME: i64 = -1;

/// Whether records carry the time of this host.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RecordTimes {
    Always,
    /// For records whose readers can do without.
    UntilRefused,
    Never,
}

/// Called once with a record's delivery result, perhaps on another thread.
pub(super) struct OnDelivery {
    callback: Box<dyn FnOnce(Result<Offset, SendError>) + Send + Sync>,
    first_sent: Instant,
}

impl OnDelivery {
    pub fn new(
        callback: impl FnOnce(Result<Offset, SendError>) + Send + Sync + 'static,
    ) -> Box<Self> {
        Box::new(Self {
            callback: Box::new(callback),
            first_sent: Instant::now(),
        })
    }

    fn call(self, result: Result<Offset, SendError>) {
        (self.callback)(result);
    }
}

/// A record that a failed client has not delivered, and that its successor will.
struct Unsent {
    record: OwnedMessage,
    on_delivery: Box<OnDelivery>,
}

pub(super) struct DeliveryContext {
    pub base: Context,
    idempotence: Idempotence,
    times: RecordTimes,
    was_time_refused: AtomicBool,
    unsent: Mutex<Vec<Unsent>>,
    refused_producer_ids: AtomicUsize,
    /// This client has replaced one that failed, and has delivered nothing yet.
    is_unproven: AtomicBool,
}

impl DeliveryContext {
    fn gives_up_times(&self, error: &KafkaError) -> bool {
        let gives_up = self.times == RecordTimes::UntilRefused
            && error.rdkafka_error_code() == Some(Code::InvalidTimestamp);
        self.was_time_refused.fetch_or(gives_up, Ordering::Relaxed);
        gives_up
    }

    fn times_of_successor(&self) -> RecordTimes {
        if self.was_time_refused.load(Ordering::Relaxed) {
            RecordTimes::Never
        } else {
            self.times
        }
    }
}

impl ClientContext for DeliveryContext {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        if facility == "GETPID" && matches!(level, RDKafkaLogLevel::Warning) {
            self.refused_producer_ids.fetch_add(1, Ordering::Relaxed);
        }
        self.base.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, cause: &str) {
        self.base.error(error, cause);
    }
}

impl ProducerContext for DeliveryContext {
    type DeliveryOpaque = Box<OnDelivery>;

    fn delivery(&self, result: &DeliveryResult, on_delivery: Box<OnDelivery>) {
        match result {
            Ok(record) => {
                self.refused_producer_ids.store(0, Ordering::Relaxed);
                self.is_unproven.store(false, Ordering::Relaxed);
                on_delivery.call(Ok(Offset {
                    partition: record.partition(),
                    offset: record.offset(),
                }));
            }
            Err((error, record)) if is_fault_of_the_client(error) || self.gives_up_times(error) => {
                lock(&self.unsent).push(Unsent {
                    record: record.detach(),
                    on_delivery,
                });
            }
            Err((error, _)) => on_delivery.call(Err(error.into())),
        }
    }
}

fn is_fault_of_the_client(error: &KafkaError) -> bool {
    // A broker that has lost the end of its log, or the whole topic, has lost track of the client
    // too.
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::Fatal
                | Code::PurgeQueue
                | Code::OutOfOrderSequenceNumber
                | Code::UnknownProducerId
        )
    )
}

pub(super) type Client = BaseProducer<DeliveryContext>;

/// Its thread ends by itself once this is dropped.
pub(super) struct Producer {
    settings: KafkaSettings,
    delivery_timeout: Duration,
    /// Locked for the whole of a replacement, so that no later record overtakes those sent again.
    client: Mutex<Arc<Client>>,
}

impl Producer {
    pub fn start(
        settings: &KafkaSettings,
        delivery_timeout: Duration,
        times: RecordTimes,
    ) -> Result<Arc<Self>> {
        let client = Mutex::new(connect(
            settings,
            delivery_timeout,
            Idempotence::IfAllowed,
            times,
        )?);
        let producer = Arc::new(Self {
            settings: settings.clone(),
            delivery_timeout,
            client,
        });
        let served = Arc::downgrade(&producer);
        spawn("mdx-produce", move || serve(&served))?;
        Ok(producer)
    }

    pub fn client(&self) -> Arc<Client> {
        lock(&self.client).clone()
    }

    pub fn send(&self, record: BaseRecord<[u8], [u8], Box<OnDelivery>>) {
        send(&lock(&self.client), record);
    }

    pub fn connect_idempotent(&self) -> Option<Arc<Client>> {
        let times = self.client().context().times;
        connect(
            &self.settings,
            self.delivery_timeout,
            Idempotence::IfAllowed,
            times,
        )
        .ok()
    }

    pub fn was_refused_an_id(client: &Client) -> bool {
        let refusals = &client.context().refused_producer_ids;
        refusals.load(Ordering::Relaxed) > 0 || client.client().fatal_error().is_some()
    }

    /// Returns false while a record is on its way, which a later one must not overtake.
    pub fn adopt_if_idle(&self, successor: &Arc<Client>) -> bool {
        let mut client = lock(&self.client);
        let is_idle = client.in_flight_count() == 0 && lock(&client.context().unsent).is_empty();
        if is_idle {
            *client = successor.clone();
        }
        is_idle
    }

    fn replace_if_failed(&self) {
        let failed = self.client();
        let is_denied_an_id = failed
            .context()
            .refused_producer_ids
            .load(Ordering::Relaxed)
            >= PRODUCER_ID_ATTEMPTS;
        let (idempotence, cause) = match failed.client().fatal_error() {
            Some((code, cause)) if is_denial(code) => (Idempotence::Off, cause),
            Some((_, cause)) => (Idempotence::IfAllowed, cause),
            None if is_denied_an_id => (Idempotence::Off, "it gives out no producer id".into()),
            None if lock(&failed.context().unsent).is_empty() => return,
            None => (
                Idempotence::IfAllowed,
                "the broker has lost track of it".into(),
            ),
        };
        let mut client = lock(&self.client);
        // A client that can no longer be made, as when a certificate is gone, is tried again.
        let times = failed.context().times_of_successor();
        let successor = connect(&self.settings, self.delivery_timeout, idempotence, times);
        failed.purge(PurgeConfig::default().queue().inflight());
        failed.poll(POLL);
        let unsent = std::mem::take(&mut *lock(&failed.context().unsent));
        match successor {
            Ok(successor) => *client = successor,
            Err(error) => {
                for Unsent { on_delivery, .. } in unsent {
                    on_delivery.call(Err(SendError::RefusedAfterRetries(error.to_string())));
                }
                return;
            }
        }
        client.context().is_unproven.store(true, Ordering::Relaxed);
        match idempotence {
            _ if times != failed.context().times => tracing::warn!(
                "Kafka refuses the time on our records, so this host's clock is far from the \
                 broker's; sending them with no time from now on"
            ),
            Idempotence::Off => tracing::warn!(
                "Kafka refuses an idempotent producer ({}); going on without, so a retry can \
                 send a record twice",
                plain(&cause)
            ),
            Idempotence::IfAllowed if failed.context().is_unproven.load(Ordering::Relaxed) => {}
            Idempotence::IfAllowed => {
                tracing::warn!(
                    "the Kafka producer failed ({}); making a new one",
                    plain(&cause)
                );
            }
        }
        for Unsent {
            record,
            on_delivery,
        } in unsent
        {
            if on_delivery.first_sent.elapsed() >= self.delivery_timeout {
                on_delivery.call(Err(SendError::Unconfirmed(cause.clone())));
                continue;
            }
            let mut again = BaseRecord::with_opaque_to(record.topic(), on_delivery);
            again.partition =
                Some(record.partition()).filter(|partition| *partition != NO_PARTITION);
            again.key = record.key();
            again.payload = record.payload();
            again.timestamp = record.timestamp().to_millis();
            again.headers = record.headers().cloned();
            send(&client, again);
        }
    }
}

fn connect(
    settings: &KafkaSettings,
    delivery_timeout: Duration,
    idempotence: Idempotence,
    times: RecordTimes,
) -> Result<Arc<Client>> {
    let context = DeliveryContext {
        base: Context::new(settings),
        idempotence,
        times,
        was_time_refused: AtomicBool::new(false),
        unsent: Mutex::default(),
        refused_producer_ids: AtomicUsize::new(0),
        is_unproven: AtomicBool::new(false),
    };
    let client = settings
        .producer(delivery_timeout, idempotence)?
        .create_with_context(context);
    client
        .map(Arc::new)
        .map_err(|error| settings.refusal(error))
}

fn send(client: &Client, mut record: BaseRecord<[u8], [u8], Box<OnDelivery>>) {
    if client.context().times == RecordTimes::Never {
        record.timestamp = Some(NO_TIME);
    }
    // Fixed here, so that a record that is sent again is the same record.
    record
        .timestamp
        .get_or_insert_with(crate::support::clock::wall_ms);
    let Err((error, record)) = client.send(record) else {
        return;
    };
    if !is_fault_of_the_client(&error) {
        record.delivery_opaque.call(Err((&error).into()));
        return;
    }
    let headers: Option<OwnedHeaders> = record.headers;
    let kept = OwnedMessage::new(
        record.payload.map(Into::into),
        record.key.map(Into::into),
        record.topic.into(),
        record.timestamp.map_or(
            rdkafka::Timestamp::NotAvailable,
            rdkafka::Timestamp::CreateTime,
        ),
        record.partition.unwrap_or(NO_PARTITION),
        0,
        headers,
    );
    lock(&client.context().unsent).push(Unsent {
        record: kept,
        on_delivery: record.delivery_opaque,
    });
}

/// Hands out delivery reports, and watches for a client that has failed.
fn serve(producer: &Weak<Producer>) {
    let mut comeback = None;
    while let Some(producer) = producer.upgrade() {
        producer.client().poll(POLL);
        producer.replace_if_failed();
        match producer.client().context().idempotence {
            Idempotence::Off => comeback.get_or_insert_with(Comeback::new).turn(&producer),
            Idempotence::IfAllowed => comeback = None,
        }
    }
}
