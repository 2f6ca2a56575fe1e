//! Carries the program's progress into its reports, at a bounded rate. It has a thread of its own, so
//! that a slow handler does not make a worker seem stalled.

use std::{
    io,
    sync::{
        Arc, Mutex, Weak,
        mpsc::{self, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use crate::{
    config::{AppConfig, Tally},
    journal::{Report, ReportFile},
    support::{
        gaps::Gaps,
        sync::{lock, spawn},
    },
};

const PERIOD: Duration = Duration::from_millis(250);

/// A report's file, and what it says.
pub(super) struct SharedReport {
    config: AppConfig,
    pub file: Option<ReportFile>,
    written: Report,
    tally: Option<Tally>,
    /// When that was found to have changed.
    counted_at: Instant,
    gaps: Gaps,
    /// The process is about to end without closing its monitor.
    is_ending: bool,
}

impl SharedReport {
    pub fn new(config: &AppConfig) -> Self {
        Self {
            config: config.clone(),
            file: None,
            written: Report::default(),
            tally: None,
            counted_at: Instant::now(),
            gaps: Gaps::default(),
            is_ending: false,
        }
    }

    pub fn create(
        &mut self,
        report: Report,
        create: impl FnOnce(&Report) -> io::Result<ReportFile>,
    ) -> io::Result<()> {
        self.written = report;
        self.count();
        self.file = Some(create(&self.written)?);
        Ok(())
    }

    pub fn write(&mut self, report: Report) -> io::Result<()> {
        self.written = report;
        self.rewrite()
    }

    fn rewrite(&mut self) -> io::Result<()> {
        self.count();
        let file = self.file.as_mut();
        file.map_or(Ok(()), |file| file.write(&self.written))
    }

    fn read_version(&self) -> Option<u64> {
        self.tally.map(|_| self.config.newest_snapshot())
    }

    fn has_news(&self) -> bool {
        self.config.tally() != self.tally || self.read_version() != self.written.read_version
    }

    fn count(&mut self) {
        let tally = self.config.tally();
        if tally != self.tally {
            self.tally = tally;
            self.gaps.add(self.counted_at.elapsed());
            self.counted_at = Instant::now();
        }
        self.written.has_stopped |= self.is_ending;
        self.written.progress = tally;
        self.written.read_version = self.read_version();
        self.written.gap_ms = tally.map(|_| self.gaps.longest().as_millis() as u64);
    }
}

/// The reports of one monitor. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Reports(Arc<Mutex<Vec<Weak<Mutex<SharedReport>>>>>);

impl Reports {
    pub fn set<'a>(&self, reports: impl Iterator<Item = &'a Arc<Mutex<SharedReport>>>) {
        *lock(&self.0) = reports.map(Arc::downgrade).collect();
    }

    /// Writes those that have new progress.
    pub fn write_progress(&self) {
        for report in lock(&self.0).iter().filter_map(Weak::upgrade) {
            let mut report = lock(&report);
            if report.has_news() {
                // The monitor's own next write logs what is wrong with the file.
                let _ = report.rewrite();
            }
        }
    }

    /// Says in each that the process stops cleanly. It waits for no thread, and closes nothing: a child
    /// may have closed all its descriptors already.
    #[cfg(feature = "listener")]
    pub fn announce_end(&self) {
        for report in lock(&self.0).iter().filter_map(Weak::upgrade) {
            let mut report = lock(&report);
            report.is_ending = true;
            report.written.trouble = report.config.trouble();
            match &report.file {
                Some(file) if !file.is_in_place() => file.remove(),
                _ => drop(report.rewrite()),
            }
        }
    }

    /// Keeps writing progress until the result is dropped. `None` if no thread can be started now.
    pub fn keep_writing(&self) -> Option<mpsc::Sender<()>> {
        let (guard, dropped) = mpsc::channel();
        let reports = self.clone();
        let thread = spawn("mdx-progress", move || {
            while dropped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                reports.write_progress();
            }
        });
        thread.ok().map(|_| guard)
    }
}
