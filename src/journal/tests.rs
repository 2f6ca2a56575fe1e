use std::{
    fs,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::{format::commit_name, *};
use crate::{
    catalog::Catalog,
    config::{State, baseline_layer},
    stamps::{Cell, Provenance, Stamp},
    validation::{Address, Edit, Patch},
};

const KEY: &str = "behaviorMaxPoints";

fn baseline() -> Arc<State> {
    baseline_layer(
        &Patch::new().set(KEY, 100),
        &Catalog::behavior_analytics(),
        |_, _, _, rule| panic!("{rule}"),
    )
}

fn open(dir: &Path) -> (Writer, Found) {
    let (mut writer, found) = Writer::open(dir, &baseline(), false, str::to_owned).unwrap();
    writer.repair().unwrap();
    (writer, found)
}

fn try_commit(writer: &mut Writer, edit: &Edit) -> std::io::Result<()> {
    let state = writer
        .state()
        .after(&mut edit.check(&writer.state().catalog));
    writer.commit(state, &Progress::default(), &Provenance::default())
}

fn commit(writer: &mut Writer, edit: &Edit) {
    try_commit(writer, edit).unwrap();
}

fn set(writer: &mut Writer, value: u64) {
    commit(
        writer,
        &Edit {
            set: Patch::new().set(KEY, value),
            ..Edit::default()
        },
    );
}

fn renew(writer: &mut Writer) {
    writer.renew_now();
    writer.finish_renewal().unwrap();
}

fn value(state: &State) -> &str {
    &state.effective(None, KEY).unwrap().0.text
}

/// The values that a reader steps through, and what it complains of.
fn read(dir: &Path, image: &mut Option<Image>) -> (Vec<String>, String) {
    let (mut steps, empty) = (Vec::new(), State::empty(&Catalog::behavior_analytics()));
    let bad_files = catch_up(dir, image, Base::Stored(&empty), &mut |image| {
        steps.push(value(&image.state).to_owned());
    });
    (steps, bad_files.iter().map(ToString::to_string).collect())
}

#[test]
fn a_reader_takes_each_commit_in_turn_and_a_late_one_takes_all_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let (mut writer, mut early) = (open(dir.path()).0, None);
    assert_eq!(read(dir.path(), &mut early).0, ["100"]);
    for value in 1..=3 {
        set(&mut writer, value);
    }
    assert_eq!(
        read(dir.path(), &mut early),
        (vec!["1".into(), "2".into(), "3".into()], String::new())
    );
    assert_eq!(read(dir.path(), &mut None).0, ["3"]);
}

#[test]
fn a_commit_holds_only_what_changed_and_a_change_of_nothing_writes_no_file() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    set(&mut writer, 7);
    commit(
        &mut writer,
        &Edit {
            set: Patch::new().set(KEY, 7).set("in3dMode", true),
            ..Edit::default()
        },
    );
    set(&mut writer, 7);
    let file: serde_json::Value =
        serde_json::from_slice(&fs::read(dir.path().join(commit_name(3))).unwrap()).unwrap();
    assert_eq!(
        file["app"],
        serde_json::json!([{"name": "in3dMode", "value": "true"}])
    );
    assert_eq!(writer.state().version, 3);
}

#[test]
fn a_deletion_gives_upstreams_workers_the_value_beneath() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    commit(
        &mut writer,
        &Edit {
            set: Patch::new()
                .set(KEY, 7)
                .set_sensor("a", "sensorMinFrames", 9),
            ..Edit::default()
        },
    );
    let delete = vec![
        Address::new(None, KEY),
        Address::new(Some("a"), "sensorMinFrames"),
    ];
    commit(
        &mut writer,
        &Edit {
            delete,
            ..Edit::default()
        },
    );
    let file: Commit = reader::read_file(dir.path(), &commit_name(3))
        .unwrap()
        .unwrap();
    assert_eq!(
        Patch {
            app: file.app,
            sensors: file.sensors
        },
        Patch::new()
            .set(KEY, 100)
            .set_sensor("a", "sensorMinFrames", 5)
    );
    assert_eq!(
        load(dir.path(), Base::Stored(&baseline()))
            .0
            .unwrap()
            .state
            .digest,
        0
    );
}

#[test]
fn commits_stay_for_an_hour_and_a_reader_left_behind_by_pruning_loads_the_checkpoint() {
    let dir = tempfile::tempdir().unwrap();
    let (mut writer, mut reader) = (open(dir.path()).0, None);
    read(dir.path(), &mut reader);
    for value in 1..=699 {
        set(&mut writer, value);
        if value % 50 == 0 {
            renew(&mut writer);
        }
    }
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 699 + 4);

    drop(writer);
    for version in 2..=700 {
        let minutes = if version <= 300 { 61 } else { 59 };
        let file = fs::File::open(dir.path().join(commit_name(version))).unwrap();
        file.set_modified(SystemTime::now() - Duration::from_secs(minutes * 60))
            .unwrap();
    }
    let mut writer = open(dir.path()).0;
    set(&mut writer, 700);
    renew(&mut writer);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 401 + 4);
    assert_eq!(
        read(dir.path(), &mut reader),
        (vec!["700".into()], String::new())
    );
}

#[test]
fn the_disk_bound_beats_the_hour_and_no_commit_goes_before_a_checkpoint_covers_it() {
    let now = SystemTime::now();
    let old = now - Duration::from_secs(3601);
    for (bytes, written, covered, kept) in [
        (500, now, 10_000, 8192),
        (1 << 20, now, 10_000, 32),
        (500, old, 10_000, 256),
        (1 << 20, old, 9_000, 1_000),
    ] {
        let mut commits = retention::Retention::default();
        for version in 1..=10_000 {
            commits.add(version, bytes, written);
        }
        assert_eq!(
            commits.prune(covered, now),
            Vec::from_iter(1..=10_000 - kept)
        );
    }
}

#[test]
fn a_reader_names_a_spoilt_commit_and_passes_it_with_the_next_checkpoint() {
    type Spoil = fn(&Path, String);
    let spoilers: [Spoil; 5] = [
        |path, text| fs::write(path, &text[..text.len() / 2]).unwrap(),
        |path, text| fs::write(path, text.replace("\"7\"", "\"8\"")).unwrap(),
        |path, _| fs::write(path, [0xff; 99]).unwrap(),
        |path, _| {
            fs::write(
                path,
                r#"{"app":[{"name":"behaviorMaxPoints","value":"9"}]}"#,
            )
            .unwrap();
        },
        |path, _| {
            fs::remove_file(path)
                .and_then(|()| fs::create_dir(path))
                .unwrap();
        },
    ];
    for spoil in spoilers {
        let dir = tempfile::tempdir().unwrap();
        let (mut writer, mut reader) = (open(dir.path()).0, None);
        read(dir.path(), &mut reader);
        set(&mut writer, 7);
        let path = dir.path().join(commit_name(2));
        spoil(&path, fs::read_to_string(&path).unwrap());
        let (steps, bad_files) = read(dir.path(), &mut reader);
        assert!(
            steps.is_empty() && bad_files.contains("config-000000000002.json is damaged"),
            "{steps:?} {bad_files}"
        );
        renew(&mut writer);
        assert_eq!(read(dir.path(), &mut reader).0, ["7"]);
    }
}

#[test]
fn a_restart_survives_a_spoilt_checkpoint() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    for value in [1, 2] {
        set(&mut writer, value);
        renew(&mut writer);
    }
    drop(writer);
    fs::write(dir.path().join("checkpoint"), "{").unwrap();
    let (writer, found) = open(dir.path());
    assert_eq!((found, value(writer.state())), (Found::State, "2"));
    assert_eq!(
        fs::read_to_string(dir.path().join("checkpoint.damaged")).unwrap(),
        "{"
    );
}

#[test]
fn an_override_outlasts_a_start_with_a_catalog_that_lacks_its_key() {
    let dir = tempfile::tempdir().unwrap();
    set(&mut open(dir.path()).0, 7);
    let (mut narrow, _) = Writer::open(
        dir.path(),
        &State::empty(&Catalog::empty()),
        false,
        str::to_owned,
    )
    .unwrap();
    narrow.repair().unwrap();
    assert_eq!(narrow.state().digest, 0);
    drop(narrow);
    assert_eq!(value(open(dir.path()).0.state()), "7");
}

#[test]
fn a_newer_format_is_refused_and_left_alone_even_by_a_fresh_start() {
    for newer in [r#"{"format":2,"other":[]}"#, "{\n \"a\": 1, \"format\": 2}"] {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("checkpoint"), newer).unwrap();
        let error = Writer::open(dir.path(), &baseline(), true, str::to_owned)
            .err()
            .unwrap()
            .to_string();
        assert!(
            error.ends_with(
                "checkpoint is in format 2, and this release reads up to format 1; upgrade \
                 mdx-config"
            ),
            "{error}"
        );
        assert_eq!(
            fs::read_to_string(dir.path().join("checkpoint")).unwrap(),
            newer
        );
    }
}

#[test]
fn a_commit_into_an_emptied_directory_brings_the_whole_state_back() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    set(&mut writer, 7);
    fs::remove_dir_all(dir.path()).unwrap();
    commit(
        &mut writer,
        &Edit {
            set: Patch::new().set("in3dMode", true),
            ..Edit::default()
        },
    );
    assert_eq!(
        load(dir.path(), Base::Stored(&baseline()))
            .0
            .unwrap()
            .state
            .digest,
        writer.state().digest
    );
}

#[test]
fn a_dead_worker_is_told_from_a_live_one_by_its_lock() {
    let dir = tempfile::tempdir().unwrap();
    let (_writer, mut worker_list) = (open(dir.path()).0, WorkerList::default());
    let live = ReportFile::create(dir.path(), &Report::of(dir.path(), None), None).unwrap();
    fs::write(
        dir.path().join("workers/0-dead"),
        format::seal(&Report::of(dir.path(), None)),
    )
    .unwrap();
    let mut deaths = || {
        worker_list.refresh(dir.path(), "");
        worker_list
            .workers()
            .map(|(_, member)| member.died.is_some())
            .collect::<Vec<_>>()
    };
    assert_eq!(deaths(), [true, false]);
    drop(live);
    assert_eq!(deaths(), [true]);
}

#[test]
fn a_worker_whose_report_is_deleted_counts_until_it_lets_go() {
    let dir = tempfile::tempdir().unwrap();
    let writer = open(dir.path()).0;
    let report = Report {
        epoch: writer.epoch().into(),
        ..Report::of(dir.path(), None)
    };
    let (mut running, mut restarted) = (WorkerList::default(), WorkerList::default());
    let paused = ReportFile::create(dir.path(), &report, None).unwrap();
    running.refresh(dir.path(), writer.epoch());
    fs::remove_dir_all(dir.path().join("workers")).unwrap();
    restarted.find_workers_of_lost_directory(dir.path());
    let mut counts = || {
        [&mut running, &mut restarted].map(|worker_list| {
            worker_list.refresh(dir.path(), writer.epoch());
            worker_list.workers().count()
        })
    };
    assert_eq!(counts(), [1, usize::from(cfg!(target_os = "linux"))]);
    drop(paused);
    assert_eq!(counts(), [0, 0]);
}

#[test]
fn a_value_that_is_set_again_has_its_new_stamp_on_disk_without_a_commit() {
    let stamp = |offset| {
        Stamp::new(
            0,
            crate::topic::position::Offset {
                partition: 0,
                offset,
            },
        )
    };
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    let (cell, mut provenance) = (Cell::of_override(None, KEY), Provenance::default());
    for offset in [1, 2] {
        let edit = Edit {
            set: Patch::new().set(KEY, 7),
            ..Edit::default()
        };
        let state = writer
            .state()
            .after(&mut edit.check(&writer.state().catalog));
        provenance.stamps.set(cell, stamp(offset));
        writer
            .commit(state, &Progress::default(), &provenance)
            .unwrap();
    }
    assert_eq!(writer.state().version, 2);
    drop(writer);
    assert_eq!(
        open(dir.path()).0.provenance().stamps.get(cell),
        Some(stamp(2))
    );
}

#[test]
fn a_narrower_catalog_never_puts_an_earlier_value_in_place_of_one_that_it_refuses() {
    let dir = tempfile::tempdir().unwrap();
    let mut writer = open(dir.path()).0;
    set(&mut writer, 3);
    renew(&mut writer);
    set(&mut writer, 9);
    drop(writer);
    let file = dir.path().join("narrow");
    let key = serde_json::json!({
        "name": KEY,
        "scope": "app",
        "rule": {"type": "int", "max": 5},
        "default": "1",
    });
    fs::write(
        &file,
        serde_json::json!({"format": 1, "keys": [key]}).to_string(),
    )
    .unwrap();
    let (mut narrow, _) = Writer::open(
        dir.path(),
        &State::empty(&Catalog::load(&file).unwrap()),
        false,
        str::to_owned,
    )
    .unwrap();
    narrow.repair().unwrap();
    assert_eq!(value(narrow.state()), "1");
    drop(narrow);
    assert_eq!(value(open(dir.path()).0.state()), "9");
}

#[test]
fn a_running_reader_takes_neither_a_provisional_directory_nor_one_that_it_has_left() {
    let (dir, backup) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (mut writer, mut reader) = (open(dir.path()).0, None);
    set(&mut writer, 7);
    renew(&mut writer);
    fs::copy(
        dir.path().join("checkpoint"),
        backup.path().join("checkpoint"),
    )
    .unwrap();
    assert_eq!(read(dir.path(), &mut reader).0, ["7"]);
    drop(writer);
    fs::remove_dir_all(dir.path()).unwrap();

    let mut writer = open(dir.path()).0;
    set(&mut writer, 8);
    assert_eq!(read(dir.path(), &mut reader), (Vec::new(), String::new()));
    assert_eq!(read(dir.path(), &mut None).0, ["8"]);
    assert!(writer.end_provisional());
    renew(&mut writer);
    assert_eq!(read(dir.path(), &mut reader).0, ["8"]);
    assert!(read(backup.path(), &mut reader).0.is_empty());
}

#[test]
fn a_running_reader_takes_a_provisional_directory_that_carries_on_from_its_own_and_no_restored_one()
{
    let (dir, mut reader) = (tempfile::tempdir().unwrap(), None);
    set(&mut open(dir.path()).0, 1);
    assert_eq!(read(dir.path(), &mut reader).0, ["1"]);
    set(&mut open(dir.path()).0, 2);
    let mut writer = open(dir.path()).0;
    assert_eq!(read(dir.path(), &mut reader).0, ["2"], "two restarts later");

    fs::remove_file(dir.path().join("checkpoint")).unwrap();
    set(&mut writer, 3);
    assert_eq!(read(dir.path(), &mut reader).0, ["3"], "written anew");

    let backup = fs::read(dir.path().join("checkpoint")).unwrap();
    set(&mut writer, 4);
    assert_eq!(read(dir.path(), &mut reader).0, ["4"]);
    drop(writer);
    fs::remove_dir_all(dir.path())
        .and_then(|()| fs::create_dir(dir.path()))
        .unwrap();
    fs::write(dir.path().join("checkpoint"), backup).unwrap();
    let mut writer = open(dir.path()).0;
    for value in 5..9 {
        set(&mut writer, value);
        renew(&mut writer);
    }
    assert_eq!(
        read(dir.path(), &mut reader).0,
        [""; 0],
        "though it has passed the reader's version"
    );
}

#[test]
fn a_running_reader_follows_a_provisional_directory_past_a_commit_that_could_not_be_renamed() {
    let dir = tempfile::tempdir().unwrap();
    let (mut writer, mut reader) = (open(dir.path()).0, None);
    assert_eq!(read(dir.path(), &mut reader).0, ["100"]);
    let name = commit_name(2);
    let obstacles = [format!("{name}.damaged"), name].map(|name| dir.path().join(name));
    for obstacle in &obstacles {
        fs::create_dir_all(obstacle.join("inner")).unwrap();
    }
    let edit = Edit {
        set: Patch::new().set(KEY, 1),
        ..Edit::default()
    };
    try_commit(&mut writer, &edit).unwrap_err();
    for obstacle in obstacles {
        fs::remove_dir_all(obstacle).unwrap();
    }
    set(&mut writer, 2);
    assert_eq!(read(dir.path(), &mut reader).0, ["2"]);
    assert_eq!(writer.state().version, 3, "no version is used twice");
}

#[test]
fn a_sensor_id_that_looks_like_a_commits_own_fields_is_only_text() {
    let dir = tempfile::tempdir().unwrap();
    let (mut writer, mut image) = (open(dir.path()).0, None);
    read(dir.path(), &mut image);
    let id = r#"a,"progress":{},"#;
    let edit = Edit {
        set: Patch::new().set_sensor(id, "sensorMinFrames", 7),
        ..Edit::default()
    };
    let state = writer
        .state()
        .after(&mut edit.check(&writer.state().catalog));
    let progress = Progress {
        last_update_ms: Some(5),
        ..Progress::default()
    };
    writer
        .commit(state, &progress, &Provenance::default())
        .unwrap();

    assert_eq!(read(dir.path(), &mut image).1, "");
    let mut image = image.unwrap();
    let layers = image.state.layers(Some(id), "sensorMinFrames").unwrap();
    assert_eq!(layers.set_text(), Some("7"));
    assert_eq!(image.progress(), &progress);
}

#[test]
fn only_the_names_that_a_writer_gives_count_as_commits() {
    for version in [0, 7, 999_999_999_999, 1_000_000_000_000] {
        assert_eq!(commit_version(&commit_name(version)), Some(version));
    }
    for digits in ["7", "+00000000007", "0000000000007", "", "9007199254740992"] {
        assert_eq!(commit_version(&format!("config-{digits}.json")), None);
    }
}

/// A writer that has made its spare, and a reader that is current and has opened it.
fn with_spare(dir: &Path) -> (Writer, Image, Spare) {
    let (mut writer, mut image) = (open(dir).0, None);
    writer.prepare();
    read(dir, &mut image);
    (writer, image.unwrap(), Spare::open(dir).unwrap())
}

#[test]
fn a_spare_that_was_opened_while_empty_gives_the_next_commit_and_no_later_one() {
    let dir = tempfile::tempdir().unwrap();
    let (mut writer, mut image, mut spare) = with_spare(dir.path());
    set(&mut writer, 1);
    assert!(spare.apply_to(&mut image));
    assert_eq!((value(&image.state), image.state.version), ("1", 2));

    writer.prepare();
    set(&mut writer, 2);
    assert!(!spare.apply_to(&mut image));
    assert_eq!(read(dir.path(), &mut Some(image)).0, ["2"]);
}

#[test]
fn a_spare_that_is_not_the_next_commit_leaves_the_reader_as_it_was() {
    type Fate = fn(&Path, &mut Writer);
    let fates: [(&str, Fate); 5] = [
        ("still empty", |_, _| {}),
        ("written by someone else", |dir, _| {
            fs::write(dir.join(format::SPARE), "{}").unwrap();
        }),
        ("given up", |dir, writer| {
            set(writer, 1);
            fs::remove_file(dir.join(commit_name(2))).unwrap();
        }),
        ("of another epoch", |dir, writer| {
            fs::remove_file(dir.join(format::CHECKPOINT)).unwrap();
            writer.repair().unwrap();
            set(writer, 1);
        }),
        ("huge", |dir, _| {
            let file = fs::File::create(dir.join(format::SPARE)).unwrap();
            file.set_len(1 << 40).unwrap();
        }),
    ];
    for (name, fate) in fates {
        let dir = tempfile::tempdir().unwrap();
        let (mut writer, mut image, mut spare) = with_spare(dir.path());
        fate(dir.path(), &mut writer);
        assert!(!spare.apply_to(&mut image), "{name}");
        assert_eq!((value(&image.state), image.state.version), ("100", 1));
    }
}

#[test]
fn workers_are_given_only_what_is_aimed_at_their_replica_and_the_listener_keeps_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let open_as = |id: &str| {
        let (mut writer, _) = Writer::open(dir.path(), &baseline(), false, |_| id.into()).unwrap();
        writer.repair().unwrap();
        writer
    };
    let mut edit = Edit::default();
    let item = crate::validation::Temporary::new(None, KEY, ("666", i64::MAX));
    edit.add_temporary(item, Some(&["canary"].into_iter().collect()));
    let mut writer = open_as("other");
    // It takes the place of one for all, so upstream's workers must be given the value beneath.
    commit(
        &mut writer,
        &Edit::temporary(&Patch::new().set(KEY, 555), i64::MAX),
    );
    commit(&mut writer, &edit);
    let step = fs::read_to_string(dir.path().join(commit_name(writer.state().version))).unwrap();
    let (for_workers, _) = step.split_once("\"progress\"").unwrap();
    assert!(!for_workers.contains("\"666\""), "{step}");
    assert_eq!(read(dir.path(), &mut None).0, ["100"]);
    drop(writer);

    // From the step, and then from the checkpoint that each start writes.
    for (id, expected) in [("other", "100"), ("canary", "666"), ("other", "100")] {
        assert_eq!(open_as(id).state().overrides(), edit);
        assert_eq!(read(dir.path(), &mut None).0, [expected]);
    }
}
