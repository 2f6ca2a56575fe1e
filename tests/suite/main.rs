//! The product as its users meet it: the library's public interface, and real processes.
//!
//! These run on an embedded broker, or on the one in `MDX_TEST_BROKERS`. Those marked `ignore` are
//! heavy, or need a real broker or other programs. `integration/run` runs them by their reasons,
//! which `docs/architecture.md` lists.

mod access;
mod alone;
mod bootstrap;
mod brokers;
mod catalogs;
mod commands;
mod conditions;
mod contract;
mod crashes;
mod directories;
mod effective;
mod evidence;
mod failover_rounds;
mod fleet;
mod fleet_topic;
mod generated;
mod going_back;
mod guards;
mod harness;
mod hosts;
mod http_limits;
mod import;
mod inputs;
mod instances;
mod neighbours;
mod operating;
mod outages;
mod outcomes;
mod proxies;
mod python_replicas;
mod reads;
mod releases;
mod selecting;
mod service;
mod settings;
mod sizes;
mod stages;
mod starts;
mod state_topic;
mod structure;
mod subscriptions;
mod syncs;
mod terms;
mod topics;
mod trial_ends;
mod trials;
mod undo;
mod updates;
mod upstream_api;
mod upstream_clients;
mod verdicts;
mod webhooks;
mod workspaces;
