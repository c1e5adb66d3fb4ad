use std::sync::Arc;

use crate::guest::{Found, Guest, Handle};
use crate::host::Owned;
use crate::state::{Id, Instance, Scope, Status, TransactionRecord};
use crate::types::Size;
use crate::{
    Error, Feed, FeedOptions, Host, Load, Lookup, Milliseconds, Predicate, Stats, Tag, Ticket,
    Transaction, TransactionOptions,
};

/// A handle of a cache.
///
/// Calls on a handle from [`Host::open`] act at once. Calls on one from [`Transaction::join`] are
/// in that transaction, and reads on one from [`Load::join`] are part of that load.
#[derive(Clone, Debug)]
pub struct Cache {
    opening: Arc<Opening>,
    pub(crate) scope: Scope,
}

/// One call of `open`. A closed cache is freed when its last one goes.
#[derive(Debug)]
struct Opening {
    host: Host,
    id: Id,
}

impl Cache {
    pub(crate) fn new(host: Host, id: Id) -> Self {
        let scope = Scope { cache: id, transaction: None, load: None };
        Self { opening: Arc::new(Opening { host, id }), scope }
    }

    /// The value of `key`, if it can be served.
    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        self.host().check_size(key.len())?;
        let found = self.read(|instance| {
            Ok(instance.within(self.scope, |guest, cache| guest.call(|f| f.get, (cache, key)))?.0)
        });
        found.map(Option::flatten)
    }

    /// The value of `key`, or else a load of it. Loads are not shared. With no `ttl` the entry gets
    /// the cache's lifespan.
    pub fn get_or_load(
        &self,
        key: &str,
        tags: &[Tag],
        ttl: Option<Milliseconds>,
    ) -> Result<Lookup, Error> {
        self.host().check_size(key.len() + tags.size())?;
        let mut load = None;
        let hit = self.read(|instance| {
            let (found,) = instance.within(self.scope, |guest, cache| {
                guest.call(|f| f.get_or_load, (cache, key, tags, ttl))
            })?;
            Ok(found.map(|found| match found {
                Found::Hit(value) => Some(value),
                Found::Miss(handle) => {
                    load = Some(instance.add_other(handle));
                    None
                }
            }))
        })?;
        Ok(hit
            .flatten()
            .map_or_else(|| Lookup::Miss(Load(Owned::new(self.host(), load))), Lookup::Hit))
    }

    /// Takes a ticket for [`fill`](Self::fill). Call it before reading the database.
    pub fn ticket(&self) -> Result<Ticket, Error> {
        let id = self.read(|instance| {
            let (ticket,) =
                instance.within(self.scope, |guest, cache| guest.call(|f| f.ticket, (cache,)))?;
            Ok(ticket.map(|handle| instance.add_other(handle)))
        })?;
        Ok(Ticket(Owned::new(self.host(), id)))
    }

    /// Stores a value that was read after `ticket` was taken. False if it may be stale or dirty.
    pub fn fill(
        &self,
        key: &str,
        value: &[u8],
        Ticket(ticket): &Ticket,
        tags: &[Tag],
        ttl: Option<Milliseconds>,
    ) -> Result<bool, Error> {
        self.host().check_size(key.len() + value.len() + tags.size())?;
        if !ticket.host.is(self.host()) {
            return Err(Error::foreign_ticket());
        }
        let stored = self.host().with(|state| {
            if self.scope.transaction.is_some_and(|id| state.registry.transaction(id).is_err()) {
                return None;
            }
            state.run(|instance, _| {
                let Some(ticket) = instance.other(ticket.id) else { return Ok((Ok(false),)) };
                instance.within(self.scope, |guest, cache| {
                    guest.call(|f| f.fill, (cache, key, value, ticket, tags, ttl))
                })
            })
        });
        stored.map_or(Ok(false), |(stored,)| stored)
    }

    /// Stores a value that the caller vouches for. Its tags are dependencies, not changes.
    pub fn put(
        &self,
        key: &str,
        value: &[u8],
        tags: &[Tag],
        ttl: Option<Milliseconds>,
    ) -> Result<(), Error> {
        self.host().check_size(key.len() + value.len() + tags.size())?;
        self.change(|guest, cache| guest.call(|f| f.put, (cache, key, value, tags, ttl)))
    }

    /// Drops the entries of `keys`, those whose loaders read them, and those that `tags` hit.
    pub fn invalidate(&self, keys: &[String], tags: &[Tag]) -> Result<(), Error> {
        if !self.host().fits(keys.size() + tags.size()) {
            return self.clear();
        }
        self.change(|guest, cache| guest.call(|f| f.invalidate, (cache, keys, tags)))
    }

    /// Drops the entries that `predicate` picks, and those built from other cached reads.
    pub fn invalidate_where(&self, predicate: &Predicate) -> Result<(), Error> {
        if !self.host().fits(predicate.size()) {
            return self.clear();
        }
        self.change(|guest, cache| guest.call(|f| f.invalidate_where, (cache, predicate)))
    }

    /// Drops every entry, and rejects every load that is under way.
    pub fn clear(&self) -> Result<(), Error> {
        self.change(|guest, cache| guest.call(|f| f.clear, (cache,)))
    }

    /// Begins a transaction. Call it before the database's transaction reads anything.
    pub fn begin(&self, options: TransactionOptions) -> Result<Transaction, Error> {
        let id = Id::new();
        self.host().with(|state| {
            let begun = state.run(|instance, _| {
                let (begun,) = instance
                    .within(self.scope, |guest, cache| guest.call(|f| f.begin, (cache, options)))?;
                Ok(begun.map(|handle| instance.add_transaction(id, handle)))
            });
            begun.transpose()?;
            let began_after = state.registry.broadcasts;
            let record =
                TransactionRecord { status: Status::Active, broadcasts: false, began_after };
            state.registry.transactions.insert(id, record);
            Ok(Transaction { host: self.host().clone(), id })
        })
    }

    /// Attaches a feed to this cache alone.
    pub fn feed(&self, options: FeedOptions) -> Feed {
        Feed::attach(self.host(), Some(self.scope.cache), options)
    }

    /// The counts since the cache was made, or since the instance last trapped.
    pub fn stats(&self) -> Stats {
        let stats = self.host().with(|state| {
            state.run(|instance, _| {
                instance.within(self.scope, |guest, cache| guest.call(|f| f.stats, (cache,)))
            })
        });
        stats.map_or(NO_COUNTS, |(stats,)| stats)
    }

    /// Drops every entry and frees the name. Its handles still work, and store nothing.
    pub fn close(&self) {
        self.host().with(|state| {
            state.registry.caches.entry(self.scope.cache).and_modify(|cache| cache.name = None);
            state.run(|instance, _| {
                instance.within(self.scope, |guest, cache| guest.call(|f| f.close, (cache,)))
            });
        });
    }

    pub(crate) fn host(&self) -> &Host {
        &self.opening.host
    }

    pub(crate) fn in_transaction(&self, id: Id) -> Self {
        Self { scope: Scope { transaction: Some(id), ..self.scope }, ..self.clone() }
    }

    pub(crate) fn in_load(&self, id: Id) -> Self {
        Self { scope: Scope { load: Some(id), ..self.scope }, ..self.clone() }
    }

    /// `None` if the instance trapped.
    #[inline]
    fn read<R>(
        &self,
        work: impl FnOnce(&mut Instance) -> wasmtime::Result<Result<R, Error>>,
    ) -> Result<Option<R>, Error> {
        self.host().with(|state| {
            if let Some(id) = self.scope.transaction {
                state.registry.transaction(id)?;
            }
            state.run(|instance, _| work(instance)).transpose()
        })
    }

    fn change(
        &self,
        call: impl FnOnce(&mut Guest, Handle) -> wasmtime::Result<(Result<(), Error>,)>,
    ) -> Result<(), Error> {
        self.host().with(|state| {
            if let Some(id) = self.scope.transaction {
                state.registry.active_transaction(id)?;
            }
            state.run(|instance, _| instance.change(self.scope, call)).unwrap_or(Ok(()))
        })
    }
}

const NO_COUNTS: Stats = Stats {
    hits: 0,
    misses: 0,
    loads: 0,
    rejected_fills: 0,
    evictions: 0,
    invalidations: 0,
    bypassed: 0,
    own_skips: 0,
    gaps: 0,
    entries: 0,
    feed_lag: None,
};

impl Drop for Opening {
    fn drop(&mut self) {
        self.host.with(|state| {
            let Some(record) = state.registry.caches.get_mut(&self.id) else { return };
            record.openings -= 1;
            if record.openings == 0 && record.name.is_none() {
                state.registry.caches.remove(&self.id);
                state.registry.feeds.retain(|_, feed| feed.cache != Some(self.id));
                state.run(|instance, _| instance.remove_cache(self.id));
            }
        });
    }
}
