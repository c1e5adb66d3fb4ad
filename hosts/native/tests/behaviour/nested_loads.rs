//! Loaders that read the cache.

use std::task::Poll::{Pending, Ready};
use std::time::Duration;

use futures_lite::future::block_on;
use unstale::{Cache, EntryOptions, Error, ManualClock, depends_on, row};

use crate::support::{Gate, assert_usable, found, poll};

#[test]
fn get_or_load_inherits_keys_tags_and_expiry() {
    let clock = ManualClock::new();
    let cache = Cache::builder().clock(clock.clone()).build();
    let minute = Duration::from_secs(60);
    let price = || {
        cache.get_or_load("price", EntryOptions::from([row("item", 1)]).ttl(minute), || found(5))
    };
    let changes: [&dyn Fn(); 5] = [
        &|| cache.invalidate_tags([row("item", 1)]),
        &|| cache.invalidate_tags([row("line", (7, "a"))]),
        &|| cache.put("discount", 1, []).unwrap(),
        &|| cache.invalidate("price"),
        &|| clock.advance(minute),
    ];
    for change in changes {
        let total = || {
            depends_on([row("line", (7, "a"))])?;
            found(2 * price()? - cache.get("discount").unwrap_or(0))
        };
        assert_eq!(cache.get_or_load("total", [], total).ok(), cache.get("total"));
        change();
        assert_eq!(cache.get("total"), None);
    }
}

#[test]
fn get_or_load_async_interleaved_keeps_dependencies_apart() {
    let (cache, gate) = (&Cache::new(10), &Gate::default());
    let load = |key, id: u32| {
        Box::pin(cache.get_or_load_async(key, [], move || async move {
            gate.then(()).await;
            depends_on([row("item", id)]).map(|()| id)
        }))
    };
    let (mut first, mut second) = (load("first", 1), load("second", 2));
    assert_eq!((poll(&mut first), poll(&mut second)), (Pending, Pending));
    cache.get("unrelated");
    gate.open();
    assert_eq!((poll(&mut first), poll(&mut second)), (Ready(Ok(1)), Ready(Ok(2))));
    let about = cache.explain("first").unwrap();
    assert_eq!((about.tags, about.reads), (vec![row("item", 1)], vec![]));
}

#[test]
fn get_or_load_that_recovers_from_a_failed_read_depends_on_it() {
    let cache = Cache::new(10);
    let price = || cache.get_or_load("price", [row("item", 1)], || Err(Error::Finished));
    assert_eq!(cache.get_or_load("total", [], || price().or(found(0))), Ok(0));
    assert_eq!(cache.get("total"), Some(0));
    cache.invalidate_tags([row("item", 1)]);
    assert_eq!(cache.get("total"), None);
}

#[test]
fn get_or_load_that_reads_another_cache_stores_nothing() {
    let (totals, prices) = (Cache::new(10), Cache::new(10));
    assert_eq!(
        totals.get_or_load("total", [], || prices.get_or_load("price", [], || found(5))),
        Ok(5)
    );
    assert_eq!((totals.get("total"), prices.get("price")), (None, Some(5)));
}

#[test]
fn get_or_load_of_its_own_key_is_an_error() {
    let cache = Cache::new(10);
    let again = || cache.get_or_load("a", [], || found(1));
    let cycle = Err(Error::Cycle { key: "a".into() });
    assert_eq!(cache.get_or_load("a", [], || cache.get_or_load("b", [], again)), cycle);

    let again = || cache.get_or_load_async("a", [], || async { found(1) });
    assert_eq!(block_on(cache.get_or_load_async("a", [], again)), cycle);
    assert_usable(&cache);
}

#[test]
fn get_or_load_async_of_loaders_that_need_each_other_ends() {
    let (cache, gate) = (&Cache::new(10), &Gate::default());
    let load = |key, other| {
        Box::pin(cache.get_or_load_async(key, [], move || async move {
            gate.then(()).await;
            found(1 + cache.get_or_load_async(other, [], || async { found(0) }).await?)
        }))
    };
    let (mut first, mut second) = (load("a", "b"), load("b", "a"));
    assert_eq!((poll(&mut first), poll(&mut second)), (Pending, Pending));
    gate.open();
    assert_eq!((poll(&mut first), poll(&mut second)), (Pending, Ready(Ok(1))));
    assert_eq!(poll(&mut first), Ready(Ok(2)));
}
