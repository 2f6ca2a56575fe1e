//! A worker's report in one directory: what it says, and when it is written.

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex},
    time::Instant,
};

use super::progress::SharedReport;
use crate::{
    config::{AppConfig, Label, Trouble},
    journal::{Image, PresenceLock, Report, ReportFile, SigtermMark},
    support::{sync::lock, text::clip},
};

/// Of a problem, which every status of the replica repeats.
const REPORTED_CHARS: usize = 500;

pub(super) struct OwnReport {
    config: AppConfig,
    pub shared: Arc<Mutex<SharedReport>>,
    pub sigterm_mark: Option<&'static SigtermMark>,
    /// While no report can be written.
    presence: Option<PresenceLock>,
    pub is_stale: bool,
    is_lost: bool,
    reported: (usize, Option<Trouble>, Label),
}

impl OwnReport {
    pub fn new(config: &AppConfig) -> Self {
        Self {
            config: config.clone(),
            shared: Arc::new(Mutex::new(SharedReport::new(config))),
            sigterm_mark: None,
            presence: None,
            is_stale: true,
            is_lost: false,
            reported: Default::default(),
        }
    }

    /// What the program can change at any time: its number of mistakes, its trouble and its label.
    fn programs_part(&self) -> (usize, Option<Trouble>, Label) {
        (
            self.config.catalog().mistakes().count(),
            self.config.trouble(),
            self.config.label().clone(),
        )
    }

    pub fn is_due(&self) -> bool {
        self.is_stale || self.reported != self.programs_part()
    }

    pub fn write(&mut self, dir: &Path, image: Option<&mut Image>) -> io::Result<()> {
        let report = self.next(dir, image);
        let mut shared = lock(&self.shared);
        // A report that was deleted stays locked until there is another: the listener goes by that.
        let written = if shared.file.is_some() && !self.is_lost {
            shared.write(report)
        } else {
            shared.create(report, |report| {
                ReportFile::create(dir, report, self.sigterm_mark)
            })
        };
        self.is_stale = written.is_err();
        self.is_lost &= written.is_err();
        let is_present = self
            .presence
            .as_ref()
            .is_some_and(PresenceLock::is_in_place);
        if written.is_ok() {
            self.presence = None;
        } else if shared.file.is_none() && !is_present {
            self.presence = PresenceLock::show(dir).or(self.presence.take());
        }
        written
    }

    fn next(&mut self, dir: &Path, image: Option<&mut Image>) -> Report {
        self.reported = self.programs_part();
        let (_, trouble, label) = self.reported.clone();
        let report = Report::of(dir, image);
        let mistakes = self.config.catalog().mistakes().summary();
        Report {
            problem: mistakes.map(|summary| clip(&summary, REPORTED_CHARS).into()),
            trouble,
            program: label.name.unwrap_or(report.program),
            is_pooled: label.is_pooled,
            is_short_lived: label.is_short_lived,
            marks_sigterm: self.sigterm_mark.is_some(),
            ..report
        }
    }

    /// Notices what others have done to the file.
    pub fn check(&mut self) {
        let Some(file) = &mut lock(&self.shared).file else {
            return;
        };
        if file.is_in_place() {
            file.unmark(Instant::now());
        } else {
            self.is_lost = true;
            self.is_stale = true;
        }
    }

    /// Withdraws the report, unless it has something that the listener must still see.
    pub fn stop(&mut self, dir: &Path, image: Option<&mut Image>, has_panicked: bool) {
        let report = Report {
            has_stopped: !has_panicked,
            ..self.next(dir, image)
        };
        let has_news = has_panicked || report.trouble.is_some() || self.config.tally().is_some();
        let mut shared = lock(&self.shared);
        let is_left = has_news && shared.write(report).is_ok();
        if let Some(file) = shared.file.take()
            && is_left
        {
            file.leave();
        }
    }
}
