//! The module `mdx_config._native`. The package's own modules wrap it, and `_native.pyi` has its
//! types.
//!
//! No thread of ours ever takes the GIL. Steps and log records go through sockets to threads that
//! Python owns, so none of ours can deadlock with Python's or be ended by its exit.

mod config;
mod log;
mod process;
mod snapshot;
mod values;

use std::path::PathBuf;

use pyo3::{create_exception, exceptions::PyException, prelude::*};

create_exception!(
    mdx_config,
    Error,
    PyException,
    "A failure, with a message that names the cause."
);

fn raise(error: impl ToString) -> PyErr {
    Error::new_err(error.to_string())
}

/// The directory of a replica, or of one of its workspaces, as an absolute path.
#[pyfunction]
fn config_dir(root: Option<PathBuf>, workspace: Option<&str>) -> PyResult<PathBuf> {
    let root = std::path::absolute(root.unwrap_or_else(mdx_config::default_dir))
        .map_err(|cause| raise(format_args!("unusable config directory: {cause}")))?;
    match workspace {
        Some(name) => mdx_config::workspace_dir(root, name).map_err(raise),
        None => Ok(root),
    }
}

#[pyfunction]
fn settings_in_environment() -> Vec<(String, String)> {
    mdx_config::binding::settings_in_environment()
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        Error,
        config::{Config, Listener, Monitor},
        config_dir,
        log::open_log,
        process::SigtermMark,
        settings_in_environment,
        snapshot::{Filter, Snapshot},
    };
}
