//! The leader's side: each commit goes to the state topic first, and to the file only then.

use std::collections::HashSet;

use super::records::{FORMAT, HEAD_KEY, Head, Member, PART_BYTES, Succession, Version, part_keys};
use crate::{
    kafka::{StateRecord, StateWriter},
    service::store::{Origin, RowChange, Store, row_hash},
    support::{
        clock,
        error::{Error, Result},
        text::to_json,
    },
    topic::term::Term,
};

const KEPT_SUCCESSIONS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(in crate::service) enum CommitError {
    #[error("the service's database cannot be written: {0}")]
    Database(#[from] rusqlite::Error),
    /// The topic may have the commit all the same.
    #[error("{0}")]
    Topic(#[from] Error),
}

/// The topic, as far as a leader is concerned. Tests have one without Kafka.
pub(in crate::service) trait Transactions: Send {
    fn begin(&self) -> Result<()>;
    fn send(&self, record: &StateRecord) -> Result<()>;
    /// Gives the offset of the last record.
    fn commit(&self) -> Result<i64>;
}

impl Transactions for StateWriter {
    fn begin(&self) -> Result<()> {
        StateWriter::begin(self)
    }

    fn send(&self, record: &StateRecord) -> Result<()> {
        StateWriter::send(self, record)
    }

    fn commit(&self) -> Result<i64> {
        StateWriter::commit(self)
    }
}

pub(in crate::service) struct Mirror {
    topic: Box<dyn Transactions>,
    /// That of the last commit.
    head: Head,
    /// That of the next commit.
    term: u64,
    /// The next commit is made even if no row has changed.
    is_commit_due: bool,
    /// While the topic has yet to get all rows: the keys that it has.
    keys_to_replace: Option<HashSet<String>>,
}

impl Mirror {
    /// Its first commit begins the term. With `keys_to_replace`, that also gives the topic all of
    /// the file in place of those keys.
    pub fn new(
        topic: impl Transactions + 'static,
        origin: Origin,
        leader: Member,
        keys_to_replace: Option<HashSet<String>>,
    ) -> Self {
        let (version, digest, mut refills, mut takeovers) = origin
            .head
            .map(|(head, _)| (head.version, head.digest, head.refills, head.takeovers))
            .unwrap_or_default();
        let term = term_after(version.term, clock::wall_ms());
        let successions = match keys_to_replace {
            Some(_) => &mut refills,
            None => &mut takeovers,
        };
        successions.drain(..successions.len().saturating_sub(KEPT_SUCCESSIONS - 1));
        successions.push(Succession {
            from: version,
            term,
        });
        Self {
            topic: Box::new(topic),
            term,
            is_commit_due: true,
            head: Head {
                state: origin.state,
                is_migrated: origin.is_migrated,
                version,
                digest,
                leader,
                refills,
                takeovers,
            },
            keys_to_replace,
        }
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// That of the last commit, which has proved it to be ours.
    pub fn term(&self) -> Term {
        Term {
            state: self.head.state.clone(),
            number: self.head.version.term,
        }
    }

    /// Makes the next commit begin another term of this leader's, which fences what it has sent.
    pub fn begin_new_term(&mut self, wall_ms: i64) {
        self.term = term_after(self.head.version.term, wall_ms);
        self.is_commit_due = true;
    }

    /// Makes the next commit go to the topic in any case, which shows whether we are fenced.
    pub fn force_commit(&mut self) {
        self.is_commit_due = true;
    }

    /// Commits to the topic what the store's open transaction has written, and notes that in it.
    pub fn commit(&mut self, store: &Store) -> Result<(), CommitError> {
        let changes = store.take_changes();
        if changes.rows.is_empty() && !self.is_commit_due {
            return Ok(());
        }
        self.topic.begin()?;
        let digest = match self.keys_to_replace.take() {
            Some(keys) => self.send_all(store, keys)?,
            None => {
                for (key, change) in &changes.rows {
                    self.send_change(key, change)?;
                }
                self.head.digest.wrapping_add(changes.added_to_digest)
            }
        };
        let head = Head {
            version: Version {
                term: self.term,
                commit: self.head.version.commit.saturating_add(1),
            },
            digest,
            ..self.head.clone()
        };
        self.send(HEAD_KEY, Some(to_json(&head).as_bytes()))?;
        let offset = self.topic.commit()?;
        self.head = head;
        self.is_commit_due = false;
        Ok(store.set_head(&self.head, offset)?)
    }

    /// Gives the digest.
    fn send_all(&self, store: &Store, mut stale: HashSet<String>) -> Result<u64, CommitError> {
        let mut digest = 0_u64;
        store.visit_rows(|key, value| -> Result<(), CommitError> {
            digest = digest.wrapping_add(row_hash(key, value));
            for part in part_keys(key, value.len()) {
                stale.remove(&part);
            }
            Ok(self.send_row(key, value)?)
        })?;
        for key in stale {
            self.send(&key, None)?;
        }
        Ok(digest)
    }

    fn send_change(&self, key: &str, RowChange { old, new }: &RowChange) -> Result<()> {
        let kept = Vec::from_iter(new.iter().flat_map(|value| part_keys(key, value.len())));
        for part in old.iter().flat_map(|(_, length)| part_keys(key, *length)) {
            if !kept.contains(&part) {
                self.send(&part, None)?;
            }
        }
        new.as_ref()
            .map_or(Ok(()), |value| self.send_row(key, value))
    }

    fn send_row(&self, key: &str, value: &str) -> Result<()> {
        for (key, part) in part_keys(key, value.len()).zip(value.as_bytes().chunks(PART_BYTES)) {
            self.send(&key, Some(part))?;
        }
        Ok(())
    }

    fn send(&self, key: &str, value: Option<&[u8]>) -> Result<()> {
        self.topic.send(&StateRecord {
            format: FORMAT,
            key,
            value,
        })
    }
}

/// The clock keeps terms rising even for a state that was put back from a backup.
fn term_after(last: u64, wall_ms: i64) -> u64 {
    last.saturating_add(1).max(wall_ms.try_into().unwrap_or(0))
}
