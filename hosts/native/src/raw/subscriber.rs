//! What a feed says, and a cache's way of listening.

use std::sync::Arc;

use unstale_core::{Changes, Clock as _, FeedId, Time, Value, WatchedTable};

use super::{Clock, CoreCache};

/// One step of a feed. Each stands for the method of [`unstale_core::Cache`] that it names.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// `watch`: these tables are watched.
    Watch(&'a Arc<[WatchedTable]>),
    /// `apply`: a visible transaction's changes, and its source id.
    Changes(&'a Changes, Option<&'a str>),
    /// `gap`: changes may have been missed.
    Gap,
    /// `renew`: every commit before this time is applied.
    Proof(Time),
    /// `suspend`: the feed is down until its next proof.
    Suspend,
}

/// Takes a feed's events, mostly on the feed's thread. While it runs, the feed waits.
pub trait Subscriber: Send + Sync {
    /// Takes the next event.
    fn handle(&self, event: Event<'_>);
}

impl Event<'_> {
    pub(super) fn deliver<V: Value>(self, cache: &CoreCache<V>, feed: FeedId, clock: &Clock) {
        match self {
            Self::Watch(tables) => cache.watch(feed, Arc::clone(tables)),
            Self::Changes(changes, source_id) => cache.apply(feed, changes, source_id, clock),
            Self::Gap => cache.gap(feed, clock),
            Self::Proof(proved) => cache.renew(feed, proved, clock),
            Self::Suspend => cache.suspend(feed),
        }
    }
}

/// One cache's subscription to one feed, in one process.
pub(super) struct Subscription<V: Value> {
    pub(super) cache: Arc<CoreCache<V>>,
    pub(super) feed: FeedId,
    pub(super) clock: Clock,
}

impl<V: Value> Subscriber for Subscription<V> {
    fn handle(&self, event: Event<'_>) {
        let event = match (event, &self.clock) {
            // The feed is on the system's clock, so a test's clock is given the proof's age.
            (Event::Proof(proved), Clock::Manual(_)) => {
                let age = Clock::System.now().0.saturating_sub(proved.0);
                Event::Proof(Time(self.clock.now().0.saturating_sub(age)))
            }
            _ => event,
        };
        event.deliver(&self.cache, self.feed, &self.clock);
    }
}
