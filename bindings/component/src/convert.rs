//! Between the contract's types and the core's.

use alloc::format;
use alloc::string::ToString;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use unstale_core::{Config, Error, Item, KeyPart, Predicate, Stats, Tag, TransactionOptions};

use crate::{Bytes, wit};

const MAX_VALUE_BYTES: usize = 16 << 20;
/// About what a tag costs besides its text, so that many short tags are not free.
const TAG_OVERHEAD: usize = 64;

/// The largest span is beyond the range of the core's clock, and so is for ever.
pub(crate) fn span(milliseconds: wit::Milliseconds) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) fn tags(tags: Vec<wit::Tag>) -> Vec<Tag> {
    tags.into_iter().map(Tag::from).collect()
}

/// An entry, weighed for `max-bytes`.
pub(crate) fn item<'a>(
    key: &str,
    value: Vec<u8>,
    tags: &'a [Tag],
    ttl: Option<wit::Milliseconds>,
) -> Result<Item<'a, Bytes>, wit::Error> {
    if value.len() > MAX_VALUE_BYTES {
        let message = format!(
            "the value is {} bytes long and the limit is {MAX_VALUE_BYTES}; cache it in parts",
            value.len()
        );
        return Err(wit::Error { kind: wit::ErrorKind::Limit, message });
    }
    let weight = (key.len() + value.len()) as u64 + tags.iter().map(tag_weight).sum::<u64>();
    Ok(Item { value: value.into(), tags, ttl: ttl.map(span), weight })
}

pub(crate) fn tag_weight(tag: &Tag) -> u64 {
    (TAG_OVERHEAD + tag.size()) as u64
}

pub(crate) fn predicate(predicate: wit::Predicate) -> Predicate<Bytes> {
    Arc::new(move |key, value| {
        Ok(match &predicate {
            wit::Predicate::KeyPrefix(prefix) => key.starts_with(prefix.as_str()),
            wit::Predicate::ValueEquals(picked) => **value == **picked,
        })
    })
}

impl From<wit::Tag> for Tag {
    fn from(tag: wit::Tag) -> Self {
        match tag {
            wit::Tag::Named(name) => Self::named(&name),
            wit::Tag::Row(row) => Self::row(&row.table, &row.key),
            wit::Tag::Table(name) => Self::table(&name),
        }
    }
}

impl<'a> From<&'a wit::KeyPart> for KeyPart<'a> {
    fn from(part: &'a wit::KeyPart) -> Self {
        match part {
            wit::KeyPart::Integer(number) => Self::from(*number),
            wit::KeyPart::Text(text) => Self::Text(text),
            wit::KeyPart::Bytes(bytes) => Self::Bytes(bytes),
            wit::KeyPart::Float(number) => Self::Float(*number),
        }
    }
}

impl From<wit::CacheOptions> for Config {
    fn from(options: wit::CacheOptions) -> Self {
        let default = Self::default();
        Self {
            max_entries: options.max_entries.map_or(default.max_entries, |max| max as usize),
            max_weight: options.max_bytes.unwrap_or(default.max_weight),
            ttl: options.ttl.map_or(default.ttl, span),
            replica_lag: options.replica_lag.map_or(default.replica_lag, span),
            grace: options.grace.map_or(default.grace, span),
            ..default
        }
    }
}

impl From<wit::TransactionOptions> for TransactionOptions {
    fn from(options: wit::TransactionOptions) -> Self {
        Self {
            read_only: options.contains(wit::TransactionOptions::READ_ONLY),
            snapshot: !options.contains(wit::TransactionOptions::READ_COMMITTED),
            joined: options.contains(wit::TransactionOptions::JOINED),
            ..Self::default()
        }
    }
}

impl From<Stats> for wit::Stats {
    fn from(stats: Stats) -> Self {
        Self {
            hits: stats.hits,
            misses: stats.misses,
            loads: stats.loads,
            rejected_fills: stats.rejected_fills,
            evictions: stats.evictions,
            invalidations: stats.invalidations,
            bypassed: stats.bypassed,
            own_skips: stats.own_skips,
            gaps: stats.gaps,
            entries: stats.entries as u64,
            feed_lag: stats.feed_lag.map(|lag| lag.as_millis() as u64),
        }
    }
}

impl From<Error> for wit::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::ForeignTicket => wit::ErrorKind::Ticket,
            Error::Cycle { .. } => wit::ErrorKind::Cycle,
            _ if error.is_limit() => wit::ErrorKind::Limit,
            _ if error.is_transaction() => wit::ErrorKind::Transaction,
            _ => wit::ErrorKind::Other,
        };
        Self { kind, message: error.to_string() }
    }
}
