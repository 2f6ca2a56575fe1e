//! What the Python package in `python/` needs besides the public interface. It is not part of that
//! interface, and may change in any release.

use std::sync::Arc;

pub use crate::{catalog::Typed, kafka::settings_in_environment};
use crate::{
    catalog::{Catalog, Scope},
    config::{AppConfig, Change, ConfigApplier, Filter, Snapshot, Stack},
    listener::{Bootstrap, ConfigListener, ListenerSettings},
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
    let copy = config.sibling();
    ConfigApplier::new(&copy).publish(config.state());
    copy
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
