//! What a replica's status says, and when the service wants one.

use super::*;

#[test]
fn drift_names_what_the_service_never_read_and_what_the_catalog_refuses() {
    let mut rig = Rig::new();
    rig.set(KEY, 1);
    rig.set(OTHER, 2);
    rig.set("behaviorWatermarkSec", 3);
    let holds = Edit {
        set: Patch::new().set(OTHER, 2),
        ..deletes(KEY)
    };
    let mut reply = service_reply(ME, &holds, 12..12);
    reply.body = reply
        .body
        .replace("\"app\":[", r#""app":[{"name":"unknown","value":"1"},"#);
    rig.read(&reply);
    rig.turn();
    assert_eq!(
        rig.core.status().drift,
        [Address::new(None, KEY), Address::new(None, "unknown")]
    );
}

#[test]
fn a_service_that_has_just_started_gets_one_status() {
    let mut rig = Rig::ready();
    rig.read(&Outgoing::new(
        Kind::Notify,
        "service",
        to_json(&Notify {
            started: true,
            ..Notify::default()
        }),
    ));
    rig.read(&notify(&Edit::default(), 11));
    assert_eq!(
        [
            rig.core.take_status_request(),
            rig.core.take_status_request()
        ],
        [true, false]
    );
}

#[test]
fn a_restarted_replica_vouches_only_from_where_it_resumes() {
    let bookmark = Some(crate::topic::position::Bookmark {
        position: position(10),
        ..Default::default()
    });
    let mut rig = restarted_with(
        1,
        Progress {
            bookmark,
            ..Progress::default()
        },
    );
    assert_eq!(
        (rig.core.after_last_update(), rig.core.status().read_since),
        (&position(10), Position::default())
    );
    assert_eq!(
        Rig::started(options(ME), baseline().with_version(7), Progress::default())
            .core
            .status()
            .version,
        7
    );
    rig.next = 20;
    rig.assign(None);
    assert_eq!(rig.core.after_last_update(), &position(10));
}

#[test]
fn the_heartbeat_follows_the_service_within_bounds() {
    let mut rig = Rig::ready();
    for (heartbeat_ms, expected) in [(40_000, 40_000), (0, 5_000), (u64::MAX, 160_000)] {
        rig.read(&Outgoing::new(
            Kind::Notify,
            "service",
            to_json(&Notify {
                heartbeat_ms,
                ..Notify::default()
            }),
        ));
        assert_eq!(rig.core.status().heartbeat_ms, expected);
    }
}
