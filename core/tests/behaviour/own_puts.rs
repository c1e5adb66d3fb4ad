//! A put survives the log's echo of its own transaction, and nothing else does (rule 6).

use unstale_core::{Changes, FeedId, Item, Miss, Spin, Tag, Transaction};

use crate::support::{Rig, SECOND, item_row, tagged};

fn prepared_put(rig: &Rig, tags: &[Tag]) -> Transaction<Spin> {
    let transaction = rig.transaction();
    rig.stage_put(&transaction, "price", tagged(2, tags));
    transaction.prepare(Some("shop/7")).unwrap();
    transaction
}

fn log(rig: &Rig, feed: FeedId, source_id: &str, tag: Tag) {
    rig.apply(feed, &Changes::from_iter([tag]), Some(source_id), &rig.now);
}

/// Whether a put survives these events, which must not depend on their coming before its commit.
fn survives(skip_own: bool, tags: &[Tag], events: &[(&str, Tag)]) -> bool {
    let [early, late] = [true, false].map(|is_early| {
        let rig = Rig::new();
        let feed = rig.feed(skip_own);
        let transaction = prepared_put(&rig, tags);
        let echo = || events.iter().for_each(|(id, tag)| log(&rig, feed, id, tag.clone()));
        is_early.then(echo);
        transaction.commit(&rig.now).unwrap();
        (!is_early).then(echo);
        let survives = rig.value("price") == Ok(2);
        assert!(!survives || rig.stats(&rig.now).own_skips == 1);
        survives
    });
    assert_eq!(early, late, "{events:?}");
    late
}

#[test]
fn apply_of_its_own_row_spares_a_put() {
    assert!(survives(true, &[item_row(1)], &[("shop/7", item_row(1))]));
}

#[test]
fn apply_without_skip_own_spares_nothing() {
    assert!(!survives(false, &[item_row(1)], &[("shop/7", item_row(1))]));
}

#[test]
fn apply_of_another_writer_drops_a_put_on_either_side_of_its_echo() {
    let (own, other) = (("shop/7", item_row(1)), ("warehouse/7", item_row(1)));
    assert!(!survives(true, &[item_row(1)], &[own.clone(), other.clone()]));
    assert!(!survives(true, &[item_row(1)], &[other, own]));
}

#[test]
fn apply_through_a_table_or_name_drops_a_put() {
    let (table, name) = (Tag::table("item"), Tag::named("menu"));
    assert!(!survives(true, &[item_row(1), table.clone()], &[("shop/7", item_row(1))]));
    assert!(!survives(true, &[item_row(1)], &[("shop/7", table)]));
    assert!(!survives(true, &[item_row(1), name.clone()], &[("shop/7", name)]));
}

#[test]
fn apply_of_its_own_row_drops_other_entries() {
    let rig = Rig::new();
    let feed = rig.feed(true);
    prepared_put(&rig, &[item_row(1)]).commit(&rig.now).unwrap();
    rig.store("name", tagged(1, &[item_row(1)]));
    rig.store("other", Item::new(1));
    log(&rig, feed, "shop/7", item_row(1));
    assert_eq!(
        ["price", "name", "other"].map(|key| rig.value(key)),
        [Ok(2), Err(Miss::Absent), Ok(1)]
    );
}

#[test]
fn apply_of_a_reused_id_drops_an_old_put() {
    let mut rig = Rig::new();
    let feed = rig.feed(true);
    prepared_put(&rig, &[item_row(1)]).commit(&rig.now).unwrap();
    rig.advance(600 * SECOND);
    log(&rig, feed, "shop/7", item_row(1));
    assert_eq!(rig.value("price"), Err(Miss::Absent));
}
