//! How much one poll hands over, so that its caller gets to write and ack in between.

pub(super) const BATCH_RECORDS: usize = 512;
const BATCH_BYTES: usize = 4 << 20;

/// What is left of a batch.
pub(super) struct Budget {
    records: usize,
    bytes: usize,
}

impl Budget {
    pub fn new() -> Self {
        Self {
            records: BATCH_RECORDS,
            bytes: BATCH_BYTES,
        }
    }

    /// Takes off one record. Returns whether the batch is full.
    pub fn spend(&mut self, bytes: usize) -> bool {
        self.records = self.records.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(bytes);
        self.records == 0 || self.bytes == 0
    }
}
