//! The stopped clock and hand-driven feed behind `lib/testing.ts`.

use napi::bindgen_prelude::External;
use napi_derive::napi;
use unstale::ManualClock;
use unstale::raw::core::Time;

use crate::store::{Store, duration};
use crate::tags::changes;

#[napi(catch_unwind)]
pub fn manual_clock() -> External<ManualClock> {
    External::new(ManualClock::new())
}

#[napi(catch_unwind)]
pub fn advance(clock: &External<ManualClock>, ms: f64) {
    clock.advance(duration(ms));
}

#[napi(catch_unwind)]
pub fn feed_apply(store: &External<Store>, feed: u32, named: String, source_id: Option<String>) {
    store.engine.feed_port(feed as usize).apply(&changes(Some(named)), source_id.as_deref());
}

/// Proves that every commit until `age_ms` ago is applied.
#[napi(catch_unwind)]
pub fn feed_renew(store: &External<Store>, feed: u32, age_ms: f64) {
    let port = store.engine.feed_port(feed as usize);
    port.renew(Time(port.now().0.saturating_sub(Time(0).after(duration(age_ms)).0)));
}

#[napi(catch_unwind)]
pub fn feed_gap(store: &External<Store>, feed: u32) {
    store.engine.feed_port(feed as usize).gap();
}

#[napi(catch_unwind)]
pub fn feed_suspend(store: &External<Store>, feed: u32) {
    store.engine.feed_port(feed as usize).suspend();
}
