//! `upsert-all`: the reply to `request-config`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Header, Kind, Message, Outgoing, envelope};
use crate::{
    catalog::Catalog,
    config::State,
    journal::Tenancy,
    json::Json,
    position::{Offset, Position},
    text::to_json,
    validation::{
        Address, Item, Outcome, Patch, SensorItems, Source, Temporary, Verdict, check_parts, climb,
    },
};

/// The `config` of our service's reply. Upstream's replicas drop the last two sections.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ServiceReply", deny_unknown_fields)]
pub(super) struct Layers {
    app: Vec<Item>,
    sensors: Vec<SensorItems>,
    deleted: Vec<Address>,
    temporary: Vec<Temporary>,
}

/// The stretch of the topic that a reply reflects.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// The service has read every record from here...
    pub since: Position,
    /// ...up to here.
    pub position: Position,
    pub digest: String,
}

impl Coverage {
    pub fn includes(&self, record: Offset) -> bool {
        self.position.includes(record) && !self.since.includes(record)
    }
}

pub(crate) struct Reply {
    /// `None` if the replier has no config, or failed.
    pub verdict: Option<Verdict>,
    /// Why the replier failed.
    pub failure: Option<String>,
    /// Upstream's API gives none.
    pub coverage: Option<Coverage>,
    pub tenancy: Option<Tenancy>,
    /// When upstream's API last stored a config.
    pub stored_ms: Option<i64>,
}

impl Reply {
    pub fn decode(message: &Message, catalog: &Catalog) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Body {
            config: Extras,
        }
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Extras {
            deleted: Vec<Address>,
            temporary: Vec<Temporary>,
        }
        let coverage: Option<Coverage> =
            message.header(Header::Coverage).and_then(|it| serde_json::from_str(it).ok());
        envelope::read(message.body, |envelope, text| {
            envelope::check_shape(envelope)?;
            let config = envelope.get("config").ok_or("invalid envelope shape: no 'config' field")?;
            let field = |name| envelope.get(name).and_then(Json::text);
            let failed = field("status") == Some(Outcome::Failure.as_str());
            let verdict = match (config.fields().is_some() && !failed, &coverage) {
                (false, _) => None,
                (true, None) => Some(climb(config, catalog, Source::StoredAck)),
                (true, Some(_)) => {
                    let Body { config: extras } =
                        serde_json::from_str(text).map_err(|cause| cause.to_string())?;
                    let set = climb(config, catalog, Source::Overrides);
                    Some(check_parts(&extras.deleted, set, &extras.temporary, catalog))
                }
            };
            let failure = failed.then(|| field("error").unwrap_or("no cause given").to_owned());
            Ok(Self {
                verdict,
                failure,
                coverage,
                tenancy: message.tenancy(),
                stored_ms: message.timestamp_ms(),
            })
        })
    }

    /// The body of the service's reply. With nothing ever set it is upstream's "no config".
    pub fn body(state: &State, deleted: Vec<Address>) -> String {
        let (Patch { app, sensors }, temporary) = state.overrides();
        let nothing = app.is_empty() && sensors.is_empty() && deleted.is_empty() && temporary.is_empty();
        let config = (!nothing).then_some(Layers { app, sensors, deleted, temporary });
        envelope::write(Some(Outcome::Success), None, |out| out.push_str(&to_json(&config)))
    }

    pub fn to_record(reference: &str, body: String, coverage: &Coverage) -> Outgoing {
        Outgoing::new(Kind::UpsertAll, reference, body).with(Header::Coverage, Some(to_json(coverage)))
    }

    pub fn refusal(reference: &str, cause: &str) -> Outgoing {
        let body = envelope::write(Some(Outcome::Failure), Some(cause), |out| out.push_str("null"));
        Outgoing::new(Kind::UpsertAll, reference, body)
    }
}
