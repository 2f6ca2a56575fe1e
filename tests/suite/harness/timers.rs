/// Builds with debug assertions read it, as in `fleet=4,http=10`.
pub const TIMERS: &str = "MDX_TEST_TIMERS";
/// For a command, which then has no time to repeat a write.
pub const NO_REPEATS: &str = "patience=1000";

/// The groups of `src/support/timers.rs`.
#[derive(Debug, Clone, Copy)]
#[allow(dead_code, reason = "a test may shorten any of them")]
pub enum Timers {
    Fleet,
    Instances,
    Patience,
    Trials,
    Kafka,
    Admin,
    Http,
    Retries,
}
