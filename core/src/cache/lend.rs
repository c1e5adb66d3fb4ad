//! Lending entries to a host for which a call to the core costs many times a hit.

use alloc::sync::Arc;

use super::{Cache, Miss};
use crate::signal::Signal;
use crate::{Board, Clock, Counter, Locks, Permit, RwLock, Value};

impl<V: Value, L: Locks> Cache<V, L> {
    /// The cache's board. The first call makes it, with `places` words for signals to share.
    pub fn board(&self, places: usize) -> Arc<Board> {
        let new = || Arc::new(Board::new(places));
        self.write_ledger(|ledger| Arc::clone(ledger.board.get_or_insert_with(new)))
    }

    /// Like [`get`](Self::get), with a permit to serve the value again while `board` upholds it.
    ///
    /// Eviction does not end a permit, since the value is no less true for it.
    pub fn lend(&self, key: &str, board: &Board, clock: &impl Clock) -> Result<(V, Permit), Miss> {
        // Under the lock, so that the gate shows every fence that this tick includes.
        let ledger = self.ledger.read();
        let tick = board.tick();
        drop(ledger);

        let hash = self.hasher.key(key);
        let shard = self.cell(hash).shard.read();
        let entry = self.serve(&shard, hash, key, clock)?;
        shard.touch(entry);
        self.hits.increment();
        let permit = Permit {
            tick,
            expires: Board::millis(entry.expires),
            places: board.places(self.hasher.watched(hash, shard.tags(entry))),
            hash: hash.hash(),
        };
        Ok((entry.value.clone(), permit))
    }

    /// Tells the eviction policy of hits that were served on permits, by [`Permit::hash`].
    pub fn touch(&self, hashes: impl IntoIterator<Item = u64>) {
        for hash in hashes.into_iter().map(Signal::plain) {
            self.cell(hash).shard.read().touch_hashed(hash, &self.hasher);
        }
    }
}
