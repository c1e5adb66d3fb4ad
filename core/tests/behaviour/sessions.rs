//! Calls that are in several transactions at once. Their reads and fills are simulated too.

use unstale_core::{
    Item, Miss, PutOwner, Refusal, Scope, Session, Sessions, Spin, Transaction, TransactionOptions,
};

use crate::support::{Rig, item_row, tagged};

/// As an ORM begins it.
fn begin(rig: &Rig, snapshot: bool) -> Transaction<Spin> {
    let options = TransactionOptions { read_only: true, snapshot, ..Default::default() };
    rig.begin(options, Scope::default(), &rig.now)
}

fn only(transaction: &Transaction<Spin>) -> Sessions<Spin> {
    let session =
        Session { transaction: transaction.clone(), has_written: false, is_explicit: false };
    Sessions { open: [session].into_iter().collect(), has_pending: false }
}

#[test]
fn put_waits_for_the_one_session_that_can_own_it() {
    const READS: (bool, bool) = (false, false);
    const EXPLICIT: (bool, bool) = (false, true);
    const WROTE: (bool, bool) = (true, false);
    let rig = Rig::new();
    for (kinds, alone, in_a_block, defers) in [
        (&[][..], PutOwner::Named, PutOwner::Named, false),
        (&[READS, READS], PutOwner::Session(1), PutOwner::Named, false),
        (&[EXPLICIT, READS], PutOwner::Session(0), PutOwner::Unclear, true),
        (&[WROTE, EXPLICIT], PutOwner::Session(0), PutOwner::Unclear, true),
        (&[WROTE, WROTE], PutOwner::Unclear, PutOwner::Unclear, true),
    ] {
        let session = |&(has_written, is_explicit)| Session {
            transaction: begin(&rig, false),
            has_written,
            is_explicit,
        };
        let sessions = Sessions { open: kinds.iter().map(session).collect(), has_pending: false };

        assert_eq!(sessions.owner_of_put(false), alone, "{kinds:?}");
        assert_eq!(sessions.owner_of_put(true), in_a_block, "{kinds:?}");
        assert_eq!(sessions.defer_invalidations(), defers, "{kinds:?}");
    }
}

#[test]
fn ticket_is_void_after_its_session_wrote_and_rolled_back() {
    let rig = Rig::new();
    let transaction = begin(&rig, false);
    let (ticket, sessions) = (rig.take_ticket(), only(&transaction));
    assert!(Sessions::default().endorse(&ticket, &sessions).is_some());

    rig.stage(&transaction, [item_row(1)]);
    transaction.rollback(&rig.now).unwrap();

    assert!(Sessions::default().endorse(&ticket, &sessions).is_none());
}

#[test]
fn ticket_is_as_old_as_a_snapshot_that_its_fill_is_in() {
    for (snapshot, stored) in [(true, Err(Refusal::Changed)), (false, Ok(()))] {
        let rig = Rig::new();
        let sessions = only(&begin(&rig, snapshot));
        rig.change([item_row(1)]);

        let ticket = sessions.endorse(&rig.take_ticket(), &Sessions::default()).unwrap();

        assert_eq!(rig.redeem("price", tagged(1, &[item_row(1)]), &ticket), stored);
    }
}

#[test]
fn loader_in_a_session_still_sees_what_its_own_transaction_staged() {
    let rig = Rig::new();
    rig.store("price", tagged(1, &[item_row(1)]));
    rig.store("name", Item::new(2));
    let (transaction, sessions) = (rig.transaction(), only(&begin(&rig, false)));
    rig.stage(&transaction, [item_row(1)]);
    let scope = Scope { transaction: Some(&transaction), load: None };
    let load = rig.start_load("page", &[], scope, &rig.now).unwrap();

    let scope = Scope { transaction: None, load: Some(&load) };
    let read = |key| rig.read_among(key, scope, &sessions, true, u32::eq, &rig.now).unwrap();

    assert_eq!((read("price"), read("name")), (Err(Miss::Staged), Ok(2)));
}
