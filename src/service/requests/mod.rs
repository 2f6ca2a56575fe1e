//! What the service does for each kind of request. `http` has the routes that lead here.

mod aiming;
mod changes;
pub(super) mod effective;
mod guards;
mod health;
mod history;
mod idle_stages;
mod import;
mod queues;
mod reads;
pub(super) mod subscriptions;
mod trials;
mod workspaces;
pub(super) mod writes;
