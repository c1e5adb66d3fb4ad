//! Commits against readers, each other and their own echoes.

use shuttle::sync::Mutex;
use unstale_core::{Changes, FeedOptions, TransactionOptions};

use super::{Row, check, race, settings, sharded};
use crate::raw::{Engine, Scope, Settings};

/// Puts the row's next version in each cache. `row_lock` is the database's, held until it commits.
fn update(caches: &[&Engine<u32>], row: &Row, row_lock: &Mutex<()>, committed: impl FnOnce()) {
    let owner = caches[0].begin(TransactionOptions::default(), Scope::default());
    let transaction = owner.core().unwrap();
    let locked = row_lock.lock().unwrap();
    for cache in caches {
        cache.put("row", row.item(row.read() + 1), Some(transaction)).unwrap();
    }
    transaction.prepare(Some("own")).unwrap();
    row.write();
    drop(locked);
    committed();
    transaction.commit(owner.clock()).unwrap();
}

#[test]
fn commit_over_two_caches_against_readers() {
    check(|| {
        let (first, second, row) = (sharded(), sharded(), Row::new());
        for cache in [&first, &second] {
            row.derived(cache);
            row.warm(cache);
        }
        let read = |one: &Engine<u32>, other: &Engine<u32>| {
            let seen = [row.read(), row.cached(one, Scope::default()), row.derived(other)];
            assert!(seen.is_sorted(), "a reader went back in time: {seen:?}");
        };
        race(&[
            &|| update(&[&first, &second], &row, &Mutex::new(()), || ()),
            &|| read(&first, &second),
            &|| read(&second, &first),
        ]);
        assert_eq!([first.get("row"), second.get("row")], [Ok(2); 2]);
        row.assert_at_rest(&first);
        row.assert_at_rest(&second);
    });
}

#[test]
fn commit_against_a_commit() {
    check(|| {
        let (cache, row, row_lock) = (sharded(), Row::new(), Mutex::new(()));
        let write = || update(&[&cache], &row, &row_lock, || ());
        race(&[&write, &write, &|| assert!(row.read() <= row.derived(&cache))]);
        row.assert_at_rest(&cache);
    });
}

#[test]
fn commit_against_a_put() {
    check(|| {
        let (cache, row, row_lock) = (sharded(), Row::new(), Mutex::new(()));
        race(&[
            &|| update(&[&cache], &row, &row_lock, || ()),
            &|| {
                let _locked = row_lock.lock().unwrap();
                cache.put("row", row.item(row.write()), None).unwrap();
            },
            &|| assert_ne!(row.derived(&cache), 0),
        ]);
        row.assert_at_rest(&cache);
    });
}

#[test]
fn commit_against_its_echo_and_a_later_change() {
    check(|| {
        let feeds = vec![FeedOptions { max_lag: None, skip_own: true }];
        let (cache, row) = (Engine::new(Settings { feeds, ..settings(2) }), Row::new());
        let (feed, changes) = (cache.feed_port(0), Changes::from_iter(row.tags.clone()));
        shuttle::thread::scope(|scope| {
            update(&[&cache], &row, &Mutex::new(()), || {
                scope.spawn(|| {
                    row.write();
                    feed.apply(&changes, Some("own"));
                    feed.apply(&changes, Some("other"));
                });
            });
        });
        row.assert_at_rest(&cache);
    });
}

#[test]
fn commit_against_a_snapshot() {
    check(|| {
        let (cache, row) = (sharded(), Row::new());
        let read_in_snapshot = || {
            let options = TransactionOptions { read_only: true, ..TransactionOptions::default() };
            let owner = cache.begin(options, Scope::default());
            let (scope, snapshot) =
                (Scope { transaction: owner.core().ok(), load: None }, row.read());
            assert_eq!(
                super::read_through(&cache, "row", &row.tags, scope, |_| Ok(snapshot)),
                Ok(snapshot)
            );
        };
        race(&[
            &|| update(&[&cache], &row, &Mutex::new(()), || ()),
            &read_in_snapshot,
            &read_in_snapshot,
        ]);
        row.assert_at_rest(&cache);
    });
}
