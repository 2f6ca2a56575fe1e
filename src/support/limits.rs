//! Bounds on input. All are far above real use; `docs/protocol.md` lists them.

/// Bytes in a record's body, a patch file or a baseline file.
pub(crate) const DOCUMENT_BYTES: usize = 64 << 20;
/// JSON values in one document. This keeps a body of tiny values from taking many times its size.
pub(crate) const JSON_VALUES: usize = 4_000_000;
/// Items in one patch.
pub(crate) const ITEMS: usize = 1_000_000;
/// Sensors in one patch, and in a config.
pub(crate) const SENSORS: usize = 200_000;
/// Characters in a sensor id, which is also the bound of upstream's API.
pub(crate) const ID_CHARS: usize = 10_000;
/// Bytes in one value.
pub(crate) const VALUE_BYTES: usize = 1 << 20;
/// Characters of a name or value that an error repeats.
pub(crate) const QUOTED_CHARS: usize = 10_000;
/// Bytes of an ack's error text, after which further rejections are only counted.
pub(crate) const ERROR_BYTES: usize = 256 << 10;
/// Keys that a status names as refused or drifted; the rest are only counted.
pub(crate) const LISTED_KEYS: usize = 20;
/// Items in one section of a baseline: `app`, or one sensor.
pub(crate) const SECTION_ITEMS: usize = 10_000;
