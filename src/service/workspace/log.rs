//! How far the service has read one workspace's topic, and which updates it has applied.

use crate::{
    journal::random_id,
    service::store::{self, Metadata, Store, StoredLog},
    stamps::{Admission, Announcement, Generation, Log, Stamp, UpdateRecord},
    topic::position::{Bookmark, Position},
    wire::{self, ReaderState, Record},
};

pub(super) struct TopicLog {
    workspace: String,
    /// See [`Announcement::service`].
    service: String,
    bookmark: Option<Bookmark>,
    /// See [`ReaderState::after_last_update`].
    after_last_update: Position,
    /// As the bookmark's position, but also past transaction markers.
    passed: Position,
    log: Log,
}

impl TopicLog {
    pub fn load(store: &Store, workspace: &str, stored: &Metadata) -> store::Result<Self> {
        let mut log = Log::default();
        let service = if let Some(StoredLog {
            service,
            generation,
            update_count,
        }) = &stored.log
        {
            log.restore(
                generation.clone(),
                &store.recent_updates(workspace)?,
                *update_count,
            );
            service.clone()
        } else {
            log.begin(&stored.read_since);
            // Before its position lies what the last release has read, or an earlier incarnation of
            // the workspace.
            if stored.bookmark.is_some() {
                log.ask_for_recall(stored.last_update_ms.unwrap_or(i64::MIN));
            }
            random_id()[..16].into()
        };
        let position = position_of(stored.bookmark.as_ref());
        Ok(Self {
            workspace: workspace.into(),
            service,
            bookmark: stored.bookmark.clone(),
            after_last_update: position.clone(),
            passed: position,
            log,
        })
    }

    pub fn to_stored(&self) -> StoredLog {
        StoredLog {
            service: self.service.clone(),
            generation: self.generation().clone(),
            update_count: self.log.count(),
        }
    }

    pub fn bookmark(&self) -> Option<&Bookmark> {
        self.bookmark.as_ref()
    }

    pub fn position(&self) -> Position {
        position_of(self.bookmark())
    }

    pub fn generation(&self) -> &Generation {
        self.log.generation()
    }

    pub fn after_last_update(&self) -> &Position {
        &self.after_last_update
    }

    pub fn reader_state(&self, digest: u64) -> ReaderState {
        ReaderState::new(self.position(), self.after_last_update.clone(), digest)
    }

    pub fn announcement(&self) -> Announcement {
        let generation = self.generation();
        Announcement {
            service: self.service.clone(),
            generation: generation.number,
            last_cut: generation.last_cut,
            position: self.position(),
            record_hashes: self
                .bookmark()
                .map(|bookmark| bookmark.record_hashes.clone())
                .unwrap_or_default(),
        }
    }

    /// Whether no record before `position` is left to read.
    pub fn has_read(&self, position: &Position) -> bool {
        self.passed.covers(position)
    }

    /// Reading starts, or goes on, from here. Returns whether that is the first position ever.
    pub fn seek(&mut self, bookmark: &Bookmark) -> bool {
        self.log.restart_recall();
        let is_first = self.bookmark.is_none();
        if is_first {
            self.log.begin(&bookmark.position);
            self.begin_at(bookmark);
        }
        self.bookmark = Some(bookmark.clone());
        is_first
    }

    pub fn resume_after_cut(&mut self, bookmark: &Bookmark) {
        self.log.resume_after_cut(&bookmark.position);
        self.begin_at(bookmark);
    }

    pub fn resume_after_hole(&mut self, bookmark: &Bookmark) {
        self.log.resume_after_hole(&bookmark.position);
        self.begin_at(bookmark);
    }

    fn begin_at(&mut self, bookmark: &Bookmark) {
        self.bookmark = Some(bookmark.clone());
        self.after_last_update.clone_from(&bookmark.position);
        self.passed.clone_from(&bookmark.position);
    }

    pub fn pass(&mut self, record: &Record) {
        record.advance(self.bookmark.get_or_insert_default());
        self.passed.pass(record.at);
    }

    pub fn pass_markers(&mut self, position: &Position) {
        self.passed.clone_from(position);
    }

    /// The stamp of an update, or `None` if it has been applied before.
    pub fn admit(&mut self, store: &Store, record: &Record) -> store::Result<Option<Stamp>> {
        self.after_last_update.pass(record.at);
        let Some(update) = wire::identify(record) else {
            return Ok(None);
        };
        let known = self.log.count();
        let Admission::New(stamp) = self.log.admit(&update) else {
            return Ok(None);
        };
        store.remember_updates(&self.workspace, &self.log, known)?;
        Ok(Some(stamp))
    }

    /// See [`Log::take_skipped`].
    pub fn take_skipped(&mut self) -> bool {
        self.log.take_skipped()
    }

    pub fn must_recall(&self) -> bool {
        self.log.must_recall()
    }

    pub fn recall(&mut self, update: &UpdateRecord) {
        self.log.recall(update);
    }

    pub fn finish_recall(&mut self, store: &Store) -> store::Result<()> {
        let known = self.log.count();
        self.log.finish_recall();
        store.remember_updates(&self.workspace, &self.log, known)
    }
}

fn position_of(bookmark: Option<&Bookmark>) -> Position {
    bookmark
        .map(|bookmark| bookmark.position.clone())
        .unwrap_or_default()
}
