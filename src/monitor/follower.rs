//! Keeps one config in step with one directory.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    time::SystemTime,
};

use super::{MonitorStatus, own_report::OwnReport};
use crate::{
    config::{AppConfig, ConfigApplier},
    journal::{self, Base, FileError, Image, Spare},
    support::{
        error::{Error, Result},
        limits,
        text::plain,
    },
};

pub(crate) struct Follower {
    dir: PathBuf,
    /// What to say while no listener has written to the directory.
    explain_absence: fn(&Path) -> Option<String>,
    config: AppConfig,
    applier: ConfigApplier,
    image: Option<Image>,
    spare: Option<Spare>,
    /// What was wrong at the last look, so that each thing is said once.
    absence: LoggedWarnings,
    bad_files: LoggedWarnings,
    refusals: LoggedWarnings,
    foreign_files: LoggedWarnings,
    listed_at: Option<SystemTime>,
    pub(super) own_report: OwnReport,
    report_errors: LoggedWarnings,
}

#[derive(Default)]
struct LoggedWarnings(BTreeSet<String>);

impl LoggedWarnings {
    fn update(&mut self, now: impl IntoIterator<Item = String>) {
        let now: BTreeSet<String> = now.into_iter().take(limits::LISTED_KEYS).collect();
        for message in now.difference(&self.0) {
            tracing::warn!("{}", plain(message));
        }
        self.0 = now;
    }
}

impl Follower {
    pub fn new(config: &AppConfig, dir: PathBuf) -> Self {
        Self {
            dir,
            explain_absence: |dir| Some(journal::explain_absence(dir)),
            config: config.clone(),
            applier: ConfigApplier::new(config),
            image: None,
            spare: None,
            absence: LoggedWarnings::default(),
            bad_files: LoggedWarnings::default(),
            refusals: LoggedWarnings::default(),
            foreign_files: LoggedWarnings::default(),
            listed_at: None,
            own_report: OwnReport::new(config),
            report_errors: LoggedWarnings::default(),
        }
    }

    /// With other words, or none, for a directory that no listener has written to.
    pub fn explaining_absence(self, explain_absence: fn(&Path) -> Option<String>) -> Self {
        Self {
            explain_absence,
            ..self
        }
    }

    pub fn status(&self) -> MonitorStatus {
        let mut status = MonitorStatus {
            loaded: self.image.is_some(),
            version: self.image.as_ref().map_or(0, |image| image.state.version),
            problem: None,
        };
        for warnings in [
            &self.absence,
            &self.bad_files,
            &self.refusals,
            &self.report_errors,
        ] {
            for warning in &warnings.0 {
                status.add_problem(warning);
            }
        }
        status
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn config(&self) -> &AppConfig {
        &self.config
    }

    pub fn image(&self) -> Option<&Image> {
        self.image.as_ref()
    }

    /// The incarnation of the workspace whose values the directory holds.
    pub fn incarnation(&mut self) -> Option<&str> {
        let tenancy = self.image.as_mut()?.progress().tenancy.as_ref()?;
        Some(&tenancy.incarnation)
    }

    /// Applies whatever is new. An error is a fault that waiting is unlikely to mend; like every
    /// other it is logged, and the last good config stands.
    pub fn catch_up(&mut self) -> Result<()> {
        let mut stepped = false;
        let base = Base::Stored(self.config.initial());
        let bad_files = journal::catch_up(&self.dir, &mut self.image, base, &mut |image| {
            self.applier.publish(image.state.clone());
            stepped = true;
        });
        if stepped {
            self.after_step();
        }
        self.learn_revision();
        self.bad_files.update(
            bad_files
                .iter()
                .map(|bad_file| format!("{bad_file}; keeping the last good config")),
        );
        let lasting = bad_files
            .iter()
            .find(|bad_file| !matches!(bad_file.error, FileError::Damaged(_)));
        lasting.map_or(Ok(()), |bad_file| Err(Error::storage(bad_file)))
    }

    fn learn_revision(&self) {
        if let Some(image) = &self.image
            && let Some(revision) = journal::revision_of(&self.dir, image)
        {
            let state = (image.state.version, image.state.digest);
            self.applier.add_revision(state, revision);
        }
    }

    /// Applies a file of the directory if it is the next commit and is sound. All else is for
    /// `catch_up`.
    pub fn step_to(&mut self, file: &Path) -> Option<()> {
        let image = self.image.as_mut()?;
        let version = journal::commit_version(file.file_name()?.to_str()?)?;
        if version != image.state.version + 1 {
            return None;
        }
        let was_spare = self
            .spare
            .as_mut()
            .is_some_and(|spare| spare.apply_to(image));
        if !was_spare && !journal::apply_commit(file, image).ok()? {
            return None;
        }
        self.applier.publish(image.state.clone());
        self.after_step();
        Some(())
    }

    /// Does in advance what can be done of the next [`step_to`](Self::step_to).
    pub fn open_spare(&mut self) {
        self.spare = Spare::open(&self.dir);
    }

    fn after_step(&mut self) {
        let Some(image) = &self.image else { return };
        tracing::debug!("applied config version {}", image.state.version);
        self.own_report.is_stale = true;
        self.absence.update(None);
        self.refusals.update(
            image
                .refused
                .iter()
                .map(|(key, refusal)| format!("skipping {key}: {}", refusal.reason)),
        );
    }

    /// Tells the listener how far this worker has come, if that is news.
    pub fn report(&mut self) {
        if !self.own_report.is_due() {
            return;
        }
        let written = self.own_report.write(&self.dir, self.image.as_mut());
        // Before the listener has made the directory there is nobody to report to.
        let bad_file = written
            .err()
            .filter(|cause| cause.kind() != std::io::ErrorKind::NotFound);
        self.report_errors.update(bad_file.map(|cause| {
            let dir = self.dir.display();
            format!(
                "cannot report progress in {dir}/workers ({}); this worker runs, but status \
                and --wait cannot vouch for it",
                cause.kind()
            )
        }));
    }

    pub fn stop(&mut self, has_panicked: bool) {
        self.own_report
            .stop(&self.dir, self.image.as_mut(), has_panicked);
    }

    /// The look that needs no event.
    pub fn look(&mut self) {
        let _ = self.catch_up();
        self.own_report.check();
        self.warn_of_foreign_files();
        let is_absent = self.bad_files.0.is_empty() && !journal::has_checkpoint(&self.dir);
        let absence = match &self.image {
            _ if !is_absent => None,
            Some(_) => Some(format!(
                "{} has lost its config; keeping the last good one",
                self.dir.display()
            )),
            None => (self.explain_absence)(&self.dir),
        };
        self.absence.update(absence);
    }

    /// Someone who drops a file into the directory expects it to do something.
    fn warn_of_foreign_files(&mut self) {
        let modified = fs::metadata(&self.dir)
            .and_then(|metadata| metadata.modified())
            .ok();
        if self.listed_at == modified {
            return;
        }
        self.listed_at = modified;
        let entries = fs::read_dir(&self.dir).into_iter().flatten().flatten();
        let names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
        let foreign_files = names.filter(|name| {
            name.ends_with(".json")
                && !name.starts_with('.')
                && journal::commit_version(name).is_none()
        });
        self.foreign_files.update(foreign_files.map(|name| {
            format!(
                "ignoring {}: the listener did not write it; send changes with `mdx-config apply`",
                self.dir.join(name).display()
            )
        }));
    }
}
