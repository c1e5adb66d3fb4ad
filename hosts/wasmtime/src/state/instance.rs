//! The handles of one running instance, by id. An error from any method means that it has trapped.

use std::collections::BTreeMap;

use wasmtime::Result;

use super::{Id, Registry};
use crate::guest::{Guest, Handle};
use crate::{Error, FeedOptions, TransactionOptions};

/// A cache, and the transaction and load that a call on it belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scope {
    pub(crate) cache: Id,
    pub(crate) transaction: Option<Id>,
    pub(crate) load: Option<Id>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Commit,
    Rollback,
    Abandon,
}

struct OpenCache {
    handle: Handle,
    feeds: BTreeMap<Id, Handle>,
}

struct OpenTransaction {
    handle: Handle,
    /// Its handle of each cache that it has used.
    joined: BTreeMap<Id, Handle>,
}

pub(crate) struct Instance {
    pub(crate) guest: Guest,
    caches: BTreeMap<Id, OpenCache>,
    transactions: BTreeMap<Id, OpenTransaction>,
    /// For a transaction, the prepared clears that stand in for it in caches that missed its work.
    stand_ins: BTreeMap<Id, Vec<Handle>>,
    /// Savepoints, tickets and loads.
    others: BTreeMap<Id, Handle>,
}

impl Instance {
    pub(crate) fn new(guest: Guest, registry: &Registry) -> Result<Self> {
        let (caches, transactions, stand_ins, others) = Default::default();
        let mut instance = Self { guest, caches, transactions, stand_ins, others };
        registry.caches.keys().try_for_each(|&id| instance.open(id, registry))?;
        Ok(instance)
    }

    /// Makes a registered cache if it is missing, and allows for all that it has missed.
    pub(crate) fn open(&mut self, id: Id, registry: &Registry) -> Result<()> {
        if self.caches.contains_key(&id) {
            return Ok(());
        }
        let record = &registry.caches[&id];
        let handle = self.guest.call(|f| f.open, (&*id.0.to_string(), record.options))?.0?;
        self.caches.insert(id, OpenCache { handle, feeds: BTreeMap::new() });
        if record.name.is_none() {
            return self.guest.call(|f| f.close, (handle,));
        }
        for (&feed, record) in registry.feeds.iter().filter(|(_, feed)| feed.serves(id)) {
            let feed = self.attach(id, feed, record.options)?;
            // An empty cache has missed nothing, so the last proof holds for it.
            if let Some(proved) = record.proved {
                self.guest.call(|f| f.renew, (feed, proved.0))?;
            }
        }
        if registry.has_outdated_snapshot() {
            self.guest.call(|f| f.clear, (handle,))?.0?;
        }
        for (&transaction, record) in &registry.transactions {
            if record.broadcasts || !self.knows(transaction) {
                let stand_in = self.fence_whole(handle)?;
                self.stand_ins.entry(transaction).or_default().push(stand_in);
            }
        }
        if registry.is_within_grace(&record.options) {
            let stand_in = self.fence_whole(handle)?;
            self.finish(stand_in, Ending::Abandon)?;
        }
        Ok(())
    }

    /// Begins a transaction that has prepared a clear of `cache`.
    fn fence_whole(&mut self, cache: Handle) -> Result<Handle> {
        let transaction = self.guest.call(|f| f.begin, (cache, TransactionOptions::empty()))?.0?;
        let (joined,) = self.guest.call(|f| f.join_transaction, (transaction, cache))?;
        self.guest.call(|f| f.clear, (joined,))?.0?;
        self.guest.call(|f| f.prepare, (transaction, None))?.0?;
        self.guest.discard([joined])?;
        Ok(transaction)
    }

    pub(crate) fn remove_cache(&mut self, id: Id) -> Result<()> {
        let Some(cache) = self.caches.remove(&id) else { return Ok(()) };
        self.guest.discard(cache.feeds.into_values().chain([cache.handle]))
    }

    /// Attaches a feed to a cache, unless it is attached.
    pub(crate) fn attach(&mut self, cache: Id, feed: Id, options: FeedOptions) -> Result<Handle> {
        let cache = self.caches.get_mut(&cache).expect("a registered cache is open");
        if let Some(&port) = cache.feeds.get(&feed) {
            return Ok(port);
        }
        let (port,) = self.guest.call(|f| f.attach, (cache.handle, options))?;
        cache.feeds.insert(feed, port);
        Ok(port)
    }

    /// Runs `call` with the feed's handle on each cache that it serves.
    pub(crate) fn each_port(
        &mut self,
        feed: Id,
        call: impl Fn(&mut Guest, Handle) -> Result<()>,
    ) -> Result<()> {
        let mut ports = self.caches.values().filter_map(|cache| cache.feeds.get(&feed));
        ports.try_for_each(|&port| call(&mut self.guest, port))
    }

    /// Runs `call` with a handle of the scope's cache. A void transaction or load is left out.
    #[inline]
    pub(crate) fn within<R>(
        &mut self,
        scope: Scope,
        call: impl FnOnce(&mut Guest, Handle) -> Result<R>,
    ) -> Result<R> {
        let mut cache = self.caches[&scope.cache].handle;
        if let Some(transaction) = scope.transaction {
            cache = self.joined(transaction, scope.cache, cache)?;
        }
        let Some(load) = scope.load.and_then(|load| self.other(load)) else {
            return call(&mut self.guest, cache);
        };
        let (cache,) = self.guest.call(|f| f.join_load, (load, cache))?;
        let result = call(&mut self.guest, cache)?;
        self.guest.discard([cache])?;
        Ok(result)
    }

    fn joined(&mut self, transaction: Id, id: Id, cache: Handle) -> Result<Handle> {
        let Some(transaction) = self.transactions.get_mut(&transaction) else { return Ok(cache) };
        if let Some(&joined) = transaction.joined.get(&id) {
            return Ok(joined);
        }
        let (joined,) = self.guest.call(|f| f.join_transaction, (transaction.handle, cache))?;
        transaction.joined.insert(id, joined);
        Ok(joined)
    }

    /// Like [`within`](Self::within) for a change, which a void transaction has no need to stage.
    pub(crate) fn change(
        &mut self,
        scope: Scope,
        call: impl FnOnce(&mut Guest, Handle) -> Result<(Result<(), Error>,)>,
    ) -> Result<Result<(), Error>> {
        if scope.transaction.is_some_and(|transaction| !self.knows(transaction)) {
            return Ok(Ok(()));
        }
        Ok(self.within(Scope { load: None, ..scope }, call)?.0)
    }

    pub(crate) fn add_transaction(&mut self, id: Id, handle: Handle) {
        self.transactions.insert(id, OpenTransaction { handle, joined: BTreeMap::new() });
    }

    /// The transaction's handle, unless it is void.
    pub(crate) fn transaction(&self, id: Id) -> Option<Handle> {
        Some(self.transactions.get(&id)?.handle)
    }

    fn knows(&self, transaction: Id) -> bool {
        self.transactions.contains_key(&transaction)
    }

    /// Ends a transaction and its stand-ins. False if it was void.
    pub(crate) fn end(&mut self, id: Id, ending: Ending) -> Result<bool> {
        let was_known = self.knows(id);
        if let Some(transaction) = self.transactions.remove(&id) {
            self.guest.discard(transaction.joined.into_values())?;
            self.finish(transaction.handle, ending)?;
        }
        // A stand-in commits even after a rollback, which rejects the loads that saw its writes.
        let ending = if ending == Ending::Abandon { ending } else { Ending::Commit };
        let mut stand_ins = self.stand_ins.remove(&id).into_iter().flatten();
        stand_ins.try_for_each(|stand_in| self.finish(stand_in, ending))?;
        Ok(was_known)
    }

    fn finish(&mut self, transaction: Handle, ending: Ending) -> Result<()> {
        let (answer,) = self.guest.call(
            |f| match ending {
                Ending::Commit => f.commit,
                Ending::Rollback => f.rollback,
                Ending::Abandon => f.abandon,
            },
            (transaction,),
        )?;
        answer?;
        self.guest.discard([transaction])
    }

    pub(crate) fn add_other(&mut self, handle: Handle) -> Id {
        let id = Id::new();
        self.others.insert(id, handle);
        id
    }

    /// The handle of a savepoint, ticket or load, unless it is void or dropped.
    pub(crate) fn other(&self, id: Id) -> Option<Handle> {
        self.others.get(&id).copied()
    }

    pub(crate) fn remove_other(&mut self, id: Id) -> Result<()> {
        self.guest.discard(self.others.remove(&id))
    }
}
