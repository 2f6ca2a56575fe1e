//! From bytes that anyone may have written to a JSON tree.

pub(crate) mod document;
pub(crate) mod json;
mod syntax;
