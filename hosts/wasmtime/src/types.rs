//! The contract's types, and what Rust callers expect of them.

use unstale::raw::core::Error as CoreError;
use wasmtime::component::{ComponentType, Lift, Lower};

pub(crate) use bindings::unstale::cache::caching as wit;
use wit::{CacheOptions, ErrorKind, KeyPart, Milliseconds, Predicate, Row, Tag};

#[allow(missing_docs, reason = "fields whose names say it all have no comment in wit/")]
mod bindings {
    wasmtime::component::bindgen!({
        path: "wit",
        world: "imports",
        imports: { default: trappable },
    });
}

/// About what a key, tag or key part takes in the component's memory besides its text.
const OVERHEAD: usize = 32;

/// A call that was refused. The cache and the transaction stay usable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, ComponentType, Lift)]
#[component(record)]
#[error("{message}")]
pub struct Error {
    /// What callers can tell errors apart by.
    pub kind: ErrorKind,
    /// What was wrong and what to do.
    pub message: String,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string() }
    }

    pub(crate) fn finished() -> Self {
        Self::new(ErrorKind::Transaction, CoreError::Finished)
    }

    pub(crate) fn prepared() -> Self {
        Self::new(ErrorKind::Transaction, CoreError::Prepared)
    }

    pub(crate) fn foreign_ticket() -> Self {
        Self::new(ErrorKind::Ticket, CoreError::ForeignTicket)
    }
}

/// How caches treat a feed.
#[derive(Clone, Copy, Debug, ComponentType, Lower)]
#[component(record)]
pub struct FeedOptions {
    /// How old the feed's last proof may be while hits are served. `None` if it gives no proofs.
    #[component(name = "max-lag")]
    pub max_lag: Option<Milliseconds>,
    /// Whether a put survives the log's echo of its own transaction.
    #[component(name = "skip-own")]
    pub skip_own: bool,
}

/// A moment on a host's clock, from [`Host::now`](crate::Host::now).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub(crate) u64);

impl std::ops::Sub<std::time::Duration> for Instant {
    type Output = Self;

    /// An earlier moment, or the clock's first.
    fn sub(self, span: std::time::Duration) -> Self {
        Self(self.0.saturating_sub(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

#[allow(clippy::derivable_impls, reason = "the type is generated")]
impl Default for CacheOptions {
    fn default() -> Self {
        Self { max_entries: None, max_bytes: None, ttl: None, replica_lag: None, grace: None }
    }
}

impl Tag {
    /// One row, by the parts of its primary key: `Tag::row("item", [10003])`.
    pub fn row(table: &str, key: impl IntoIterator<Item = impl Into<KeyPart>>) -> Self {
        Self::Row(Row { table: table.into(), key: key.into_iter().map(Into::into).collect() })
    }
}

impl From<i64> for KeyPart {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<&str> for KeyPart {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// About how much of the component's memory an argument takes, known before it is copied there.
pub(crate) trait Size {
    fn size(&self) -> usize;
}

impl Size for str {
    fn size(&self) -> usize {
        OVERHEAD + self.len()
    }
}

impl Size for String {
    fn size(&self) -> usize {
        self.as_str().size()
    }
}

impl<T: Size> Size for [T] {
    fn size(&self) -> usize {
        self.iter().map(Size::size).sum()
    }
}

impl Size for KeyPart {
    fn size(&self) -> usize {
        match self {
            Self::Integer(_) | Self::Float(_) => OVERHEAD,
            Self::Text(text) => text.size(),
            Self::Bytes(bytes) => OVERHEAD + 2 * bytes.len(),
        }
    }
}

impl Size for Tag {
    fn size(&self) -> usize {
        match self {
            Self::Named(name) | Self::Table(name) => name.size(),
            Self::Row(row) => row.table.size() + row.key.size(),
        }
    }
}

impl Size for Predicate {
    fn size(&self) -> usize {
        match self {
            Self::KeyPrefix(prefix) => prefix.size(),
            Self::ValueEquals(value) => OVERHEAD + value.len(),
        }
    }
}
