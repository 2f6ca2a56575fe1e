//! The service's state as a compacted topic: one record for each row of the database. The leader
//! writes it, and every other instance fills its own file from it. `docs/state.md` has the format.

mod follower;
mod mirror;
mod records;

pub(super) use follower::{Follower, Verdict};
#[cfg(all(test, feature = "cli"))]
pub(super) use mirror::Transactions;
pub(super) use mirror::{CommitError, Mirror};
pub(super) use records::{
    Decoded, FORMAT, Head, Heartbeat, Member, Version, decode, heartbeat_key,
};

#[cfg(test)]
mod tests;
