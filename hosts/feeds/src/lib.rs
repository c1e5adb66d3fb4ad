//! Feeds that tell an [`unstale::Cache`] what other writers change.
//!
//! ```no_run
//! use unstale::Cache;
//! use unstale_feeds::PostgresFeed;
//!
//! let feed = PostgresFeed::new("postgresql://app@db.example/shop", ["item"]).connect()?;
//! let prices: Cache<u32> = Cache::builder().feed(&feed).build();
//! # Ok::<(), unstale::FeedError>(())
//! ```
//!
//! Each feed is a cargo feature and runs on a thread of its own, so it needs no async runtime.
//! Feeds log to `tracing`, with the target `unstale`.

// With no feed chosen, nothing uses what they share.
#![cfg_attr(not(feature = "postgres"), allow(dead_code))]

mod fault;
mod finding;
mod logs;
#[cfg(feature = "postgres")]
mod postgres;
mod reactor;
mod worker;

pub use finding::{Finding, Severity};
#[doc(hidden)]
pub use logs::forward_logs;
#[cfg(feature = "postgres")]
pub use postgres::PostgresFeed;

#[cfg(all(doctest, feature = "postgres"))]
#[doc = include_str!("../../../docs/postgres.md")]
struct Manual;

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 2000,
        ..Default::default()
    }
}
