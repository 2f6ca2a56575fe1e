//! What the service does for each kind of request. `http` has the routes that lead here.

mod changes;
mod effective;
mod health;
mod history;
mod import;
mod queues;
mod reads;
pub(super) mod subscriptions;
mod trials;
mod workspace_topics;
mod workspaces;
pub(super) mod writes;
