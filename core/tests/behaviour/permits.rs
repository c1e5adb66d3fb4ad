use unstale_core::{Config, Item, Miss, Tag};

use crate::support::{Rig, SECOND, item_row, tagged};

const PLACES: usize = 1 << 16;

#[test]
fn permit_ends_at_a_fence_and_is_given_again_after_a_rollback() {
    let rig = Rig::new();
    let board = rig.board(PLACES);
    rig.store("price", tagged(1, &[item_row(1)]));
    let (_, permit) = rig.lend("price", &board, &rig.now).unwrap();

    let transaction = rig.transaction();
    rig.stage(&transaction, [Tag::table("item")]);
    assert!(board.upholds(&permit, rig.now));
    transaction.prepare(None).unwrap();
    assert!(!board.upholds(&permit, rig.now));
    assert_eq!(rig.lend("price", &board, &rig.now).err(), Some(Miss::Fenced));

    transaction.rollback(&rig.now).unwrap();
    assert!(board.upholds(&rig.lend("price", &board, &rig.now).unwrap().1, rig.now));
}

#[test]
fn permits_mostly_outlast_unrelated_changes() {
    let rig = Rig::new();
    let board = rig.board(PLACES);
    let lend = |id: usize| {
        rig.store(&id.to_string(), tagged(1, &[item_row(id)]));
        rig.lend(&id.to_string(), &board, &rig.now).unwrap().1
    };
    let permits: Vec<_> = (0..1000).map(lend).collect();
    (1000..1500).for_each(|id| rig.change([item_row(id)]));
    let upheld = permits.iter().filter(|permit| board.upholds(permit, rig.now)).count();
    assert!(upheld > 950, "{upheld}");
}

#[test]
fn permit_with_many_tags_ends_at_a_change_to_the_last() {
    let rig = Rig::new();
    let board = rig.board(PLACES);
    rig.store("all", tagged(1, &(100..600).map(item_row).collect::<Vec<_>>()));
    let (_, permit) = rig.lend("all", &board, &rig.now).unwrap();
    assert!(board.upholds(&permit, rig.now));
    rig.change([item_row(599)]);
    assert!(!board.upholds(&permit, rig.now));
}

#[test]
fn permit_follows_the_lifespan_and_the_lease() {
    let rig = Rig::new();
    let (board, feed) = (rig.board(PLACES), rig.feed(true));
    rig.store("price", Item { ttl: Some(SECOND), ..Item::new(1) });
    let (_, permit) = rig.lend("price", &board, &rig.now).unwrap();
    assert!(board.upholds(&permit, rig.now.after(SECOND / 2)));
    assert!(!board.upholds(&permit, rig.now.after(SECOND)));
    rig.suspend(feed);
    assert!(!board.upholds(&permit, rig.now));
    rig.renew(feed, rig.now, &rig.now);
    assert!(board.upholds(&permit, rig.now));
}

#[test]
fn touch_saves_an_entry_from_eviction() {
    let rig = Rig::with(Config { max_entries: 10, ..Config::default() });
    rig.store("hot", Item::new(1));
    let (_, permit) = rig.lend("hot", &rig.board(PLACES), &rig.now).unwrap();
    for round in 0..100 {
        rig.touch([permit.hash]);
        rig.store(&round.to_string(), Item::new(round));
        rig.value(&round.to_string()).unwrap();
    }
    assert_eq!(rig.value("hot"), Ok(1));
}
