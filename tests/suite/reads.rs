//! A worker's view of the config, with no Kafka and no directory.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use mdx_config::{
    AppConfig, Baseline, Catalog, ConfigApplier, Filter, HandlerGuard, Layer, Patch, Scope, keys,
};

use crate::harness::*;

fn config() -> (AppConfig, impl Fn(Patch) + Send) {
    let baseline = json!({
        "app": [item(KEY, 100), item("numProcesses", 3), item("siteName", "north")],
        "sensors": [{"id": "default", "configs": [item(SENSOR_KEY, 4)]}, {"id": "own", "configs": [item(SENSOR_KEY, 9)]}],
    });
    let baseline = Baseline::from_json(baseline.to_string().as_bytes()).unwrap();
    let config = AppConfig::with_baseline(Catalog::behavior_analytics(), baseline).unwrap();
    let applier = ConfigApplier::new(&config);
    (config, move |patch| {
        assert_eq!(applier.apply(&patch).error(), None);
    })
}

/// Gives the calls since it was last asked, each as the keys that changed.
fn record(config: &AppConfig, filter: Filter) -> (HandlerGuard, impl Fn() -> Vec<String> + use<>) {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let sink = calls.clone();
    let guard = config.on_change(filter, move |_, changes| {
        let keys: Vec<String> = changes
            .iter()
            .map(|change| format!("{}/{}", change.sensor.unwrap_or(""), change.name))
            .collect();
        sink.lock().unwrap().push(keys.join(" "));
    });
    (guard, move || std::mem::take(&mut *calls.lock().unwrap()))
}

#[test]
fn reads_are_typed_and_a_snapshot_never_changes() {
    let (config, apply) = config();
    let before = config.snapshot();
    apply(
        Patch::new()
            .set(&keys::BEHAVIOR_MAX_POINTS, " 1_0 ")
            .set(&keys::IMAGE_LOCATION_MODE, "center")
            .set(&keys::BEHAVIOR_TIME_THRESHOLD, "1970-01-02T00:00:01.5Z")
            .set(&keys::MAP_MATCHING_CLASSES, r#"["b","a","b"]"#)
            .set_sensor(
                "default",
                &keys::ANOMALY_SPEED_VIOLATION,
                r#"{"enable":"off"}"#,
            )
            .set_sensor(
                "cam",
                &keys::ANOMALY_SPEED_VIOLATION,
                r#"{"mphThreshold":"55"}"#,
            ),
    );
    let now = config.snapshot();
    assert_eq!(
        (
            *before.get(&keys::BEHAVIOR_MAX_POINTS),
            *now.get(&keys::BEHAVIOR_MAX_POINTS)
        ),
        (100, 10)
    );
    assert_eq!(
        (now.text(KEY), now.text("siteName"), now.text("nope")),
        (Some(" 1_0 "), Some("north"), None)
    );
    assert_eq!(
        *now.get(&keys::IMAGE_LOCATION_MODE),
        keys::ImageLocationMode::Center
    );
    assert_eq!(
        *now.get(&keys::BEHAVIOR_TIME_THRESHOLD),
        SystemTime::UNIX_EPOCH + Duration::from_millis(86_401_500)
    );
    assert_eq!(
        Vec::from_iter(now.get(&keys::MAP_MATCHING_CLASSES)),
        ["a", "b"]
    );
    assert_eq!(
        (
            *now.get(&keys::NUM_PROCESSES),
            now.get(&keys::COORDINATE_SYSTEM)
        ),
        (Some(3), &None)
    );

    // A structured value is replaced whole: what it omits is built in, not the sensor `default`'s.
    let speed = |id| now.sensor(id).get(&keys::ANOMALY_SPEED_VIOLATION).clone();
    assert_eq!(
        (
            speed("cam").enable,
            speed("cam").mph_threshold,
            speed("other").enable
        ),
        (true, 55.0, false)
    );
    assert_eq!(
        ["own", "cam", "other"].map(|id| *now.sensor(id).get(&keys::SENSOR_MIN_FRAMES)),
        [9, 4, 4]
    );
    assert_eq!(
        now.sensor_ids().collect::<Vec<_>>(),
        ["default", "own", "cam"]
    );
}

#[test]
fn a_listing_gives_each_value_with_its_layer() {
    let (config, apply) = config();
    apply(Patch::new().set("behaviorEmitOnce", true));
    let now = config.snapshot();
    let layers: Vec<Layer> = now
        .list("behavior")
        .iter()
        .map(|entry| entry.layer)
        .take(3)
        .collect();
    assert_eq!(layers, [Layer::Override, Layer::Baseline, Layer::Default]);
    let owners = |entries: Vec<mdx_config::Entry>| {
        entries
            .iter()
            .map(|entry| format!("{}={}", entry.sensor.unwrap(), entry.value))
            .collect::<Vec<_>>()
    };
    assert_eq!(owners(now.list("sensorMin")), ["default=4", "own=9"]);
    assert_eq!(
        (
            owners(now.sensor("own").list("sensorMin")),
            owners(now.sensor("x").list("sensorMin"))
        ),
        (vec!["own=9".into()], vec!["default=4".into()])
    );
}

#[test]
fn a_handler_is_called_once_at_first_and_then_only_when_what_it_selects_reads_differently() {
    let (config, apply) = config();
    let filters = [
        Filter::section(Scope::App),
        Filter::key(KEY),
        Filter::prefix("sensor").or_prefix("traj"),
        Filter::sensor("own"),
        Filter::key(SENSOR_KEY).on_sensor("heir"),
    ];
    let handlers = filters.map(|filter| record(&config, filter));
    let calls = || handlers.each_ref().map(|(_, calls)| calls().join(" | "));
    assert_eq!(
        calls(),
        [
            "/behaviorMaxPoints /numProcesses /siteName",
            "/behaviorMaxPoints",
            "default/sensorMinFrames own/sensorMinFrames",
            "own/sensorMinFrames",
            "default/sensorMinFrames"
        ]
    );
    apply(
        Patch::new()
            .set(KEY, "+100")
            .set(OTHER, 5)
            .set_sensor("heir2", SENSOR_KEY, 4),
    );
    assert_eq!(calls(), [""; 5]);
    apply(Patch::new().set(KEY, 1).set(OTHER, 1));
    assert_eq!(
        calls(),
        [
            "/behaviorMaxPoints /trajDistanceStride",
            "/behaviorMaxPoints",
            "/trajDistanceStride",
            "",
            ""
        ]
    );
    apply(Patch::new().set_sensor("default", SENSOR_KEY, 7));
    assert_eq!(
        calls(),
        [
            "",
            "",
            "default/sensorMinFrames",
            "",
            "default/sensorMinFrames"
        ]
    );
    apply(
        Patch::new()
            .set_sensor("default", SENSOR_KEY, 8)
            .set_sensor("heir", SENSOR_KEY, 7),
    );
    assert_eq!(calls(), ["", "", "default/sensorMinFrames", "", ""]);
}

#[test]
fn a_handler_that_panics_harms_no_other_and_a_dropped_guard_ends_the_calls() {
    let (config, apply) = config();
    let _faulty = config.on_change(Filter::all(), |_, _| panic!("a handler's fault"));
    let (guard, calls) = record(&config, Filter::key(KEY));
    apply(Patch::new().set(KEY, 1));
    drop(guard);
    apply(Patch::new().set(KEY, 2));
    assert_eq!(calls().len(), 2);
}

#[test]
fn a_handler_may_apply_register_and_unregister() {
    let (config, apply) = config();
    let (inner, own_guard) = (config.clone(), Arc::new(Mutex::new(None)));
    let slot = own_guard.clone();
    let guard = config.on_change(Filter::key(KEY), move |now, _| {
        drop(inner.on_change(Filter::all(), |_, _| ()));
        match *now.get(&keys::BEHAVIOR_MAX_POINTS) {
            points @ 1..3 => {
                drop(ConfigApplier::new(&inner).apply(&Patch::new().set(KEY, points + 1)));
            }
            3 => drop(slot.lock().unwrap().take()),
            _ => {}
        }
    });
    *own_guard.lock().unwrap() = Some(guard);
    apply(Patch::new().set(KEY, 1));
    assert_eq!(
        (
            config.snapshot().text(KEY),
            own_guard.lock().unwrap().is_none()
        ),
        (Some("3"), true)
    );
}

#[test]
fn a_derived_value_is_rebuilt_only_when_its_keys_change() {
    let (config, apply) = config();
    let builds = Arc::new(AtomicUsize::new(0));
    let count = builds.clone();
    let doubled = config.derive(Filter::key(KEY), move |now| {
        count.fetch_add(1, SeqCst);
        now.get(&keys::BEHAVIOR_MAX_POINTS) * 2
    });
    apply(Patch::new().set(OTHER, 1));
    assert_eq!((*doubled.get(), builds.load(SeqCst)), (200, 1));
    apply(Patch::new().set(KEY, 7));
    assert_eq!(
        (*doubled.get(), *doubled.get(), builds.load(SeqCst)),
        (14, 14, 2)
    );
}

#[test]
fn readers_never_see_half_a_patch_or_a_cache_older_than_their_snapshot() {
    let (config, apply) = config();
    let both = |value: u64| {
        Patch::new()
            .set(KEY, value)
            .set_sensor("cam", SENSOR_KEY, value)
    };
    apply(both(1));
    let cached = config.derive(Filter::key(KEY), |now| *now.get(&keys::BEHAVIOR_MAX_POINTS));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    let now = config.snapshot();
                    let value = *now.get(&keys::BEHAVIOR_MAX_POINTS);
                    assert_eq!(*now.sensor("cam").get(&keys::SENSOR_MIN_FRAMES), value);
                    assert!(*cached.get() >= value);
                }
            });
        }
        for value in 2..=3000 {
            apply(both(value));
        }
        done.store(true, SeqCst);
    });
    assert_eq!(*cached.get(), 3000);
}

#[tokio::test]
async fn a_change_can_be_awaited_and_none_falls_between_two_waits() {
    let (config, apply) = config();
    let mut updates = config.updates(Filter::key(KEY));
    apply(Patch::new().set(OTHER, 1));
    assert!(updates.wait(Duration::ZERO).is_none());
    apply(Patch::new().set(KEY, 1));
    assert_eq!(updates.wait(Duration::MAX).unwrap().text(KEY), Some("1"));
    let waiting = tokio::spawn(async move { updates.changed().await });
    tokio::task::yield_now().await;
    std::thread::spawn(move || apply(Patch::new().set(KEY, 2)));
    assert_eq!(waiting.await.unwrap().text(KEY), Some("2"));
}

#[test]
fn taking_a_snapshot_and_reading_allocates_nothing() {
    let (config, apply) = config();
    let read = || {
        let now = config.snapshot();
        let speed = now
            .sensor("unknown")
            .get(&keys::ANOMALY_SPEED_VIOLATION)
            .mph_threshold;
        assert_eq!(
            (
                *now.get(&keys::BEHAVIOR_MAX_POINTS),
                *now.sensor("own").get(&keys::SENSOR_MIN_FRAMES),
                speed
            ),
            (100, 9, 90.0)
        );
    };
    // A thread's first snapshot claims its slots.
    read();
    apply(Patch::new().set(OTHER, 1));
    assert_eq!(allocation_counter::measure(read).count_total, 0);
}
