//! A listener that is killed, and a disk that will not take its writes.

use std::{
    fs,
    time::{Duration, Instant},
};

use crate::harness::*;

/// `scripts/kill-rounds` runs 200.
#[test]
fn a_listener_killed_under_load_loses_no_acked_change_and_tears_no_patch() {
    let rounds: usize = std::env::var("KILL_ROUNDS").map_or(4, |rounds| rounds.parse().unwrap());
    let site = Site::new();
    let (worker, mut peer) = (site.watch("a"), site.peer());
    let (mut sent, mut acked) = (1000, 0);
    let mut send = |peer: &mut Peer| {
        sent += 1;
        let patch = json!({
            "app": [item(KEY, sent)],
            "sensors": sensor("cam", SENSOR_KEY, sent)["sensors"],
        });
        peer.send(
            "upsert",
            &sent.to_string(),
            json!({"config": patch}).to_string(),
        );
        sent
    };
    for round in 0..rounds {
        let listener = site.start_listener("a", &["--bootstrap-timeout", "0s"]);
        // Some rounds strike during start-up.
        let listener = if round % 4 == 3 {
            listener
        } else {
            listener.ready()
        };
        let moment = Instant::now() + Duration::from_micros(fastrand::u64(20_000..150_000));
        while Instant::now() < moment {
            send(&mut peer);
            std::thread::sleep(Duration::from_micros(fastrand::u64(..1500)));
        }
        drop(listener);
        acked = peer
            .all("ack")
            .iter()
            .map(|ack| ack.reference().parse().unwrap())
            .fold(acked, u64::max);
        peer.seen.drain(..peer.seen.len() - 1);
        let on_disk: u64 = site.get("a", KEY).parse().unwrap();
        assert!(
            on_disk >= acked,
            "round {round}: {acked} was acked, and the directory has {on_disk}"
        );
    }
    let debris = site.write("a/.staging-debris.tmp", "{");
    let listener = site.listen("a");
    worker.reads(KEY, send(&mut peer));
    listener.terminate().succeeded();
    assert!(!debris.exists() && !site.files("a").iter().any(|name| name.starts_with('.')));
    let mut last = 0;
    for step in worker.steps() {
        let changes = step["changes"].as_array().unwrap().iter();
        let values: Vec<u64> = changes
            .filter_map(|change| change["value"].as_str()?.parse().ok())
            .filter(|value| *value > 1000)
            .collect();
        assert!(
            values.is_empty() || values == [values[0]; 2] && values[0] > last,
            "torn or out of order: {step}"
        );
        last = values.first().copied().unwrap_or(last);
    }
}

fn fails_and_recovers(
    site: &Site,
    listener: &Process,
    dir: &str,
    cause: &str,
    mut set_broken: impl FnMut(bool),
) {
    let (worker, mut peer) = (site.watch(dir), site.peer());
    peer.update(&app(KEY, 1));
    // From then on it writes only for updates.
    until("a lasting checkpoint with the update", || {
        let checkpoint = fs::read_to_string(site.path(dir).join("checkpoint")).unwrap();
        checkpoint.contains(r#""version":2,"#) && !checkpoint.contains("provisional")
    });
    let files = site.files(dir);
    set_broken(true);
    for _ in 0..3 {
        let ack = peer.update(&app(KEY, 2));
        assert_eq!(
            (&ack["status"], &ack["config"]),
            (&json!("failure"), &Value::Null)
        );
        assert!(
            ack["error"]
                .as_str()
                .unwrap()
                .starts_with(&format!("failed to persist: {cause}")),
            "{ack}"
        );
    }
    assert_eq!(peer.update(&json!({}))["config"]["app"][0], item(KEY, 1));
    until("no debris to be left", || site.files(dir) == files);
    assert_eq!(site.get(dir, KEY), "1");
    set_broken(false);
    assert_eq!(
        peer.update(&app(OTHER, 3))["config"]["app"][0],
        item(KEY, 1)
    );
    worker.reads(OTHER, 3);
    assert_eq!(
        (
            &*worker.values()[KEY],
            listener
                .logs()
                .matches("updates fail until this is mended")
                .count()
        ),
        ("1", 1),
        "{}",
        listener.logs()
    );
}

#[test]
fn a_read_only_directory_fails_updates_until_it_is_mended() {
    let site = Site::new();
    fs::create_dir(site.path("open")).unwrap();
    site.chmod("open", 0o777);
    let listen = [
        "listen",
        "--config",
        "baseline.json",
        "--dir",
        "open/a",
        "--bootstrap-timeout",
        "0s",
    ];
    let listener = Process::start(&mut site.unprivileged(&listen)).ready();
    fails_and_recovers(&site, &listener, "open/a", "Permission denied", |broken| {
        site.chmod("open/a", if broken { 0o555 } else { 0o755 });
    });
}

#[cfg(target_os = "linux")]
pub fn limit_file_size(process: &Process, bytes: Option<u64>) {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};
    let limit = Rlimit {
        current: bytes,
        ..getrlimit(Resource::Fsize)
    };
    prlimit(Some(process.pid()), Resource::Fsize, limit).unwrap();
}

#[test]
#[cfg(target_os = "linux")]
fn a_write_that_stops_half_way_fails_its_update_and_leaves_nothing() {
    let site = Site::new();
    let listener = site.listen("a");
    fails_and_recovers(&site, &listener, "a", "File too large", |broken| {
        limit_file_size(&listener, broken.then_some(2));
    });
}

#[test]
#[ignore = "needs the right to mount"]
fn a_full_disk_fails_updates_until_there_is_room() {
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            finish(program("umount").arg("--lazy").arg(&self.0), b"");
        }
    }
    let site = Site::new();
    fs::create_dir(site.path("disk")).unwrap();
    finish(
        program("mount")
            .args(["-t", "tmpfs", "-o", "size=256k", "tmpfs"])
            .arg(site.path("disk")),
        b"",
    )
    .succeeded();
    let (_mounted, filler) = (Mounted(site.path("disk")), site.path("disk/filler"));
    fails_and_recovers(
        &site,
        &site.listen("disk/a"),
        "disk/a",
        "No space left on device",
        |broken| {
            if broken {
                drop(fs::write(&filler, vec![1; 1 << 20]).unwrap_err());
            } else {
                fs::remove_file(&filler).unwrap();
            }
        },
    );
}

#[test]
#[cfg(target_os = "linux")]
fn start_up_fails_if_the_bootstrap_reply_cannot_be_written() {
    let site = Site::new();
    let (listener, mut peer) = (
        site.start_listener("a", &["--bootstrap-timeout", "10m"]),
        site.peer(),
    );
    let request = peer.request();
    limit_file_size(&listener, Some(2));
    peer.reply(&request, &app(KEY, 1));
    assert_eq!(
        listener
            .wait()
            .exited(1, "cannot write the bootstrap reply: File too large")
            .stdout,
        ""
    );
}

#[test]
#[ignore = "is heavy"]
fn disk_use_stays_bounded_over_100_000_updates() {
    let site = Site::new();
    let (_listener, mut peer) = (site.listen("a"), site.peer());
    let mut most = 0;
    for thousand in 0..100 {
        let sent: Vec<String> = (1..=1000)
            .map(|value| peer.upsert(&app(KEY, thousand * 1000 + value)))
            .collect();
        peer.ack(&sent[999]);
        peer.seen.clear();
        most = most.max(site.commits("a").len());
    }
    assert_eq!(site.get("a", KEY), "100000");
    // Records that arrive together share a file. These each make one, of several blocks.
    let long = |value: u64| sensor("cam", "anomalyClasses", format!("[\"{value:0>60000}\"]"));
    for value in 0..600 {
        peer.update(&long(value));
        peer.seen.clear();
    }
    most = most.max(site.commits("a").len());
    // Those of 32 MiB that a checkpoint covers, and at most a second's worth that none does yet.
    assert!(most < 8192 + 2000, "{most} files");
    until("pruning", || {
        peer.update(&app(KEY, fastrand::u32(1..)));
        let files = site.commits("a").into_iter();
        let sizes = files.filter_map(|name| site.path("a").join(name).metadata().ok());
        sizes.map(|file| file.len()).sum::<u64>() <= 32 << 20
    });
}
