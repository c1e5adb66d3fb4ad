use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use unstale_core::{
    Changes, Error, Explanation, Item, Predicate, PredicateFailed, Stats, Tag, Writes,
};

use crate::loader::{in_loader, scoped};
use crate::raw::{self, CoreTransaction, Engine};
use crate::{CacheBuilder, EntryOptions, FeedError, Transaction, TransactionOptions, Value};

pub(crate) type Weigher<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

/// A cache that threads and tasks can share. Clones are handles of the same cache.
///
/// Its own methods act at once. Work that belongs to a database transaction goes through
/// [`begin`](Self::begin). A read made inside a loader passes its key, tags and expiry up to the
/// entry being loaded.
#[derive(Clone)]
pub struct Cache<V: Value> {
    engine: Arc<Engine<V>>,
    weigher: Option<Arc<Weigher<V>>>,
}

/// Proof of when a read of the database began. One ticket serves many [`fill`](Cache::fill)s.
pub struct Ticket(pub(crate) raw::Ticket);

impl<V: Value> Cache<V> {
    /// A cache of up to `max_entries` entries that never expire.
    pub fn new(max_entries: usize) -> Self {
        Self::builder().max_entries(max_entries).build()
    }

    /// Starts on a cache with other settings.
    pub fn builder() -> CacheBuilder<V> {
        CacheBuilder::new()
    }

    pub(crate) fn assemble(engine: Arc<Engine<V>>, weigher: Option<Weigher<V>>) -> Self {
        Self { engine, weigher: weigher.map(Arc::new) }
    }

    #[doc(hidden)]
    pub fn engine(&self) -> &Arc<Engine<V>> {
        &self.engine
    }

    /// The value of `key`, if it can be served.
    #[inline]
    pub fn get(&self, key: &str) -> Option<V> {
        if in_loader() {
            // The only error is a key too long to be stored.
            return self.get_in(None, key).unwrap_or(None);
        }
        self.engine.get(key).inspect_err(|&miss| self.engine.core().count_miss(miss)).ok()
    }

    #[inline(never)]
    pub(crate) fn get_in(
        &self,
        transaction: Option<&CoreTransaction>,
        key: &str,
    ) -> Result<Option<V>, Error> {
        let found = scoped(transaction, |scope| self.engine.read(key, scope))?;
        Ok(found.inspect_err(|&miss| self.engine.core().count_miss(miss)).ok())
    }

    /// Whether [`get`](Self::get) would hit. It does not count as a use of the entry.
    pub fn contains(&self, key: &str) -> bool {
        let found = scoped(None, |scope| self.engine.peek(key, scope));
        matches!(found, Ok(Ok(_)))
    }

    /// The value of `key`, from the cache or else from `loader`.
    ///
    /// Concurrent misses share one load. Errors are not cached. The loader's connection must have
    /// no open transaction; inside one, use [`Transaction::get_or_load`].
    pub fn get_or_load<E: From<Error>>(
        &self,
        key: &str,
        options: impl Into<EntryOptions>,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        if !in_loader()
            && let Ok(value) = self.engine.get(key)
        {
            return Ok(value);
        }
        self.load_blocking(None, key, options.into(), loader)
    }

    /// [`get_or_load`](Self::get_or_load) for futures, on any executor. If the loading future is
    /// dropped, a waiting caller takes over.
    pub async fn get_or_load_async<E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: &str,
        options: impl Into<EntryOptions>,
        loader: impl FnOnce() -> F,
    ) -> Result<V, E> {
        self.load_async(None, key, options.into(), loader).await
    }

    /// Takes a ticket for [`fill`](Self::fill). Call it before reading the database.
    pub fn ticket(&self) -> Ticket {
        // It fails only if the loader's transaction ends at this instant, and then it is left out.
        loop {
            if let Ok(ticket) = scoped(None, |scope| self.engine.ticket(scope)) {
                return Ticket(ticket);
            }
        }
    }

    /// Stores a value that was read after `ticket` was taken. False if it may be stale or dirty.
    pub fn fill(
        &self,
        key: &str,
        value: V,
        ticket: &Ticket,
        options: impl Into<EntryOptions>,
    ) -> Result<bool, Error> {
        self.fill_in(None, key, value, ticket, &options.into(), Writes::Possible)
    }

    pub(crate) fn fill_in(
        &self,
        transaction: Option<&CoreTransaction>,
        key: &str,
        value: V,
        ticket: &Ticket,
        options: &EntryOptions,
        writes: Writes,
    ) -> Result<bool, Error> {
        let item = self.item(key, value, options);
        scoped(transaction, |scope| self.engine.fill(key, item, &ticket.0, writes, scope))
    }

    /// Stores a value that the caller vouches for. Its tags are dependencies, not changes.
    pub fn put(&self, key: &str, value: V, options: impl Into<EntryOptions>) -> Result<(), Error> {
        self.engine.put(key, self.item(key, value, &options.into()), None)
    }

    /// Drops the entry of `key`, and those whose loaders read it.
    pub fn invalidate(&self, key: &str) {
        self.change(&key_change(key));
    }

    /// Drops the entries that any of `tags` hits.
    pub fn invalidate_tags(&self, tags: impl IntoIterator<Item = Tag>) {
        self.change(&Changes::from_iter(tags));
    }

    /// Drops the entries that `predicate` picks, and those built from other cached reads. Every
    /// read misses while it runs. If it panics, the cache is cleared.
    pub fn invalidate_where(&self, predicate: impl Fn(&str, &V) -> bool + Send + Sync + 'static) {
        // Only a transaction can refuse.
        let _ = self.engine.invalidate_where(contain(predicate), None);
    }

    /// Drops every entry, and rejects every load that is under way.
    pub fn clear(&self) {
        self.change(&Changes::everything());
    }

    fn change(&self, changes: &Changes) {
        // Only a transaction can refuse.
        let _ = self.engine.invalidate(changes, None);
    }

    /// Begins a transaction. Call it before the database's transaction reads anything.
    pub fn begin(&self) -> Transaction<V> {
        self.begin_with(TransactionOptions::new())
    }

    /// Begins a transaction about which more is known.
    pub fn begin_with(&self, options: TransactionOptions) -> Transaction<V> {
        Transaction::new(self, scoped(None, |scope| self.engine.begin(options.0, scope)))
    }

    /// Returns once the cache's feeds have applied every commit before the call.
    pub fn sync(&self, timeout: Duration) -> Result<(), FeedError> {
        self.engine.barrier().block(timeout)
    }

    /// [`sync`](Self::sync) for futures, on any executor.
    pub async fn sync_async(&self, timeout: Duration) -> Result<(), FeedError> {
        self.engine.barrier().passed(timeout).await
    }

    /// The tags, age and origin of the entry of `key`, if it can be served.
    pub fn explain(&self, key: &str) -> Option<Explanation> {
        self.engine.core().explain(key, self.engine.clock())
    }

    /// The counts so far.
    pub fn stats(&self) -> Stats {
        self.engine.core().stats(self.engine.clock())
    }

    /// How many entries are stored.
    pub fn len(&self) -> usize {
        self.engine.core().len(self.engine.clock())
    }

    /// Whether no entry is stored.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Drops every entry and stores nothing more. Calls still work: each read goes to its loader.
    pub fn close(&self) {
        self.engine.close();
    }

    pub(crate) fn item<'a>(&self, key: &str, value: V, options: &'a EntryOptions) -> Item<'a, V> {
        let weight = self.weigher.as_ref().map_or(1, |weigher| weigher(key, &value));
        Item { value, tags: &options.tags, ttl: options.ttl, weight }
    }
}

pub(crate) fn key_change(key: &str) -> Changes {
    let mut changes = Changes::new();
    changes.push_key(key);
    changes
}

/// Keeps a predicate's panic from unwinding through a commit that the database has already made.
pub(crate) fn contain<V>(
    predicate: impl Fn(&str, &V) -> bool + Send + Sync + 'static,
) -> Predicate<V> {
    Arc::new(move |key, value| {
        catch_unwind(AssertUnwindSafe(|| predicate(key, value))).map_err(|_| {
            tracing::error!("an invalidation predicate panicked, so it invalidates everything");
            PredicateFailed
        })
    })
}

impl<V: Value> fmt::Debug for Cache<V> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Cache").field("name", &self.engine.name()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Ticket").finish_non_exhaustive()
    }
}
