//! What the tests of the core share, beside the rig.

mod fleet_topic;
mod lag;
mod recovery;
mod replies;
mod requests;
pub(crate) mod rig;
mod single_ack;
mod status;
mod temporary;
mod updates;
mod workspaces;

use serde_json::json;

use self::rig::*;
use super::*;
use crate::{
    journal::{Progress, Tenancy},
    kafka::{Gap, TopicError, TopicErrorKind},
    stamps::Stamp,
    support::text::to_json,
    topic::position::{Bookmark, Position},
    validation::{Address, Edit, Patch},
    wire::{self, Author, Header, Notify, ReaderState, Reply, Resync, Update},
};

const TRIMMED: Option<Gap> = Some(Gap::Trimmed);

fn sets(key: &str, value: u64) -> Edit {
    Edit {
        set: Patch::new().set(key, value),
        ..Edit::default()
    }
}

fn deletes(key: &str) -> Edit {
    Edit {
        delete: vec![Address::new(None, key)],
        ..Edit::default()
    }
}

fn from_api(value: u64) -> Outgoing {
    Update::Upsert(Patch::new().set(KEY, value).to_wire()).to_record(
        "video-analytics-api-1-2",
        START_MS,
        &Author::default(),
    )
}

fn notify(holds: &Edit, next: i64) -> Outgoing {
    let reader = ReaderState::new(position(next), position(next), holding(holds).digest);
    Outgoing::new(
        Kind::Notify,
        "service",
        to_json(&Notify {
            reader,
            ..Notify::default()
        }),
    )
}

fn restarted_with(value: u64, progress: Progress) -> Rig {
    let state = baseline().after(&mut sets(KEY, value).check(&baseline().catalog));
    Rig::started(options(ME), state, progress)
}

fn at_ten() -> Progress {
    Progress {
        bookmark: Some(Bookmark {
            position: position(10),
            ..Bookmark::default()
        }),
        ..Progress::default()
    }
}

fn topic_error(rig: &mut Rig) {
    rig.core.on_event(
        Event::TopicError(&TopicError {
            kind: TopicErrorKind::Unreachable,
            message: String::new(),
        }),
        rig.now,
    );
}

fn tenancy(incarnation: &str, enabled: bool) -> Tenancy {
    Tenancy {
        incarnation: incarnation.into(),
        enabled,
    }
}

fn in_workspace(is_workspace: bool) -> Rig {
    let progress = Progress {
        tenancy: is_workspace.then(|| tenancy("first", true)),
        ..Progress::default()
    };
    let mut rig = Rig::started(
        Options {
            is_workspace,
            ..options(ME)
        },
        holding(&sets(KEY, 1)),
        progress,
    );
    rig.read(&api_reply(ME, &Patch::new(), None));
    rig.turn();
    rig
}
