//! Fills and hits against changes that are made outside any transaction.

use std::sync::Arc;
use std::time::Duration;

use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use unstale_core::{Changes, FeedOptions, Item};

use super::{Row, check, race, settings, sharded};
use crate::ManualClock;
use crate::raw::{Clock, Engine, Scope, Settings};

/// A reader that arrives after `change` has returned gets the new version, whatever was loading.
fn race_with_loads(is_cached: bool, change: impl Fn(&Engine<u32>, &Row) + Sync) {
    let (cache, row, known) = (sharded(), Row::new(), AtomicU32::new(1));
    if is_cached {
        row.warm(&cache);
    }
    race(&[
        &|| {
            let version = row.write();
            change(&cache, &row);
            known.store(version, SeqCst);
        },
        &|| assert!(known.load(SeqCst) <= row.cached(&cache, Scope::default())),
        &|| assert!(known.load(SeqCst) <= row.derived(&cache)),
    ]);
    row.assert_at_rest(&cache);
}

fn invalidate_tag(cache: &Engine<u32>, row: &Row) {
    cache.invalidate(&Changes::from_iter(row.tags.clone()), None).unwrap();
}

#[test]
fn fill_against_an_invalidation() {
    check(|| race_with_loads(false, invalidate_tag));
}

#[test]
fn fill_against_a_clear() {
    check(|| {
        race_with_loads(false, |cache, _| cache.invalidate(&Changes::everything(), None).unwrap())
    });
}

#[test]
fn nested_load_against_a_sweep_by_tag() {
    check(|| race_with_loads(true, invalidate_tag));
}

#[test]
fn nested_load_against_a_sweep_by_key() {
    check(|| {
        race_with_loads(true, |cache, _| {
            let mut changes = Changes::new();
            changes.push_key("row");
            cache.invalidate(&changes, None).unwrap();
        });
    });
}

#[test]
fn nested_load_against_a_predicate() {
    check(|| {
        race_with_loads(true, |cache, _| {
            cache.invalidate_where(Arc::new(|key, _| Ok(key == "row")), None).unwrap();
        });
    });
}

#[test]
fn nested_load_against_a_put() {
    check(|| {
        race_with_loads(true, |cache, row| cache.put("row", row.item(row.read()), None).unwrap())
    });
}

#[test]
fn hit_against_apply_and_renew() {
    check(|| {
        let (clock, max_lag) = (ManualClock::new(), Duration::from_secs(1));
        let cache = Engine::new(Settings {
            clock: Clock::Manual(clock.clone()),
            feeds: vec![FeedOptions { max_lag: Some(max_lag), skip_own: true }],
            ..settings(2)
        });
        let (feed, row, overdue) = (cache.feed_port(0), Row::new(), AtomicU32::new(1));
        feed.renew(feed.now());
        row.derived(&cache);
        row.warm(&cache);
        race(&[
            &|| {
                let version = row.write();
                clock.advance(2 * max_lag);
                overdue.store(version, SeqCst);
                feed.apply(&Changes::from_iter(row.tags.clone()), None);
                feed.renew(feed.now());
            },
            &|| assert!(overdue.load(SeqCst) <= cache.get("row").unwrap_or(u32::MAX)),
            &|| assert!(overdue.load(SeqCst) <= row.derived(&cache)),
        ]);
        row.assert_at_rest(&cache);
    });
}

#[test]
fn store_against_stores_in_other_shards() {
    check(|| {
        let mut settings = settings(4);
        settings.config.max_entries = 2;
        let cache = Engine::new(settings);
        let put = |keys: [&str; 2]| {
            keys.iter().for_each(|key| cache.put(key, Item::new(1), None).unwrap())
        };
        race(&[&|| put(["a", "b"]), &|| put(["c", "d"]), &|| put(["e", "a"])]);
        cache.core().check().unwrap();
        assert_ne!(cache.core().len(cache.clock()), 0);
    });
}
