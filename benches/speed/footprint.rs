//! Memory, threads and idle time. These read `/proc`, so they need Linux.

use std::{fs, process::Command, time::Duration};

use crate::rig::{Process, Site, verdict};

fn mebibytes(process: &Process, field: &str) -> f64 {
    process.status(field) / 1024.0
}

pub fn worker() {
    const IDLE: Duration = Duration::from_secs(30);
    let Some(program) = std::env::var_os("LEAN_WORKER") else {
        return println!("skipped: run it through scripts/bench");
    };
    let site = Site::new(1_000);
    let _listener = site.listen();
    let worker = Process::ready(Command::new(program).env("CONFIG_DIR", site.path("config")));
    for value in 2..102 {
        site.upsert(value, true);
    }
    std::thread::sleep(Duration::from_secs(3));
    let nanos_on_cpu = || -> f64 {
        let threads = fs::read_dir(worker.proc("task")).unwrap();
        let stats = threads
            .map(|thread| fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap());
        stats
            .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    };
    let before = nanos_on_cpu();
    std::thread::sleep(IDLE);
    let share = (nanos_on_cpu() - before) / IDLE.as_nanos() as f64 * 100.0;
    let (peak, extra) = (mebibytes(&worker, "VmHWM"), worker.status("Threads") - 1.0);
    println!(
        "resident at 1,000 sensors, peak: {peak:.1} MiB, target 10: {}",
        verdict(peak <= 10.0)
    );
    println!(
        "extra threads: {extra}, target 3: {}",
        verdict(extra <= 3.0)
    );
    println!(
        "idle, with the example's own line a second: {share:.3}% of a core, target 0.1%: {}",
        verdict(share < 0.1)
    );
}

pub fn listener() {
    const STEP: usize = 10_000;
    let site = Site::new(1);
    let listener = site.listen();
    let mut resident = Vec::new();
    for step in 0..100 {
        let end = site.end();
        for number in 0..STEP {
            site.upsert(step * STEP + number + 2, false);
        }
        site.await_end(end + 2 * STEP as i64);
        resident.extend((step % 10 == 9).then(|| format!("{:.0}", mebibytes(&listener, "VmRSS"))));
    }
    println!(
        "resident MiB after each 100,000 of 1,000,000 updates: {}",
        resident.join(", ")
    );
    drop((listener, site));

    // The broker takes acks of this size far more slowly than the upserts come.
    let site = Site::new(1_000);
    let listener = site.listen();
    let start = site.end();
    for value in 2..50_002 {
        site.upsert(value, false);
    }
    let peaks = [1, 2, 3, 4].map(|thousands| {
        site.await_end(start + 50_000 + thousands * 1_000);
        format!("{:.0}", mebibytes(&listener, "VmHWM"))
    });
    println!(
        "peak MiB with 50,000 whole acks of 1,000 sensors due, after each 1,000 sent: {}",
        peaks.join(", ")
    );
}
