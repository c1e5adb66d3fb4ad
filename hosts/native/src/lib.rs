//! An in-process cache that stays true to a transactional database.
//!
//! Writes to the cache wait for the database's commit, every fill is checked against the changes
//! that raced it, and what a commit touches is fenced while the commit is under way.
//!
//! ```
//! use unstale::{Cache, Error, row};
//!
//! let prices: Cache<u32> = Cache::new(10_000);
//! let read = |cents| prices.get_or_load("price:10003", [row("item", 10003)], || Ok::<_, Error>(cents));
//! assert_eq!(read(1499)?, 1499);
//!
//! let transaction = prices.begin();
//! // The database's BEGIN and UPDATE go here.
//! transaction.invalidate_tags([row("item", 10003)])?;
//! transaction.prepare(None)?;
//! // The database's COMMIT goes here.
//! transaction.commit()?;
//!
//! assert_eq!(read(2099)?, 2099);
//! # Ok::<(), Error>(())
//! ```

mod builder;
mod cache;
mod clock;
mod feed;
mod loader;
mod options;
#[doc(hidden)]
pub mod raw;
mod tags;
mod transaction;
mod value;

pub use builder::CacheBuilder;
pub use cache::{Cache, Ticket};
pub use clock::ManualClock;
pub use feed::{Feed, FeedError};
pub use loader::{confirm_no_writes, depends_on};
pub use options::{EntryOptions, TransactionOptions};
pub use tags::{RowKey, row, table};
pub use transaction::{Savepoint, Transaction};
pub use unstale_core::{Error, Explanation, KeyPart, Origin, Stats, Tag, TagKind, Writes};
pub use value::Value;

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Guide;
