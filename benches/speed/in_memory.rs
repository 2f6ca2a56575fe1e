//! Reads, and applying a large patch.

use std::{
    collections::HashMap,
    hint::black_box,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use mdx_config::{AppConfig, Catalog, ConfigApplier, Patch, keys};

use crate::rig::{KEY, median, sensor_id, sensors, verdict};

const CALLS: usize = 200_000;

fn nanos_each(mut work: impl FnMut(usize)) -> f64 {
    let started = Instant::now();
    for item in 0..CALLS {
        work(item);
    }
    started.elapsed().as_nanos() as f64 / CALLS as f64
}

/// Medians of turns taken alternately, so that both see the same noise.
fn side_by_side(
    turns: usize,
    mut ours: impl FnMut() -> f64,
    mut floor: impl FnMut() -> f64,
) -> (f64, f64) {
    let (ours, floor): (Vec<f64>, Vec<f64>) = (0..turns).map(|_| (ours(), floor())).unzip();
    (median(ours), median(floor))
}

fn report(what: &str, (ours, floor): (f64, f64), unit: &str, against: &str, target: f64) {
    println!(
        "{what}: {ours:.1} {unit}; {against} {floor:.1} {unit}; {:.2} x, target {target} x: {}",
        ours / floor,
        verdict(ours <= target * floor)
    );
}

pub fn reads() {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let applier = ConfigApplier::new(&config);
    applier.apply(&sensors(10_000, 0).set(KEY, 7));

    let held = config.snapshot();
    let read = median(
        (0..101)
            .map(|_| {
                nanos_each(|_| _ = black_box(*black_box(&held).get(&keys::BEHAVIOR_MAX_POINTS)))
            })
            .collect(),
    );
    println!(
        "app key from a held snapshot: {read:.2} ns, target 2 ns: {}",
        verdict(read <= 2.0)
    );

    let bare = ArcSwap::from_pointee(7u64);
    let take = || {
        nanos_each(|_| {
            _ = black_box(
                *black_box(&config)
                    .snapshot()
                    .get(&keys::BEHAVIOR_MAX_POINTS),
            );
        })
    };
    let load = || nanos_each(|_| _ = black_box(**black_box(&bare).load()));
    report(
        "snapshot and one key",
        side_by_side(101, take, load),
        "ns",
        "ArcSwap::load",
        2.0,
    );

    let count = || nanos_each(|_| black_box(&config).progress(black_box(1)));
    report(
        "progress",
        side_by_side(101, count, take),
        "ns",
        "a snapshot",
        1.5,
    );

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let started = Instant::now();
            for value in (1..).take_while(|_| !done.load(Ordering::Relaxed)) {
                applier.apply(&Patch::new().set(KEY, value));
                std::thread::sleep(Duration::from_millis(value).saturating_sub(started.elapsed()));
            }
        });
        report(
            "the same under 1,000 patches a second",
            side_by_side(301, take, load),
            "ns",
            "ArcSwap::load",
            2.0,
        );
        done.store(true, Ordering::Relaxed);
    });

    let map: HashMap<String, u64> = (0..10_000).map(|number| (sensor_id(number), 3)).collect();
    let mut order: Vec<usize> = (0..10_000).collect();
    fastrand::shuffle(&mut order);
    let ids: Vec<String> = order.into_iter().map(sensor_id).collect();
    for (what, count) in [
        (
            "a sensor's key among 10,000, ids in random order",
            ids.len(),
        ),
        ("the same, for one id", 1),
    ] {
        let (mut ours, mut theirs) = (ids[..count].iter().cycle(), ids[..count].iter().cycle());
        let ours = || {
            nanos_each(|_| {
                _ = black_box(
                    *held
                        .sensor(black_box(ours.next().unwrap()))
                        .get(&keys::SENSOR_MIN_FRAMES),
                );
            })
        };
        let theirs = || nanos_each(|_| _ = black_box(map[black_box(theirs.next().unwrap())]));
        report(what, side_by_side(51, ours, theirs), "ns", "HashMap", 1.5);
    }
}

pub fn patch() {
    fn millis<T>(work: impl FnOnce() -> T) -> f64 {
        let (started, result) = (Instant::now(), work());
        let took = started.elapsed().as_secs_f64() * 1e3;
        drop(result);
        took
    }
    for count in [1_000, 10_000, 100_000] {
        let patches = [0, 1].map(|variant| serde_json::to_vec(&sensors(count, variant)).unwrap());
        let applier = ConfigApplier::new(&AppConfig::new(Catalog::behavior_analytics()));
        let mut turns = patches.iter().cycle();
        let apply = || {
            millis(|| {
                assert_eq!(
                    applier.apply_json(turns.next().unwrap()).unwrap().error(),
                    None
                );
            })
        };
        let parse = || millis(|| serde_json::from_slice::<serde_json::Value>(&patches[0]).unwrap());
        let times = side_by_side(if count < 100_000 { 21 } else { 7 }, apply, parse);
        report(
            &format!(
                "all values of {count} sensors ({:.2} us a sensor)",
                times.0 * 1e3 / count as f64
            ),
            times,
            "ms",
            "parsing to Value",
            3.0,
        );
    }
}
