//! A workspace's incarnations, and its being disabled.

use super::*;

#[test]
fn a_workspaces_next_incarnation_starts_clean_by_edit_or_by_reply_and_no_other_topic_can_be_wiped()
{
    for (is_workspace, incarnation, expected) in [
        (true, "second", "200"),
        (true, "first", "1"),
        (false, "second", "1"),
    ] {
        for record in [
            edit(Edit::default(), 0),
            service_reply(ME, &Edit::default(), 0..11),
        ] {
            let mut rig = in_workspace(is_workspace);
            rig.read(&record.with_tenancy(Some(&tenancy(incarnation, true))));
            assert_eq!(rig.value(KEY), expected);
        }
    }
    let mut rig = in_workspace(true);
    rig.set("behaviorWatermarkSec", 2);
    rig.set(OTHER, 2);
    rig.read(
        &service_reply(ME, &Edit::default(), 12..12).with_tenancy(Some(&tenancy("second", true))),
    );
    assert_eq!(
        [
            rig.value(KEY),
            rig.value("behaviorWatermarkSec"),
            rig.value(OTHER)
        ],
        ["200", "30", "2"]
    );
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("second", true))
    );
}

#[test]
fn a_disabled_workspace_refuses_updates_and_asks_for_the_config_once_enabled() {
    let mut rig = in_workspace(true);
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", false))));
    assert_eq!(rig.requests(), 0);
    rig.read(&service_reply(ME, &sets(KEY, 1), 0..11).with_tenancy(Some(&tenancy("first", true))));
    rig.set(KEY, 2);
    assert_eq!(rig.acks()[0]["error"], "workspace is disabled or deleted");
    rig.read(&notify(&sets(KEY, 3), 14));
    assert!(rig.request_times(10_000).is_empty());
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", true))));
    assert_eq!((rig.requests(), rig.value(KEY)), (1, "1".into()));
    rig.read(&service_reply(ME, &sets(KEY, 1), 0..16).with_tenancy(Some(&tenancy("first", false))));
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("first", false))
    );
}

#[test]
fn an_update_to_an_enabled_workspace_asks_for_nothing() {
    let mut rig = in_workspace(true);
    rig.set(KEY, 2);
    assert_eq!(rig.requests(), 0);
    rig.read(&edit(Edit::default(), 0).with_tenancy(Some(&tenancy("first", false))));
    rig.set(KEY, 3);
    assert_eq!(
        rig.requests(),
        0,
        "nor does one to a workspace that stays disabled"
    );
}

#[test]
fn only_an_edit_that_names_the_workspace_dates_its_state() {
    let mut rig = in_workspace(true);
    rig.read(&edit(deletes(KEY), 0));
    rig.read(&upsert(&Patch::new(), 0).with_tenancy(Some(&tenancy("first", true))));
    rig.read(
        &service_reply(ME, &Edit::default(), 0..11).with_tenancy(Some(&tenancy("first", false))),
    );
    assert_eq!(
        rig.core.staging.progress().tenancy,
        Some(tenancy("first", false))
    );
}
