use alloc::string::String;

use crate::limits::{MAX_SAVEPOINTS, MAX_TAGS, MAX_TEXT_BYTES};

/// A call that was refused. The cache and the transaction stay usable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key is longer than 64 KiB.
    #[error("the key is {bytes} bytes long and the limit is {MAX_TEXT_BYTES}; use a digest of it")]
    KeyTooLong {
        /// The key's length.
        bytes: usize,
    },
    /// A tag is longer than 64 KiB.
    #[error("a tag is {bytes} bytes long and the limit is {MAX_TEXT_BYTES}; use a shorter one")]
    TagTooLong {
        /// The tag's length.
        bytes: usize,
    },
    /// More than 10,000 tags were given for one entry.
    #[error("an entry takes at most {MAX_TAGS} tags; depend on the table instead of its rows")]
    TooManyTags,
    /// Savepoints were nested more than 1,000 deep.
    #[error("savepoints nest at most {MAX_SAVEPOINTS} deep; finish one before starting another")]
    TooManySavepoints,
    /// Something was staged after `prepare`.
    #[error("the transaction is prepared and takes no more work; stage everything before prepare")]
    Prepared,
    /// The transaction was used after it ended.
    #[error("the transaction has ended; begin a new one")]
    Finished,
    /// A savepoint was ended twice, or while a later one was open.
    #[error("savepoints must end once each, innermost first; do not interleave them across tasks")]
    SavepointOrder,
    /// The ticket was not issued by this cache.
    #[error("the ticket belongs to another cache; take it from the cache that you fill")]
    ForeignTicket,
    /// A loader needs the key that it is loading.
    #[error("the loader of \"{key}\" needs that same key, directly or through other loaders")]
    Cycle {
        /// The key being loaded.
        key: String,
    },
    /// An entry would depend on a table that none of the cache's feeds watches.
    #[error(
        "no feed of this cache watches the table \"{table}\", so its changes would be missed; add it to the feed's tables"
    )]
    UnknownTable {
        /// The table's canonical name.
        table: String,
    },
    /// An entry would depend on a row by a key with the wrong number of parts.
    #[error(
        "the primary key of \"{table}\" is ({columns}), so a row tag with {parts} part(s) would never be invalidated; give each column, in that order"
    )]
    KeyShape {
        /// The table's canonical name.
        table: String,
        /// The columns of its primary key.
        columns: String,
        /// How many parts the tag has.
        parts: usize,
    },
}

impl Error {
    /// Whether a size or count was over its limit.
    pub fn is_limit(&self) -> bool {
        matches!(
            self,
            Self::KeyTooLong { .. }
                | Self::TagTooLong { .. }
                | Self::TooManyTags
                | Self::TooManySavepoints
        )
    }

    /// Whether a transaction's calls came in the wrong order.
    pub fn is_transaction(&self) -> bool {
        matches!(self, Self::Prepared | Self::Finished | Self::SavepointOrder)
    }
}
