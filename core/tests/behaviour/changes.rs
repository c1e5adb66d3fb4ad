//! An invalidation is never refused or lost: what is too large widens.

use unstale_core::limits::{MAX_CHANGE_BYTES, MAX_CHANGES, MAX_TEXT_BYTES};
use unstale_core::{Changes, Item, Miss, Tag};

use crate::support::{Rig, item_row, tagged};

fn names(count: usize) -> impl Iterator<Item = Tag> {
    (0..count).map(|name| Tag::named(&name.to_string()))
}

#[test]
fn push_within_the_budget_stays_exact() {
    assert_eq!(Changes::from_iter((0..MAX_CHANGES).map(item_row)).tags().len(), MAX_CHANGES);
}

#[test]
fn push_of_repeats_stays_exact() {
    let changes = Changes::from_iter((0..3 * MAX_CHANGES).map(|id| item_row(id % 2)));
    assert!((1..=MAX_CHANGES).contains(&changes.tags().len()));
    assert!(changes.tags().iter().all(|tag| [item_row(0), item_row(1)].contains(tag)));
}

#[test]
fn push_of_too_many_rows_widens_to_their_table() {
    let mut changes = Changes::from_iter([Tag::named("menu")]);
    changes.extend((0..2 * MAX_CHANGES).map(item_row));
    changes.push(Tag::row("stock", [1]));
    assert_eq!(changes.tags(), [Tag::named("menu"), Tag::table("item"), Tag::row("stock", [1])]);
}

#[test]
fn push_of_too_many_names_or_bytes_widens_to_everything() {
    let long = |name| Tag::named(&format!("{name:1000}"));
    assert!(Changes::from_iter(names(MAX_CHANGES + 1)).is_everything());
    assert!(Changes::from_iter((0..=MAX_CHANGE_BYTES / 1000).map(long)).is_everything());
}

#[test]
fn push_of_an_oversized_tag_widens() {
    let long = "x".repeat(MAX_TEXT_BYTES + 1);
    assert_eq!(Changes::from_iter([Tag::row("item", [&long])]).tags(), [Tag::table("item")]);
    assert!(Changes::from_iter([Tag::named(&long)]).is_everything());
    assert!(Changes::from_iter([Tag::table(&long)]).is_everything());

    let mut changes = Changes::new();
    changes.push_key(&long);
    assert!(changes.is_everything());
}

#[test]
fn stage_over_the_budget_widens_and_keeps_every_invalidation() {
    let rig = Rig::new();
    rig.store("first", tagged(1, &[item_row(0)]));
    rig.store("replaced", Item::new(1));
    rig.store("unrelated", tagged(1, &[Tag::row("stock", [0])]));

    let transaction = rig.transaction();
    rig.stage_put(&transaction, "replaced", Item::new(2));
    let savepoint = transaction.savepoint().unwrap();
    (0..MAX_CHANGES).for_each(|id| rig.stage(&transaction, [item_row(id)]));
    transaction.rollback_to(savepoint).unwrap();
    transaction.prepare(None).unwrap();
    assert_eq!(rig.fences(), 3, "one for the key and two for the table");
    transaction.commit(&rig.now).unwrap();

    assert_eq!(rig.value("first"), Err(Miss::Absent));
    assert_eq!(rig.value("replaced"), Err(Miss::Absent));
    assert_eq!(rig.value("unrelated"), Ok(1));
}

#[test]
fn stage_over_the_budget_eagerly_keeps_its_fences_up() {
    let rig = Rig::new();
    rig.store("first", tagged(1, &[Tag::named("0")]));
    let transaction = rig.transaction().eager();
    names(MAX_CHANGES + 1).for_each(|name| rig.stage(&transaction, [name]));
    assert_eq!((rig.fences(), rig.value("first")), (1, Err(Miss::Fenced)));

    transaction.rollback(&rig.now).unwrap();
    assert_eq!((rig.fences(), rig.value("first")), (0, Err(Miss::Absent)));
}

#[test]
fn invalidate_of_more_entries_than_one_sweep_drops_them_all() {
    for change in [Tag::table("item"), item_row(0)] {
        let rig = Rig::new();
        for id in 1..=3_000 {
            rig.store(&id.to_string(), tagged(1, &[item_row(0), item_row(id)]));
        }
        rig.change([change]);
        assert_eq!((rig.len(&rig.now), rig.stats(&rig.now).invalidations), (0, 3_000));
    }
}
