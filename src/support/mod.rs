//! What every module uses, and what knows nothing of configs or topics.

#[cfg(feature = "listener")]
pub(crate) mod clock;
pub(crate) mod error;
pub(crate) mod gaps;
pub(crate) mod limits;
pub(crate) mod shared_array;
pub(crate) mod sync;
pub(crate) mod text;
#[cfg(feature = "listener")]
pub(crate) mod timers;
