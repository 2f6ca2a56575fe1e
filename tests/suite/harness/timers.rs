/// Builds with debug assertions read it, as in `fleet=4,http=10`.
pub const TIMERS: &str = "MDX_TEST_TIMERS";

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
