//! From starting `set --wait` until it has ended.

use std::time::Duration;

use crate::rig::{KEY, Process, Site, median, percentile, through, time_to_succeed};

const WORKERS: usize = 8;
const ROUNDS: usize = 101;

pub fn run() {
    for sensors in [10, 10_000] {
        let site = Site::new(sensors);
        let ((_service, url), _listener) = (site.serve(), site.listen());
        let _workers = Vec::from_iter((0..WORKERS).map(|_| {
            let mut worker = std::process::Command::new(std::env::current_exe().unwrap());
            Process::ready(worker.arg("as-worker").arg(site.path("config")))
        }));
        std::thread::sleep(Duration::from_secs(2));
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..2 * ROUNDS {
            let set = ["set", "--wait", &format!("{KEY}={}", round + 2)];
            let mut command = if round % 2 == 0 {
                through(&url, &set)
            } else {
                site.command(&set)
            };
            times[round % 2].push(time_to_succeed(&mut command) * 1e3);
            // A replica spaces its statuses by 50 ms.
            std::thread::sleep(Duration::from_millis(fastrand::u64(100..120)));
        }
        for (route, times) in ["through the service", "to the brokers"].iter().zip(times) {
            println!(
                "{sensors} sensors, {WORKERS} workers, {route}: {:.0} ms, p99 {:.0} ms",
                median(times.clone()),
                percentile(times, 99)
            );
        }
    }
}
