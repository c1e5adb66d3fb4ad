//! Runs `unstale.wasm` under wasmtime, and gives plugins a cache.
//!
//! A [`Host`] is one instance of the component. Its [`Cache`], [`Transaction`] and [`Load`] have the
//! operations of `wit/` under the same names. A [`Plugin`] is another component that imports
//! `unstale:cache/caching` from it.
//!
//! ```no_run
//! use unstale_wasmtime::{CacheComponent, CacheOptions, Host, HostOptions, Lookup, Tag};
//!
//! let host = Host::new(&CacheComponent::from_file("dist/unstale.wasm")?, HostOptions::default())?;
//! let prices = host.open("prices", CacheOptions::default());
//! let price = match prices.get_or_load("price:10003", &[Tag::row("item", [10003])], None)? {
//!     Lookup::Hit(price) => price,
//!     Lookup::Miss(load) => {
//!         let price = b"14.99".to_vec(); // The database is read here.
//!         load.finish(&price)?;
//!         price
//!     }
//! };
//! # Ok::<(), unstale_wasmtime::Error>(())
//! ```

#![forbid(unsafe_code)]

mod cache;
mod component;
mod feed;
mod guest;
mod host;
mod load;
mod plugin;
mod sandbox;
mod state;
mod transaction;
mod types;

pub use cache::Cache;
pub use component::CacheComponent;
pub use feed::Feed;
pub use host::{Host, HostOptions};
pub use load::{Load, Lookup, Ticket};
pub use plugin::{Plugin, PluginContext, PluginError, PluginLimits, PluginView, add_to_linker};
pub use transaction::{Savepoint, Transaction};
pub use types::wit::{
    CacheOptions, ErrorKind, KeyPart, Milliseconds, Predicate, Row, Stats, Tag, TransactionOptions,
};
pub use types::{Error, FeedOptions, Instant};
pub use unstale::ManualClock;
pub use wasmtime;
