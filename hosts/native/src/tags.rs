use unstale_core::{KeyPart, Tag};

/// The tag of one row, by its primary key: `row("item", 10003)` or `row("line", (7, "a"))`.
///
/// Give a decimal, UUID or date as its usual text.
pub fn row<'a>(table: &str, key: impl RowKey<'a>) -> Tag {
    Tag::row(table, key.parts())
}

/// The tag of every row of a table.
pub fn table(name: &str) -> Tag {
    Tag::table(name)
}

/// A primary key: one [`KeyPart`], or a tuple of them in declared order.
///
/// [`Tag::row`] takes any number of parts.
pub trait RowKey<'a> {
    /// Its columns.
    fn parts(self) -> impl Iterator<Item = KeyPart<'a>>;
}

macro_rules! single_keys {
    ($($part:ty),*) => {$(
        impl<'a> RowKey<'a> for $part {
            fn parts(self) -> impl Iterator<Item = KeyPart<'a>> {
                std::iter::once(self.into())
            }
        }
    )*};
}

single_keys!(KeyPart<'a>, &'a str, &'a String, &'a [u8], bool);
single_keys!(i8, i16, i32, i64, i128, isize, u8, u16, u32, u64, usize);

macro_rules! composite_key {
    ($($part:ident $position:tt),*) => {
        impl<'a, $($part: Into<KeyPart<'a>>),*> RowKey<'a> for ($($part,)*) {
            fn parts(self) -> impl Iterator<Item = KeyPart<'a>> {
                [$(self.$position.into()),*].into_iter()
            }
        }
    };
}

composite_key!(A 0, B 1);
composite_key!(A 0, B 1, C 2);
composite_key!(A 0, B 1, C 2, D 3);
