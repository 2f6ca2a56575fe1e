//! A replica's directory: its commits, its upkeep, and whether it can be written.

use std::{io, path::Path, time::Duration};

use super::identity::default_id;
use crate::{
    config::AppConfig,
    journal::{Found, Writer},
    listener::{
        core::{Core, Stored},
        settings::ListenerSettings,
    },
    support::{
        clock::Now,
        error::{Error, Result},
        text::plain,
    },
};

/// How often the directory is checked and the checkpoint renewed.
const UPKEEP: Duration = Duration::from_millis(500);
/// How often the position is stored when nothing else changes.
const POSITION_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Storage {
    writer: Writer,
    next_upkeep: Duration,
    next_position: Duration,
    /// Why the directory cannot be written.
    problem: Option<String>,
}

impl Storage {
    /// Locks the directory. Also says whether it now holds the config. One that had none is left
    /// empty for now: running workers are better off with their last good config than with the
    /// baseline.
    pub fn open(
        dir: &Path,
        config: &AppConfig,
        settings: &ListenerSettings,
        incarnation: Option<&str>,
    ) -> Result<(Self, bool)> {
        let fresh = settings.fresh;
        let (mut writer, mut found) = Writer::open(dir, config.initial(), fresh, |seed| {
            let given = settings.replica_id.clone();
            given.unwrap_or_else(|| default_id(seed, dir))
        })?;
        if let Some(incarnation) = incarnation {
            let was_discarded = writer.discard_unless_incarnation(incarnation, config.initial());
            if was_discarded {
                found = Found::Nothing;
            }
        }
        let is_written = found == Found::State || fresh;
        let written = if is_written {
            writer.repair()
        } else {
            writer.check_writable()
        };
        if let Err(cause) = written {
            return Err(Error::storage(format_args!("cannot write the config: {cause}")).at(dir));
        }
        let now = Now::read().steady;
        let storage = Self {
            writer,
            next_upkeep: now + UPKEEP,
            next_position: now + POSITION_EVERY,
            problem: None,
        };
        Ok((storage, is_written))
    }

    pub fn writer(&self) -> &Writer {
        &self.writer
    }

    /// The number of the last commit.
    pub fn version(&self) -> u64 {
        self.writer.state().version
    }

    pub fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    pub fn commit(&mut self, stored: &Stored) -> io::Result<()> {
        let written =
            self.writer
                .commit(stored.state.clone(), &stored.progress, &stored.provenance);
        self.on_result(written.as_ref().err());
        written
    }

    /// Does in advance what can be done of the next [`commit`](Self::commit).
    pub fn prepare(&mut self) {
        self.writer.prepare();
    }

    /// Repairs the directory, stores the position and renews the checkpoint, as each is due.
    pub fn upkeep(&mut self, core: &mut Core, became_ready: bool, now: Now) {
        if core.is_safe_for_workers() {
            let was_provisional = self.writer.end_provisional();
            if was_provisional {
                self.next_upkeep = now.steady;
            }
        }
        // The first position must be stored at once, or a restart would skip what came in between.
        let has_first_position = self.writer.progress().bookmark.is_none() && core.has_position();
        if became_ready || (has_first_position && self.problem.is_none()) {
            self.next_upkeep = now.steady;
            self.next_position = now.steady;
        }
        if now.steady < self.next_upkeep || !core.is_written() {
            return;
        }

        self.next_upkeep = now.steady + UPKEEP;
        let mut result = self.writer.repair();
        if result.is_ok() && now.steady >= self.next_position {
            self.next_position = now.steady + POSITION_EVERY;
            result = self.store_position(core, now);
        }
        self.writer.renew();
        match result {
            Err(cause) => self.on_result(Some(&cause)),
            // That nothing needed writing is no sign that writing works again.
            Ok(()) if self.problem.is_some() && self.writer.check_writable().is_ok() => {
                self.on_result(None);
            }
            Ok(()) => {}
        }
    }

    /// Leaves a current checkpoint and position, so that nothing is acked twice.
    pub fn close(&mut self, core: &mut Core) {
        if !core.is_written() {
            return;
        }
        // A failed renewal leaves the older checkpoint, which is still good.
        let _ = self.writer.finish_renewal();
        self.writer.renew_now();
        let _ = self.writer.finish_renewal();
        let result = self
            .writer
            .repair()
            .and_then(|()| self.store_position(core, Now::read()));
        if let Err(cause) = result {
            self.on_result(Some(&cause));
        }
    }

    fn store_position(&mut self, core: &mut Core, now: Now) -> io::Result<()> {
        let stored = core.storable(now);
        self.writer
            .store_position(&stored.progress, &stored.provenance)
    }

    fn on_result(&mut self, failure: Option<&io::Error>) {
        let dir = self.writer.path().display();
        match (failure, &self.problem) {
            (Some(cause), None) => {
                let problem = format!("cannot write to {dir}: {cause}");
                tracing::error!("{}; updates fail until this is mended", plain(&problem));
                self.problem = Some(problem);
            }
            (None, Some(_)) => {
                tracing::info!("{} can be written again", plain(&dir.to_string()));
                self.problem = None;
            }
            _ => {}
        }
    }
}
