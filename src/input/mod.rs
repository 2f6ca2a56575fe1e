//! From bytes that anyone may have written to a JSON tree.

pub(crate) mod document;
pub(crate) mod json;
#[cfg(feature = "service")]
pub(crate) mod sensor_list;
mod syntax;
