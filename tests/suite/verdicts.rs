//! Whether the work went on: progress, stalls and workers that leave, in trials and outside them.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use mdx_config::{
    AppConfig, Catalog, ConfigFileMonitor, ConfigListener, Filter, KafkaSettings, ListenerSettings,
    keys,
};

use crate::{
    fleet::shows,
    harness::*,
    trials::{ends_as, fleet, is_taken_back, start},
};

const HANGS: u64 = 601;
const SLOWS: u64 = 602;
const IDLES: u64 = 603;
const OVERFLOWS: u64 = 604;

/// A worker with a loop that those values disturb.
struct Tracker {
    config: AppConfig,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    _monitor: ConfigFileMonitor,
}

impl Tracker {
    fn start(site: &Site, service: &Service) -> Self {
        Self::start_in("a", site, service)
    }

    fn start_in(replica: &str, site: &Site, service: &Service) -> Self {
        let config = AppConfig::new(Catalog::behavior_analytics());
        config.set_worker_name("tracker");
        let monitor = ConfigFileMonitor::start(&config, site.path(replica)).unwrap();
        let stop = Arc::<AtomicBool>::default();
        let (own, must_stop) = (config.clone(), stop.clone());
        let thread = thread::spawn(move || {
            while !must_stop.load(Ordering::SeqCst) {
                let points = *own.snapshot().get(&keys::BEHAVIOR_MAX_POINTS);
                thread::sleep(Duration::from_millis(20));
                match points {
                    HANGS => {}
                    SLOWS => own.progress(1),
                    IDLES => own.progress(0),
                    OVERFLOWS => own.report_trouble("the queue overflows"),
                    _ => own.progress(20),
                }
            }
        });
        shows(
            || service.run("status"),
            &format!("replica {replica}: current, progress"),
        );
        Self {
            config,
            stop,
            thread: Some(thread),
            _monitor: monitor,
        }
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
        self.thread.take().unwrap().join().unwrap();
    }
}

fn quick_site() -> Site {
    Site::new().faster(Timers::Trials, 2)
}

fn has_event(service: &Service, name: &str) -> Value {
    eventually(
        || format!("the event {name}"),
        || {
            let events = service.get(&format!("/v1/events?pattern={name}"));
            Some(events["events"].get(0)?["data"].clone())
        },
    )
}

#[test]
fn a_worker_that_stalls_takes_a_trial_back_however_short_that_is_and_an_idle_one_does_not() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let _tracker = Tracker::start(&site, &service);
    let id = start(&service, &format!("1h --stall-after 2s {KEY}={HANGS}"));
    is_taken_back(&service, id, "tracker) of replica a: it has stalled");

    service
        .run("set --trial 2s --wait in3dMode=true")
        .succeeded();
    let id = start(&service, &format!("1ms {KEY}={HANGS}"));
    is_taken_back(&service, id, "no progress for");

    service
        .run(&format!(
            "set --trial 4s --stall-after 3s --wait {KEY}={IDLES}"
        ))
        .exited(
            0,
            "on 2 workers of 1 replica; steady workers 2 -> 2; progress",
        )
        .exited(0, "-> 0/s");
}

#[test]
fn a_stall_counts_from_the_stage_that_reached_the_replica() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let _tracker = Tracker::start(&site, &service);
    let other = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&other, site.path("a")).unwrap();
    let stages = "--stage 1 --stage 2 --stage 3 --stage 4";
    let id = start(
        &service,
        &format!("3s --stall-after 8s {stages} {KEY}={HANGS}"),
    );
    until("the trial's end", || {
        other.progress(1);
        crate::stages::trial(&service, id)["state"] != "running"
    });
    is_taken_back(&service, id, "tracker) of replica a: it has stalled");
}

#[test]
fn a_rate_that_falls_takes_it_back_also_after_the_listener_and_the_service_have_restarted() {
    let site = quick_site();
    let (service, listener, _worker) = fleet(&site, &[]);
    let _tracker = Tracker::start(&site, &service);
    service
        .run("set --trial 1s --min-progress 20% --wait behaviorMaxPoints=300")
        .exited(0, "kept");

    let id = start(&service, &format!("1h --min-progress 50% {KEY}={SLOWS}"));
    service.run("set --wait in3dMode=true").succeeded();
    listener.terminate().succeeded();
    service.process.terminate().succeeded();
    let (service, _listener) = (site.serve(&[]), site.join("a", &[]));
    is_taken_back(&service, id, "replica a: its progress has fallen from");
    let evidence = &ends_as(&service, id, "taken-back")["evidence"];
    let [before, after] = ["progressBefore", "progressAfter"].map(|rate| evidence[rate].as_f64());
    assert!(after.unwrap() < before.unwrap() / 2.0, "{evidence}");
}

#[test]
fn a_worker_that_leaves_takes_it_back_unless_another_takes_its_place() {
    let site = quick_site();
    let (service, _listener, worker) = fleet(&site, &[]);
    let id = start(&service, "2s behaviorMaxPoints=300");
    worker.terminate().succeeded();
    let successor = site.watch("a");
    ends_as(&service, id, "kept");

    let id = start(&service, "1h behaviorMaxPoints=301");
    successor.terminate().succeeded();
    let cause = is_taken_back(&service, id, "left: it has 0 of the 1 that it had");
    assert_eq!(cause["unproven"], false);
}

#[test]
fn a_replica_that_stops_takes_it_back_unless_it_retires_or_another_takes_its_place() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let own_replica = |id: &str| {
        let kafka = KafkaSettings::new(&site.broker.address)
            .topic(&site.topic)
            .set("fetch.wait.max.ms", site.broker.fetch_wait());
        let settings = ListenerSettings::new(kafka)
            .dir(site.path(id))
            .replica_id(id);
        let config = AppConfig::new(Catalog::behavior_analytics());
        let listener = ConfigListener::start(&config, settings).unwrap();
        shows(|| service.run("status"), &format!("replica {id}: current"));
        listener
    };
    let [retiring, replaced] = ["retiring", "replaced"].map(own_replica);
    let id = start(&service, "4s behaviorMaxPoints=300");
    retiring.retire();
    drop((retiring, replaced));
    let successor = own_replica("successor");
    ends_as(&service, id, "kept");

    let id = start(&service, "4s behaviorMaxPoints=301");
    drop(successor);
    is_taken_back(
        &service,
        id,
        "replica successor: it has stopped without saying",
    );
}

#[test]
fn a_replica_that_comes_under_a_new_id_is_compared_with_the_one_whose_place_it_takes() {
    for works in [true, false] {
        let site = quick_site();
        let service = site.serve(&[]);
        let (old, tracker) = (site.join("a", &[]), Tracker::start(&site, &service));
        let id = start(&service, "8s --min-progress 20% behaviorMaxPoints=300");
        let _new = site.join("b", &[]);
        let _worker = if works {
            Ok(Tracker::start_in("b", &site, &service))
        } else {
            Err(site.watch("b"))
        };
        old.terminate().succeeded();
        drop(tracker);
        if works {
            let evidence = &ends_as(&service, id, "kept")["evidence"];
            assert_eq!(
                [&evidence["workersBefore"], &evidence["workersAfter"]],
                [1, 1]
            );
        } else {
            is_taken_back(&service, id, "replica b: its new workers do no work");
        }
    }
}

#[test]
fn a_slow_workers_batch_that_began_on_the_old_value_proves_nothing() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    thread::spawn(move || {
        while *config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS) != HANGS {
            thread::sleep(Duration::from_secs(5));
            config.progress(1);
        }
    });
    shows(|| service.run("status"), "replica a: current, progress");
    let id = start(&service, &format!("6s {KEY}={HANGS}"));
    is_taken_back(&service, id, "no progress for");
}

#[test]
fn a_job_that_says_it_is_short_lived_may_end() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let config = AppConfig::new(Catalog::behavior_analytics());
    config.set_short_lived();
    let monitor = ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    let id = start(&service, "2s behaviorMaxPoints=300");
    drop(monitor);
    ends_as(&service, id, "kept");
}

#[test]
fn trouble_with_the_old_value_does_not_take_back_its_remedy() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let tracker = Tracker::start(&site, &service);
    let _guard = tracker.config.on_change(Filter::all(), |_, _| {});
    for remedy in 300..303 {
        service
            .run(&format!("set --wait {KEY}={OVERFLOWS}"))
            .succeeded();
        shows(|| service.run("status"), "the queue overflows");
        let id = start(&service, &format!("1s {KEY}={remedy}"));
        ends_as(&service, id, "kept");
    }
}

#[test]
fn a_slow_handler_does_not_make_a_worker_that_goes_on_seem_stalled() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let tracker = Tracker::start(&site, &service);
    let _guard = tracker.config.on_change(Filter::key(KEY), |now, _| {
        if *now.get(&keys::BEHAVIOR_MAX_POINTS) == 300 {
            thread::sleep(Duration::from_secs(5));
        }
    });
    let id = start(&service, "6s --stall-after 3s behaviorMaxPoints=300");
    ends_as(&service, id, "kept");
}

#[test]
fn a_replica_that_has_drifted_in_another_key_vouches_also_after_restarts() {
    let site = quick_site();
    let service = site.serve(&[]);
    let mut catalog = site.run(&["keys", "--json"]).json();
    let keys = catalog["keys"].as_array_mut().unwrap();
    keys.retain(|key| key["name"] != OTHER);
    site.write("narrow.json", catalog.to_string());
    let listener = site.join("a", &["--catalog", "narrow.json"]);
    service.run("set trajDistanceStride=7");
    shows(|| service.run("status"), "drifted in trajDistanceStride");

    let id = start(&service, "8s behaviorMaxPoints=300");
    let service = service.restart(&site, || {});
    listener.terminate().succeeded();
    let _listener = site.join("a", &["--catalog", "narrow.json"]);
    ends_as(&service, id, "kept");
}

#[test]
fn a_trial_says_what_it_cannot_see_and_refuses_limits_that_it_could_not_keep() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let set = |flags: &str| service.run(&format!("set --dry-run {flags} in3dMode=true"));
    set("--trial 1m").exited(
        0,
        "no worker reports progress, so this trial cannot see a hang",
    );
    set("--trial 1m --min-progress 50%").exited(1, "no worker reports progress");
    set("--trial 1m --min-progress 0.5").exited(2, "from 1% to 100%");
    set("--trial 1m --stall-after 10ms").exited(2, "from 1 s to 30 days");
    set("--stall-after 1m").exited(2, "--trial");
    service
        .send("PATCH", "/v1/config?minProgressPercent=50", &app(KEY, 1))
        .fails(400, "give trialMs too");

    let _tracker = Tracker::start(&site, &service);
    let _other = site.join("b", &[]);
    until("the warning", || {
        let warning = set("--trial 1m").stderr;
        warning.contains("replicas that report no progress: b")
    });
}

#[test]
fn stalls_trouble_and_deaths_show_outside_trials() {
    let site = quick_site();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let _tracker = Tracker::start(&site, &service);
    assert!(!service.run("status").stdout.contains("not healthy"));
    let mut watch = site.command(&["watch", "--json", "--dir", "a", "--name", "door\tcounter"]);
    drop(Process::start(&mut watch).started());
    service.run(&format!("set {KEY}={OVERFLOWS}")).succeeded();

    assert_eq!(has_event(&service, "stalled.a")["name"], "tracker");
    let cause = has_event(&service, "died.a")["reason"].to_string();
    assert!(cause.contains("SIGTERM"), "{cause}");
    has_event(&service, "trouble.a");
    for status in [service.run("status"), site.run(&["status"])] {
        status
            .exited(0, "tracker): current, stalled for")
            .exited(0, r"door\tcounter): it died")
            .exited(0, "tracker): it reported trouble: the queue overflows")
            .exited(0, "not healthy: 1 stall; 1 death in the last 10 minutes");
    }
    let metrics = service.call("GET", "/metrics").text;
    for line in ["workers_stalled 1", "replicas_stalled 1", "recent_deaths 1"] {
        assert!(
            metrics.contains(&format!("mdx_config_{line}\n")),
            "{metrics}"
        );
    }

    service.run("set behaviorMaxPoints=1").succeeded();
    has_event(&service, "resumed.a");
    let troubles = service.get("/v1/events?pattern=trouble");
    assert_eq!(troubles["events"].as_array().unwrap().len(), 1);
}

#[test]
fn a_snapshot_has_the_revision_that_it_reflects_and_no_other() {
    let site = Site::new();
    let (service, _listener, _worker) = fleet(&site, &[]);
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, site.path("a")).unwrap();
    for revision in 2..=4 {
        service.run(&format!("set {KEY}={revision}")).succeeded();
        until("its revision", || {
            let now = config.snapshot();
            let points = *now.get(&keys::BEHAVIOR_MAX_POINTS);
            let true_revision = if points == 150 { 1 } else { points };
            assert!(now.revision().is_none_or(|told| told == true_revision));
            now.revision() == Some(revision)
        });
    }
    drop(service);
    site.run(&["set", "--wait", "behaviorMaxPoints=5"])
        .succeeded();
    assert_eq!(config.snapshot().revision(), None);
}
