//! Counting what the cache does, and checking its own structures.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use super::{Cache, Miss};
use crate::{Clock, Counter, Locks, RwLock, Time, Value};

/// Counts since the cache was made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that were served from the cache, at once or after waiting for a shared load.
    pub hits: u64,
    /// All other reads.
    pub misses: u64,
    /// Loaders that were run after a miss.
    pub loads: u64,
    /// Loaded values that were not stored.
    pub rejected_fills: u64,
    /// Entries that were removed to make room.
    pub evictions: u64,
    /// Entries that were dropped by a change.
    pub invalidations: u64,
    /// Misses at times when a feed could not prove that the cache was fresh.
    pub bypassed: u64,
    /// Times that a put survived the log's echo of its own transaction.
    pub own_skips: u64,
    /// Times that a feed may have missed changes.
    pub gaps: u64,
    /// Entries that the audit found to be wrong.
    pub mismatches: u64,
    /// Entries stored now.
    pub entries: usize,
    /// The age of the feeds' oldest proof, once every feed has given one and until `close`.
    pub feed_lag: Option<Duration>,
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Counters {
    misses: AtomicU64,
    loads: AtomicU64,
    bypassed: AtomicU64,
    pub(super) rejected_fills: AtomicU64,
    pub(super) evictions: AtomicU64,
    pub(super) invalidations: AtomicU64,
    pub(super) own_skips: AtomicU64,
    pub(super) gaps: AtomicU64,
    pub(super) mismatches: AtomicU64,
}

impl<V: Value, L: Locks> Cache<V, L> {
    /// Counts a read that was not served.
    pub fn count_miss(&self, miss: Miss) {
        self.counters.misses.fetch_add(1, Relaxed);
        if miss == Miss::Lapsed {
            self.counters.bypassed.fetch_add(1, Relaxed);
        }
    }

    /// Counts a read that was not served and whose loader is about to run.
    pub fn count_load(&self, miss: Miss) {
        self.count_miss(miss);
        self.counters.loads.fetch_add(1, Relaxed);
    }

    /// How many entries are stored, once the expired ones are gone.
    pub fn len(&self, clock: &impl Clock) -> usize {
        self.reclaim(clock);
        // Another thread can be between storing an entry and evicting one for it.
        self.usage.entries.load(Relaxed).min(self.config.max_entries)
    }

    /// The counts so far.
    pub fn stats(&self, clock: &impl Clock) -> Stats {
        let counters = &self.counters;
        let proved = self.ledger.read().leases.proved();
        Stats {
            hits: self.hits.sum(),
            misses: counters.misses.load(Relaxed),
            loads: counters.loads.load(Relaxed),
            rejected_fills: counters.rejected_fills.load(Relaxed),
            evictions: counters.evictions.load(Relaxed),
            invalidations: counters.invalidations.load(Relaxed),
            bypassed: counters.bypassed.load(Relaxed),
            own_skips: counters.own_skips.load(Relaxed),
            gaps: counters.gaps.load(Relaxed),
            mismatches: counters.mismatches.load(Relaxed),
            entries: self.len(clock),
            feed_lag: proved
                .filter(|&proved| proved != Time::NEVER && !self.closed.load(Relaxed))
                .map(|proved| clock.now().since(proved)),
        }
    }

    /// How many links the tag index holds. For tests of its bounds.
    pub fn tag_links(&self) -> usize {
        self.cells.iter().map(|cell| cell.shard.read().links()).sum()
    }

    /// How many signals are fenced: zero when no commit is under way or held. For tests.
    pub fn fences(&self) -> usize {
        self.ledger.read().fences.len()
    }

    /// Checks every internal invariant, in time linear in the cache's size. For tests, at moments
    /// when no other call is running.
    pub fn check(&self) -> Result<(), &'static str> {
        let (mut entries, mut weight) = (0, 0);
        for cell in &self.cells {
            let shard = cell.shard.read();
            shard.check(&self.hasher)?;
            entries += shard.len();
            weight += shard.weight();
        }
        if (entries, weight) != (self.usage.entries.load(Relaxed), self.usage.weight.load(Relaxed))
        {
            Err("the totals do not match the shards")
        } else if entries > self.config.max_entries || weight > self.config.max_weight {
            Err("the cache is over its bounds")
        } else {
            self.ledger.read().check()
        }
    }
}
