//! A config directory that is damaged, replaced or hard to watch.

use std::{fs, os::unix::fs::symlink};

use crate::harness::*;

fn running(site: &Site, dir: &str) -> (Process, Process, Peer) {
    let (listener, worker, mut peer) = (site.listen(dir), site.watch(dir), site.peer());
    peer.update(&app(KEY, 1));
    worker.reads(KEY, 1);
    (listener, worker, peer)
}

/// Moves a directory away at once, so that a running listener cannot add to it meanwhile.
fn delete(site: &Site, dir: &str) {
    fs::rename(site.path(dir), site.path("deleted"))
        .and_then(|()| fs::remove_dir_all(site.path("deleted")))
        .unwrap();
}

#[test]
fn a_directory_that_is_deleted_emptied_or_swapped_is_written_again_and_followed() {
    let site = Site::new();
    fs::create_dir(site.path("first"))
        .and_then(|()| symlink("first", site.path("a")))
        .unwrap();
    let (listener, worker, mut peer) = running(&site, "a");
    let mishaps: [&dyn Fn(); 4] = [
        &|| delete(&site, "first"),
        &|| {
            for name in &site.files("a") {
                let _ = fs::remove_file(site.path("a").join(name))
                    .or_else(|_| fs::remove_dir_all(site.path("a").join(name)));
            }
        },
        &|| drop(site.write("a/checkpoint", "{}")),
        &|| {
            fs::create_dir(site.path("second"))
                .and_then(|()| symlink("second", site.path("next")))
                .unwrap();
            fs::rename(site.path("next"), site.path("a")).unwrap();
        },
    ];
    for (round, mishap) in mishaps.iter().enumerate() {
        mishap();
        until("the state to be written again", || {
            fs::read_to_string(site.path("a/checkpoint")).is_ok_and(|text| text.contains(KEY))
        });
        assert_eq!(site.get("a", KEY), "1");
        peer.update(&app(OTHER, round + 1));
        worker.reads(OTHER, round + 1);
    }
    listener.says("was deleted, emptied, swapped or changed");
    until("the worker to report in the new directory", || {
        site.files("a/workers").len() == 1
    });
    assert_eq!(
        worker.steps().len(),
        2 + mishaps.len(),
        "the worker saw nothing but the updates"
    );
}

#[test]
fn a_listener_that_is_stopped_just_after_its_directory_went_writes_it_again_first() {
    let site = Site::new();
    let (listener, ..) = running(&site, "a");
    delete(&site, "a");
    listener.terminate().succeeded();
    assert_eq!(site.get("a", KEY), "1");
}

#[test]
fn a_worker_keeps_its_config_without_a_directory_and_follows_one_that_starts_anew() {
    let site = Site::new();
    let (listener, worker, mut peer) = running(&site, "a");
    peer.update(&app(KEY, 2));
    worker.reads(KEY, 2);
    drop(listener);
    delete(&site, "a");
    site.set_baseline(&json!({"app": [item(KEY, 50), item(OTHER, 50)]}));
    let _listener = site.listen("a");
    worker.reads(OTHER, 50);
    assert_eq!(worker.history(KEY), words("100 1 2"));
    assert_eq!(
        worker
            .steps()
            .iter()
            .map(|step| step["version"].as_u64().unwrap())
            .collect::<Vec<_>>(),
        [1, 2, 3, 2]
    );
}

#[test]
fn a_worker_names_an_edited_or_foreign_file_and_gets_past_it() {
    let site = Site::new();
    let (listener, worker, mut peer) = running(&site, "a");
    site.write("a/mine.json", app(KEY, 66).to_string());
    site.write("a/config-000000000003.json", app(KEY, 66).to_string());
    worker.says("a/mine.json: the listener did not write it");
    worker.says("config-000000000003.json is damaged, edited or not ours");
    peer.update(&app(KEY, 2));
    worker.reads(KEY, 2);

    worker.signal(Signal::STOP);
    peer.update(&app(KEY, 3));
    listener.signal(Signal::STOP);
    let edited = fs::read_to_string(site.path("a/config-000000000004.json"))
        .unwrap()
        .replace(r#""value":"3""#, r#""value":"66""#);
    site.write("a/config-000000000004.json", edited);
    worker.signal(Signal::CONT);
    worker.says(
        "config-000000000004.json is damaged, edited or not ours (its checksum does not match)",
    );
    listener.signal(Signal::CONT);
    worker.reads(KEY, 3);
    assert!(!worker.lines().concat().contains("\"66\""));
    assert_eq!(worker.logs().matches("mine.json").count(), 1);
}

#[test]
fn a_listener_whose_files_are_all_spoilt_rebuilds_them_from_the_topic_and_workers_never_notice() {
    let mut site = Site::embedded();
    let (listener, worker, mut peer) = running(&site, "a");
    // More than the listener reads at once.
    for _ in 0..600 {
        peer.send_raw(Some(b"calibration"), &[], None);
    }
    peer.update(&app(KEY, 2));
    worker.reads(KEY, 2);
    drop(listener);
    site.broker.down();
    for name in site.files("a").iter().filter(|name| *name != "workers") {
        let _ = site.write(&format!("a/{name}"), "garbage");
    }
    site.run(&["get", "--dir", "a"])
        .exited(2, "checkpoint is damaged");
    let listener = site.listen("a");
    listener.says("setting it aside");
    site.broker.up();
    site.peer().update(&app(OTHER, 2));
    worker.reads(OTHER, 2);
    assert_eq!(
        (worker.steps().len(), &*worker.values()[KEY]),
        (4, "2"),
        "{:#?}",
        worker.lines()
    );
}

#[test]
fn a_handler_may_drop_its_monitor() {
    use std::sync::{Arc, Mutex};
    let site = Site::new();
    let (_listener, _, mut peer) = running(&site, "a");
    let config = mdx_config::AppConfig::new(mdx_config::Catalog::behavior_analytics());
    let monitor = Arc::new(Mutex::new(Some(
        mdx_config::ConfigFileMonitor::start(&config, site.path("a")).unwrap(),
    )));
    let own = monitor.clone();
    let _guard = config.on_change(mdx_config::Filter::key(KEY), move |now, _| {
        drop(own.lock().unwrap().take_if(|_| now.text(KEY) == Some("2")));
    });
    peer.update(&app(KEY, 2));
    until("the monitor to go", || {
        monitor.try_lock().is_ok_and(|monitor| monitor.is_none())
            && site.files("a/workers").is_empty()
    });
}

#[test]
fn workers_that_start_before_the_listener_or_amid_updates_all_end_up_current() {
    let site = Site::new();
    let mut workers = vec![site.watch("a")];
    let (_listener, mut peer) = (site.listen("a"), site.peer());
    for value in 1..=300 {
        peer.upsert(&app(KEY, value));
        if value % 50 == 0 {
            workers.push(site.watch("a"));
        }
    }
    for worker in &workers {
        worker.reads(KEY, 300);
    }
}

#[test]
#[ignore = "is heavy"]
#[cfg(target_os = "linux")]
fn a_worker_paused_through_an_overflow_of_its_event_queue_and_through_pruning_catches_up() {
    let site = Site::new();
    let (_listener, worker, mut peer) = running(&site, "a");
    worker.signal(Signal::STOP);
    let queue: usize = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    let names = [site.write("a/.one", ""), site.path("a/.two")];
    for turn in 0..queue.min(100_000) {
        fs::rename(&names[turn % 2], &names[1 - turn % 2]).unwrap();
    }
    let mut value = 1;
    while value < 3 || site.path("a/config-000000000003.json").exists() {
        value += 1;
        // Files go early only when they are many or large.
        let large = format!("[\"{value}{}\"]", "x".repeat(400_000));
        peer.update(&json!({"app": [item(KEY, value), item("stateManagementFilter", large)]}));
    }
    worker.signal(Signal::CONT);
    worker.reads(KEY, value);
    site.watch("a").reads(KEY, value);
}

#[test]
fn a_worker_that_gets_no_events_or_fails_one_read_still_converges_with_read_access_only() {
    let site = Site::new();
    let (_listener, _, mut peer) = running(&site, "a");
    // A link appears with no rename, as a file on a network volume does.
    let mirror = |name: &str| {
        fs::hard_link(site.path("a").join(name), site.path("mirror").join(name)).unwrap();
    };
    fs::create_dir_all(site.path("mirror/workers")).unwrap();
    site.chmod("mirror/workers", 0o555);
    for item in ["checkpoint", "config-000000000002.json"] {
        mirror(item);
    }
    let worker = Process::start(&mut site.unprivileged(&["watch", "--json", "--dir", "mirror"]));
    worker.reads(KEY, 1);
    worker.says("cannot report progress");

    peer.update(&app(KEY, 2));
    site.chmod("a/config-000000000003.json", 0o000);
    mirror("config-000000000003.json");
    worker.says("config-000000000003.json cannot be read: Permission denied");
    site.chmod("a/config-000000000003.json", 0o644);
    worker.reads(KEY, 2);
    assert_eq!(worker.logs().matches("cannot report progress").count(), 1);
}

#[test]
#[ignore = "needs user namespaces"]
fn a_worker_with_no_inotify_instance_left_still_converges() {
    let no_instances = "echo 0 > /proc/sys/user/max_inotify_instances";
    let confined = |script: &str| {
        let mut command = program("unshare");
        command.args(["--user", "--map-root-user", "sh", "-c", script, BINARY]);
        command
    };
    finish(&mut confined(no_instances), b"").succeeded();
    let site = Site::new();
    let (_listener, _, mut peer) = running(&site, "a");
    let worker = Process::start(&mut site.aim(confined(&format!(
        "{no_instances}; exec \"$0\" watch --json --dir a"
    ))))
    .started();
    peer.update(&app(KEY, 2));
    worker.reads(KEY, 2);
    assert_eq!(worker.logs().matches("cannot watch").count(), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn other_workers_reading_and_reporting_do_not_wake_a_worker() {
    let site = Site::new();
    drop(running(&site, "a"));
    let worker = site.watch("a");
    let wakings = || {
        let threads =
            fs::read_dir(format!("/proc/{}/task", worker.pid().as_raw_nonzero())).unwrap();
        let statuses = threads
            .map(|thread| fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
        let watcher = statuses
            .into_iter()
            .find(|status| status.contains("notify-rs") && status.contains("sleeping"))?;
        watcher
            .lines()
            .find(|line| line.starts_with("voluntary_ctxt_switches"))
            .map(String::from)
    };
    let before = eventually(|| "the watcher to sleep".into(), wakings);
    for _ in 0..5 {
        let _ = site.watch("a").terminate();
    }
    assert_eq!(wakings(), Some(before));
}

#[test]
fn a_second_listener_and_a_directory_that_anyone_can_write_are_refused() {
    let site = Site::new();
    let first = site.listen("a");
    let holder = format!(
        "/a: another listener (pid {} on ",
        first.pid().as_raw_nonzero()
    );
    site.start_listener("a", &[]).wait().exited(1, &holder);
    fs::create_dir(site.path("open")).unwrap();
    site.chmod("open", 0o1777);
    site.start_listener("open", &[])
        .wait()
        .exited(1, "/open: any user can write to this directory");
    site.start_listener("baseline.json", &[])
        .wait()
        .exited(1, "cannot create the config directory");
}

#[test]
fn a_directory_in_format_1_opens_whole_and_a_newer_one_is_refused() {
    let site = Site::new();
    fs::create_dir(site.path("a")).unwrap();
    for file in fs::read_dir(project("tests/samples/directory-1"))
        .unwrap()
        .flatten()
    {
        fs::copy(file.path(), site.path("a").join(file.file_name())).unwrap();
    }
    let expected = [
        ("behaviorMaxPoints", "100"),
        ("cam \"7\"/sensorMinFrames", "9"),
        ("compactFrame", "true"),
        ("default/sensorMinFrames", "4"),
        ("sinkType", "kafka"),
        ("trajDistanceStride", "3"),
    ];
    let expected = expected
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .into();
    assert_eq!(site.watch("a").values(), expected);
    site.listen("a").terminate().succeeded();
    assert_eq!(site.watch("a").values(), expected);

    site.write("a/checkpoint", r#"{"format":2}"#);
    site.start_listener("a", &[])
        .wait()
        .exited(1, "is in format 2");
    site.run(&["watch", "--dir", "a"])
        .exited(1, "upgrade mdx-config");
}

#[test]
fn a_monitor_says_whether_it_has_loaded_its_directory_at_which_version_and_what_is_wrong() {
    let site = Site::new();
    let config = mdx_config::AppConfig::new(mdx_config::Catalog::behavior_analytics());
    let monitor = mdx_config::ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    let says = |text: &str| {
        until(text, || {
            monitor
                .status()
                .problem
                .is_some_and(|problem| problem.contains(text))
        });
    };
    assert_eq!(
        (monitor.status().loaded, monitor.status().version),
        (false, 0)
    );
    assert!(
        monitor
            .status()
            .problem
            .unwrap()
            .ends_with("/a, which does not exist")
    );

    let listener = site.listen("a");
    until("it to load", || {
        monitor.status().loaded && monitor.status().problem.is_none()
    });
    let first = monitor.status().version;
    site.peer().update(&app(KEY, 7));
    until("the next version", || monitor.status().version == first + 1);
    assert_eq!(config.snapshot().version(), first + 1);

    listener.terminate();
    site.write(&format!("a/config-{:012}.json", first + 2), "torn");
    says("keeping the last good config");
    std::fs::remove_dir_all(site.path("a")).unwrap();
    says("has lost its config");
    assert_eq!(
        (monitor.status().loaded, monitor.status().version),
        (true, first + 1)
    );
}

#[test]
fn watch_and_get_say_when_there_is_nothing_to_show() {
    let site = Site::new();
    site.watch("nowhere").says("nowhere, which does not exist");
    site.run(&["get", "--dir", "nowhere"])
        .exited(2, "which does not exist");
    let _plain = site.listen("a");
    site.run(&["get", "--dir", "a", "mph"])
        .exited(0, "there is no value whose key starts with 'mph'");
    site.run(&["get", "--dir", "a", "--sensor", "cam"])
        .exited(0, "'cam' has no value of its own");

    site.broker
        .create_topic(&format!("{}.north", site.topic), 1);
    let _north = site
        .start_listener("b", &["-w", "north", "--bootstrap-timeout", "0s"])
        .ready();
    site.watch("b")
        .says("it has workspaces that can be named: north");
    site.run(&["get", "--dir", "b"])
        .exited(2, "it has workspaces that can be named: north");
    let watch_all =
        |dir| Process::start(&mut site.command(&["watch", "--all-workspaces", "--dir", dir]));
    watch_all("b").says("follow each of these by its name: north");
    watch_all("a").says("a config that belongs to no workspace");
}
