//! The demo's child processes, which are this program again.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    time::{Duration, Instant},
};

use super::{Failure, Result, stop::STOP_WITH_STDIN};
use crate::support::sync::spawn;

const LINE_TIMEOUT: Duration = Duration::from_secs(30);

/// This program, free of the user's settings, which are for other brokers.
pub(super) fn this_program() -> Result<Command> {
    let program = std::env::current_exe()
        .map_err(|cause| Failure::failed(format_args!("cannot find this program: {cause}")))?;
    let mut command = Command::new(program);
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("MDX_CONFIG_"))
    {
        command.env_remove(name);
    }
    command.env("MDX_CONFIG_LOG", "error");
    Ok(command)
}

/// Ends when dropped, and when this process dies.
pub(super) struct Background {
    pub name: String,
    child: Child,
    lines: Receiver<String>,
}

impl Background {
    pub fn start(name: String, command: &mut Command) -> Result<Self> {
        let child = command
            .env(STOP_WITH_STDIN, "1")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let mut child =
            child.map_err(|cause| Failure::failed(format_args!("cannot start {name}: {cause}")))?;
        let stdout = child.stdout.take();
        let (sender, lines) = mpsc::sync_channel(1000);
        spawn("mdx-child", move || {
            // Lines that nobody reads any more are dropped, so that the child never blocks.
            let lines = stdout
                .into_iter()
                .flat_map(|stdout| BufReader::new(stdout).lines().map_while(Result::ok));
            for line in lines {
                let _ = sender.try_send(line);
            }
        })?;
        Ok(Self { name, child, lines })
    }

    pub fn next_line(&self) -> Result<String> {
        self.lines
            .recv_timeout(LINE_TIMEOUT)
            .map_err(|_| Failure::failed(format_args!("{} has ended or hangs", self.name)))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        let deadline = Instant::now() + Duration::from_millis(500);
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
