//! A small analytics program: one main process and three worker processes, each watching a camera.
//!
//! ```sh
//! cargo run -- demo --keep                          # prints a broker address
//! cargo run --example speed_alerts -- BROKER
//! cargo run -- set --brokers BROKER --sensor cam-2 'anomalySpeedViolation={"mphThreshold":60}'
//! ```
//!
//! After the last command, cam-2's worker starts to report speeding.

use std::{
    error::Error,
    io::{self, Read},
    process::{Command, Stdio},
    time::Duration,
};

use mdx_config::{
    AppConfig, Baseline, Catalog, ConfigFileMonitor, ConfigListener, Filter, KafkaSettings,
    ListenerSettings, keys,
};

const BASELINE: &str = r#"{
    "app": [{"name": "numProcesses", "value": "3"}, {"name": "trajSmoothWindowSize", "value": "2"}],
    "sensors": [{"id": "default", "configs": [{"name": "anomalySpeedViolation", "value": "{\"mphThreshold\": 90}"}]}]
}"#;

/// What each camera sees, in miles an hour.
const SPEEDS: [f64; 8] = [48.0, 52.0, 71.0, 77.0, 64.0, 55.0, 83.0, 86.0];

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [brokers] => main_process(brokers),
        [role, dir, camera] if role == "worker" => worker(dir, camera),
        _ => Err("usage: speed_alerts BROKERS".into()),
    }
}

fn main_process(brokers: &str) -> Result<(), Box<dyn Error>> {
    let dir = std::env::var_os("CONFIG_DIR")
        .map_or_else(|| std::env::temp_dir().join("speed-alerts"), Into::into);
    let config = AppConfig::with_baseline(
        Catalog::behavior_analytics(),
        Baseline::from_json(BASELINE.as_bytes())?,
    )?;
    let settings = ListenerSettings::new(KafkaSettings::new(brokers))
        .dir(&dir)
        .bootstrap_timeout(Duration::from_secs(1));
    let listener = ConfigListener::start(&config, settings)?;
    println!("bootstrap: {:?}", listener.wait_ready()?);

    // Restart-only, so it is read once.
    let processes = config.snapshot().get(&keys::NUM_PROCESSES).unwrap_or(1);
    let mut workers = Vec::new();
    for number in 1..=processes {
        let mut command = Command::new(std::env::current_exe()?);
        let mut worker = command
            .arg("worker")
            .arg(&dir)
            .arg(format!("cam-{number}"))
            .stdin(Stdio::piped())
            .spawn()?;
        workers.push((worker.stdin.take(), worker));
    }
    for (_, worker) in &mut workers {
        worker.wait()?;
    }
    Ok(())
}

/// Stands for anything that takes settings when it is built.
struct Smoother {
    window: usize,
}

impl Smoother {
    fn smooth<'a>(&self, speeds: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        speeds
            .windows(self.window)
            .map(|window| window.iter().sum::<f64>() / window.len() as f64)
    }
}

fn worker(dir: &str, camera: &str) -> Result<(), Box<dyn Error>> {
    let config = AppConfig::new(Catalog::behavior_analytics());
    config.set_worker_name(camera);
    let _monitor = ConfigFileMonitor::start(&config, dir)?;
    let smoother = config.derive(Filter::key(&keys::TRAJ_SMOOTH_WINDOW_SIZE), |now| {
        Smoother {
            window: *now.get(&keys::TRAJ_SMOOTH_WINDOW_SIZE) as usize,
        }
    });

    // Stdin closes when the main process ends.
    let main_process = std::thread::spawn(|| io::stdin().read(&mut [0]));
    while !main_process.is_finished() {
        // One snapshot for each batch: all that is read from it belongs together.
        let now = config.snapshot();
        let rule = now.sensor(camera).get(&keys::ANOMALY_SPEED_VIOLATION);
        let speeding = smoother
            .get()
            .smooth(&SPEEDS)
            .filter(|&speed| rule.enable && speed > rule.mph_threshold)
            .count();
        println!("{camera}: {speeding} over {} mph", rule.mph_threshold);
        config.progress(SPEEDS.len() as u64);
        std::thread::sleep(Duration::from_secs(1));
    }
    Ok(())
}
