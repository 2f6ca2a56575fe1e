//! An edit: deletions, settings and temporary settings that happen in one step.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Action, Address, Op, Patch, Reason, Rejection, Source, Temporary, Verdict,
    ladder::{self, allowlisted, parsed},
    rejection::ItemPath,
};
use crate::{
    catalog::{Catalog, KeyInfo, Scope},
    support::limits,
};

/// Changes that apply in the order of the fields, all together or not at all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Edit {
    /// Each loses its override and its temporary override.
    pub delete: Vec<Address>,
    pub set: Patch,
    pub temporary: Vec<Temporary>,
}

impl Edit {
    #[cfg(all(test, feature = "cli"))]
    pub fn check(&self, catalog: &Catalog) -> Verdict {
        self.check_with_dormant(catalog, |_| false)
    }

    /// Runs the ladder. A key that is not on the allowlist can still be deleted if it
    /// `may_be_dormant`.
    pub fn check_with_dormant(
        &self,
        catalog: &Catalog,
        may_be_dormant: impl Fn(&Address) -> bool,
    ) -> Verdict {
        let set = ladder::validate(&self.set.as_json(), catalog, Source::Update);
        let mut verdict = check_parts(&self.delete, set, &self.temporary, catalog);
        verdict
            .rejections
            .retain(|rejection| match (&rejection.path, &rejection.reason) {
                (ItemPath::Listed("delete", index, _), Reason::NotAllowlisted { .. })
                    if may_be_dormant(&self.delete[*index]) =>
                {
                    verdict.dormant_deletions.push(self.delete[*index].clone());
                    false
                }
                (_, Reason::Shape(_)) => true,
                (ItemPath::Listed("temporary", index, _), _)
                    if self.temporary[*index].until == Temporary::ENDED =>
                {
                    let Temporary { sensor, name, .. } = &self.temporary[*index];
                    verdict
                        .dormant_ends
                        .push(Address::new(sensor.as_deref(), name));
                    false
                }
                _ => true,
            });
        if !verdict.rejections.is_empty() {
            verdict.ops.clear();
            verdict.dormant_deletions.clear();
            verdict.dormant_ends.clear();
        }
        verdict
    }

    /// Makes each item of `patch` a temporary override.
    #[cfg(feature = "service")]
    pub fn temporary(patch: &Patch, until: i64) -> Self {
        let temporary = patch.items().map(|(sensor, name, value)| Temporary {
            sensor: sensor.map(Into::into),
            name: name.into(),
            value: value.into(),
            until,
        });
        Self {
            temporary: temporary.collect(),
            ..Self::default()
        }
    }

    /// Deletes every key that `sensor` could have, so that the sender need not know which it has.
    #[cfg(feature = "service")]
    pub fn drop_sensor(&mut self, sensor: &str, catalog: &Catalog) {
        let keys = catalog
            .in_scope(Scope::Sensor)
            .filter(|key| key.is_dynamic());
        self.delete
            .extend(keys.map(|key| Address::new(Some(sensor), key.name())));
    }
}

/// Puts checked deletions before the verdict on a patch, and checked temporary overrides after it.
pub(crate) fn check_parts(
    delete: &[Address],
    set: Verdict,
    temporary: &[Temporary],
    catalog: &Catalog,
) -> Verdict {
    if let Some(limit) = ladder::too_many("items", delete.len() + temporary.len(), limits::ITEMS) {
        return Verdict::refused(Reason::Limit(limit));
    }
    let mut verdict = Verdict::default();
    for (index, Address { sensor, name }) in delete.iter().enumerate() {
        verdict.listed(("delete", index), sensor.as_deref(), name, catalog, |_| {
            Ok(Action::Delete)
        });
    }
    verdict.ops.extend(set.ops);
    verdict.rejections.extend(set.rejections);
    for (
        index,
        Temporary {
            sensor,
            name,
            value,
            until,
        },
    ) in temporary.iter().enumerate()
    {
        let action = |key: &KeyInfo| Ok(Action::SetUntil(parsed(key, value)?, *until));
        verdict.listed(
            ("temporary", index),
            sensor.as_deref(),
            name,
            catalog,
            action,
        );
    }
    verdict
}

impl Verdict {
    fn listed(
        &mut self,
        (list, index): (&'static str, usize),
        sensor: Option<&str>,
        name: &str,
        catalog: &Catalog,
        action: impl FnOnce(&KeyInfo) -> Result<Action, Reason>,
    ) {
        let (sensor, outcome) = match sensor.map(|id| ladder::sensor_id(Some(id))).transpose() {
            Ok(sensor) => (
                sensor.clone(),
                allowlisted(catalog, Scope::of(sensor), name),
            ),
            Err(reason) => (
                None,
                Err(Reason::Shape(format!("sensor id {reason}").into())),
            ),
        };
        match outcome.and_then(|key| Ok((key.clone(), action(key)?))) {
            Ok((key, action)) => self.ops.push(Op {
                sensor,
                key,
                action,
            }),
            Err(reason) => {
                self.rejections.push(Rejection {
                    path: ItemPath::Listed(list, index, sensor),
                    reason,
                });
            }
        }
    }
}
