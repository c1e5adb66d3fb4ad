//! What the cache keeps on behalf of its entries and transactions goes when they do.

use unstale_core::limits::{DEFAULT_GRACE, MAX_CHANGES};
use unstale_core::{Config, Item, Miss, Refusal, Tag};

use crate::support::{Rig, SECOND, item_row, tagged};

#[test]
fn tag_links_go_with_evicted_replaced_and_invalidated_entries() {
    let rig = Rig::with(Config { max_entries: 100, shards: 4, ..Config::default() });
    for id in 0..2_000 {
        rig.store(&(id / 2).to_string(), tagged(1, &[Tag::named("all"), item_row(id)]));
        assert_eq!(rig.tag_links(), 2 * rig.len(&rig.now));
    }
    assert_eq!(rig.tag_links(), 200);
    rig.change([Tag::named("all")]);
    assert_eq!(rig.tag_links(), 0);
}

#[test]
fn store_reclaims_expired_entries_that_nobody_reads() {
    let mut rig = Rig::with(Config { ttl: SECOND, shards: 4, ..Config::default() });
    (0..2_000).for_each(|id| rig.store(&id.to_string(), tagged(1, &[item_row(id)])));
    rig.advance(SECOND);
    (0..100).for_each(|id| rig.store(&format!("new {id}"), Item::new(1)));
    assert_eq!(rig.tag_links(), 0);
    assert_eq!(rig.stats(&rig.now).evictions, 0);
}

#[test]
fn reclaim_removes_exactly_the_expired_entries() {
    let mut rig = Rig::new();
    for id in 0..3_000 {
        let ttl = Some(SECOND * (1 + id as u32 % 2));
        rig.store(&id.to_string(), Item { ttl, ..tagged(1, &[item_row(id)]) });
    }
    rig.advance(SECOND);
    rig.reclaim(&rig.now);
    assert_eq!(
        (rig.tag_links(), rig.value("0"), rig.value("1")),
        (1_500, Err(Miss::Absent), Ok(1))
    );
}

#[test]
fn abandon_of_too_much_merges_into_one_fence_that_ends() {
    let mut rig = Rig::new();
    rig.store("unrelated", Item::new(1));
    for round in 0..5 {
        rig.advance(SECOND);
        let transaction = rig.transaction();
        rig.stage(&transaction, (0..MAX_CHANGES).map(|id| Tag::named(&format!("{round}/{id}"))));
        transaction.abandon(&rig.now).unwrap();
    }
    assert_eq!((rig.fences(), rig.value("unrelated")), (1, Err(Miss::Fenced)));

    rig.advance(DEFAULT_GRACE - SECOND);
    let (last, early) = ([Tag::named("4/0")], rig.take_ticket());
    assert_eq!(rig.redeem("last", tagged(1, &last), &early), Err(Refusal::Fenced));

    rig.advance(SECOND);
    rig.reclaim(&rig.now);
    assert_eq!((rig.fences(), rig.value("unrelated")), (0, Ok(1)));
    assert_eq!(rig.redeem("last", tagged(1, &last), &early), Err(Refusal::Changed));
    rig.store("last", tagged(1, &last));
}
