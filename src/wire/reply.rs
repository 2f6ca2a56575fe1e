//! `upsert-all`: the reply to `request-config`.

use std::collections::BTreeMap;

use foldhash::HashSet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Header, Message, envelope};
#[cfg(feature = "service")]
use super::{Kind, Outgoing};
use crate::{
    catalog::Catalog,
    input::json::Json,
    journal::Tenancy,
    stamps::{Announcement, Cell, Stamp},
    topic::position::{Offset, Position},
    validation::{
        Address, Aimed, Audience, Item, Outcome, Patch, SensorItems, Source, Temporary, validate,
    },
};
#[cfg(feature = "service")]
use crate::{config::State, support::text::to_json};

/// The `config` of our service's reply. Upstream's replicas drop all but the first two
/// sections, and releases up to 0.2.0 the last.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ServiceReply", deny_unknown_fields)]
pub(crate) struct Layers {
    #[serde(default)]
    app: Vec<Item>,
    #[serde(default)]
    sensors: Vec<SensorItems>,
    #[serde(default)]
    deleted: Vec<Address>,
    #[serde(default)]
    temporary: Vec<Temporary>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    aimed: Vec<Aimed>,
}

/// The stretch of the topic that a reply reflects.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// The service has read every record from here...
    #[serde(rename = "since")]
    pub read_since: Position,
    /// ...up to here.
    pub position: Position,
    pub digest: String,
}

impl Coverage {
    pub fn includes(&self, record: Offset) -> bool {
        self.position.includes(record) && !self.read_since.includes(record)
    }
}

/// The stamps of a key's override and of its temporary override.
pub(crate) type KeyStamps = (Option<Stamp>, Option<Stamp>);

/// The header `mdx.stamps`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReplyStamps {
    /// Those of each item of `deleted`, `app`, `sensors`, `temporary`, `ended` and `aimed`, in that
    /// order. Items in a row that have the same stamps share one entry, which starts with their number.
    runs: Vec<(usize, KeyStamps)>,
    /// Keys that the body does not name, and whose temporary override has ended.
    ended: Vec<Address>,
    /// For each end that a temporary override names, the milliseconds that are left.
    pub left: BTreeMap<i64, u64>,
    /// See [`Generation::surviving`](crate::stamps::Generation::surviving).
    pub surviving: BTreeMap<u32, Position>,
}

/// What a reply says of one layer of one key.
pub(crate) struct ReplyItem<'a> {
    pub sensor: Option<&'a str>,
    pub name: &'a str,
    pub value: LayerValue<'a>,
    /// `None` from upstream's API, and for what the last release's service has read.
    pub stamp: Option<Stamp>,
}

/// A layer's value, or that it has none.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LayerValue<'a> {
    Override(Option<&'a str>),
    /// The value and its end, and its audience.
    Temporary(Option<((&'a str, i64), Option<&'a Audience>)>),
}

impl ReplyItem<'_> {
    pub fn cell(&self) -> Cell {
        match self.value {
            LayerValue::Override(_) => Cell::of_override(self.sensor, self.name),
            LayerValue::Temporary(_) => Cell::of_temporary(self.sensor, self.name),
        }
    }
}

#[derive(Default)]
pub(crate) struct Reply {
    config: Layers,
    /// Why the replier failed.
    pub failure: Option<String>,
    /// What the ladder refused of a config from upstream's API.
    pub skipped: Option<String>,
    /// Upstream's API gives none.
    pub coverage: Option<Coverage>,
    /// The last release's service gives none.
    pub stamps: Option<(Announcement, ReplyStamps)>,
    pub tenancy: Option<Tenancy>,
    /// When upstream's API last stored a config.
    pub stored_ms: Option<i64>,
}

impl Reply {
    pub fn decode(message: &Message, catalog: &Catalog) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Body {
            config: Layers,
        }
        let mut reply = Self {
            coverage: message.json_header(Header::Coverage),
            stamps: message
                .announcement()
                .zip(message.json_header(Header::Stamps)),
            tenancy: message.tenancy(),
            stored_ms: message.timestamp_ms(),
            ..Self::default()
        };
        envelope::read(message.body, |envelope, text| {
            envelope::check_shape(envelope)?;
            let config = envelope
                .get("config")
                .ok_or("invalid envelope shape: no 'config' field")?;
            let field = |name| envelope.get(name).and_then(Json::text);
            if field("status") == Some(Outcome::Failure.as_str()) {
                reply.failure = Some(field("error").unwrap_or("no cause given").to_owned());
            } else if config.fields().is_some() && reply.coverage.is_some() {
                reply.config = serde_json::from_str::<Body>(text)
                    .map_err(|cause| cause.to_string())?
                    .config;
            } else if config.fields().is_some() {
                let verdict = validate(config, catalog, Source::StoredAck);
                let Patch { app, sensors } = verdict.accepted();
                reply.config = Layers {
                    app,
                    sensors,
                    ..Layers::default()
                };
                reply.skipped = verdict.error();
            }
            Ok(reply)
        })
    }

    /// Each layer that the reply speaks of, once.
    pub fn layers(&self) -> impl Iterator<Item = ReplyItem<'_>> {
        let (runs, ended) = match &self.stamps {
            Some((_, stamps)) => (&stamps.runs[..], &stamps.ended[..]),
            None => (&[][..], &[][..]),
        };
        let stamps = runs
            .iter()
            .flat_map(|&(count, stamps)| std::iter::repeat_n(stamps, count));
        let aimed = Aimed::items(&self.config.aimed).map(|(item, _)| item);
        let with_temporary: HashSet<_> = aimed
            .chain(&self.config.temporary)
            .map(|item| (item.sensor.as_deref(), &*item.name))
            .collect();
        let items = self
            .config
            .items(ended)
            .zip(stamps.chain(std::iter::repeat((None, None))));
        items.flat_map(
            move |((sensor, name, value), (override_stamp, temporary_stamp))| {
                let item = |value, stamp| {
                    Some(ReplyItem {
                        sensor,
                        name,
                        value,
                        stamp,
                    })
                };
                match value {
                    LayerValue::Temporary(_) => [item(value, temporary_stamp), None],
                    // Upstream's API knows nothing of temporary overrides.
                    _ if self.coverage.is_none() || with_temporary.contains(&(sensor, name)) => {
                        [item(value, override_stamp), None]
                    }
                    _ => [
                        item(value, override_stamp),
                        item(LayerValue::Temporary(None), temporary_stamp),
                    ],
                }
                .into_iter()
                .flatten()
            },
        )
    }

    /// The body of the service's reply, and its stamps. With nothing ever set it is upstream's "no
    /// config".
    #[cfg(feature = "service")]
    pub fn body(
        state: &State,
        deleted: Vec<Address>,
        ended: Vec<Address>,
        stamps_of: impl Fn(Option<&str>, &str) -> KeyStamps,
    ) -> (String, ReplyStamps) {
        let overrides = state.overrides();
        let config = Layers {
            app: overrides.set.app,
            sensors: overrides.set.sensors,
            deleted,
            temporary: overrides.temporary,
            aimed: overrides.aimed,
        };
        let mut runs: Vec<(usize, KeyStamps)> = Vec::new();
        for (sensor, name, _) in config.items(&ended) {
            let stamps = stamps_of(sensor, name);
            match runs.last_mut() {
                Some((count, last)) if *last == stamps => *count += 1,
                _ => runs.push((1, stamps)),
            }
        }
        let has_items = config.items(&[]).next().is_some();
        let body = envelope::write(Some(Outcome::Success), None, |out| {
            out.push_str(&to_json(&has_items.then_some(&config)));
        });
        (
            body,
            ReplyStamps {
                runs,
                ended,
                ..ReplyStamps::default()
            },
        )
    }

    #[cfg(feature = "service")]
    pub fn to_record(reference: &str, body: String, coverage: &Coverage) -> Outgoing {
        Outgoing::new(Kind::UpsertAll, reference, body)
            .with(Header::Coverage, Some(to_json(coverage)))
    }

    #[cfg(feature = "service")]
    pub fn refusal(reference: &str, cause: &str) -> Outgoing {
        let body = envelope::write(Some(Outcome::Failure), Some(cause), |out| {
            out.push_str("null");
        });
        Outgoing::new(Kind::UpsertAll, reference, body)
    }
}

impl Layers {
    /// In the order of [`ReplyStamps::runs`].
    fn items<'a>(
        &'a self,
        ended: &'a [Address],
    ) -> impl Iterator<Item = (Option<&'a str>, &'a str, LayerValue<'a>)> {
        let without_value = |keys: &'a [Address], value| {
            keys.iter()
                .map(move |key| (key.sensor.as_deref(), &*key.name, value))
        };
        let sensors = self
            .sensors
            .iter()
            .map(|sensor| (Some(&*sensor.id), &sensor.configs));
        let overrides =
            std::iter::once((None, &self.app))
                .chain(sensors)
                .flat_map(|(sensor, items)| {
                    items.iter().map(move |item| {
                        (sensor, &*item.name, LayerValue::Override(Some(&item.value)))
                    })
                });
        let timed = |item: &'a Temporary, audience| {
            let value = LayerValue::Temporary(Some(((&item.value, item.until), audience)));
            (item.sensor.as_deref(), &*item.name, value)
        };
        without_value(&self.deleted, LayerValue::Override(None))
            .chain(overrides)
            .chain(self.temporary.iter().map(move |item| timed(item, None)))
            .chain(without_value(ended, LayerValue::Temporary(None)))
            .chain(
                Aimed::items(&self.aimed).map(move |(item, audience)| timed(item, Some(audience))),
            )
    }
}
