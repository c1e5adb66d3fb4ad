//! Feeds, and waiting for them. The calls are the same in a build without feeds, where they fail.

#[cfg(feature = "feeds")]
mod start;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use unstale::raw::Barrier;
use unstale::{Feed, FeedError};

use crate::error::Result;

/// How soon a caller of `sync` notices that it is interrupted or cancelled.
const WAIT_SLICE: Duration = Duration::from_millis(50);

/// Tables, each with its key columns.
type Keys = HashMap<String, Vec<String>>;

#[derive(uniffi::Enum)]
#[cfg_attr(not(feature = "feeds"), allow(dead_code))]
pub(crate) enum RawFeedSettings {
    Postgres {
        dsn: String,
        tables: Vec<String>,
        max_lag_nanos: i64,
        publication: String,
        skip_own: bool,
    },
    Redis {
        url: String,
        stream: String,
        max_lag_nanos: i64,
        relay: bool,
        skip_own: bool,
    },
    Kafka {
        brokers: String,
        topics: Vec<String>,
        keys: Keys,
        max_lag_nanos: i64,
        settle_nanos: i64,
        heartbeat_topic: Option<String>,
        skip_own: bool,
    },
    Debezium {
        keys: Keys,
        settle_nanos: i64,
        skip_own: bool,
    },
}

/// The side of a feed that takes the application's events.
trait Inlet: Send + Sync {
    fn apply(&self, value: Option<&[u8]>, key: Option<&[u8]>, topic: Option<&str>) -> Result<()>;
    fn gap(&self);
}

#[derive(uniffi::Object)]
pub(crate) struct RawFeed {
    pub(crate) feed: Feed,
    inlet: Option<Box<dyn Inlet>>,
    closed: AtomicBool,
}

impl RawFeed {
    fn inlet(&self) -> Result<&dyn Inlet> {
        let open = self.inlet.as_deref().filter(|_| !self.closed.load(Relaxed));
        Ok(open.ok_or_else(|| FeedError::new(format!("{} is closed", self.name())))?)
    }
}

#[uniffi::export]
impl RawFeed {
    /// Blocks until the feed has connected, or has failed to once.
    #[uniffi::constructor]
    fn new(settings: RawFeedSettings) -> Result<Self> {
        let (feed, inlet) = start::start(settings)?;
        Ok(Self { feed, inlet, closed: false.into() })
    }

    fn name(&self) -> String {
        self.feed.hub().settings().name.clone()
    }

    fn is_healthy(&self) -> bool {
        self.feed.is_healthy()
    }

    fn apply_event(
        &self,
        value: Option<Vec<u8>>,
        key: Option<Vec<u8>>,
        topic: Option<String>,
    ) -> Result<()> {
        self.inlet()?.apply(value.as_deref(), key.as_deref(), topic.as_deref())
    }

    fn gap(&self) -> Result<()> {
        self.inlet().map(Inlet::gap)
    }

    fn shut(&self) {
        self.closed.store(true, Relaxed);
        self.feed.close();
    }
}

#[cfg(not(feature = "feeds"))]
mod start {
    use super::{Feed, FeedError, Inlet, RawFeedSettings, Result};

    pub(super) fn start(_: RawFeedSettings) -> Result<(Feed, Option<Box<dyn Inlet>>)> {
        let advice = "this build of unstale has no feeds; make one with `make dist-swift FEEDS=1`";
        Err(FeedError::new(advice).into())
    }
}

/// One call of `sync`.
#[derive(uniffi::Object)]
pub(crate) struct RawBarrier {
    barrier: Barrier,
    began: Instant,
    timeout: Duration,
}

impl RawBarrier {
    pub(crate) fn new(barrier: Barrier, timeout: Duration) -> Self {
        Self { barrier, began: Instant::now(), timeout }
    }
}

#[uniffi::export]
impl RawBarrier {
    /// Blocks for a moment. True once every feed has caught up, and an error after the timeout.
    fn pass(&self) -> Result<bool> {
        let left = self.timeout.saturating_sub(self.began.elapsed());
        if self.barrier.wait(left.min(WAIT_SLICE)) || left <= WAIT_SLICE {
            self.barrier.outcome()?;
            return Ok(true);
        }
        Ok(false)
    }
}
