//! The Redis feed, and a commit's wait for it.

use napi::Result;
use napi::bindgen_prelude::External;
use napi_derive::napi;
use unstale::raw::Announcement;
use unstale_feeds::RedisFeed;

use crate::feed::{Connecting, connect};
use crate::store::duration;

#[napi(object, object_to_js = false)]
pub struct RedisOptions {
    pub url: String,
    pub stream: String,
    pub max_lag_ms: f64,
    pub relay: bool,
    pub skip_own: bool,
}

#[napi(catch_unwind)]
pub fn connect_redis(options: RedisOptions) -> Result<External<Connecting>> {
    let settings = RedisFeed::new(options.url)
        .stream(options.stream)
        .max_lag(duration(options.max_lag_ms))
        .relay(options.relay)
        .skip_own(options.skip_own);
    connect(move || settings.connect())
}

/// Blocks for up to `ms`. True once the database's COMMIT should go ahead.
#[napi(catch_unwind)]
pub fn announcement_wait(announcement: &External<Announcement>, ms: f64) -> bool {
    announcement.wait(duration(ms))
}
