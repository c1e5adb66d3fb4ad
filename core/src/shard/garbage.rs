//! What has left the shards, on its way to being dropped.

use alloc::vec::Vec;
use core::mem;

use smallvec::SmallVec;

use super::Shard;
use crate::Locks;
use crate::cache::BATCH;

/// Removed values, to be dropped once every lock is released (rule 13).
pub(crate) struct Garbage<V> {
    pub(crate) values: SmallVec<[V; 2]>,
    pub(crate) shards: Vec<Shard<V>>,
}

impl<V> Default for Garbage<V> {
    fn default() -> Self {
        Self { values: SmallVec::new(), shards: Vec::new() }
    }
}

impl<V> Garbage<V> {
    /// Drops it now if there is much, in batches. A component has no thread to make way for.
    pub(crate) fn release<L: Locks>(&mut self) {
        if cfg!(target_arch = "wasm32") || (self.values.len() < BATCH && self.shards.is_empty()) {
            return;
        }
        drop_in_batches::<L>(mem::take(&mut self.values));
        for shard in self.shards.drain(..) {
            drop_in_batches::<L>(shard.entries);
            drop_in_batches::<L>(shard.links.into_tags());
        }
    }
}

fn drop_in_batches<L: Locks>(items: impl IntoIterator) {
    items.into_iter().step_by(BATCH).for_each(|_| L::end_batch());
}
