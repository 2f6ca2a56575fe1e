//! Tells the workers which of the service's revisions they have.

use crate::journal::Writer;

#[derive(Default)]
pub(super) struct RevisionSender {
    /// The epoch, the version and its revision.
    written: Option<(String, u64, u64)>,
}

impl RevisionSender {
    /// `revision` is that of the writer's last commit.
    pub fn send(&mut self, revision: u64, writer: &Writer) {
        let news = (writer.epoch().to_owned(), writer.state().version, revision);
        if self.written.as_ref() != Some(&news) {
            // Snapshots then have no revision. The directory's upkeep says why.
            let _ = writer.write_revision(revision);
            self.written = Some(news);
        }
    }
}
