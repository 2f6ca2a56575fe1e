//! Records to and from typed messages. `docs/protocol.md` describes them.

mod ack;
mod api_schema;
mod baseline;
mod envelope;
mod labels;
mod owned;
mod reply;
#[cfg(feature = "cli")]
mod schema;
mod status;
mod trial;
mod update;
mod vitals;

pub use ack::Ack;
pub(crate) use ack::{AckConfig, AckKey, PendingAck};
#[cfg(feature = "service")]
pub(crate) use api_schema::check_api_request;
pub(crate) use baseline::{BaselinePart, BaselineRequest, baseline_digest};
pub(crate) use labels::Labels;
pub(crate) use owned::OwnedRecord;
pub(crate) use reply::{Coverage, LayerValue, Reply, ReplyItem};
#[cfg(feature = "service")]
pub(crate) use reply::{KeyStamps, ReplyStamps};
#[cfg(feature = "cli")]
pub(crate) use schema::Envelope;
#[cfg(feature = "service")]
pub(crate) use status::{FleetTopicUse, heartbeat_for};
pub(crate) use status::{Incident, Notify, Process, ReaderState, Resync, Status, WorkerStatus};
#[cfg(feature = "service")]
pub(crate) use trial::{
    Renewal, StageBy, TrialCause, TrialEdit, TrialEnd, TrialEvidence, TrialLimits, TrialState,
    TrialStep, TrialTerms,
};
pub(crate) use trial::{begins_stage, refusal_if_overtaken};
#[cfg(feature = "service")]
pub(crate) use update::submitted;
pub(crate) use update::{Author, Update, ack_reference, apply, identify};
pub(crate) use vitals::{Headcount, PROGRESS_DELAY, Pulse, Rate, RecentIncident, TrialMark};

use std::{collections::BTreeMap, time::Duration};

use crate::{
    journal::Tenancy,
    stamps::Announcement,
    support::{
        clock::{Now, SendTime},
        text::to_json,
    },
    topic::{
        position::{Bookmark, Offset, Position},
        term::Term,
    },
};

pub(crate) const CONFIG_KEY: &str = "behavior-analytics-config";
/// For our additions that would trip upstream's programs under the config key.
pub(crate) const FLEET_KEY: &str = "behavior-analytics-config-fleet";

/// The reference ids that upstream's replicas take: its API's, and the word for a direct sender.
pub(crate) const API_PREFIX: &str = "video-analytics-api-";
pub(crate) const DIRECT_REFERENCE: &str = "kafka";
pub(crate) const REPLICA_PREFIX: &str = "behavior-analytics-";
/// That of a reply to all who have asked on the fleet topic.
pub(crate) const SHARED_REFERENCE: &str = "all-waiting";

/// An older record that was in the topic when a reader started gets no answer: its sender has given
/// up, and upstream's API throws on a late ack.
pub(crate) const ANSWER_WINDOW: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Upsert,
    UpsertAll,
    Ack,
    RequestConfig,
    Edit,
    FleetAck,
    Status,
    Notify,
    Resync,
    RequestBaseline,
    Baseline,
    Leader,
}

/// Each kind with its key and its `event.type`, in the order of [`Kind`].
const KINDS: [(Kind, &str, &str); 12] = [
    (Kind::Upsert, CONFIG_KEY, "upsert"),
    (Kind::UpsertAll, CONFIG_KEY, "upsert-all"),
    (Kind::Ack, CONFIG_KEY, "ack"),
    (Kind::RequestConfig, CONFIG_KEY, "request-config"),
    (Kind::Edit, CONFIG_KEY, "edit"),
    (Kind::FleetAck, FLEET_KEY, "ack"),
    (Kind::Status, FLEET_KEY, "status"),
    (Kind::Notify, FLEET_KEY, "notify"),
    (Kind::Resync, FLEET_KEY, "resync"),
    (Kind::RequestBaseline, FLEET_KEY, "request-baseline"),
    (Kind::Baseline, FLEET_KEY, "baseline"),
    (Kind::Leader, FLEET_KEY, "leader"),
];

/// The headers that we read or write. All but the first three are our own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Header {
    EventType,
    Reference,
    Timestamp,
    AckForm,
    Author,
    Message,
    Replica,
    Answers,
    Outcome,
    Coverage,
    Tenancy,
    Instance,
    Generation,
    Stamps,
    AckKey,
    Term,
    Position,
    Trial,
    /// How far the sender had read. A reader refuses the update if a later record has changed one
    /// of its keys.
    UnlessChangedSince,
}

/// In the order of [`Header`].
const HEADERS: [&str; 19] = [
    "event.type",
    "reference-id",
    "timestamp",
    "mdx.ack",
    "mdx.author",
    "mdx.message",
    "mdx.replica",
    "mdx.answers",
    "mdx.status",
    "mdx.coverage",
    "mdx.workspace",
    "mdx.instance",
    "mdx.generation",
    "mdx.stamps",
    "mdx.ack-key",
    "mdx.term",
    "mdx.position",
    "mdx.trial",
    "mdx.unless-changed-since",
];

impl Header {
    pub fn name(self) -> &'static str {
        HEADERS[self as usize]
    }
}

/// A record of the topic, with its offset.
pub(crate) struct Record<'a> {
    pub at: Offset,
    /// See [`Bookmark::record_hashes`](crate::topic::position::Bookmark::record_hashes).
    pub hash: u32,
    pub time_ms: Option<i64>,
    /// It was in the topic before the reader got there.
    pub backlog: bool,
    /// `None` for other traffic, and for what a former leader has sent too late.
    pub message: Option<Message<'a>>,
}

impl Record<'_> {
    /// Moves a reader's own copy of its bookmark past it.
    pub fn advance(&self, bookmark: &mut Bookmark) {
        bookmark.pass(self.at, self.hash);
        if let Some(term) = self.message.as_ref().and_then(Message::term) {
            bookmark.admit_term(self.at.partition, term);
        }
    }

    /// When it arrived. Only for what was there before we came must the sender's clock be trusted.
    pub fn seen_ms(&self, now_ms: i64) -> i64 {
        match self.time_ms {
            Some(time_ms) if self.backlog => time_ms.min(now_ms),
            _ => now_ms,
        }
    }

    pub fn is_awaited(&self, last_caught_up_at: Option<Duration>, now: Now) -> bool {
        !self.backlog
            || self
                .time_ms
                .is_some_and(|time_ms| self.age(time_ms, last_caught_up_at, now) < ANSWER_WINDOW)
    }

    pub fn send_time(&self, last_caught_up_at: Option<Duration>, now: Now) -> SendTime {
        // A broker may put its own time on the record. In a reply the header means something else.
        let update = self
            .message
            .as_ref()
            .filter(|message| matches!(message.kind, Kind::Upsert | Kind::Edit));
        let sent_ms = update
            .and_then(Message::timestamp_ms)
            .or(self.time_ms)
            .unwrap_or(now.wall_ms);
        SendTime {
            sent_ms,
            age: self.age(sent_ms, last_caught_up_at, now),
            is_guess: self.backlog,
        }
    }

    /// Only for the backlog does this take two clocks, and even there the record came after
    /// `last_caught_up_at`, the steady time at which the reader last had all of the topic.
    fn age(&self, sent_ms: i64, last_caught_up_at: Option<Duration>, now: Now) -> Duration {
        let at_most = match last_caught_up_at {
            _ if !self.backlog => Duration::ZERO,
            Some(at) => now.steady.saturating_sub(at),
            None => Duration::MAX,
        };
        now.age_of(sent_ms).min(at_most)
    }
}

/// The header `mdx.position`: how far a sender had read the config topic.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct SenderPosition {
    pub position: Position,
    /// See [`Bookmark::record_hashes`].
    #[serde(rename = "marks")]
    pub record_hashes: BTreeMap<i32, u32>,
}

/// A record of ours, with its body not yet parsed.
pub(crate) struct Message<'a> {
    pub kind: Kind,
    pub reference: &'a str,
    headers: [Option<&'a str>; HEADERS.len()],
    pub body: Option<&'a [u8]>,
}

impl<'a> Message<'a> {
    /// `None` for a record that is not ours. `headers` is not touched unless the key is.
    pub fn decode(
        key: Option<&[u8]>,
        headers: impl Iterator<Item = (&'a str, Option<&'a [u8]>)>,
        body: Option<&'a [u8]>,
    ) -> Option<Self> {
        let key = [CONFIG_KEY, FLEET_KEY]
            .into_iter()
            .find(|ours| Some(ours.as_bytes()) == key)?;
        let mut found = [None; HEADERS.len()];
        for (name, value) in headers {
            if let Some(index) = HEADERS.iter().position(|known| *known == name) {
                found[index] = value.and_then(|value| str::from_utf8(value).ok());
            }
        }
        let (Some(event), Some(reference)) = (
            found[Header::EventType as usize],
            found[Header::Reference as usize],
        ) else {
            tracing::warn!(
                "skipping a record under the key {key}: it needs the headers event.type and \
                 reference-id, in UTF-8"
            );
            return None;
        };
        let (kind, ..) = KINDS
            .into_iter()
            .find(|&(_, its_key, name)| its_key == key && name == event)?;
        Some(Self {
            kind,
            reference,
            headers: found,
            body,
        })
    }

    pub fn header(&self, header: Header) -> Option<&'a str> {
        self.headers[header as usize]
    }

    pub fn timestamp_ms(&self) -> Option<i64> {
        self.header(Header::Timestamp)
            .and_then(crate::support::clock::parse_iso)
    }

    pub fn wants_brief_ack(&self) -> bool {
        self.header(Header::AckForm) == Some("brief")
    }

    pub fn ack_key(&self) -> Option<AckKey> {
        AckKey::parse(self.header(Header::AckKey)?)
    }

    /// Whether it is an ack that a replica has sent a second time, for upstream's API.
    pub fn is_copy_of_ack(&self) -> bool {
        self.kind == Kind::Ack && self.ack_key() == Some(AckKey::Once)
    }

    /// Whether a reply is from upstream's API. A refusal of our service's has no coverage, but one
    /// of the other two.
    pub fn is_from_api(&self) -> bool {
        [Header::Coverage, Header::Tenancy, Header::Generation]
            .into_iter()
            .all(|ours| self.header(ours).is_none())
    }

    /// Whether it names no replica. Upstream's never do, nor does a request of release 0.1.0.
    pub fn is_anonymous(&self) -> bool {
        self.header(Header::Replica).is_none()
    }

    pub fn tenancy(&self) -> Option<Tenancy> {
        self.json_header(Header::Tenancy)
    }

    pub fn term(&self) -> Option<Term> {
        Term::parse(self.header(Header::Term)?)
    }

    /// Of a record of the fleet topic.
    pub fn sender_position(&self) -> SenderPosition {
        self.json_header(Header::Position).unwrap_or_default()
    }

    pub fn announcement(&self) -> Option<Announcement> {
        self.json_header(Header::Generation)
    }

    pub fn json_header<T: serde::de::DeserializeOwned>(&self, header: Header) -> Option<T> {
        serde_json::from_str(self.header(header)?).ok()
    }

    /// The body of one of our own kinds of record.
    pub fn json<T: serde::de::DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_slice(self.body?).ok()
    }
}

/// A record to send.
#[derive(Debug, Clone)]
pub(crate) struct Outgoing {
    pub key: &'static str,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
    /// The record's time, where it must be a certain one.
    pub time_ms: Option<i64>,
    /// The partition, where it must not be that of the key.
    pub partition: Option<i32>,
    /// It goes there, and not to the config topic.
    pub is_for_fleet_topic: bool,
}

impl Outgoing {
    pub fn new(kind: Kind, reference: &str, body: String) -> Self {
        let (_, key, event) = KINDS[kind as usize];
        Self {
            key,
            headers: Vec::new(),
            body,
            time_ms: None,
            partition: None,
            is_for_fleet_topic: false,
        }
        .with(Header::EventType, Some(event))
        .with(Header::Reference, Some(reference))
    }

    pub fn with(mut self, header: Header, value: Option<impl Into<String>>) -> Self {
        self.headers
            .extend(value.map(|value| (header.name(), value.into())));
        self
    }

    /// `bookmark` is the sender's in the config topic.
    pub fn for_fleet_topic(self, bookmark: Option<&Bookmark>) -> Self {
        let position = bookmark.map_or_else(SenderPosition::default, |bookmark| SenderPosition {
            position: bookmark.position.clone(),
            record_hashes: bookmark.record_hashes.clone(),
        });
        Self {
            partition: None,
            is_for_fleet_topic: true,
            ..self.with(Header::Position, Some(to_json(&position)))
        }
    }

    pub fn with_ack_key(self, key: AckKey) -> Self {
        self.with(Header::AckKey, Some(key.as_str()))
    }

    #[cfg(feature = "service")]
    pub fn with_tenancy(self, tenancy: Option<&Tenancy>) -> Self {
        self.with(Header::Tenancy, tenancy.map(to_json))
    }

    #[cfg(feature = "service")]
    pub fn with_announcement(self, announcement: Option<&Announcement>) -> Self {
        self.with(Header::Generation, announcement.map(to_json))
    }

    pub fn request_config(reference: &str, replica: &str) -> Self {
        let body = envelope::write(None, None, |out| out.push_str("null"));
        Self::new(Kind::RequestConfig, reference, body).with(Header::Replica, Some(replica))
    }

    #[cfg(feature = "service")]
    pub fn reference(&self) -> &str {
        let mut headers = self.headers.iter();
        let found = headers.find(|(name, _)| *name == Header::Reference.name());
        found.map_or("", |(_, reference)| reference)
    }

    /// The record as its readers will see it.
    pub fn as_message(&self) -> Option<Message<'_>> {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| (*name, Some(value.as_bytes())));
        Message::decode(
            Some(self.key.as_bytes()),
            headers,
            Some(self.body.as_bytes()),
        )
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests;
