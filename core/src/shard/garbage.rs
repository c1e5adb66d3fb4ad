//! What has left the shards, on its way to being dropped.

use alloc::vec::Vec;
use core::mem;

use smallvec::SmallVec;

use super::Shard;
use crate::Locks;
use crate::cache::BATCH;

/// Removed values. Drop it once every lock is released (rule 13).
pub(crate) struct Garbage<V> {
    pub(crate) values: SmallVec<[V; 2]>,
    pub(crate) shards: Vec<Shard<V>>,
    end_batch: fn(),
}

impl<V> Garbage<V> {
    pub(crate) fn new<L: Locks>() -> Self {
        Self { values: SmallVec::new(), shards: Vec::new(), end_batch: L::end_batch }
    }

    #[cold]
    fn drop_in_batches(&mut self) {
        exhaust(mem::take(&mut self.values), self.end_batch);
        for shard in self.shards.drain(..) {
            exhaust(shard.entries, self.end_batch);
            exhaust(shard.links.into_tags(), self.end_batch);
        }
    }
}

impl<V> Drop for Garbage<V> {
    #[inline]
    fn drop(&mut self) {
        // A component has no other thread to make way for.
        if !cfg!(target_arch = "wasm32") && (self.values.len() >= BATCH || !self.shards.is_empty())
        {
            self.drop_in_batches();
        }
    }
}

fn exhaust(items: impl IntoIterator, end_batch: fn()) {
    items.into_iter().step_by(BATCH).for_each(|_| end_batch());
}
