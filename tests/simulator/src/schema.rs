//! The simulated application: its rows, the views of them that it caches, and how it names changes.
//!
//! Which change hits which view is worked out here from rows alone, without the core's tags.

use std::sync::LazyLock;

use unstale_core::{KeyPart, Tag};

/// Rows 0 to 5 fill two tables that the feed watches. The last two are known only locally.
pub(crate) const ROWS: usize = 8;
pub(crate) const WATCHED_ROWS: usize = 6;
/// Views of this row carry a plain string tag.
pub(crate) const NAMED_ROW: Row = 6;
/// Views of this row carry no tag, so only their keys name it.
pub(crate) const KEYED_ROW: Row = 7;
pub(crate) const CACHES: usize = 2;

const ROWS_PER_TABLE: usize = 3;
const TABLES: [&str; 2] = ["item", "stock"];

pub(crate) type Row = usize;
/// One bit for each row.
pub(crate) type Rows = u8;
/// A position in [`VIEWS`].
pub(crate) type ViewId = usize;

pub(crate) fn each(rows: Rows) -> impl Iterator<Item = Row> {
    (0..ROWS).filter(move |row| rows >> row & 1 == 1)
}

fn table_of(row: Row) -> Rows {
    0b111 << (row - row % ROWS_PER_TABLE)
}

/// One cache key and its loader.
pub(crate) struct View {
    pub(crate) key: &'static str,
    /// What its loader reads from the database.
    pub(crate) rows: Rows,
    /// Whether it is tagged with their table, and not with each row.
    pub(crate) by_table: bool,
    /// What its loader reads through the cache.
    pub(crate) nested: &'static [ViewId],
    /// Whether those reads go to the other cache.
    pub(crate) crosses: bool,
}

const fn view(key: &'static str, rows: Rows, nested: &'static [ViewId]) -> View {
    View { key, rows, by_table: false, nested, crosses: false }
}

/// The first views read no others, so they can be put and filled by hand.
pub(crate) const PLAIN_VIEWS: usize = 9;
pub(crate) const VIEWS: [View; 13] = [
    view("item:0", 1 << 0, &[]),
    view("item:1", 1 << 1, &[]),
    view("stock:0", 1 << 3, &[]),
    view("stock:1", 1 << 4, &[]),
    view("pair", 1 << 0 | 1 << 3, &[]),
    View { by_table: true, ..view("items", 0b111, &[]) },
    View { by_table: true, ..view("stocks", 0b111 << 3, &[]) },
    view("named", 1 << NAMED_ROW, &[]),
    view("keyed", 1 << KEYED_ROW, &[]),
    view("order", 1 << 4, &[0, 8]),
    view("offer", 0, &[1, 7]),
    view("report", 1 << 2, &[9, 6]),
    View { crosses: true, ..view("elsewhere", 0, &[0]) },
];

pub(crate) fn tags(view: ViewId) -> &'static [Tag] {
    static TAGS: LazyLock<[Vec<Tag>; VIEWS.len()]> = LazyLock::new(|| {
        VIEWS.each_ref().map(|view| {
            let tag = |row| match row {
                KEYED_ROW => None,
                NAMED_ROW => Some(name_tag()),
                _ if view.by_table => Some(table_tag(row)),
                _ => Some(row_tag(row)),
            };
            each(view.rows).filter_map(tag).collect()
        })
    });
    &TAGS[view]
}

pub(crate) fn name_tag() -> Tag {
    // Also the name of a table, with which it must not collide.
    Tag::named(TABLES[0])
}

pub(crate) fn table_tag(row: Row) -> Tag {
    Tag::table(TABLES[row / ROWS_PER_TABLE])
}

pub(crate) fn row_tag(row: Row) -> Tag {
    Tag::row(TABLES[row / ROWS_PER_TABLE], [row % ROWS_PER_TABLE])
}

/// The same row as a database's log spells it.
pub(crate) fn logged_tag(row: Row) -> Tag {
    let table = ["public.Item", "\"public\".\"stock\""][row / ROWS_PER_TABLE];
    Tag::row(table, [KeyPart::Text(["0", "1.00", "2 "][row % ROWS_PER_TABLE])])
}

/// Something that the application tells one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Row(Row),
    /// The table that this row is in.
    Table(Row),
    Name,
    Key(ViewId),
    /// A predicate that picks the values whose own loader read this row.
    Where(Row),
    FailingPredicate,
    Clear,
}

impl Change {
    /// Whether it must drop the entry of `view`.
    pub(crate) fn hits(self, view: ViewId) -> bool {
        let View { rows, nested, crosses, .. } = VIEWS[view];
        let is_direct = match self {
            Self::Row(row) => rows >> row & 1 == 1,
            Self::Table(row) => rows & table_of(row) != 0,
            Self::Name => rows >> NAMED_ROW & 1 == 1,
            Self::Key(key) => key == view,
            Self::Where(row) => rows >> row & 1 == 1 || !nested.is_empty(),
            Self::FailingPredicate | Self::Clear => true,
        };
        is_direct || (!crosses && nested.iter().any(|&inner| self.hits(inner)))
    }

    /// Whether it must reject every load that it overlaps.
    pub(crate) fn is_floor(self) -> bool {
        matches!(self, Self::Where(_) | Self::FailingPredicate | Self::Clear)
    }
}
