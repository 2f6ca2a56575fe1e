//! From a worker's death under a trial until the last worker that had the value runs the old one.

use std::{process::Command, time::Duration};

use crate::rig::{KEY, Process, Site, median, micros, through, time_to_succeed, verdict};

const REPLICAS: usize = 100;
const ROUNDS: usize = 21;
const TARGET_MS: f64 = 1_000.0;

/// The workers are those of the benchmark of propagation: they print the time of each change.
fn worker_of(site: &Site, replica: usize) -> Process {
    Process::ready(
        Command::new(std::env::current_exe().unwrap())
            .arg("as-worker")
            .arg(site.path(&replica.to_string())),
    )
}

/// The first replica is the canary.
fn listener_of(site: &Site, replica: usize) -> Process {
    let dir = replica.to_string();
    let ring = if replica == 0 { "canary" } else { "main" };
    let mut command = site.command(&["listen", "--config", "baseline.json", "--dir", &dir]);
    Process::ready(command.args(["--label", &format!("ring={ring}")]))
}

/// When the last of them got its next change.
fn last_change(workers: &mut [Process]) -> u128 {
    let times = workers.iter_mut().map(|worker| worker.line().parse());
    times.map(Result::unwrap).max().unwrap()
}

pub fn run() {
    let site = Site::new(10);
    let (_service, url) = site.serve();
    let _listeners = Vec::from_iter((0..REPLICAS).map(|replica| listener_of(&site, replica)));
    let mut workers = Vec::from_iter((0..REPLICAS).map(|replica| worker_of(&site, replica)));
    println!("{REPLICAS} replicas of one worker, and one more worker that is killed; in ms:");
    for (name, stages, reached) in [
        ("on the canary", &["--stage", "ring=canary"][..], 1),
        ("on every replica", &[], REPLICAS),
    ] {
        let mut times = Vec::new();
        for _ in 0..ROUNDS {
            let mut victim = worker_of(&site, 0);
            let mut set = through(&url, &["set", "--trial", "1m", &format!("{KEY}=5000")]);
            time_to_succeed(set.args(stages));
            victim.line();
            last_change(&mut workers[..reached]);
            // At random, so that rounds do not fall in step with the listener's looks.
            std::thread::sleep(Duration::from_millis(fastrand::u64(1_500..2_500)));
            let killed = micros();
            drop(victim);
            times.push((last_change(&mut workers[..reached]) - killed) as f64 / 1e3);
            std::thread::sleep(Duration::from_millis(500));
        }
        let slowest = times.iter().copied().fold(0.0, f64::max);
        println!(
            "  a value {name}: median {:.0}, slowest of {ROUNDS} {slowest:.0}, target {TARGET_MS}: {}",
            median(times),
            verdict(slowest < TARGET_MS)
        );
    }
}
