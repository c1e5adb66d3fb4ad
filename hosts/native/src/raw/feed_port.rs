use std::sync::{Arc, Weak};

use unstale_core::{Changes, Clock as _, Time, Value};

use super::{Clock, Engine, Event};

/// One feed's way into one cache, whatever its value type. It does not keep the cache alive.
///
/// The methods are those of [`unstale_core::Cache`], and do nothing once the cache is gone.
#[derive(Clone)]
pub struct FeedPort {
    cache: Weak<dyn Target>,
    position: usize,
    clock: Clock,
}

trait Target: Send + Sync {
    fn handle(&self, position: usize, event: Event<'_>);
}

impl<V: Value> Target for Engine<V> {
    fn handle(&self, position: usize, event: Event<'_>) {
        if let Some(feed) = self.feed_id(position) {
            event.deliver(self.core(), feed, self.clock());
        }
    }
}

impl<V: Value> Engine<V> {
    /// The port of the feed at `position` in [`Settings::feeds`](super::Settings::feeds).
    pub fn feed_port(self: &Arc<Self>, position: usize) -> FeedPort {
        FeedPort { cache: Arc::<Self>::downgrade(self), position, clock: self.clock().clone() }
    }
}

impl FeedPort {
    /// The time on the cache's clock, which proofs are measured on.
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// Applies one visible transaction.
    pub fn apply(&self, changes: &Changes, source_id: Option<&str>) {
        self.send(Event::Changes(changes, source_id));
    }

    /// Clears the cache because changes may have been missed.
    pub fn gap(&self) {
        self.send(Event::Gap);
    }

    /// Proves that every commit before `proved` is applied.
    pub fn renew(&self, proved: Time) {
        self.send(Event::Proof(proved));
    }

    /// Stops hits until the next proof.
    pub fn suspend(&self) {
        self.send(Event::Suspend);
    }

    fn send(&self, event: Event<'_>) {
        if let Some(cache) = self.cache.upgrade() {
            cache.handle(self.position, event);
        }
    }
}
