//! Dynamic configuration for Kafka-based analytics services: operators retune running processes,
//! and can see that every worker has the change.
//!
//! # In a worker
//!
//! Depend on this crate with `default-features = false`, which links neither Kafka nor an async
//! runtime. A [`ConfigFileMonitor`] keeps an [`AppConfig`] in step with the replica's directory.
//!
//! ```no_run
//! use mdx_config::{AppConfig, Catalog, ConfigFileMonitor, Filter, default_dir, keys};
//!
//! let config = AppConfig::new(Catalog::behavior_analytics());
//! let _monitor = ConfigFileMonitor::start(&config, default_dir())?; // current when this returns
//!
//! // Take one snapshot for each frame or batch. Reads are typed, and cannot fail.
//! let now = config.snapshot();
//! let max_points: u64 = *now.get(&keys::BEHAVIOR_MAX_POINTS);
//! let mph = now.sensor("cam-7").get(&keys::ANOMALY_SPEED_VIOLATION).mph_threshold;
//!
//! // What is costly to build is cached, and rebuilt when its keys change.
//! let weights = config.derive(Filter::key(&keys::TRAJ_SMOOTH_WINDOW_SIZE), |now| {
//!     vec![1.0; *now.get(&keys::TRAJ_SMOOTH_WINDOW_SIZE) as usize]
//! });
//! let window = weights.get().len();
//!
//! // A handler runs once now, and then on each change that its filter selects.
//! let _guard = config.on_change(Filter::sensor("cam-7"), |_now, changes| println!("{changes:?}"));
//! # Ok::<(), mdx_config::Error>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | await a change | [`AppConfig::updates`] |
//! | have a change on trial taken back | [`AppConfig::report_trouble`] |
//! | test with no Kafka and no directory | [`ConfigApplier`] |
//! | add keys of your own | [`declare_keys!`] |
//! | serve every workspace | [`Workspaces`] |
//! | check a patch | [`Verdict::of`] |
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `listener` | `ConfigListener`, for a replica's main process, and `ConfigPublisher`, to send updates |
//! | `service` | `ConfigService`, the store of record |
//! | `cli` (default) | the `mdx-config` command, and both of the above |
//! | `tls` | TLS and SCRAM, through OpenSSL |
//!
//! The library logs through `tracing`. It never prints or exits.

mod catalog;
mod config;
mod input;
mod journal;
mod monitor;

mod support;
mod topic;
mod validation;

#[cfg(feature = "listener")]
#[doc(hidden)]
pub mod binding;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "listener")]
mod fleet;
#[cfg(feature = "listener")]
mod kafka;
#[cfg(feature = "listener")]
mod listener;
#[cfg(feature = "listener")]
mod metrics;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "listener")]
mod stamps;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod tests;
#[cfg(feature = "listener")]
mod wire;

pub use catalog::{AppKey, Catalog, Key, KeyInfo, Rule, Scope, SensorKey, keys};
pub use config::{
    AppConfig, Baseline, Change, ConfigApplier, Derived, Entry, Filter, HandlerGuard, Layer,
    Sensor, Snapshot, Updates, Workspaces,
};
pub use journal::default_dir;
pub use monitor::{ConfigFileMonitor, MonitorStatus};
#[cfg(feature = "service")]
pub use service::{ConfigService, ServiceSettings};
pub use support::error::{Error, ErrorKind};
pub use topic::workspace::workspace_dir;
pub use validation::{Outcome, Patch, Reason, Rejection, Verdict};
#[cfg(feature = "listener")]
pub use {
    kafka::{ConfigPublisher, KafkaSettings},
    listener::{Bootstrap, ConfigListener, ListenerSettings, ListenerStatus},
    wire::Ack,
};

/// Compiles and runs the examples in the README and the docs.
#[cfg(all(doctest, feature = "listener"))]
#[doc = concat!(
    include_str!("../README.md"),
    include_str!("../docs/tutorial.md"),
    include_str!("../docs/workers.md")
)]
struct Manual;
