//! x
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod catalog;
mod clock;
mod config;
mod error;
mod journal;
mod json;
mod limits;
mod monitor;
mod position;
mod sync;
mod text;
mod validation;
mod workspace;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "listener")]
mod fleet;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "listener")]
mod kafka;
#[cfg(feature = "listener")]
mod listener;
#[cfg(feature = "listener")]
mod metrics;
#[cfg(feature = "cli")]
mod schemas;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "listener")]
mod wire;

pub use catalog::{AppKey, Catalog, Key, KeyInfo, Rule, Scope, SensorKey, keys};
pub use config::{
    AppConfig, Baseline, Change, ConfigApplier, Derived, Entry, Filter, HandlerGuard, Layer, Sensor,
    Snapshot, Updates, Workspaces,
};
pub use error::{Error, ErrorKind};
pub use journal::default_dir;
pub use monitor::ConfigFileMonitor;
#[cfg(feature = "service")]
pub use service::{ConfigService, ServiceSettings};
pub use validation::{Outcome, Patch, Reason, Rejection, Verdict};
pub use workspace::workspace_dir;
#[cfg(feature = "listener")]
pub use {
    kafka::{ConfigPublisher, KafkaSettings},
    listener::{Bootstrap, ConfigListener, ListenerSettings, ListenerStatus},
    wire::Answer,
};
