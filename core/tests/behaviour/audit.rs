//! Explaining entries, and convicting those that disagree with their loaders.

use std::sync::Arc;

use unstale_core::{Config, FeedOptions, Item, Miss, Origin, Scope, TransactionOptions};

use crate::support::{Rig, SECOND, item_row, tagged};

fn dispute(rig: &Rig) {
    let (_, audit) = rig.start_audit("price", Scope::default(), &rig.now).unwrap();
    rig.dispute(&audit, &rig.now);
}

#[test]
fn explain_gives_tags_age_and_origin() {
    let mut rig = Rig::new();
    let tags = [item_row(1)];
    rig.put("price", Item { ttl: Some(3 * SECOND), ..tagged(1, &tags) }, None, &rig.now).unwrap();
    rig.advance(SECOND);
    let about = rig.explain("price", &rig.now).unwrap();
    assert_eq!(
        (about.age, about.expires_in, about.origin),
        (SECOND, Some(2 * SECOND), Origin::Put)
    );
    assert_eq!(about.tags, tags);
    assert_eq!(rig.explain("name", &rig.now), None);
}

#[test]
fn verdicts_without_a_feed_convict_at_once() {
    let rig = Rig::new();
    rig.store("price", Item::new(1));
    dispute(&rig);
    assert_eq!(rig.verdicts(&rig.now)[0].key, "price");
    assert_eq!((rig.value("price"), rig.stats(&rig.now).mismatches), (Err(Miss::Absent), 1));
    assert_eq!(rig.verdicts(&rig.now), []);
}

#[test]
fn verdicts_wait_for_the_feed() {
    let mut rig = Rig::new();
    let feed = rig.feed(true);
    rig.watch(feed, Arc::new([]));
    rig.store("price", Item::new(1));
    rig.advance(SECOND);
    dispute(&rig);
    assert_eq!(rig.verdicts(&rig.now), []);
    rig.renew(feed, rig.now, &rig.now);
    assert_eq!(rig.verdicts(&rig.now).len(), 1);
}

#[test]
fn verdicts_acquit_an_entry_that_a_change_explains() {
    let rig = Rig::new();
    rig.store("price", tagged(1, &[item_row(1)]));
    dispute(&rig);
    rig.change([item_row(1)]);
    rig.store("price", tagged(2, &[item_row(1)]));
    assert_eq!(rig.verdicts(&rig.now), []);
    assert_eq!(rig.value("price"), Ok(2));
}

#[test]
fn verdicts_allow_a_publisher_another_max_lag() {
    let mut rig = Rig::new();
    let feed = rig.add_feed(FeedOptions { max_lag: Some(5 * SECOND), skip_own: true });
    rig.renew(feed, rig.now, &rig.now);
    rig.store("price", Item::new(1));
    dispute(&rig);
    for (wait, convicted) in [(4, 0), (1, 1)] {
        rig.advance(wait * SECOND);
        rig.renew(feed, rig.now, &rig.now);
        assert_eq!(rig.verdicts(&rig.now).len(), convicted);
    }
}

#[test]
fn verdicts_allow_a_feed_without_proofs_the_grace_period() {
    let mut rig = Rig::new();
    rig.add_feed(FeedOptions { max_lag: None, skip_own: true });
    rig.store("price", Item::new(1));
    dispute(&rig);
    rig.advance(rig.config().grace - SECOND);
    // A second dispute of the same entry does not put the verdict off.
    dispute(&rig);
    assert_eq!(rig.verdicts(&rig.now), []);
    rig.advance(SECOND);
    assert_eq!(rig.verdicts(&rig.now).len(), 1);
}

#[test]
fn verdicts_acquit_an_entry_whose_commit_is_under_way() {
    let rig = Rig::new();
    rig.store("price", tagged(1, &[item_row(1)]));
    let (_, audit) = rig.start_audit("price", Scope::default(), &rig.now).unwrap();
    let transaction = rig.transaction();
    rig.stage(&transaction, [item_row(1)]);
    transaction.prepare(None).unwrap();
    rig.dispute(&audit, &rig.now);
    assert_eq!(rig.verdicts(&rig.now), []);
}

#[test]
fn start_audit_waits_until_replicas_have_the_entry() {
    let mut rig = Rig::with(Config { replica_lag: 2 * SECOND, ..Config::default() });
    rig.put("price", Item::new(1), None, &rig.now).unwrap();
    for is_audited in [false, true] {
        rig.advance(SECOND);
        assert_eq!(rig.start_audit("price", Scope::default(), &rig.now).is_some(), is_audited);
    }
}

#[test]
fn start_audit_refuses_transactions_and_loaders() {
    let rig = Rig::new();
    rig.store("price", Item::new(1));
    let transaction = rig.transaction();
    let load = rig.start_load("total", &[], Scope::default(), &rig.now).unwrap();
    for (transaction, load) in [(Some(&transaction), None), (None, Some(&load))] {
        assert!(rig.start_audit("price", Scope { transaction, load }, &rig.now).is_none());
    }
}

#[test]
fn dispute_ignores_a_loader_that_read_uncommitted_rows() {
    let rig = Rig::new();
    rig.store("price", Item::new(1));
    let (_, audit) = rig.start_audit("price", Scope::default(), &rig.now).unwrap();
    let in_loader = Scope { transaction: None, load: Some(audit.load()) };
    let _never_committed = rig.begin(TransactionOptions::default(), in_loader, &rig.now);
    rig.dispute(&audit, &rig.now);
    assert_eq!(rig.verdicts(&rig.now), []);
}
