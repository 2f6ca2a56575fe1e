//! One workspace's writes through the service, alone and beside a workspace that is at every limit.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread::sleep,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use ureq::{Agent, http::Request};

use crate::rig::{KEY, Process, Site, percentile, sensors, verdict};

const WRITES: usize = 400;
const SUBSCRIPTIONS: usize = 500;
const STREAMS: usize = 256;
const READERS_OF_EACH_KIND: usize = 4;
const QUIET: &str = "/v1/workspaces/quiet";
const NOISY: &str = "/v1/workspaces/noisy";

struct Service {
    address: String,
    agent: Agent,
    process: Process,
}

impl Service {
    fn start(site: &Site) -> Self {
        let mut process = Process::start(&mut site.command(&[
            "serve",
            "--data",
            "data",
            "--http",
            "127.0.0.1:0",
        ]));
        let agent = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .build();
        Self {
            address: process.line().replace("ready http://", ""),
            agent: agent.into(),
            process,
        }
    }

    /// Whether it has succeeded.
    fn try_send(&self, method: &str, path: &str, body: &str) -> bool {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address))
            .header("content-type", "application/json");
        let response = self.agent.run(request.body(body).unwrap()).unwrap();
        let has_succeeded = response.status().is_success();
        std::io::copy(
            &mut response.into_body().into_reader(),
            &mut std::io::sink(),
        )
        .unwrap();
        has_succeeded
    }

    fn send(&self, method: &str, path: &str, body: &Value) {
        assert!(
            self.try_send(method, path, &body.to_string()),
            "{method} {path}"
        );
    }

    /// The median and the 95th and 99th percentile, in milliseconds.
    fn write_times(&self) -> [f64; 3] {
        let mut times = Vec::new();
        for value in 1..=WRITES {
            sleep(Duration::from_millis(fastrand::u64(10..40)));
            let started = Instant::now();
            self.send(
                "PUT",
                &format!("{QUIET}/config/app/{KEY}"),
                &json!({"value": value.to_string()}),
            );
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
        [50, 95, 99].map(|percent| percentile(times.clone(), percent))
    }

    /// Seconds for a patch of 10,000 sensors to be answered.
    fn patch_time(&self, workspace: &str, variant: usize) -> f64 {
        let patch = serde_json::to_string(&sensors(10_000, variant)).unwrap();
        let started = Instant::now();
        assert!(self.try_send("PATCH", &format!("{workspace}/config"), &patch));
        started.elapsed().as_secs_f64()
    }

    /// It is never read, past the start of its answer.
    fn open_stream(&self, query: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let request =
            format!("GET {NOISY}/events/stream?{query} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        socket.write_all(request.as_bytes()).unwrap();
        socket.read_exact(&mut [0; 12]).unwrap();
        socket
    }
}

/// As many and as long as may be. Each nearly matches a run of `a` at every character.
fn costly_patterns() -> Vec<String> {
    (10..60)
        .map(|number| format!("*{}{number}*", "a?".repeat(498)))
        .collect()
}

pub fn run() {
    let site = Site::new(0);
    let service = Service::start(&site);
    for name in ["quiet", "noisy"] {
        service.send("POST", "/v1/workspaces", &json!({"name": name}));
    }
    // The first round warms the broker up.
    service.write_times();
    let alone = service.write_times();

    let subscribe = |number: usize, patterns: Vec<String>| {
        let queue = json!({"id": format!("q{number}"), "patterns": patterns, "delivery": "queue"});
        service.send("POST", &format!("{NOISY}/subscriptions"), &queue);
    };
    service.patch_time(NOISY, 0);
    let without_queues = service.patch_time(NOISY, 1);
    for number in 0..20 {
        subscribe(number, vec!["*".into()]);
    }
    let with_queues = service.patch_time(NOISY, 2);
    println!(
        "a patch of 10,000 sensors: {without_queues:.2} s, and {with_queues:.2} s with 20 \
         unread queues"
    );
    for number in 20..SUBSCRIPTIONS {
        subscribe(
            number,
            if number % 2 == 0 {
                costly_patterns()
            } else {
                vec!["*".into()]
            },
        );
    }

    // Each of these characters becomes 12 in an event's name.
    let long_id = "\u{e0001}".repeat(10_000);
    let costly = format!("pattern={}&after=150000", costly_patterns().join(","));
    let _streams = Vec::from_iter(
        (0..STREAMS)
            .map(|number| service.open_stream(if number % 2 == 0 { &costly } else { "after=0" })),
    );
    let reads = [
        ("GET", format!("{NOISY}/events?{costly}"), ""),
        ("GET", format!("{NOISY}/config"), ""),
        ("GET", format!("{NOISY}/history?key=none"), ""),
        ("GET", format!("{NOISY}/subscriptions"), ""),
        (
            "POST",
            format!("{NOISY}/subscriptions/q0/take"),
            r#"{"limit": 1000, "leaseMs": 0}"#,
        ),
    ];
    let is_done = AtomicBool::new(false);
    let answered = AtomicUsize::new(0);
    let beside = std::thread::scope(|scope| {
        for (method, path, body) in reads
            .iter()
            .cycle()
            .take(reads.len() * READERS_OF_EACH_KIND)
        {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    answered.fetch_add(
                        service.try_send(method, path, body).into(),
                        Ordering::Relaxed,
                    );
                }
            });
        }
        scope.spawn(|| {
            for value in (1..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                let item = json!({"name": "sensorMinFrames", "value": format!("{value}")});
                let patch = json!({"sensors": [{"id": long_id, "configs": [item]}]});
                service.send("PATCH", &format!("{NOISY}/config"), &patch);
                sleep(Duration::from_secs(1));
            }
        });
        sleep(Duration::from_secs(2));
        let times = service.write_times();
        is_done.store(true, Ordering::Relaxed);
        times
    });
    for (index, name) in ["median", "p95", "p99"].into_iter().enumerate() {
        let ratio = beside[index] / alone[index];
        println!(
            "write, {name}: {:.1} ms alone, {:.1} ms beside the neighbour: {ratio:.2} times, {}",
            alone[index],
            beside[index],
            verdict(ratio <= 2.0)
        );
    }
    println!(
        "the neighbour had {} answers; the service's memory peaked at {:.0} MiB",
        answered.into_inner(),
        service.process.status("VmHWM") / 1024.0
    );
    for name in [QUIET, NOISY] {
        service.try_send("DELETE", name, "");
    }
}
