//! Ending a command that runs until it is told to stop.

use std::{
    io,
    sync::{
        Arc,
        atomic::AtomicBool,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    time::Duration,
};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ},
    iterator::Signals,
};

use super::{Failure, Result, environment::variable};
use crate::support::sync::spawn;

/// A command that has not ended this long after a signal, say on a full pipe, is ended for it.
const GRACE: Duration = Duration::from_millis(4500);
/// Set for the demo's children, so that they end with it however it ends.
pub(super) const STOP_WITH_STDIN: &str = "MDX_CONFIG_STOP_WITH_STDIN";

pub(super) struct Stop {
    pub trigger: Sender<Result>,
    triggered: Receiver<Result>,
}

impl Stop {
    /// For a service: it outlives SIGHUP, which sets the flag.
    pub fn on_signals_but_hangup() -> Result<(Self, Arc<AtomicBool>)> {
        let has_hung_up = Arc::<AtomicBool>::default();
        signal_hook::flag::register(SIGHUP, has_hung_up.clone()).map_err(cannot_catch)?;
        Ok((Self::on_signals()?, has_hung_up))
    }

    pub fn on_signals() -> Result<Self> {
        let (trigger, triggered) = mpsc::channel();
        // Catching SIGXFSZ turns a file-size limit from death into a failed write.
        let mut signals = Signals::new([SIGTERM, SIGINT, SIGXFSZ]).map_err(cannot_catch)?;
        if variable(STOP_WITH_STDIN).is_some() {
            let _ = signals.add_signal(SIGHUP);
            let trigger = trigger.clone();
            spawn("mdx-stdin", move || {
                let _ = io::copy(&mut io::stdin(), &mut io::sink());
                let _ = trigger.send(Ok(()));
            })?;
        }
        let on_signal = trigger.clone();
        spawn("mdx-signals", move || {
            signals.forever().find(|signal| *signal != SIGXFSZ);
            let _ = on_signal.send(Ok(()));
            std::thread::sleep(GRACE);
            signal_hook::low_level::exit(1);
        })?;
        Ok(Self { trigger, triggered })
    }

    /// How the command should end, if that is decided within `timeout`.
    pub fn within(&self, timeout: Duration) -> Option<Result> {
        match self.triggered.recv_timeout(timeout) {
            Err(RecvTimeoutError::Timeout) => None,
            other => Some(other.unwrap_or(Ok(()))),
        }
    }

    pub fn wait(&self) -> Result {
        self.triggered.recv().unwrap_or(Ok(()))
    }

    /// As [`wait`](Self::wait), but fails if the work ends by itself.
    pub fn while_running(&self, is_running: impl Fn() -> bool) -> Result {
        while is_running() {
            if let Some(ending) = self.within(Duration::from_millis(100)) {
                return ending;
            }
        }
        Err(Failure::failed("stopped after the fault above"))
    }
}

fn cannot_catch(cause: io::Error) -> Failure {
    Failure::failed(format_args!("cannot catch signals: {cause}"))
}
