use crate::host::Owned;
use crate::types::Size;
use crate::{Cache, Error, Tag};

/// What [`Cache::get_or_load`] found.
#[derive(Debug)]
#[must_use]
pub enum Lookup {
    /// The value.
    Hit(Vec<u8>),
    /// Read the database, then finish this load.
    Miss(Load),
}

/// Proof of when a read of the database began. One ticket serves many [`fill`](Cache::fill)s.
#[derive(Debug)]
pub struct Ticket(pub(crate) Owned);

/// A read of the database after a miss. Dropping it cancels it.
#[derive(Debug)]
pub struct Load(pub(crate) Owned);

impl Load {
    /// A handle of `cache` for the reads that the value is built from. Each passes its key, tags
    /// and expiry up to this entry.
    ///
    /// # Panics
    ///
    /// If `cache` belongs to another host.
    pub fn join(&self, cache: &Cache) -> Cache {
        assert!(self.0.host.is(cache.host()), "the load and the cache belong to different hosts");
        cache.in_load(self.0.id)
    }

    /// Adds tags that are known only after reading.
    pub fn depends_on(&self, tags: &[Tag]) -> Result<(), Error> {
        self.0.host.check_size(tags.size()).inspect_err(|_| self.spoil())?;
        let added = self.0.call(|guest, load| guest.call(|f| f.depends_on, (load, tags)));
        added.map_or(Ok(()), |(added,)| added)
    }

    /// Ends the load with its value. False if that was not stored, because it may be stale or
    /// dirty; the caller still uses it.
    pub fn finish(&self, value: &[u8]) -> Result<bool, Error> {
        self.0.host.check_size(value.len()).inspect_err(|_| self.cancel())?;
        let stored = self.0.call(|guest, load| guest.call(|f| f.finish, (load, value)));
        stored.map_or(Ok(false), |(stored,)| stored)
    }

    /// Ends the load without a value. Does nothing if it is over.
    pub fn cancel(&self) {
        self.0.call(|guest, load| guest.call(|f| f.cancel, (load,)));
    }

    /// For tags that the host refuses to pass on: neither this load nor one around it may be stored
    /// without them. The core sees to that when it refuses a tag itself, so it is given one.
    pub(crate) fn spoil(&self) {
        let tags = [Tag::Named(" ".repeat(unstale::raw::core::limits::MAX_TEXT_BYTES + 1))];
        self.0.call(|guest, load| guest.call(|f| f.depends_on, (load, &tags[..])));
    }
}
