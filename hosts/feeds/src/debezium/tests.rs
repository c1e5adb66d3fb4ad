//! Seeded property tests. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` turn them into a fuzzer.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use unstale_core::Tag;

use super::Reader;
use super::json::Json;

/// The key and value of each case in the fixtures.
static SEEDS: LazyLock<Vec<[String; 2]>> = LazyLock::new(|| {
    let cases = include_str!("../../tests/debezium/events.txt").split("\n\n");
    let part = |case: &str, name| {
        case.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().into()
    };
    cases.map(|case| [part(case, "key "), part(case, "value ")]).collect()
});

fn config() -> ProptestConfig {
    match std::env::var_os("PROPTEST_CASES") {
        Some(_) => ProptestConfig { failure_persistence: None, ..Default::default() },
        None => crate::seeded(),
    }
}

/// Where to cut, how many bytes, and what to put there.
fn edits() -> impl Strategy<Value = Vec<(Index, usize, Vec<u8>)>> {
    let pieces = r#"" \ \u \ud800 \" { } [ ] , : null - 0 1e999 . 99999999999999999999 = é {} "op" "payload": 2147483648"#;
    let piece = prop::sample::select(Vec::from_iter(pieces.split(' ').map(Vec::from)));
    let insert = prop_oneof![piece, prop::collection::vec(any::<u8>(), 0..2)];
    prop::collection::vec((any::<Index>(), 0..4usize, insert), 0..3)
}

fn edit(text: &str, edits: Vec<(Index, usize, Vec<u8>)>) -> Vec<u8> {
    let mut bytes = Vec::from(text);
    for (at, cut, insert) in edits {
        let at = at.index(bytes.len() + 1);
        bytes.splice(at..(at + cut).min(bytes.len()), insert);
    }
    bytes
}

fn is_json(bytes: &[u8]) -> bool {
    str::from_utf8(bytes).is_ok_and(|text| serde_json::from_str::<&RawValue>(text).is_ok())
}

fn tags(value: &Value, key: &Value) -> Vec<Tag> {
    let (value, key) = (value.to_string(), key.to_string());
    Reader::default().read(value.as_bytes(), key.as_bytes(), "").changes.tags().into()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_damaged_event_never_vanishes(seed: Index, in_key in edits(), in_value in edits()) {
        let [key, value] = seed.get(&SEEDS);
        let (key, value) = (edit(key, in_key), edit(value, in_value));
        let reader = Reader::new(&[("line".into(), vec!["order_id".into(), "n".into()])]).unwrap();
        let outcome = reader.read(&value, &key, "shop.public.item");
        if let Ok(text) = str::from_utf8(&value) {
            prop_assert_eq!(Json::parse(text).is_ok(), is_json(&value));
        }
        if !is_json(value.trim_ascii()) && !value.trim_ascii().is_empty() {
            prop_assert!(outcome.problem.is_some());
            prop_assert_eq!(outcome.changes.tags(), [Tag::table("item")]);
        }
        prop_assert!(outcome.problem.is_none() || !outcome.changes.is_empty());
    }

    #[test]
    fn a_key_evicts_its_row(number: i64, text in "(?s).{0,12}") {
        let value = json!({"op": "c", "source": {"table": "t"}, "after": {"text": text}});
        let of_number = tags(&value, &json!({"id": number}));
        prop_assert!(of_number.contains(&Tag::row("t", [number])));
        let tags = tags(&value, &json!({"id": text}));
        prop_assert!(tags.contains(&Tag::row("t", [&text])) || tags.contains(&Tag::table("t")));
    }

    #[test]
    fn escapes_are_read_as_their_text(text: String) {
        let escaped: String = text.encode_utf16().map(|unit| format!("\\u{unit:04x}")).collect();
        for written in [format!("\"{escaped}\""), json!(text).to_string()] {
            prop_assert_eq!(Json::parse(&written).unwrap().string().unwrap(), &*text);
        }
    }
}

#[test]
fn every_date_follows_the_one_before() {
    let (mut year, mut month, mut day) = (1, 1, 1);
    for days in -719_162..=2_932_896 {
        if day == 1 || day > 27 && year % 100 < 5 {
            let (number, mut last) = (days.to_string(), None);
            let value = Json::parse(&number).unwrap();
            super::column::read(value, Json::default(), &mut |reading| last = Some(reading));
            let expected = format!("{year:04}-{month:02}-{day:02}");
            assert_eq!(Tag::row("t", [last.unwrap().part()]), Tag::row("t", [&expected]));
        }
        let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        let lengths = [31, 28 + i32::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
        (year, month, day) = match (month, day == lengths[month - 1]) {
            (12, true) => (year + 1, 1, 1),
            (_, true) => (year, month + 1, 1),
            _ => (year, month, day + 1),
        };
    }
}
