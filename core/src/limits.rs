//! The bounds on what callers can ask for, and on what the cache keeps on their behalf.

use core::time::Duration;

use crate::{Error, Tag};

/// The longest key or tag that an entry can have, in bytes.
pub const MAX_TEXT_BYTES: usize = 64 << 10;
/// The most tags that a caller can give for one entry.
pub const MAX_TAGS: usize = 10_000;
/// The most keys and tags that an entry can have once nested reads have added theirs.
pub const MAX_DEPENDENCIES: usize = 100_000;
/// The deepest nesting of savepoints.
pub const MAX_SAVEPOINTS: usize = 1_000;
/// The operations that one transaction or batch keeps for one cache before it widens them.
pub const MAX_CHANGES: usize = 100_000;
/// The same budget, as bytes of keys and tags.
pub const MAX_CHANGE_BYTES: usize = 32 << 20;
/// The most entries in one cache: they are linked by 32-bit indices.
pub const MAX_ENTRIES: usize = 1 << 31;
/// How long fences stay after a commit with no clear answer, unless configured (rule 8).
pub const DEFAULT_GRACE: Duration = Duration::from_secs(30);
/// How many other callers' loads one caller waits for before it loads alone (rule 10).
pub const MAX_WAITS: u32 = 3;
/// How long a caller waits for another's load before it loads alone (rule 10).
pub const MAX_WAIT: Duration = Duration::from_secs(10);
/// A database's transaction ids wrap around, though never this quickly. An older put is not
/// spared, since the id may now be a stranger's (rule 6).
pub(crate) const OWN_MARK_LIFESPAN: Duration = Duration::from_secs(600);

/// Refuses a key that no entry can have.
#[inline]
pub fn check_key(key: &str) -> Result<(), Error> {
    match key.len() {
        ..=MAX_TEXT_BYTES => Ok(()),
        bytes => Err(Error::KeyTooLong { bytes }),
    }
}

/// Refuses tags that no entry can have.
pub fn check_tags(tags: &[Tag]) -> Result<(), Error> {
    if tags.len() > MAX_TAGS {
        return Err(Error::TooManyTags);
    }
    match tags.iter().map(Tag::size).find(|&bytes| bytes > MAX_TEXT_BYTES) {
        Some(bytes) => Err(Error::TagTooLong { bytes }),
        None => Ok(()),
    }
}
