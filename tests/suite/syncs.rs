//! Workers get a step before it is synced, and its ack waits for the sync.
#![cfg(target_os = "linux")]

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use crate::harness::*;

/// A listener whose syncs can be held up or made to fail.
fn start_with_sync_faults(site: &Site) -> Process {
    let listen = words("listen --config baseline.json --dir a --bootstrap-timeout 0s");
    Process::start(site.preloading("sync_faults", &[]).args(listen)).ready()
}

/// The same, once its checkpoint has `KEY` at 1.
fn with_sync_faults(site: &Site, peer: &mut Peer) -> Process {
    let listener = start_with_sync_faults(site);
    peer.update(&app(KEY, 1));
    // From then on it syncs only for updates.
    until("a lasting checkpoint with the update", || {
        let checkpoint = fs::read_to_string(site.path("a/checkpoint")).unwrap();
        checkpoint.contains(r#""version":2,"#) && !checkpoint.contains("provisional")
    });
    listener
}

#[test]
fn workers_have_a_change_while_its_sync_is_under_way_and_the_ack_waits() {
    let site = Site::new();
    let (worker, mut peer) = (site.watch("a"), site.peer());
    let _listener = with_sync_faults(&site, &mut peer);
    let hold = site.write("sync-waits", "");
    let reference = peer.upsert(&app(KEY, 2));
    worker.reads(KEY, 2);
    site.run(&["set", "--timeout", "1s", &format!("{OTHER}=3")])
        .exited(1, "no ack came");
    assert_eq!(peer.all("ack").len(), 1);
    fs::remove_file(hold).unwrap();
    assert_eq!(peer.ack(&reference)["status"], "success");
}

#[test]
fn a_failed_sync_fails_the_ack_and_takes_workers_back_once_the_disk_works() {
    for fault in ["file-sync-fails", "directory-sync-fails"] {
        let site = Site::new();
        let (worker, mut peer) = (site.watch("a"), site.peer());
        let listener = with_sync_faults(&site, &mut peer);
        let (hold, fault) = (site.write("sync-waits", ""), site.write(fault, ""));
        let reference = peer.upsert(&app(KEY, 2));
        worker.reads(KEY, 2);
        fs::remove_file(hold).unwrap();

        let ack = peer.ack(&reference);
        assert_eq!(ack["status"], "failure");
        let error = ack["error"].as_str().unwrap();
        assert!(
            error.starts_with("failed to persist: Input/output"),
            "{error}"
        );
        assert_eq!(site.get("a", KEY), "1", "a worker that starts now lacks it");
        listener.says("updates fail until this is mended");
        assert_eq!(peer.update(&app(KEY, 3))["status"], "failure");

        fs::remove_file(fault).unwrap();
        worker.reads(KEY, 1);
        assert_eq!(peer.update(&app(KEY, 4))["status"], "success");
        worker.reads(KEY, 4);
        assert!(
            !site
                .commits("a")
                .contains(&"config-000000000003.json".into())
        );
    }
}

#[test]
fn workers_follow_a_provisional_listener_through_failed_syncs_even_if_paused_meanwhile() {
    let unsteady = "every-other-directory-sync-fails";
    for fault in ["file-sync-fails", "directory-sync-fails", unsteady] {
        let mut site = Site::embedded();
        let service = site.serve(&[]);
        let (listener, worker) = (site.join("a", &[]), site.watch("a"));
        service.run(&format!("set --wait {KEY}=150")).succeeded();
        listener.terminate().succeeded();
        drop(service);
        // The listener has missed records, and waits for a service that is away.
        site.start_new_log(&[], false);
        let (_listener, mut peer) = (start_with_sync_faults(&site), site.peer());
        peer.update(&app(KEY, 1));
        worker.reads(KEY, 1);

        let (hold, fault) = (site.write("sync-waits", ""), site.write(fault, ""));
        let reference = peer.upsert(&app(KEY, 2));
        worker.reads(KEY, 2);
        fs::remove_file(hold).unwrap();
        assert_eq!(peer.ack(&reference)["status"], "failure");
        if fault.ends_with(unsteady) {
            // A checkpoint is in place, though it could not be synced.
            worker.reads(KEY, 1);
        } else {
            worker.signal(Signal::STOP);
            // More than a checkpoint has ancestors.
            for _ in 0..20 {
                assert_eq!(peer.update(&app(KEY, 3))["status"], "failure");
            }
        }

        fs::remove_file(fault).unwrap();
        assert_eq!(peer.update(&app(KEY, 4))["status"], "success");
        worker.signal(Signal::CONT);
        worker.reads(KEY, 4);
        let checkpoint = fs::read_to_string(site.path("a/checkpoint")).unwrap();
        assert!(checkpoint.contains("provisional"), "{checkpoint}");
    }
}

#[test]
fn a_directory_that_was_restored_from_hard_links_is_the_one_that_is_synced() {
    let site = Site::new();
    let mut peer = site.peer();
    let listener = with_sync_faults(&site, &mut peer);
    listener.signal(Signal::STOP);
    let restore = "cp -al a backup && rm -r a && mv backup a";
    finish(site.aim(program("sh")).args(["-c", restore]), b"").succeeded();
    listener.signal(Signal::CONT);
    assert_eq!(peer.update(&app(KEY, 2))["status"], "success");
    site.write("directory-sync-fails", "");
    assert_eq!(peer.update(&app(KEY, 3))["status"], "failure");
}

#[test]
fn a_worker_that_runs_a_change_whose_sync_failed_is_not_called_current() {
    let site = Site::new();
    let (worker, mut peer) = (site.watch("a"), site.peer());
    let _listener = with_sync_faults(&site, &mut peer);
    let hold = site.write("sync-waits", "");
    site.write("file-sync-fails", "");
    let reference = peer.upsert(&app(KEY, 2));
    worker.reads(KEY, 2);
    fs::remove_file(hold).unwrap();
    peer.ack(&reference);
    let status = peer.nth(0, |record| {
        record.is("status") && record.body["problem"].is_string()
    });
    assert!(
        status.body["workers"][0]["behindAt"].is_object(),
        "{status:?}"
    );
}

#[test]
fn a_last_file_that_a_power_cut_has_left_empty_or_torn_is_made_again_from_the_topic() {
    type Damage = fn(&[u8]) -> Vec<u8>;
    let damages: [Damage; 3] = [
        |_| Vec::new(),
        |whole| whole[..whole.len() / 2].to_vec(),
        |whole| vec![0; whole.len()],
    ];
    for damage in damages {
        let site = Site::new();
        let mut peer = site.peer();
        let listener = with_sync_faults(&site, &mut peer);
        let hold = site.write("sync-waits", "");
        let reference = peer.upsert(&app(KEY, 2));
        let last = site.path("a/config-000000000003.json");
        until("the file to appear", || last.exists());
        drop(listener);
        fs::remove_file(hold).unwrap();
        fs::write(&last, damage(&fs::read(&last).unwrap())).unwrap();

        let worker = site.watch("a");
        worker.says("keeping the last good config");
        assert_eq!(worker.values()[KEY], "1");
        let listener = site.listen("a");
        listener.says("setting it aside");
        assert_eq!(peer.ack(&reference)["status"], "success");
        worker.reads(KEY, 2);
        assert_eq!(worker.history(KEY), ["1", "2"]);
    }
}

fn has_open(process: &Process, file: &Path) -> bool {
    let file = file.canonicalize().unwrap();
    fs::read_dir(format!("/proc/{}/fd", process.pid().as_raw_nonzero()))
        .unwrap()
        .any(|entry| fs::read_link(entry.unwrap().path()).is_ok_and(|target| target == file))
}

#[test]
fn a_step_is_whole_whatever_has_become_of_the_file_that_was_made_for_it() {
    let site = Site::new();
    let (listener, mut peer) = (site.listen("a"), site.peer());
    let worker = site.watch("a");
    let (spare, elsewhere) = (site.path("a/.staging-next.tmp"), site.write("other", ""));
    let meddlings: [&dyn Fn() -> std::io::Result<()>; 5] = [
        &|| Ok(()),
        &|| fs::remove_file(&spare),
        &|| fs::write(&spare, vec![b'x'; 5000]),
        &|| fs::hard_link(&spare, site.path("backup")),
        &|| fs::remove_file(&spare).and_then(|()| std::os::unix::fs::symlink(&elsewhere, &spare)),
    ];
    for (value, meddle) in (1..).zip(meddlings) {
        until("a new file", || {
            let found = fs::metadata(&spare);
            found.is_ok_and(|found| found.len() == 0 && found.nlink() == 1)
        });
        until("the worker to open it", || has_open(&worker, &spare));
        meddle().unwrap();
        assert_eq!(peer.update(&app(KEY, value))["status"], "success");
        let last = site.path("a").join(site.commits("a").pop().unwrap());
        let step: Value = serde_json::from_slice(&fs::read(last).unwrap()).unwrap();
        assert_eq!(step["app"], json!([item(KEY, value)]));
        worker.reads(KEY, value);
    }
    listener.terminate().succeeded();
    for untouched in [elsewhere, site.path("backup")] {
        assert_eq!(fs::read(untouched).unwrap(), b"");
    }
    assert!(!spare.exists());
}
