//! What a host must remember to set up a cache that has missed things: one that is opened late,
//! or opened again after a trap.

use std::collections::BTreeMap;
use std::time::Duration;

use unstale::raw::Clock;
use unstale::raw::core::limits::DEFAULT_GRACE;
use unstale::raw::core::{Clock as _, Time};

use super::Id;
use crate::{CacheOptions, Error, FeedOptions, Instant};

/// Each owner has its own cache names.
#[derive(PartialEq, Eq)]
pub(crate) enum Owner {
    Host,
    Plugin(String),
    Nobody,
}

pub(crate) struct CacheRecord {
    pub(crate) owner: Owner,
    /// `None` once it is closed.
    pub(crate) name: Option<String>,
    pub(crate) options: CacheOptions,
    /// How many `open`s of it still have a handle.
    pub(crate) openings: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Active,
    Prepared,
}

/// A transaction that has not ended.
pub(crate) struct TransactionRecord {
    pub(crate) status: Status,
    /// Whether it has staged a change for every cache.
    pub(crate) broadcasts: bool,
    /// [`Registry::broadcasts`] when it began.
    pub(crate) began_after: u64,
}

pub(crate) struct FeedRecord {
    pub(crate) options: FeedOptions,
    /// The one cache that it serves, unless it serves all.
    pub(crate) cache: Option<Id>,
    /// Its last proof, unless it is suspended.
    pub(crate) proved: Option<Instant>,
}

impl FeedRecord {
    pub(crate) fn serves(&self, cache: Id) -> bool {
        self.cache.is_none_or(|only| only == cache)
    }
}

#[derive(Default)]
pub(crate) struct Registry {
    pub(crate) caches: BTreeMap<Id, CacheRecord>,
    pub(crate) transactions: BTreeMap<Id, TransactionRecord>,
    pub(crate) feeds: BTreeMap<Id, FeedRecord>,
    /// How many changes have been applied to every cache.
    pub(crate) broadcasts: u64,
    clock: Clock,
    last_abandon: Option<Time>,
    /// The last abandon whose fences a new cache would lack.
    last_unheld_abandon: Option<Time>,
}

impl Registry {
    pub(crate) fn new(clock: Clock) -> Self {
        Self { clock, ..Self::default() }
    }

    pub(crate) fn caches_of(&self, owner: &Owner) -> impl Iterator<Item = (Id, &CacheRecord)> {
        let caches = self.caches.iter().map(|(id, cache)| (*id, cache));
        caches.filter(move |(_, cache)| cache.owner == *owner)
    }

    pub(crate) fn transaction(&mut self, id: Id) -> Result<&mut TransactionRecord, Error> {
        self.transactions.get_mut(&id).ok_or_else(Error::finished)
    }

    pub(crate) fn active_transaction(&mut self, id: Id) -> Result<&mut TransactionRecord, Error> {
        let transaction = self.transaction(id)?;
        if transaction.status == Status::Active { Ok(transaction) } else { Err(Error::prepared()) }
    }

    /// `concerns_all` says that its commit may change what any cache holds, a future one included.
    pub(crate) fn note_abandon(&mut self, concerns_all: bool) {
        self.last_abandon = Some(self.clock.now());
        if concerns_all {
            self.last_unheld_abandon = self.last_abandon;
        }
    }

    pub(crate) fn forget_held_fences(&mut self) {
        self.last_unheld_abandon = self.last_abandon;
    }

    /// Whether a commit that a new cache knows nothing of may still land (rule 8).
    pub(crate) fn is_within_grace(&self, options: &CacheOptions) -> bool {
        let grace = options.grace.map_or(DEFAULT_GRACE, Duration::from_millis);
        self.last_unheld_abandon.is_some_and(|abandoned| self.clock.now() < abandoned.after(grace))
    }

    /// Whether an open transaction's snapshot may predate a change that a new cache has missed.
    pub(crate) fn has_outdated_snapshot(&self) -> bool {
        self.transactions.values().any(|transaction| transaction.began_after != self.broadcasts)
    }
}
