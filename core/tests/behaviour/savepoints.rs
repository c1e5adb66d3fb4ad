//! Savepoints that end out of order, or under eager work.

use unstale_core::{Error, Item, Miss};

use crate::support::Rig;

#[test]
fn rollback_to_out_of_order_hides_what_the_database_undid() {
    let rig = Rig::new();
    rig.store("undone", Item::new(1));
    let transaction = rig.transaction();
    rig.stage_put(&transaction, "kept", Item::new(2));
    let outer = transaction.savepoint().unwrap();
    let inner = transaction.savepoint().unwrap();
    rig.stage_put(&transaction, "undone", Item::new(2));

    assert_eq!(transaction.rollback_to(outer), Err(Error::SavepointOrder));
    assert_eq!(rig.value_in(&transaction, "undone"), Err(Miss::Staged));
    assert_eq!(rig.value_in(&transaction, "kept"), Ok(2));

    transaction.release(inner).unwrap();
    transaction.commit(&rig.now).unwrap();
    assert_eq!(rig.len(&rig.now), 0);
}

#[test]
fn release_twice_is_refused_and_publishes_nothing() {
    let rig = Rig::new();
    let transaction = rig.transaction();
    let savepoint = transaction.savepoint().unwrap();
    rig.stage_put(&transaction, "price", Item::new(2));
    transaction.release(savepoint).unwrap();
    assert_eq!(transaction.release(savepoint), Err(Error::SavepointOrder));
    transaction.commit(&rig.now).unwrap();
    assert_eq!(rig.value("price"), Err(Miss::Absent));
}

#[test]
fn rollback_to_turns_an_eager_put_into_an_invalidation() {
    let rig = Rig::new();
    rig.store("price", Item::new(1));
    let transaction = rig.transaction();
    let savepoint = transaction.savepoint().unwrap();
    rig.stage_put(&transaction.eager(), "price", Item::new(2));
    transaction.rollback_to(savepoint).unwrap();
    assert_eq!(rig.value_in(&transaction, "price"), Err(Miss::Fenced));
    transaction.commit(&rig.now).unwrap();
    assert_eq!((rig.value("price"), rig.fences()), (Err(Miss::Absent), 0));
}
