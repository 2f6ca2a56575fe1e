//! Test code that needs the crate's private parts and runs from outside it.

pub mod fuzzing;
