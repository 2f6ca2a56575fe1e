//! `upsert` and `edit`: writing them, and applying them the same way in replicas and the service.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{DIRECT_REFERENCE, Header, Kind, Message, Outgoing, Record, api_schema, envelope};
use crate::{
    catalog::Scope,
    config::State,
    input::json::Json,
    journal::Tenancy,
    stamps::UpdateRecord,
    support::{
        clock, limits,
        text::{clip, to_json},
    },
    validation::{Edit, Reason, Source, Verdict, validate},
};

/// A change to send.
#[derive(Debug, Clone)]
pub(crate) enum Update {
    /// A patch in JSON. It is text because a sender may pass on what it cannot parse as one.
    Upsert(String),
    Edit(Edit),
    #[cfg(feature = "service")]
    Trial(Box<super::TrialEdit>),
}

/// Who made a change, and why, for the service's history.
#[derive(Debug, Clone, Default)]
pub(crate) struct Author {
    pub name: Option<String>,
    pub message: Option<String>,
}

impl From<Edit> for Update {
    /// An edit that only sets goes as an upsert, which upstream's replicas apply too.
    fn from(edit: Edit) -> Self {
        if edit.delete.is_empty() && edit.temporary.is_empty() && edit.aimed.is_empty() {
            Self::Upsert(edit.set.to_wire())
        } else {
            Self::Edit(edit)
        }
    }
}

impl Update {
    /// Whether upstream's API expects an ack, if this is sent under the id `kafka`.
    pub fn is_filed_by_api(&self) -> bool {
        let Self::Upsert(patch) = self else {
            return false;
        };
        Json::parse(patch).is_ok_and(|patch| api_schema::is_filed(&patch))
    }

    /// Those of the trial that it begins.
    #[cfg(feature = "service")]
    pub fn terms_mut(&mut self) -> Option<&mut super::TrialTerms> {
        let Self::Trial(trial) = self else {
            return None;
        };
        match &mut trial.step {
            super::TrialStep::Start(terms) => Some(terms),
            _ => None,
        }
    }

    pub fn body(&self) -> String {
        match self {
            Self::Upsert(patch) => envelope::write(None, None, |out| out.push_str(patch)),
            Self::Edit(edit) => to_json(edit),
            #[cfg(feature = "service")]
            Self::Trial(trial) => to_json(&trial.edit),
        }
    }

    pub fn to_record(&self, reference: &str, time_ms: i64, author: &Author) -> Outgoing {
        self.to_undated_record(reference, author).dated(time_ms)
    }

    /// For one that is [dated](Outgoing::dated) only when it is sent.
    pub fn to_undated_record(&self, reference: &str, author: &Author) -> Outgoing {
        let record = match self {
            Self::Upsert(_) => Outgoing::new(Kind::Upsert, reference, self.body()),
            Self::Edit(_) => Outgoing::new(Kind::Edit, reference, self.body()),
            #[cfg(feature = "service")]
            Self::Trial(trial) => {
                let read = to_json(&trial.unless_changed_since);
                Outgoing::new(Kind::Edit, reference, self.body())
                    .with(Header::Trial, Some(to_json(&trial.step)))
                    .with(Header::UnlessChangedSince, Some(read))
            }
        };
        record
            .with(Header::Author, author.name.as_ref())
            .with(Header::Message, author.message.as_ref())
    }
}

impl Outgoing {
    /// An update's time is also its `timestamp` header: for the id `kafka`, upstream's replicas
    /// build the ack's id from the one and its API from the other.
    pub fn dated(self, time_ms: i64) -> Self {
        Self {
            time_ms: Some(time_ms),
            ..self.with(Header::Timestamp, Some(clock::iso(time_ms)))
        }
    }
}

#[cfg(feature = "service")]
impl Author {
    pub fn of(message: &Message) -> Self {
        let header = |name, chars| {
            message
                .header(name)
                .map(|text| clip(text, chars).into_owned())
        };
        Self {
            name: header(Header::Author, 200),
            message: header(Header::Message, 2000),
        }
    }
}

/// The `config` of an upsert, as it was sent.
#[cfg(feature = "service")]
pub(crate) fn submitted(upsert: &Message) -> Option<String> {
    let text = envelope::body_text(upsert.body).ok()?;
    let fields: std::collections::HashMap<String, &serde_json::value::RawValue> =
        serde_json::from_str(&text).ok()?;
    fields.get("config").map(|config| config.get().to_owned())
}

/// The id that an update's acks carry.
pub(crate) fn ack_reference(update: &Message, record_ms: Option<i64>, now_ms: i64) -> String {
    if update.reference != DIRECT_REFERENCE {
        return update.reference.into();
    }
    format!(
        "{DIRECT_REFERENCE}-{}",
        update.timestamp_ms().or(record_ms).unwrap_or(now_ms)
    )
}

/// `None` if the record is not an update.
pub(crate) fn identify(record: &Record) -> Option<UpdateRecord> {
    let update = record
        .message
        .as_ref()
        .filter(|message| matches!(message.kind, Kind::Upsert | Kind::Edit))?;
    let reference = ack_reference(update, record.time_ms, 0);
    let date = update.header(Header::Timestamp);
    let parts = [
        reference.as_bytes(),
        date.unwrap_or_default().as_bytes(),
        update.body.unwrap_or_default(),
    ];
    Some(UpdateRecord {
        id: parts
            .iter()
            .fold(0, |seed, part| xxh3_64_with_seed(part, seed)),
        is_dated: date.is_some(),
        at: record.at,
        time_ms: record.time_ms,
        backlog: record.backlog,
    })
}

/// The verdict on an `upsert` or an `edit`, and the state after it.
///
/// `tenancy` is given for a workspace's topic. There an edit can disable the workspace or begin its
/// next incarnation, and so every reader does that at the same record.
pub(crate) fn apply(
    update: &Message,
    state: &Arc<State>,
    tenancy: Option<&mut Option<Tenancy>>,
) -> (Verdict, Arc<State>) {
    let mut state = state.clone();
    if let Some(tenancy) = tenancy {
        let announced = if update.kind == Kind::Edit {
            update.tenancy()
        } else {
            None
        };
        match announced {
            Some(new) => {
                if tenancy
                    .as_ref()
                    .is_none_or(|old| old.incarnation != new.incarnation)
                {
                    let mut draft = state.draft();
                    draft.clear_overrides();
                    state = draft.finish();
                }
                *tenancy = Some(new);
            }
            None if tenancy.as_ref().is_some_and(|tenancy| !tenancy.enabled) => {
                return (
                    Verdict::refused(Reason::shape("workspace is disabled or deleted")),
                    state,
                );
            }
            None => {}
        }
    }
    let mut verdict =
        judge(update, &state).unwrap_or_else(|cause| Verdict::refused(Reason::Shape(cause.into())));
    let state = state.after(&mut verdict);
    (verdict, state)
}

fn judge(update: &Message, state: &State) -> Result<Verdict, String> {
    let catalog = &state.catalog;
    if update.kind == Kind::Edit {
        let edit: Edit =
            serde_json::from_str(&envelope::body_text(update.body)?).map_err(|cause| {
                format!(
                    "invalid edit: {}",
                    clip(&cause.to_string(), limits::QUOTED_CHARS)
                )
            })?;
        // The sender's catalog may be wider than ours, and a later one of ours too.
        return Ok(edit.check_with_dormant(catalog, |key| {
            catalog
                .get(Scope::of(key.sensor.as_ref()), &key.name)
                .is_none()
                || state.dormant.contains_key(key)
        }));
    }
    envelope::read(update.body, |envelope, _| {
        let config = envelope
            .get("config")
            .filter(|config| !matches!(config, Json::Null))
            .ok_or("no config to update")?;
        envelope::check_shape(envelope)?;
        Ok(validate(config, catalog, Source::Update))
    })
}
