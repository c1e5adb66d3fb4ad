//! Reads the keys and tags that `lib/tags.ts` packs into one string.
//!
//! A field is a letter for its kind, then its text, then NUL. A row's field is followed by one for
//! each part of its key.

use std::borrow::Cow;

use smallvec::SmallVec;
use unstale::raw::core::{Changes, limits};
use unstale::{KeyPart, Tag};

pub(crate) type Tags = SmallVec<[Tag; 2]>;

enum Named<'a> {
    Key(Cow<'a, str>),
    Tag(Tag),
}

fn field(field: &str) -> (&str, Cow<'_, str>) {
    let (kind, text) = field.split_at_checked(1).unwrap_or_default();
    match text.contains('\u{1}') {
        true => (kind, text.replace("\u{1}0", "\0").replace("\u{1}1", "\u{1}").into()),
        false => (kind, text.into()),
    }
}

fn part<'a>((kind, text): &'a (&str, Cow<'_, str>)) -> KeyPart<'a> {
    match *kind {
        "S" => KeyPart::Text(text),
        "F" => text.parse().map_or(KeyPart::Unknown, KeyPart::Float),
        _ => KeyPart::Unknown,
    }
}

fn unpack(packed: &str) -> impl Iterator<Item = Named<'_>> {
    let mut fields = packed.split_terminator('\0').map(field).peekable();
    std::iter::from_fn(move || {
        let (kind, text) = fields.next()?;
        Some(match kind {
            "k" => Named::Key(text),
            "t" => Named::Tag(Tag::table(&text)),
            "r" => {
                let next_part = || fields.next_if(|(kind, _)| matches!(*kind, "S" | "F" | "U"));
                let parts: SmallVec<[_; 2]> = std::iter::from_fn(next_part).collect();
                Named::Tag(Tag::row(&text, parts.iter().map(part)))
            }
            _ => Named::Tag(Tag::named(&text)),
        })
    })
}

/// The tags of an entry. It stops just past the limit, and leaves the refusal to the core.
pub(crate) fn dependencies(packed: Option<String>) -> Tags {
    let tags = unpack(packed.as_deref().unwrap_or_default()).filter_map(|named| match named {
        Named::Tag(tag) => Some(tag),
        Named::Key(_) => None,
    });
    tags.take(limits::MAX_TAGS + 1).collect()
}

/// What an invalidation names. Without a list, that is everything.
pub(crate) fn changes(packed: Option<String>) -> Changes {
    let Some(packed) = packed else { return Changes::everything() };
    let mut changes = Changes::new();
    for named in unpack(&packed) {
        match named {
            Named::Key(key) => changes.push_key(&key),
            Named::Tag(tag) => changes.push(tag),
        }
    }
    changes
}
