//! Warnings of stages that would hold nothing back, or try nothing.

use super::{effective::Running, trials::statuses};
use crate::{
    service::workspace::Stages,
    validation::{Aimed, Audience, Edit},
    wire::StageBy,
};

impl Running {
    /// `edit` and `audience` are those of the first stage.
    pub(super) fn about_stages(
        &self,
        stages: &Stages,
        edit: &Edit,
        audience: Option<&Audience>,
    ) -> Vec<String> {
        let mut warnings = Vec::new();
        let live = statuses(&self.fleet, None).count();
        match stages.by {
            StageBy::Replica if live == 1 => warnings.push(
                "the first stage has every live replica; on one replica, stages can be by sensor"
                    .into(),
            ),
            StageBy::Replica if statuses(&self.fleet, audience).count() == live => {
                warnings.push("the first stage has every live replica".into());
            }
            StageBy::Sensor if edit.aimed.is_empty() => {
                warnings.push("the first stage has every sensor of the change".into());
            }
            _ => {}
        }

        let aimed = Aimed::items(&edit.aimed).filter(|(_, audience)| audience.ids().len() > 0);
        let mut given = aimed.map(|(item, _)| item).chain(&edit.temporary);
        if given.all(|item| self.baselines.all_read(&self.overrides, audience, item)) {
            warnings.push(
                "the first stage changes nothing: its workers read those values already".into(),
            );
        }

        let mut earlier = audience.cloned();
        for number in 2..stages.count() {
            let next = stages.replicas_of(number, earlier.as_ref(), &self.fleet);
            let next = next.unwrap_or_default();
            if next.is_some() && next == earlier {
                warnings.push(format!("stage {number} adds no replica, as things stand"));
            }
            earlier = next;
        }
        warnings
    }
}
