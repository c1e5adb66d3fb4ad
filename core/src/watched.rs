//! Which tables a feed watches. An entry that depends on any other would never be invalidated.

use alloc::string::String;
use alloc::vec::Vec;

use crate::{Error, Tag, TagKind};

/// A table whose changes a feed reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchedTable {
    table: Tag,
    key: Vec<String>,
}

impl WatchedTable {
    /// `key` names the columns of its primary key, or none if it has none or they are not known.
    pub fn new(name: &str, key: impl IntoIterator<Item = String>) -> Self {
        Self { table: Tag::table(name), key: key.into_iter().collect() }
    }

    /// Its canonical name.
    pub fn name(&self) -> &str {
        self.table.name()
    }

    /// The columns of its primary key.
    pub fn key(&self) -> &[String] {
        &self.key
    }

    fn takes(&self, tag: &Tag) -> bool {
        tag.kind() == TagKind::Table
            || self.key.is_empty()
            || self.key.len() == tag.key_parts().count()
    }
}

/// Refuses a row or table tag that no change to `watched` could ever meet.
pub(crate) fn check<'a>(
    tag: &Tag,
    watched: impl Iterator<Item = &'a WatchedTable>,
) -> Result<(), Error> {
    let Some(name) = tag.table_name() else { return Ok(()) };
    // Tables in two schemas can share a name.
    let mut named = watched.filter(|table| table.name() == name).peekable();
    match named.peek().copied() {
        None => Err(Error::UnknownTable { table: name.into() }),
        Some(_) if named.any(|table| table.takes(tag)) => Ok(()),
        Some(table) => Err(Error::KeyShape {
            table: name.into(),
            columns: table.key.join(", "),
            parts: tag.key_parts().count(),
        }),
    }
}
