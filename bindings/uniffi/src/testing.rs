//! The stopped clock and hand-driven feeds of the tests, and the benchmarks' empty calls.

use std::sync::Arc;

use unstale::raw::core::{Changes, FeedOptions, Time};
use unstale::{CacheBuilder, ManualClock};

use crate::Bytes;
use crate::cache::RawCache;
use crate::convert::{self, RawTag, duration};
use crate::error::Result;

#[derive(uniffi::Object)]
pub(crate) struct RawClock(ManualClock);

#[uniffi::export]
impl RawClock {
    #[uniffi::constructor]
    fn new() -> Self {
        Self(ManualClock::new())
    }

    fn advance(&self, nanos: i64) -> Result<()> {
        duration("nanos", nanos).map(|span| self.0.advance(span))
    }
}

#[derive(uniffi::Record)]
pub(crate) struct RawRig {
    clock: Arc<RawClock>,
    /// One for each feed.
    max_lag_nanos: Vec<i64>,
    skip_own: bool,
}

impl RawRig {
    pub(crate) fn fit(&self, builder: CacheBuilder<Bytes>) -> Result<CacheBuilder<Bytes>> {
        self.max_lag_nanos.iter().try_fold(builder.clock(self.clock.0.clone()), |builder, &lag| {
            let max_lag = Some(duration("maxLag", lag)?);
            Ok(builder.feed_port(FeedOptions { max_lag, skip_own: self.skip_own }))
        })
    }
}

#[derive(uniffi::Enum)]
pub(crate) enum RawFeedEvent {
    Apply { tags: Vec<RawTag>, source_id: Option<String> },
    Renew { age_nanos: i64 },
    Gap,
    Suspend,
}

#[uniffi::export]
impl RawCache {
    /// Plays an event of the rig's feed at `position`.
    fn drive(&self, position: i32, event: RawFeedEvent) -> Result<()> {
        let port = self.0.feed_port(position as usize);
        match event {
            RawFeedEvent::Apply { tags, source_id } => {
                port.apply(&Changes::from_iter(convert::tags(&tags)?), source_id.as_deref());
            }
            RawFeedEvent::Renew { age_nanos } => {
                port.renew(Time(port.now().0.saturating_sub(convert::count("age", age_nanos)?)));
            }
            RawFeedEvent::Gap => port.gap(),
            RawFeedEvent::Suspend => port.suspend(),
        }
        Ok(())
    }

    /// The first internal invariant that is broken.
    fn fault(&self) -> Option<String> {
        self.0.core().check().err().map(String::from)
    }

    /// What a plain uniffi `get` would cost before it did anything.
    fn echo(&self, key: String) -> Vec<u8> {
        key.into_bytes()
    }
}

/// The cheapest call that there is.
#[uniffi::export]
fn raw_nothing() {}
