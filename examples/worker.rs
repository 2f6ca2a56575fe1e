//! The smallest worker. It builds with `--no-default-features`.

use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, default_dir, keys};

fn main() -> Result<(), mdx_config::Error> {
    let config = AppConfig::new(Catalog::behavior_analytics());
    let _monitor = ConfigFileMonitor::start(&config, default_dir())?; // current when this returns
    loop {
        let now = config.snapshot(); // one for each frame or batch
        let max_points: u64 = *now.get(&keys::BEHAVIOR_MAX_POINTS);
        let mph = now
            .sensor("cam-7")
            .get(&keys::ANOMALY_SPEED_VIOLATION)
            .mph_threshold;
        println!("{max_points} points, {mph} mph");
        config.progress(1); // lets a trial see that the work goes on
        std::thread::sleep(std::time::Duration::from_secs(1));
    }
}
