//! The reference id of an update. That of a write with an `Idempotency-Key` is made from the key,
//! so the topic and the history are all that any leader needs to recognise a repeat.

use sha2::{Digest, Sha256};

use crate::wire::API_PREFIX;

const PART: &str = "-part-";

/// In the form of upstream's API, because its replicas take no other.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::service) struct Reference {
    text: String,
    /// How much of the text comes from the key alone. The rest comes from the request.
    key_bytes: Option<usize>,
}

impl Reference {
    pub fn new(wall_ms: i64) -> Self {
        Self {
            text: format!("{API_PREFIX}{wall_ms}-{}", fastrand::u32(..1_000_000_000)),
            key_bytes: None,
        }
    }

    /// `key` has the key and whose it is, and `request` all that the write asks for.
    pub fn of_key(key: &[&[u8]], request: &[&[u8]]) -> Self {
        let start = format!("{API_PREFIX}{}-", hash(key, 12));
        Self {
            key_bytes: Some(start.len()),
            text: start + &hash(request, 6),
        }
    }

    /// For a record that is not its write's last.
    pub fn for_part(&self) -> String {
        format!("{}{PART}{}", self.text, fastrand::u32(..))
    }

    pub fn has_part(&self, reference: &str) -> bool {
        let rest = reference.strip_prefix(&self.text);
        rest.is_some_and(|rest| rest.starts_with(PART))
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// How the reference of every write with the same key begins.
    pub fn key(&self) -> Option<&str> {
        self.text.get(..self.key_bytes?)
    }
}

/// So many bytes of a hash, in hexadecimal.
fn hash(parts: &[&[u8]], bytes: usize) -> String {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update((part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    let digest = hasher.finalize();
    String::from_iter(digest.iter().take(bytes).map(|byte| format!("{byte:02x}")))
}
