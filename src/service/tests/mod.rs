//! Tests that need the service together with the modules below it.

mod simulation;
mod stage_simulation;
mod threads;
mod write_simulation;

/// In memory where that can be had, since the simulations sync their files.
fn scratch_folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap()
}

/// Runs a simulation with each seed of `SIMULATION_SEEDS`, or else of `usual`.
fn run_seeds(usual: &str, run: fn(u64)) {
    let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or(usual.into());
    let (from, to) = seeds
        .split_once("..")
        .expect("SIMULATION_SEEDS is a range such as 0..5000");
    let seeds = from.parse::<u64>().unwrap()..to.parse().unwrap();
    let failed: Vec<u64> = seeds
        .filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err())
        .take(10)
        .collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}
