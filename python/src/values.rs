//! Values as Python objects. None can be changed, so that readers may share them.

use std::time::SystemTime;

use mdx_config::binding::Typed;
use pyo3::{
    IntoPyObjectExt,
    prelude::*,
    types::{PyDict, PyFrozenSet, PyMappingProxy, PyTuple},
};
use serde_json::Value;

pub fn to_python(py: Python, value: Typed) -> PyResult<Bound<PyAny>> {
    match value {
        Typed::Json(value) => from_json(py, value),
        Typed::Set(items) => Ok(PyFrozenSet::new(py, items)?.into_any()),
        Typed::Time(time) => from_time(py, time),
    }
}

fn from_json(py: Python, value: Value) -> PyResult<Bound<PyAny>> {
    match value {
        Value::Null => Ok(py.None().into_bound(py)),
        Value::Bool(value) => value.into_bound_py_any(py),
        Value::Number(number) => match number.as_i128() {
            Some(whole) => whole.into_bound_py_any(py),
            None => number.as_f64().into_bound_py_any(py),
        },
        Value::String(text) => text.into_bound_py_any(py),
        Value::Array(items) => {
            let items = items.into_iter().map(|item| from_json(py, item));
            Ok(PyTuple::new(py, items.collect::<PyResult<Vec<_>>>()?)?.into_any())
        }
        Value::Object(fields) => {
            let dict = PyDict::new(py);
            for (name, value) in fields {
                dict.set_item(name, from_json(py, value)?)?;
            }
            Ok(PyMappingProxy::new(py, dict.as_mapping()).into_any())
        }
    }
}

/// PyO3 converts only times after 1970.
fn from_time(py: Python, time: SystemTime) -> PyResult<Bound<PyAny>> {
    let epoch = SystemTime::UNIX_EPOCH.into_bound_py_any(py)?;
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => epoch.add(after),
        Err(before) => epoch.sub(before.duration()),
    }
}
