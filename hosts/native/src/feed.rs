use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::raw::{Barrier, Driver, FeedSettings, Hub};

/// A running source of other writers' changes, made by the `unstale-feeds` crate.
///
/// Give it to any number of caches with [`CacheBuilder::feed`](crate::CacheBuilder::feed). Clones
/// are handles of the same feed, and it stops when no handle and no open cache is left.
pub struct Feed {
    hub: Arc<Hub>,
    released: AtomicBool,
}

/// A feed could not start, or could not catch up. The message says why and what to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedError(String);

impl Feed {
    #[doc(hidden)]
    pub fn start(settings: FeedSettings, driver: impl Driver) -> Result<Self, FeedError> {
        let feed = Self::hold(&Arc::new(Hub::new(settings, Box::new(driver))));
        feed.hub.run()?;
        Ok(feed)
    }

    fn hold(hub: &Arc<Hub>) -> Self {
        hub.hold();
        Self { hub: Arc::clone(hub), released: false.into() }
    }

    #[doc(hidden)]
    pub fn hub(&self) -> &Hub {
        &self.hub
    }

    /// Whether it has a proof no older than its `max_lag`, so that its caches serve hits.
    pub fn is_healthy(&self) -> bool {
        self.hub.is_healthy()
    }

    /// Returns once every commit before the call is applied.
    pub fn sync(&self, timeout: Duration) -> Result<(), FeedError> {
        Barrier::new([self]).block(timeout)
    }

    /// Stops it for good. From then on its caches send every read to its loader.
    pub fn close(&self) {
        self.hub.close();
        self.hub.await_end();
    }

    /// Gives up this handle's share in keeping the feed running.
    pub(crate) fn release(&self) {
        if !self.released.swap(true, SeqCst) {
            self.hub.release();
        }
    }
}

impl Clone for Feed {
    fn clone(&self) -> Self {
        Self::hold(&self.hub)
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.release();
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Feed").field(&self.hub.settings().name).finish()
    }
}

impl FeedError {
    #[doc(hidden)]
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl fmt::Display for FeedError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for FeedError {}
