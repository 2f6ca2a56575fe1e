//! The metrics of the listener and the service.

mod meter;
mod page;

pub(crate) use meter::Meter;
pub(crate) use page::{Page, labels_of};
