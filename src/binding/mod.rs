//! What the Python package in `python/` needs besides the public interface. It is not part of that
//! interface, and may change in any release.

use std::{path::Path, sync::Arc};

pub use crate::{catalog::Typed, journal::SigtermMark, kafka::settings_in_environment};
use crate::{
    catalog::{Catalog, Scope},
    config::{AppConfig, Change, ConfigApplier, Filter, HandlerGuard, Snapshot, Stack},
    listener::{Bootstrap, ConfigListener, ListenerSettings},
    monitor::ConfigFileMonitor,
    support::error::Result,
};

/// A key's value by its name. `None` if neither the catalog nor the baseline has that key.
pub fn read(snapshot: &Snapshot, sensor: Option<&str>, name: &str) -> Option<Typed> {
    let state = snapshot.state();
    let key = state.catalog.get(Scope::of(sensor), name);
    match (key, state.effective(sensor, name)) {
        (Some(key), Some((value, _))) => key.typed(value),
        (Some(_), None) => Some(Typed::Json(serde_json::Value::Null)),
        (None, Some((value, _))) => Some(Typed::Json((*value.text).into())),
        (None, None) => None,
    }
}

/// Every name that [`read`] finds in a section.
pub fn names<'a>(snapshot: &'a Snapshot, sensor: Option<&str>) -> Vec<&'a str> {
    Vec::from_iter(Stack::of(snapshot.state()).names(sensor))
}

/// The keys that the snapshot's config knows.
pub fn catalog(snapshot: &Snapshot) -> &Catalog {
    &snapshot.state().catalog
}

/// Whether the sensor has any value of its own.
pub fn has_sensor(snapshot: &Snapshot, id: &str) -> bool {
    snapshot.state().has_sensor(id)
}

/// Whether both are of the same moment.
pub fn is_same(one: &Snapshot, other: &Snapshot) -> bool {
    Arc::ptr_eq(one.state(), other.state())
}

/// Selects each change of a value's text, even where it reads the same as before.
pub fn every_change() -> Filter {
    Filter::all().by_text()
}

/// Calls `on_step` after each such change. That does not count as the program's read of it.
pub fn on_step(config: &AppConfig, mut on_step: impl FnMut() + Send + 'static) -> HandlerGuard {
    config.add_handler(every_change(), Box::new(move |_, _| on_step()), false)
}

/// A handler of the program's is about to be given this snapshot, on this thread.
pub fn note_handled(config: &AppConfig, snapshot: &Snapshot) {
    config.note_handled(snapshot.version());
}

/// A snapshot that does not count as the program's read.
pub fn peek(config: &AppConfig) -> Snapshot {
    Snapshot::of(config.state())
}

/// What a handler with this filter is given for the step from `before`, or in its first call.
pub fn changes<'a>(
    filter: &Filter,
    before: Option<&'a Snapshot>,
    now: &'a Snapshot,
) -> Vec<Change<'a>> {
    if before.is_none() {
        filter.check(now.state());
    }
    filter.changes_since(before.map(|before| &**before.state()), now.state())
}

/// A config with the same values and no handlers, for the child of a `fork`. It takes no lock of
/// `config`, since the thread that held one is not in the child.
pub fn copy(config: &AppConfig) -> AppConfig {
    let copy = config.for_child();
    ConfigApplier::new(&copy).publish(config.state());
    copy
}

/// Names a worker, and says what kind of process it is. The fields of its report have the meanings.
pub fn set_label(config: &AppConfig, name: &str, is_pooled: bool, is_short_lived: bool) {
    {
        let mut label = config.label();
        label.is_pooled = is_pooled;
        label.is_short_lived = is_short_lived;
    }
    config.set_worker_name(name);
}

/// As [`ConfigFileMonitor::start`], in a process that may write to a [`SigtermMark`].
pub fn start_monitor(
    config: &AppConfig,
    dir: &Path,
    sigterm_mark: Option<&'static SigtermMark>,
) -> Result<ConfigFileMonitor> {
    ConfigFileMonitor::start_with_mark(config, dir, sigterm_mark)
}

/// For a process that is about to end in good order, and cannot close its monitor.
pub fn announce_end(monitor: &ConfigFileMonitor) {
    monitor.announce_end();
}

/// Writes the worker's progress now, for a process that may be ended at any moment.
pub fn write_progress(monitor: &ConfigFileMonitor) {
    monitor.write_progress();
}

/// As [`ConfigListener::start`], but it does not wait until the listener [`has_started`].
pub fn start_listener(config: &AppConfig, settings: ListenerSettings) -> Result<ConfigListener> {
    ConfigListener::start_in_background(config, settings)
}

/// Whether its config has its first values.
pub fn has_started(listener: &ConfigListener) -> bool {
    listener.has_started()
}

/// How bootstrap has ended, if it has. It does not wait.
pub fn bootstrap(listener: &ConfigListener) -> Option<Result<Bootstrap>> {
    listener.bootstrap()
}

/// Names workers that this process ends when it exits, so that nobody is told that they run on
/// after the listener's stop.
pub fn note_ending_with_host(listener: &ConfigListener, pids: Vec<u32>) {
    listener.note_ending_with_host(pids);
}

/// As [`AppConfig::report_trouble`], but `cause` is all that follows the worker's name, and nothing
/// is logged.
pub fn note_trouble(config: &AppConfig, cause: &str) {
    config.note_trouble(cause);
}
