use std::time::Duration;

use unstale_core::FeedOptions;

use crate::cache::Weigher;
use crate::clock::Clock;
use crate::raw::{Engine, Settings};
use crate::{Cache, Feed, ManualClock, Value};

/// Enough that threads rarely meet, and few enough that a row's change visits them all quickly.
const SHARDS_PER_CORE: usize = 4;
const MAX_SHARDS: usize = 64;
/// The eviction policy needs this many entries in a shard to tell the hot from the cold.
const MIN_SHARD_ENTRIES: usize = 2048;

/// Settings for a [`Cache`].
#[must_use]
pub struct CacheBuilder<V> {
    settings: Settings,
    weigher: Option<Weigher<V>>,
}

impl<V: Value> CacheBuilder<V> {
    pub(crate) fn new() -> Self {
        Self { settings: Settings::default(), weigher: None }
    }

    /// The most entries that it holds. The default is 10,000.
    pub fn max_entries(mut self, max_entries: usize) -> Self {
        self.settings.config.max_entries = max_entries;
        self
    }

    /// Also bounds the sum of what `weigher` says of each key and value.
    pub fn max_weight(
        mut self,
        max_weight: u64,
        weigher: impl Fn(&str, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.settings.config.max_weight = max_weight;
        self.weigher = Some(Box::new(weigher));
        self
    }

    /// The lifespan of entries that are given none. The default is for ever.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.config.ttl = ttl;
        self
    }

    /// How far behind the replicas that loaders read can be. Fills are refused for that long
    /// after a change, and after the cache is made.
    pub fn replica_lag(mut self, replica_lag: Duration) -> Self {
        self.settings.config.replica_lag = replica_lag;
        self
    }

    /// How long fences stay after [`abandon`](crate::Transaction::abandon). The default is 30 s.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.settings.config.grace = grace;
        self
    }

    /// Its name in log messages and on a bus, where keys reach caches of the same name. The default is `default`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Replaces the system's clock, in a test.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.settings.clock = Clock::Manual(clock);
        self
    }

    /// Adds a feed. The cache serves hits only while each of its feeds has caught up.
    pub fn feed(mut self, feed: &Feed) -> Self {
        self.settings.attached.push(feed.clone());
        self
    }

    /// Expects a feed, which is driven through [`Engine::feed_port`].
    #[doc(hidden)]
    pub fn feed_port(mut self, options: FeedOptions) -> Self {
        self.settings.feeds.push(options);
        self
    }

    /// Makes the cache.
    pub fn build(mut self) -> Cache<V> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let config = &mut self.settings.config;
        // The core rounds up to a power of two, so this limit is rounded down to one.
        let by_size = 1 << (config.max_entries / MIN_SHARD_ENTRIES).max(1).ilog2();
        config.shards = (cores * SHARDS_PER_CORE).min(MAX_SHARDS).min(by_size);
        Cache::assemble(Engine::new(self.settings), self.weigher)
    }
}
