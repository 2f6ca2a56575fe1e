//! The benchmarks behind `docs/performance.md`. `scripts/bench` gives them a broker.

mod fleet;
mod footprint;
mod harm;
mod in_memory;
mod neighbour;
mod propagation;
mod rig;
mod size;
mod throughput;
mod waiting;

const BENCHMARKS: [(&str, fn()); 12] = [
    ("reads", in_memory::reads),
    ("patch", in_memory::patch),
    ("propagation", propagation::run),
    ("wait", waiting::run),
    ("size", size::run),
    ("burst", throughput::burst),
    ("start", throughput::start),
    ("worker", footprint::worker),
    ("memory", footprint::listener),
    ("fleet", fleet::run),
    ("harm", harm::run),
    ("neighbour", neighbour::run),
];

fn main() {
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with("--"))
        .collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["as-relay", topic, dir] => propagation::relay(topic, dir.as_ref(), false),
        ["as-durable-relay", topic, dir] => propagation::relay(topic, dir.as_ref(), true),
        ["as-watcher", dir] => propagation::watcher(dir.as_ref()),
        ["as-worker", dir] => propagation::worker(dir.as_ref()),
        names => {
            for (name, run) in BENCHMARKS
                .into_iter()
                .filter(|(name, _)| names.is_empty() || names.contains(name))
            {
                println!("\n== {name}");
                if ["reads", "patch"].contains(&name) || std::env::var_os("KAFKA_BROKERS").is_some()
                {
                    run();
                } else {
                    println!("skipped: it needs KAFKA_BROKERS, which scripts/bench provides");
                }
            }
        }
    }
}
