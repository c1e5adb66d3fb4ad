//! The `feed` resource.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use unstale_core::{FeedId, FeedOptions, Tag, Time};

use crate::cache::Cache;
use crate::{CoreCache, HostClock, convert, feeding, wit};

pub(crate) struct Feed {
    cache: Arc<CoreCache>,
    id: FeedId,
}

impl feeding::GuestFeed for Feed {
    fn new(cache: wit::CacheBorrow<'_>, options: feeding::FeedOptions) -> Self {
        let cache = Arc::clone(&cache.get::<Cache>().core);
        let max_lag = options.max_lag.map(convert::span);
        Self { id: cache.add_feed(FeedOptions { max_lag, skip_own: options.skip_own }), cache }
    }

    fn apply(&self, tags: Vec<wit::Tag>, source_id: Option<String>) {
        let changes = tags.into_iter().map(Tag::from).collect();
        self.cache.apply(self.id, &changes, source_id.as_deref(), &HostClock);
    }

    fn gap(&self) {
        self.cache.gap(self.id, &HostClock);
    }

    fn renew(&self, proved: u64) {
        self.cache.renew(self.id, Time(proved), &HostClock);
    }

    fn suspend(&self) {
        self.cache.suspend(self.id);
    }
}
