//! A listener that starts, or has lagged, hands nobody a value that the topic has since replaced.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use mdx_config::{
    AppConfig, Baseline, Catalog, ConfigListener, Filter, HandlerGuard, KafkaSettings,
    ListenerSettings, keys,
};

use crate::{fleet::shows, harness::*, outages::trim, trials};

const HARMFUL: u64 = 666;

fn main_config(site: &Site) -> AppConfig {
    let baseline = Baseline::load(site.path("baseline.json")).unwrap();
    AppConfig::with_baseline(Catalog::behavior_analytics(), baseline).unwrap()
}

fn settings(site: &Site) -> ListenerSettings {
    let kafka = KafkaSettings::new(&site.broker.address)
        .topic(&site.topic)
        .set("fetch.wait.max.ms", site.broker.fetch_wait());
    ListenerSettings::new(kafka).dir(site.path("a"))
}

fn max_points(config: &AppConfig) -> u64 {
    *config.snapshot().get(&keys::BEHAVIOR_MAX_POINTS)
}

/// Each value that a handler is called with.
fn record_calls(config: &AppConfig) -> (Arc<Mutex<Vec<u64>>>, HandlerGuard) {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = calls.clone();
    let guard = config.on_change(Filter::key(&keys::BEHAVIOR_MAX_POINTS), move |now, _| {
        let value = *now.get(&keys::BEHAVIOR_MAX_POINTS);
        seen.lock().unwrap().push(value);
    });
    (calls, guard)
}

fn store_harmful_value(site: &Site) {
    let listener = site.listen("a");
    site.peer().update(&app(KEY, HARMFUL));
    listener.terminate().succeeded();
}

/// With more records between the two than a listener takes in at once.
fn send_harmful_value_and_remedy(peer: &mut Peer, remedy: u64) {
    peer.upsert(&app(KEY, HARMFUL));
    for _ in 0..1_200 {
        peer.send_raw(Some(b"calibration"), &[], Some(b"{}"));
    }
    peer.upsert(&app(KEY, remedy));
    peer.flush();
}

#[test]
fn the_main_process_gets_the_remedy_and_never_the_stored_value() {
    let site = Site::new();
    store_harmful_value(&site);
    send_harmful_value_and_remedy(&mut site.peer(), 7);

    let config = main_config(&site);
    let (early_calls, _early) = record_calls(&config);
    let _listener = ConfigListener::start(&config, settings(&site)).unwrap();
    assert_eq!(max_points(&config), 7);
    let (late_calls, _late) = record_calls(&config);
    assert_eq!(*early_calls.lock().unwrap(), [100, 7]);
    assert_eq!(*late_calls.lock().unwrap(), [7]);
}

#[test]
fn a_main_process_with_no_directory_has_the_topics_values_before_anyone_replies() {
    let site = Site::new();
    let mut peer = site.peer();
    send_harmful_value_and_remedy(&mut peer, 7);
    let config = main_config(&site);
    let patient = settings(&site).bootstrap_timeout(Duration::from_secs(600));
    let listener = ConfigListener::start(&config, patient).unwrap();
    assert_eq!(max_points(&config), 7);
    assert!(!listener.status().ready);
}

#[test]
fn a_remedy_that_only_the_service_still_has_is_waited_for() {
    let site = Site::new();
    let service = site.serve(&[]);
    // A replica that knows of the service waits longer for it.
    site.join("a", &[]).terminate().succeeded();
    store_harmful_value(&site);
    service.run("set behaviorMaxPoints=7").succeeded();
    trim(&site, &site.peer());

    let config = main_config(&site);
    let (calls, _guard) = record_calls(&config);
    let _listener = ConfigListener::start(&config, settings(&site)).unwrap();
    assert_eq!(*calls.lock().unwrap(), [100, 7]);
}

#[test]
fn with_kafka_away_a_start_goes_on_with_what_is_stored() {
    let mut site = Site::embedded();
    store_harmful_value(&site);
    site.broker.down();
    let config = main_config(&site);
    let impatient = settings(&site).bootstrap_timeout(Duration::ZERO);
    let _listener = ConfigListener::start(&config, impatient).unwrap();
    assert_eq!(max_points(&config), HARMFUL);
}

#[test]
fn workers_never_see_a_value_that_came_and_went_while_their_listener_was_stopped_or_paused() {
    let site = Site::new();
    let (listener, worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    listener.terminate().succeeded();
    send_harmful_value_and_remedy(&mut peer, 7);
    let listener = site.listen("a");
    worker.reads(KEY, 7);

    listener.signal(Signal::STOP);
    send_harmful_value_and_remedy(&mut peer, 8);
    // The pause is the fault. It is too short for the reader to look for its position again.
    std::thread::sleep(Duration::from_secs(1));
    listener.signal(Signal::CONT);
    worker.reads(KEY, 8);
    assert_eq!(worker.history(KEY), words("100 7 8"));
}

#[test]
fn a_trial_that_was_kept_while_the_listener_was_stopped_takes_no_step_back() {
    let site = Site::new();
    let (service, listener, worker) = trials::fleet(&site, &[]);
    let id = trials::start(&service, "1h behaviorMaxPoints=300");
    worker.reads(KEY, 300);
    listener.terminate().succeeded();
    service.run(&format!("trial keep {id}")).succeeded();

    let after_its_end = ["listen", "--config", "baseline.json", "--dir", "a"];
    let _listener = Process::start(&mut site.with_clock_ahead(120, &after_its_end)).ready();
    service.run("set --wait in3dMode=true").succeeded();
    assert_eq!(worker.history(KEY), words("100 150 300"));
}

#[test]
fn a_listener_that_was_paused_does_not_run_an_override_that_has_ended_meanwhile() {
    let site = Site::new();
    let (service, listener, worker) = trials::fleet(&site, &[]);
    let _acker = site.join("b", &[]);
    listener.signal(Signal::STOP);
    let for_a_time = format!("set --ttl 2s behaviorMaxPoints={HARMFUL}");
    service.run(&for_a_time).succeeded();
    until("the override to end", || {
        trials::layers(&service, KEY).1.is_null()
    });
    service.send("PATCH", "/v1/config", &app(KEY, 7)).is(200);
    listener.signal(Signal::CONT);
    worker.reads(KEY, 7);
    assert_eq!(worker.history(KEY), words("100 150 7"));
    shows(|| service.run("status"), "replica a: current");
}

#[test]
fn a_start_with_a_fast_clock_does_not_uncover_what_an_override_still_hides() {
    let site = Site::new();
    let (service, listener, worker) = trials::fleet(&site, &[]);
    let _acker = site.join("b", &[]);
    listener.terminate().succeeded();
    let harmful = format!("set behaviorMaxPoints={HARMFUL}");
    service.run(&harmful).succeeded();
    service.run("set --ttl 10m behaviorMaxPoints=7").succeeded();

    let listen = ["listen", "--config", "baseline.json", "--dir", "a"];
    let _listener = Process::start(&mut site.with_clock_ahead(1_800, &listen)).ready();
    worker.reads(KEY, 7);
    assert_eq!(worker.history(KEY), words("100 150 7"));
}

#[test]
fn a_listener_that_is_still_stopping_is_waited_for_by_the_next() {
    let site = Site::new();
    let (stopping, _worker, mut peer) = (site.listen("a"), site.watch("a"), site.peer());
    stopping.signal(Signal::TERM);
    peer.nth(0, |record| record.body["leaving"] == true);
    let _next = site.listen("a");
    stopping.wait().succeeded();
    site.run(&["set", "--wait", "behaviorMaxPoints=1"])
        .exited(0, "applied: 1 of 1 workers");
}
