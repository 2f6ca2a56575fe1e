//! An edit: deletions, settings and temporary settings that happen in one step.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Action, Address, Aimed, Audience, Op, Patch, Reason, Rejection, Source, Temporary, Timed,
    Verdict,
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
    /// Releases up to 0.2.0 refuse an edit that has this field.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub aimed: Vec<Aimed>,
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
        let mut verdict = self.check_parts(set, catalog);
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

    /// Puts checked deletions before the verdict on `set`, and checked temporary overrides after it.
    pub fn check_parts(&self, set: Verdict, catalog: &Catalog) -> Verdict {
        let aimed = || Aimed::items(&self.aimed);
        let count = self.delete.len() + self.temporary.len() + aimed().count();
        if let Some(limit) = ladder::too_many("items", count, limits::ITEMS) {
            return Verdict::refused(Reason::Limit(limit));
        }
        let mut verdict = Verdict::default();
        for (index, Address { sensor, name }) in self.delete.iter().enumerate() {
            verdict.listed(("delete", index), sensor.as_deref(), name, catalog, |_| {
                Ok(Action::Delete)
            });
        }
        verdict.ops.extend(set.ops);
        verdict.rejections.extend(set.rejections);
        for (index, item) in self.temporary.iter().enumerate() {
            verdict.temporary(("temporary", index), item, None, catalog);
        }
        for (index, (item, audience)) in aimed().enumerate() {
            verdict.temporary(("aimed", index), item, Some(audience), catalog);
        }
        verdict
    }

    /// With no audience it is for every replica.
    pub fn add_temporary(&mut self, item: Temporary, audience: Option<&Audience>) {
        match audience {
            Some(audience) => Aimed::add_to(&mut self.aimed, audience, item),
            None => self.temporary.push(item),
        }
    }

    /// Makes each item of `patch` a temporary override.
    #[cfg(feature = "service")]
    pub fn temporary(patch: &Patch, until: i64) -> Self {
        let items = patch.items();
        let temporary =
            items.map(|(sensor, name, value)| Temporary::new(sensor, name, (value, until)));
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

impl Verdict {
    fn temporary(
        &mut self,
        place: (&'static str, usize),
        item: &Temporary,
        audience: Option<&Audience>,
        catalog: &Catalog,
    ) {
        self.listed(place, item.sensor.as_deref(), &item.name, catalog, |key| {
            Ok(Action::SetUntil(Timed {
                value: parsed(key, &item.value)?,
                until: item.until,
                audience: audience.cloned(),
            }))
        });
    }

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
