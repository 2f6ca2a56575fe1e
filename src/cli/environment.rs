//! Variables that stand for flags. One that is empty is not set, since that is what Compose makes
//! of one that the host lacks.

use std::{env, path::Path};

use clap::Command;

/// Those whose values are no secret, so that a refusal repeats them.
const QUOTED: [&str; 11] = [
    "CONFIG_DIR",
    "MDX_CONFIG_ADVERTISE",
    "MDX_CONFIG_BROKERS",
    "MDX_CONFIG_CATALOG",
    "MDX_CONFIG_DATA",
    "MDX_CONFIG_LOG",
    "MDX_CONFIG_REPLICA_ID",
    "MDX_CONFIG_SERVER",
    "MDX_CONFIG_TOKENS",
    "MDX_CONFIG_TOPIC",
    "MDX_CONFIG_WORKSPACE",
];

pub(super) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn without_empty_variables(command: Command) -> Command {
    let command = command.mut_args(|flag| {
        let value = flag.get_env().and_then(env::var_os);
        if value.is_some_and(|value| value.is_empty()) {
            flag.env(None)
        } else {
            flag
        }
    });
    command.mut_subcommands(without_empty_variables)
}

/// Names the variables whose values a refusal is about, unless a flag has given the same.
pub(super) fn sources_of(refusal: &str) -> Option<String> {
    let is_source = |name: &&str| {
        variable(name).is_some_and(|value| {
            let is_given = env::args_os().skip(1).any(|argument| {
                let argument = argument.to_string_lossy();
                argument == value || argument.ends_with(&format!("={value}"))
            });
            is_about(refusal, name, &value) && !is_given
        })
    };
    let names = Vec::from_iter(QUOTED.into_iter().filter(is_source));
    (!names.is_empty())
        .then(|| format!("that value comes from the variable {}", names.join(" or ")))
}

fn is_about(refusal: &str, name: &str, value: &str) -> bool {
    // A refusal starts with the path that it is about, which may have been made absolute.
    let is_its_path = refusal
        .split_once(": ")
        .is_some_and(|(path, _)| Path::new(path).ends_with(value));
    is_its_path
        || refusal.starts_with(&format!("{value}:"))
        || refusal.contains(&format!("'{value}'"))
        // This one may be the tokens themselves by mistake, and is then not repeated.
        || name == "MDX_CONFIG_TOKENS" && refusal.starts_with("the tokens file")
}
