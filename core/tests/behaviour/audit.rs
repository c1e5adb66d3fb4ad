//! Explaining entries, and convicting those that disagree with their loaders.

use unstale_core::{Item, Miss, Origin};

use crate::support::{Rig, SECOND, item_row, tagged};

fn dispute(rig: &Rig) {
    let (value, audit) = rig.start_audit("price", &rig.now).unwrap();
    assert_eq!(value, 1);
    rig.dispute(audit, &rig.now);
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
