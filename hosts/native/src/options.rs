use std::time::Duration;

use unstale_core::Tag;

/// An entry's tags and lifespan. Wherever one is taken, an array or vector of tags will do.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EntryOptions {
    pub(crate) tags: Vec<Tag>,
    pub(crate) ttl: Option<Duration>,
}

impl EntryOptions {
    /// No tags, and the cache's lifespan.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds what the entry depends on besides its key.
    pub fn tags(mut self, tags: impl IntoIterator<Item = Tag>) -> Self {
        self.tags.extend(tags);
        self
    }

    /// Sets its lifespan. `Duration::MAX` is for ever, and zero stores nothing.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.ttl = Some(ttl);
        self
    }
}

impl<const N: usize> From<[Tag; N]> for EntryOptions {
    fn from(tags: [Tag; N]) -> Self {
        Self::new().tags(tags)
    }
}

impl From<Vec<Tag>> for EntryOptions {
    fn from(tags: Vec<Tag>) -> Self {
        Self { tags, ttl: None }
    }
}

/// What is known about the database's transaction. The default assumes the least.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct TransactionOptions(pub(crate) unstale_core::TransactionOptions);

impl TransactionOptions {
    /// It may write, and may read from a snapshot.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that it never writes, so that its loads are stored.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.0.read_only = read_only;
        self
    }

    /// With `false`, says that each statement sees the latest commits, so that it may be served
    /// entries that were stored after it began.
    pub fn snapshot(mut self, snapshot: bool) -> Self {
        self.0.snapshot = snapshot;
        self
    }

    /// Says that the connection was already in the transaction. Nothing is stored, puts become
    /// invalidations, and a snapshot gets no hits.
    pub fn joined(mut self, joined: bool) -> Self {
        self.0.joined = joined;
        self
    }
}
