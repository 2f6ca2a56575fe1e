//! The command line: arguments and printing. It is not part of the library's interface.

mod changes;
mod check;
mod children;
mod client;
mod demo;
mod diffs;
mod environment;
mod events;
mod export;
mod flags;
mod follow;
mod get;
mod history;
mod import;
mod keys;
mod listen;
mod output;
mod repeat;
mod response;
mod resync;
mod rollout;
mod schemas;
mod send;
mod sensors;
mod serve;
mod status;
mod stop;
mod subscriptions;
mod trials;
mod watch;
mod workspaces;

use std::{fmt::Display, io, process::ExitCode};

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::support::error::{Error, ErrorKind};

/// Retune running Kafka-based analytics services, and see the change reach every worker.
///
/// Results go to stdout and logs to stderr. The exit status is 0 for success, 1 for a rejection or
/// failure, and 2 for a wrong call or unreadable input. Durations read 300ms, 15s or 10m.
#[derive(Parser)]
#[command(
    name = "mdx-config",
    version,
    max_term_width = 110,
    after_help = "Example:\n  mdx-config demo"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// How much to log: error, warn, info or debug
    #[arg(
        long,
        global = true,
        value_name = "LEVEL",
        default_value = "info",
        env = "MDX_CONFIG_LOG",
        help_heading = "Logging"
    )]
    log: tracing::Level,
}

#[derive(Subcommand)]
enum Command {
    /// Run the whole system on an embedded broker
    #[command(after_help = "Example:\n  mdx-config demo --keep")]
    Demo(demo::Demo),
    /// Run a replica's listener: apply updates from the topic to a config directory
    #[command(
        after_help = "Example:\n  mdx-config listen --config baseline.json --brokers kafka:9092 \
            --dir /run/mdx/config"
    )]
    Listen(listen::Listen),
    /// Run a worker that prints each change that it applies
    #[command(after_help = "Example:\n  mdx-config watch --dir /run/mdx/config --json")]
    Watch(watch::Watch),
    /// Show what workers read and the layer that it comes from, or the service's overrides
    #[command(
        after_help = "Examples:\n  mdx-config get --server http://127.0.0.1:8081 --effective \
                      --sensor cam-7\n  \
                            mdx-config get --dir /run/mdx/config behavior"
    )]
    Get(get::Get),
    /// Check a patch or a baseline as a replica would, with nothing running
    #[command(after_help = "Examples:\n  mdx-config check night-shift.json\n  \
                      mdx-config check --baseline baseline.json")]
    Check(check::Check),
    /// List the catalog's keys
    #[command(
        after_help = "Examples:\n  mdx-config keys speed\n  mdx-config keys --json > catalog.json"
    )]
    Keys(keys::Keys),
    /// Set keys, and show each replica's verdict
    #[command(
        after_help = "Examples:\n  mdx-config set --brokers kafka:9092 behaviorMaxPoints=300\n  \
                            mdx-config set --sensor cam-7 --ttl 10m --wait tripwireMinPoints=8\n  \
                      mdx-config set --sensors 'dock-*' anomalySpeedViolation.mphThreshold=15"
    )]
    Set(changes::Set),
    /// Send a patch from a file, and show each replica's verdict
    #[command(
        after_help = "Examples:\n  mdx-config apply --brokers kafka:9092 night-shift.json\n  \
                      mdx-config apply --server http://127.0.0.1:8081 --prune --dry-run \
                      overrides.json"
    )]
    Apply(changes::Apply),
    /// Print the lasting overrides as a patch, in a stable order
    #[command(
        after_help = "Example:\n  mdx-config export --server http://127.0.0.1:8081 > overrides.json"
    )]
    Export(export::Export),
    /// Ask upstream's API for its stored config, and store what is not just the baseline
    #[command(
        after_help = "--timeout also sets the wait for the API, which is 15s unless given and \
            40s at most.\n\n\
            Example:\n  mdx-config import --server http://127.0.0.1:8082 --dry-run"
    )]
    Import(import::Import),
    /// Delete overrides, so that the baseline stands again
    #[command(
        after_help = "Examples:\n  mdx-config delete --server http://127.0.0.1:8081 --wait \
            behaviorMaxPoints\n  mdx-config delete --sensor cam-7 --all"
    )]
    Delete(changes::Delete),
    /// Make an earlier revision's overrides hold again, as one new revision
    #[command(
        after_help = "Example:\n  mdx-config rollback --server http://127.0.0.1:8081 --wait 41"
    )]
    Rollback(changes::Rollback),
    /// Take back one revision's changes, and keep all later ones
    #[command(
        after_help = "Example:\n  mdx-config revert --server http://127.0.0.1:8081 --wait 41"
    )]
    Revert(changes::Revert),
    /// List the changes on trial, and keep or end one early
    #[command(
        subcommand,
        after_help = "Examples:\n  mdx-config set --trial 2m behaviorMaxPoints=900\n  \
            mdx-config trial keep 41"
    )]
    Trial(trials::Command),
    /// List each replica and its workers
    #[command(after_help = "Example:\n  mdx-config status --server http://127.0.0.1:8081")]
    Status(status::StatusArgs),
    /// Make drifted replicas take the service's overrides in place of their own
    #[command(
        after_help = "Example:\n  mdx-config resync --server http://127.0.0.1:8081 --replica east"
    )]
    Resync(resync::ResyncArgs),
    /// List changes, newest first
    #[command(
        after_help = "Example:\n  mdx-config history --server http://127.0.0.1:8081 --sensor cam-7 \
             --since 2d"
    )]
    History(history::History),
    /// Compare two revisions
    #[command(after_help = "Example:\n  mdx-config diff --server http://127.0.0.1:8081 40 42")]
    Diff(history::Diff),
    /// Run the config service: the store of record, its HTTP API and its console
    #[command(
        after_help = "Example:\n  mdx-config serve --data /var/lib/mdx-config --brokers kafka:9092"
    )]
    Serve(serve::Serve),
    /// Manage workspaces
    #[command(
        subcommand,
        after_help = "Example:\n  mdx-config workspace create north"
    )]
    Workspace(workspaces::Command),
    /// Print the service's events
    #[command(after_help = "Example:\n  mdx-config events --follow 'changed.sensor.cam-7.*'")]
    Events(events::Events),
    /// Manage subscriptions to events, and read from them
    #[command(
        subcommand,
        after_help = "Example:\n  mdx-config subscription create --id audit --delivery queue \
            changed"
    )]
    Subscription(subscriptions::Command),
    /// Print the JSON Schema of a file or record
    #[command(after_help = "Example:\n  mdx-config schema patch > patch.schema.json")]
    Schema(schemas::Schema),
    /// Print completions for a shell
    #[command(
        after_help = "Example:\n  mdx-config completions bash > /etc/bash_completion.d/mdx-config"
    )]
    Completions { shell: clap_complete::Shell },
}

type Result<T = (), E = Failure> = std::result::Result<T, E>;

enum Failure {
    /// The exit status, and what to say unless the output has said it.
    Exit(u8, Option<String>),
    /// A request may have had its effect, but no answer says whether it has. The exit status is 1.
    Unconfirmed(String),
    /// A request has had no effect, for a cause that may pass. The exit status is 1.
    Unavailable(String),
    /// Whoever read stdout has heard enough.
    ClosedPipe,
}

impl Failure {
    fn failed(message: impl Display) -> Self {
        Self::Exit(1, Some(message.to_string()))
    }

    fn usage(message: impl Display) -> Self {
        Self::Exit(2, Some(message.to_string()))
    }

    fn unless(succeeded: bool) -> Result {
        if succeeded {
            Ok(())
        } else {
            Err(Self::Exit(1, None))
        }
    }

    /// Whether it is worth asking again.
    fn may_pass(&self) -> bool {
        matches!(self, Self::Unconfirmed(_) | Self::Unavailable(_))
    }

    /// For a write: says which command will tell, where it is not known what it has done.
    fn or_ask(self, command: &str) -> Self {
        match self {
            Self::Unconfirmed(cause) => Self::failed(format_args!(
                "{cause}; the change may have been made, so ask `{command}`"
            )),
            other => other,
        }
    }

    /// For output whose loss must not end the command or hide its exit status.
    fn unless_closed_pipe(self) -> Result {
        if matches!(self, Self::ClosedPipe) {
            Ok(())
        } else {
            Err(self)
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Exit(_, Some(message))
            | Self::Unconfirmed(message)
            | Self::Unavailable(message) => f.write_str(message),
            Self::Exit(_, None) | Self::ClosedPipe => Ok(()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.kind() == ErrorKind::Input {
            Self::usage(error)
        } else {
            Self::failed(error)
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let parsed = environment::without_empty_variables(Arguments::command())
        .try_get_matches()
        .and_then(|matches| Arguments::from_arg_matches(&matches));
    let Arguments { command, log } = match parsed {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            if error.use_stderr() {
                name_variables_in(&error.to_string());
            }
            return ExitCode::from(error.exit_code() as u8);
        }
    };
    let logs = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(log)
        .with_target(false);
    logs.with_ansi(output::has_colour(&io::stderr()))
        .log_internal_errors(false)
        .init();
    let (status, message) = match run(command) {
        Ok(()) | Err(Failure::ClosedPipe) => return ExitCode::SUCCESS,
        Err(Failure::Exit(status, message)) => (status, message),
        Err(Failure::Unconfirmed(message) | Failure::Unavailable(message)) => (1, Some(message)),
    };
    if let Some(message) = message {
        output::to_stderr("error", &message);
        name_variables_in(&message);
    }
    ExitCode::from(status)
}

fn name_variables_in(refusal: &str) {
    if let Some(note) = environment::sources_of(refusal) {
        output::to_stderr("note", note);
    }
}

fn run(command: Command) -> Result {
    match command {
        Command::Demo(command) => command.run(),
        Command::Listen(command) => command.run(),
        Command::Watch(command) => command.run(),
        Command::Get(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Keys(command) => command.run(),
        Command::Set(command) => command.run(),
        Command::Apply(command) => command.run(),
        Command::Delete(command) => command.run(),
        Command::Rollback(command) => command.run(),
        Command::Revert(command) => command.run(),
        Command::Trial(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Import(command) => command.run(),
        Command::Status(command) => command.run(),
        Command::Resync(command) => command.run(),
        Command::History(command) => command.run(),
        Command::Diff(command) => command.run(),
        Command::Serve(command) => command.run(),
        Command::Workspace(command) => command.run(),
        Command::Events(command) => command.run(),
        Command::Subscription(command) => command.run(),
        Command::Schema(command) => command.run(),
        Command::Completions { shell } => {
            // Into a buffer, because the generator panics when a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "mdx-config", &mut script);
            output::raw(String::from_utf8_lossy(&script).trim_end())
        }
    }
}
