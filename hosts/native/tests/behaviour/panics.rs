//! A panic in the application's code leaves the cache right and usable.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::Poll::{Pending, Ready};

use unstale::{Cache, Error};

use crate::support::{Gate, assert_usable, found, poll, unwanted};

fn assert_panics<R>(call: impl FnOnce() -> R) {
    assert!(catch_unwind(AssertUnwindSafe(call)).is_err());
}

#[test]
fn get_or_load_whose_loader_panics_frees_the_key() {
    let cache = Cache::new(10);
    let mut waiter = Box::pin(cache.get_or_load_async("probe", [], || async { found(7) }));
    assert_panics(|| cache.get_or_load("outer", [], || cache.get_or_load("probe", [], unwanted)));
    assert_eq!(poll(&mut waiter), Ready(Ok(7)));
    assert_eq!(cache.explain("probe").unwrap().reads, [""; 0]);
    assert_usable(&cache);
}

#[test]
fn get_or_load_async_whose_loader_panics_hands_over() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let mut leader = Box::pin(cache.get_or_load_async("key", [], || async {
        gate.then(()).await;
        unwanted()
    }));
    let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
    assert_eq!((poll(&mut leader), poll(&mut waiter)), (Pending, Pending));
    gate.open();
    assert_panics(|| poll(&mut leader));
    assert_eq!(poll(&mut waiter), Ready(Ok(2)));
}

#[test]
fn invalidate_where_whose_predicate_panics_clears() {
    let cache = Cache::new(10);
    ["a", "b"].iter().for_each(|key| cache.put(key, 1, []).unwrap());
    cache.invalidate_where(|key, _| key == "b" && panic!("the predicate failed"));
    assert!(cache.is_empty());
    assert_usable(&cache);
}

#[test]
fn commit_whose_predicate_panics_clears_and_finishes() {
    let (cache, other) = (Cache::new(10), Cache::new(10));
    cache.put("a", 1, []).unwrap();
    let transaction = cache.begin();
    transaction.invalidate_where(|_, _| panic!("the predicate failed")).unwrap();
    transaction.join(&other).put("b", 2, []).unwrap();
    assert_eq!(transaction.get("a"), Ok(None));
    assert_eq!(transaction.commit(), Ok(()));
    assert_eq!((cache.get("a"), other.get("b")), (None, Some(2)));
    assert_usable(&cache);
}

#[test]
fn store_whose_weigher_panics_changes_nothing() {
    let cache = Cache::builder().max_weight(10, |_, &value: &u32| u64::from(7 / value)).build();
    assert_panics(|| cache.put("probe", 0, []));
    assert_panics(|| cache.get_or_load("probe", [], || Ok::<_, Error>(0)));
    assert_usable(&cache);
}

/// Panics when its last handle goes, if it is armed.
struct Bomb(bool);

impl Drop for Bomb {
    fn drop(&mut self) {
        assert!(!self.0, "the value's drop failed");
    }
}

#[test]
fn commit_whose_old_value_panics_on_drop_is_applied_first() {
    let (cache, other) = (Cache::new(10), Cache::new(10));
    cache.put("a", Arc::new(Bomb(true)), []).unwrap();
    let transaction = cache.begin();
    transaction.put("a", Arc::new(Bomb(false)), []).unwrap();
    transaction.join(&other).put("b", 2, []).unwrap();
    assert_panics(|| transaction.commit());
    assert_eq!((cache.get("a").map(|bomb| bomb.0), other.get("b")), (Some(false), Some(2)));
}

#[test]
fn invalidate_where_whose_last_copy_panics_on_drop_ends_its_fence() {
    let cache = Cache::new(10);
    cache.put("a", Arc::new(Bomb(true)), []).unwrap();
    let racer = cache.clone();
    // The entry goes while the predicate looks at it, which leaves the sweep with the last handle.
    assert_panics(|| {
        cache.invalidate_where(move |key, _| {
            racer.invalidate(key);
            false
        });
    });
    cache.put("a", Arc::new(Bomb(false)), []).unwrap();
    assert!(cache.contains("a"));
}
