//! The second application of changes, for feeds that cannot ask what is visible.

use std::time::Duration;

use unstale_core::{Changes, Miss, Settling, Tag, Time};

use crate::support::{Rig, SECOND, item_row, tagged};

fn at(milliseconds: u64) -> Time {
    Time(milliseconds * 1_000_000)
}

#[test]
fn pop_evicts_the_old_row_that_was_loaded_before_its_commit_was_visible() {
    let mut rig = Rig::new();
    let (feed, mut settling) = (rig.feed(true), Settling::new(SECOND));
    let changes = Changes::from_iter([item_row(1)]);
    rig.apply(feed, &changes, None, &rig.now);
    settling.push(changes, Some("shop/7".into()), rig.now);
    rig.store("price", tagged(1, &[item_row(1)]));
    assert_eq!(settling.next_due(), rig.now.after(SECOND));

    rig.advance(SECOND - Duration::from_nanos(1));
    assert!(settling.pop(rig.now).is_none());
    rig.advance(Duration::from_nanos(1));
    let repeat = settling.pop(rig.now).unwrap();
    assert_eq!(repeat.source_id.as_deref(), Some("shop/7"));
    rig.apply(feed, &repeat.changes, None, &rig.now);
    assert_eq!(rig.value("price"), Err(Miss::Absent));
    assert_eq!(settling.next_due(), Time::NEVER);
}

#[test]
fn push_with_no_settle_time_keeps_nothing() {
    let mut settling = Settling::new(Duration::ZERO);
    settling.push(Changes::everything(), None, at(0));
    assert!(settling.pop(at(1)).is_none());
}

#[test]
fn push_of_a_flood_widens_and_repeats_nothing_early() {
    let mut settling = Settling::new(SECOND);
    for id in 0..400_000 {
        settling.push(Changes::from_iter([Tag::row("item", [id])]), None, at(0));
    }
    settling.push(Changes::from_iter([Tag::table("late")]), None, at(900));
    let exact = std::iter::from_fn(|| settling.pop(at(1899))).count();
    assert!((50_000..150_000).contains(&exact), "{exact}");
    assert_eq!(settling.next_due(), at(2000));
    let rest = settling.pop(at(2000)).unwrap();
    assert_eq!(rest.changes.tags(), [Tag::table("item"), Tag::table("late")]);
    assert!(settling.pop(Time::NEVER).is_none());
}
