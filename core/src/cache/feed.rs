//! What a feed tells the cache (rules 6 and 11).
//!
//! Feeds call these in log order, from one thread each.

use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;

use super::Cache;
use crate::ledger::databases;
use crate::signal::Writer;
use crate::{
    Changes, Clock, Error, FeedId, FeedOptions, Locks, RwLock, Tag, Time, Value, WatchedTable,
    watched,
};

impl<V: Value, L: Locks> Cache<V, L> {
    /// Registers a feed. If it has a `max_lag`, nothing is served until its first proof.
    pub fn add_feed(&self, options: FeedOptions) -> FeedId {
        self.write_ledger(|ledger| ledger.leases.add(options))
    }

    /// Says which tables a feed watches. Once any feed has, an entry can depend on no others.
    pub fn watch(&self, feed: FeedId, tables: Arc<[WatchedTable]>) {
        self.write_ledger(|ledger| {
            ledger.leases.get_mut(feed).map(|lease| lease.tables.replace(tables))
        });
        self.has_watch_list.store(true, Relaxed);
    }

    /// Refuses dependencies that the feeds would never invalidate.
    pub fn check_watched<'a>(&self, tags: impl IntoIterator<Item = &'a Tag>) -> Result<(), Error> {
        if !self.has_watch_list.load(Relaxed) {
            return Ok(());
        }
        let ledger = self.ledger.read();
        tags.into_iter().try_for_each(|tag| watched::check(tag, ledger.leases.tables()))
    }

    /// Applies one logged transaction, which new snapshots must already see (rule 7).
    ///
    /// `source_id` names the transaction and its database, as given to
    /// [`prepare`](crate::Transaction::prepare) if it was this process's own.
    pub fn apply(
        &self,
        feed: FeedId,
        changes: &Changes,
        source_id: Option<&str>,
        clock: &impl Clock,
    ) {
        let skip_own =
            self.ledger.read().leases.get(feed).is_some_and(|lease| lease.options.skip_own);
        let now = clock.now();
        let writer = source_id.filter(|_| skip_own).and_then(|id| self.logged_writer(id, now));
        self.change_now(changes, writer, now);
    }

    fn logged_writer(&self, source_id: &str, now: Time) -> Option<Writer> {
        let Some((name, xid)) = databases::by_name_only(source_id) else {
            return Some(self.hasher.writer(source_id));
        };
        let id = self.write_ledger(|ledger| ledger.databases.resolve(name, xid, now))?;
        Some(self.hasher.writer(&id))
    }

    /// Clears the cache because the feed may have missed changes. Call it once the new stream's
    /// start is fixed, and before the next [`renew`](Self::renew).
    ///
    /// The clear stands in for the commits before that start, so new snapshots must already see
    /// them all (rule 7). That includes any that were waiting in a dropped backlog.
    pub fn gap(&self, feed: FeedId, clock: &impl Clock) {
        self.counters.gaps.fetch_add(1, Relaxed);
        self.start_stream(feed, clock);
    }

    /// Records the proof that every commit before `proved` is applied.
    ///
    /// A feed's first proof clears the cache, unless a gap already has. It must wait as a
    /// [`gap`](Self::gap) does.
    pub fn renew(&self, feed: FeedId, proved: Time, clock: &impl Clock) {
        if self.ledger.read().leases.get(feed).is_some_and(|lease| !lease.started) {
            self.start_stream(feed, clock);
        }
        // Nothing can be known about commits that are yet to happen.
        let proved = proved.min(clock.now());
        self.write_ledger(|ledger| {
            if let Some(lease) = ledger.leases.get_mut(feed) {
                lease.proved = lease.proved.max(Some(proved));
                lease.suspended = false;
            }
        });
    }

    /// Stops hits until the next proof, without waiting for the lease to lapse.
    pub fn suspend(&self, feed: FeedId) {
        self.write_ledger(|ledger| ledger.leases.get_mut(feed).map(|lease| lease.suspended = true));
    }

    fn start_stream(&self, feed: FeedId, clock: &impl Clock) {
        self.change_now(&Changes::everything(), None, clock.now());
        self.write_ledger(|ledger| ledger.leases.get_mut(feed).map(|lease| lease.started = true));
    }
}
