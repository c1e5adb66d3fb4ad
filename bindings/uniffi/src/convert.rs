//! Tags, numbers and entries as they cross, and their checks.

use std::time::Duration;

use unstale::raw::core::Item;
use unstale::{KeyPart, Tag};

use crate::Bytes;
use crate::error::{RawError, Result};

#[derive(uniffi::Enum)]
pub(crate) enum RawTag {
    Named { name: String },
    Table { name: String },
    Row { table: String, key: Vec<RawKeyPart> },
}

/// Integers come as text, which is the same key and has no bound.
#[derive(uniffi::Enum)]
pub(crate) enum RawKeyPart {
    Text { text: String },
    Binary { bytes: Vec<u8> },
    Real { number: f64 },
    Unknown,
}

impl RawKeyPart {
    fn borrowed(&self) -> KeyPart<'_> {
        match self {
            Self::Text { text } => KeyPart::Text(text),
            Self::Binary { bytes } => KeyPart::Bytes(bytes),
            Self::Real { number } => KeyPart::Float(*number),
            Self::Unknown => KeyPart::Unknown,
        }
    }
}

impl From<&RawTag> for Tag {
    fn from(tag: &RawTag) -> Self {
        match tag {
            RawTag::Named { name } => Self::named(name),
            RawTag::Table { name } => Self::table(name),
            RawTag::Row { table, key } => Self::row(table, key.iter().map(RawKeyPart::borrowed)),
        }
    }
}

/// The canonical spelling of a tag.
#[uniffi::export]
fn raw_describe(tag: RawTag) -> String {
    Tag::from(&tag).to_string()
}

pub(crate) fn tags(tags: &[RawTag]) -> Result<Vec<Tag>> {
    let check = |tag: Tag| match tag.table_name() {
        Some("") => Err(RawError::Argument("a table's name cannot be empty".into())),
        _ => Ok(tag),
    };
    tags.iter().map(Tag::from).map(check).collect()
}

pub(crate) fn count(name: &str, number: i64) -> Result<u64> {
    u64::try_from(number).map_err(|_| RawError::Argument(format!("{name} cannot be negative")))
}

/// The largest number of nanoseconds stands for ever.
pub(crate) fn duration(name: &str, nanos: i64) -> Result<Duration> {
    Ok(if nanos == i64::MAX { Duration::MAX } else { Duration::from_nanos(count(name, nanos)?) })
}

pub(crate) fn nanos(span: Duration) -> i64 {
    span.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// All that is given for an entry, apart from its value.
#[derive(uniffi::Record)]
pub(crate) struct RawEntry {
    key: String,
    tags: Vec<RawTag>,
    ttl_nanos: Option<i64>,
}

pub(crate) struct Entry {
    pub(crate) key: String,
    pub(crate) tags: Vec<Tag>,
    ttl: Option<Duration>,
}

impl RawEntry {
    pub(crate) fn checked(self) -> Result<Entry> {
        let ttl = self.ttl_nanos.map(|nanos| duration("ttl", nanos)).transpose()?;
        Ok(Entry { key: self.key, tags: tags(&self.tags)?, ttl })
    }
}

impl Entry {
    pub(crate) fn item(&self, value: Vec<u8>) -> Item<'_, Bytes> {
        let weight = (self.key.len() + value.len()) as u64;
        Item { value: value.into(), tags: &self.tags, ttl: self.ttl, weight }
    }
}
