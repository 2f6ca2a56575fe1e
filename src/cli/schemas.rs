//! `schema`: the JSON Schemas under `schemas/`, made from the types that read and write each
//! format.

use clap::Args;
use schemars::{JsonSchema, schema_for};
use serde_json::{Value, json};

use super::{Failure, Result, flags::CatalogFlag, output};
use crate::{
    catalog::{Catalog, CatalogFile, Form, KeyInfo, Scope},
    journal::{Checkpoint, Commit, PositionFile, Report, RevisionFile},
    validation::{Edit, Patch},
    wire::{BaselinePart, BaselineRequest, Envelope, Notify, Resync, Status},
};

#[derive(Args)]
pub(super) struct Schema {
    /// Which one; with none, their names are listed
    name: Option<String>,
    #[command(flatten)]
    catalog: CatalogFlag,
}

impl Schema {
    pub fn run(self) -> Result {
        let all = all(&self.catalog.load()?);
        let names: Vec<&str> = all.iter().map(|(name, _)| *name).collect();
        let Some(wanted) = self.name else {
            return output::raw(names.join("\n"));
        };
        let found = all.iter().find(|(name, _)| *name == wanted);
        let (_, schema) = found.ok_or_else(|| {
            Failure::usage(format_args!(
                "no such schema; there are {}",
                names.join(", ")
            ))
        })?;
        output::raw(format_args!("{schema:#}"))
    }
}

/// Each schema by name. The patch's lists the keys of `catalog`.
fn all(catalog: &Catalog) -> Vec<(&'static str, Value)> {
    vec![
        ("envelope", of::<Envelope>()),
        ("patch", patch(catalog)),
        ("baseline", baseline()),
        ("catalog", of::<CatalogFile>()),
        ("edit", of::<Edit>()),
        ("status", of::<Status>()),
        ("notify", of::<Notify>()),
        ("resync", of::<Resync>()),
        ("request-baseline", of::<BaselineRequest>()),
        ("baseline-part", of::<BaselinePart>()),
        ("commit", sealed::<Commit>()),
        ("checkpoint", sealed::<Checkpoint>()),
        ("position", sealed::<PositionFile>()),
        ("revision", sealed::<RevisionFile>()),
        ("worker-report", sealed::<Report>()),
        ("openapi", crate::service::openapi()),
    ]
}

fn of<T: JsonSchema>() -> Value {
    schema_for!(T).to_value()
}

/// A file of the config directory.
fn sealed<T: JsonSchema>() -> Value {
    let mut schema = of::<T>();
    schema["properties"]["checksum"] = json!({
        "description": "XXH3-64, in hex, of all bytes before the comma that precedes this \
            field, which is the last.",
        "type": "string",
        "pattern": "^[0-9a-f]{16}$",
    });
    if let Some(required) = schema["required"].as_array_mut() {
        required.push("checksum".into());
    }
    schema["additionalProperties"] = false.into();
    schema
}

fn baseline() -> Value {
    let mut schema = of::<Patch>();
    schema["title"] = "Baseline".into();
    schema["description"] =
        "The values that an application starts from. Other sections are left to it.".into();
    schema["additionalProperties"] = true.into();
    schema["properties"]["kafka"] = json!({
        "type": "object",
        "properties": {
            "brokers": {"type": "string"},
            "topics": {"type": "array", "items": {"$ref": "#/$defs/Item"}},
        },
    });
    schema
}

/// Values are text, so a schema can check only the rules that are a list of spellings.
fn patch(catalog: &Catalog) -> Value {
    let item = |key: &KeyInfo| {
        let mut value = json!({"description": key.rule(), "default": key.default()});
        match key.form() {
            Form::Bool {} => value["enum"] = json!(["true", "false"]),
            Form::Enum { values } => value["enum"] = json!(values),
            _ => {}
        }
        json!({
            "description": key.description(),
            "properties": {"name": {"const": key.name()}, "value": value},
        })
    };
    let items = |scope| {
        let keys: Vec<Value> = catalog
            .in_scope(scope)
            .filter(|key| key.is_dynamic())
            .map(item)
            .collect();
        if keys.is_empty() {
            json!(false)
        } else {
            json!({"$ref": "#/$defs/Item", "anyOf": keys})
        }
    };
    let mut schema = of::<Patch>();
    schema["properties"]["$schema"] =
        json!({"description": "For editors. It is not sent.", "type": "string"});
    schema["properties"]["app"]["items"] = items(Scope::App);
    schema["$defs"]["SensorItems"]["properties"]["configs"] =
        json!({"type": "array", "minItems": 1, "items": items(Scope::Sensor)});
    schema
}
