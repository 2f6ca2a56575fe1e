//! Filling the file from the state topic. The file only ever holds the state of one commit, as that
//! commit's digest proves.

use std::collections::HashSet;

use super::records::{Head, Parts};
use crate::service::store::{Landmark, Origin, Result, Store, Tracking};

/// How the file stands to the topic, once that has been read to its end.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::service) enum Verdict {
    /// They hold the same.
    Current,
    /// Reading on from the file's last commit has not led to the topic's. Tombstones may have
    /// expired meanwhile, or the topic may be another.
    MustRebuild,
    /// The topic is empty, or has lost what the file still has.
    TopicLacks,
    /// The topic has lost records that the file never had.
    Incomplete,
    /// Each holds a state, and neither comes from the other.
    Unrelated,
    /// A leader has gone on from an earlier commit, so the topic lacks commits that this one has.
    Diverged,
}

/// What is needed only while the topic is read from its beginning.
struct Rebuild {
    keys: HashSet<String>,
    /// By which a copy from before a migration is recognised.
    landmark: Option<Landmark>,
}

pub(in crate::service) struct Follower {
    store: Store,
    /// Of what the file has committed.
    origin: Origin,
    rebuild: Option<Rebuild>,
    parts: Parts,
    /// Of the rows in the open transaction, as of the last head.
    digest: u64,
    /// The last head that was read, and its offset.
    head: Option<(Head, i64)>,
    has_rows_after_head: bool,
    has_committed: bool,
}

impl Follower {
    /// Takes a [`Store::follower`], and reads on from the file's last commit unless `rebuilds`.
    pub fn new(mut store: Store, rebuilds: bool) -> Result<Self> {
        let origin = store.origin()?;
        let (digest, rebuild) = match &origin.head {
            Some((head, _)) if !rebuilds => (head.digest, None),
            _ => {
                let landmark = store.landmark()?;
                store.delete_all_rows()?;
                (
                    0,
                    Some(Rebuild {
                        keys: HashSet::new(),
                        landmark,
                    }),
                )
            }
        };
        store.track(Tracking::DigestOnly)?;
        Ok(Self {
            store,
            origin,
            rebuild,
            parts: Parts::default(),
            digest,
            head: None,
            has_rows_after_head: false,
            has_committed: false,
        })
    }

    /// The offset to read from. It is that of the file's own head, so that a topic which gives no
    /// head at all shows itself to be another.
    pub fn start(&self) -> Option<i64> {
        match (&self.origin.head, &self.rebuild) {
            (Some((_, offset)), None) => Some(*offset),
            _ => None,
        }
    }

    /// Whether it reads on from the file's own head, and has yet to be given that.
    pub fn awaits_own_head(&self) -> bool {
        self.start().is_some() && self.head.is_none()
    }

    pub fn origin(&self) -> &Origin {
        &self.origin
    }

    pub fn is_within_commit(&self) -> bool {
        self.has_rows_after_head
    }

    pub fn has_lost_its_files(&self) -> bool {
        self.store.has_lost_its_files()
    }

    /// Leaves the file as it was last committed, and gives the keys that the topic has.
    pub fn into_keys(self) -> HashSet<String> {
        self.rebuild.map(|rebuild| rebuild.keys).unwrap_or_default()
    }

    pub fn on_row(&mut self, key: &str, value: Option<&[u8]>) -> Result<()> {
        self.has_rows_after_head = true;
        if let Some(Rebuild { keys, .. }) = &mut self.rebuild {
            if value.is_some() {
                keys.insert(key.into());
            } else {
                keys.remove(key);
            }
        }
        match self.parts.add(key, value) {
            Some(value) => self.store.put_row(key, value.as_deref()),
            None => Ok(()),
        }
    }

    pub fn on_head(&mut self, head: Head, offset: i64) {
        self.digest = self
            .digest
            .wrapping_add(self.store.take_changes().added_to_digest);
        self.head = Some((head, offset));
        self.has_rows_after_head = false;
    }

    /// For when the topic has been read to its end. It commits what has proved to be right.
    pub fn judge(&mut self) -> Result<Verdict> {
        let verdict = self.verdict()?;
        if verdict == Verdict::Current
            && let Some((head, offset)) = &self.head
            // The first time, this also shows that the file can be written.
&& (!self.has_committed || self.origin.head != self.head)
        {
            self.store.commit(self.store.rewrite_head(head, *offset))?;
            self.origin = self.store.origin()?;
            self.rebuild = None;
            self.has_committed = true;
        }
        Ok(verdict)
    }

    fn verdict(&self) -> Result<Verdict> {
        let Some((head, _)) = &self.head else {
            return Ok(match &self.rebuild {
                Some(_) => Verdict::TopicLacks,
                None => Verdict::MustRebuild,
            });
        };
        let is_whole = head.digest == self.digest && !self.has_rows_after_head;
        let is_same_state = head.state == self.origin.state;
        let ours = self.origin.head.as_ref().map(|(ours, _)| ours.version);
        if is_same_state && !self.origin.is_blank && ours.is_some_and(|ours| head.leaves_out(ours))
        {
            return Ok(Verdict::Diverged);
        }
        let Some(rebuild) = &self.rebuild else {
            let is_current = is_whole && is_same_state && ours <= Some(head.version);
            return Ok(if is_current {
                Verdict::Current
            } else {
                Verdict::MustRebuild
            });
        };
        let is_earlier_copy = match &rebuild.landmark {
            Some(landmark) if ours.is_none() && self.origin.is_migrated && head.is_migrated => {
                self.store.has_landmark(landmark)?
            }
            _ => false,
        };
        Ok(
            if !is_same_state && !is_earlier_copy && !self.origin.is_blank {
                Verdict::Unrelated
            } else if is_same_state
                && (ours > Some(head.version) || ours == Some(head.version) && !is_whole)
            {
                Verdict::TopicLacks
            } else if is_whole {
                Verdict::Current
            } else {
                Verdict::Incomplete
            },
        )
    }
}
