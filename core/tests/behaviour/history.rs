//! The record of changes is bounded. Forgetting may reject a fill, but never admits one.

use unstale_core::{Config, Item, Miss, Refusal, Tag};

use crate::support::{Rig, SECOND, item_row, tagged};

const GENERATION: usize = 14_336;

fn flood(rig: &Rig, changes: std::ops::Range<usize>) {
    rig.change(changes.map(|name| Tag::named(&name.to_string())));
}

#[test]
fn fill_after_a_change_is_refused_however_much_follows() {
    // The change falls at each edge of a generation, and is then young, old and forgotten.
    for before in [0, GENERATION - 2, GENERATION - 1, GENERATION] {
        let rig = Rig::new();
        flood(&rig, 0..before);
        let ticket = rig.take_ticket();
        rig.change([Tag::named("menu")]);
        for round in 2..9 {
            let menu = [Tag::named("menu")];
            assert_eq!(rig.redeem("menu", tagged(1, &menu), &ticket), Err(Refusal::Changed));
            flood(&rig, round * GENERATION / 2..(round + 1) * GENERATION / 2);
        }
    }
}

#[test]
fn fill_of_an_untouched_key_is_refused_only_once_its_ticket_is_forgotten() {
    let rig = Rig::new();
    let ticket = rig.take_ticket();
    flood(&rig, 0..2 * GENERATION);
    assert_eq!(rig.redeem("a", Item::new(1), &ticket), Ok(()));

    flood(&rig, 2 * GENERATION..2 * GENERATION + 1);
    assert_eq!(rig.redeem("b", Item::new(1), &ticket), Err(Refusal::Changed));
    assert_eq!(rig.redeem("b", Item::new(1), &rig.take_ticket()), Ok(()));
    assert_eq!(rig.value("a"), Ok(1));
}

#[test]
fn commit_after_a_forgotten_change_publishes_nothing() {
    let rig = Rig::new();
    let transaction = rig.transaction();
    rig.stage_put(&transaction, "price", tagged(1, &[item_row(1)]));
    rig.change([item_row(1)]);
    flood(&rig, 0..3 * GENERATION);
    transaction.commit(&rig.now).unwrap();
    assert_eq!(rig.value("price"), Err(Miss::Absent));
}

#[test]
fn fill_within_the_replica_lag_of_a_forgotten_change_is_refused() {
    let mut rig = Rig::with(Config { replica_lag: SECOND, ..Config::default() });
    let tags = [item_row(1)];
    rig.advance(SECOND);
    rig.change(tags.clone());
    (0..33).for_each(|round| flood(&rig, round * GENERATION..(round + 1) * GENERATION));
    for item in [tagged(1, &tags), Item::new(1)] {
        assert_eq!(rig.redeem("price", item, &rig.take_ticket()), Err(Refusal::ReplicaLag));
    }

    rig.advance(SECOND);
    assert_eq!(rig.redeem("price", tagged(1, &tags), &rig.take_ticket()), Ok(()));
}
