//! What Rust adds to transactions: ownership, typed caches and loaders that vouch for a connection.

use std::time::Duration;

use unstale::{Cache, Error, ManualClock, TransactionOptions, Writes, confirm_no_writes, row};

use crate::support::{assert_usable, found};

fn priced(cache: Cache<u32>) -> Cache<u32> {
    cache.put("price", 1, [row("item", 1)]).unwrap();
    cache
}

#[test]
fn drop_of_an_active_transaction_rolls_back() {
    let cache = priced(Cache::new(10));
    let transaction = cache.begin();
    transaction.put("price", 2, []).unwrap();
    transaction.clear().unwrap();
    drop(transaction);
    assert_eq!(cache.get("price"), Some(1));
    assert_usable(&cache);
}

#[test]
fn drop_of_a_prepared_transaction_holds_its_fences() {
    let (clock, grace) = (ManualClock::new(), Duration::from_secs(5));
    let cache = priced(Cache::builder().clock(clock.clone()).grace(grace).build());
    let transaction = cache.begin();
    transaction.put("price", 2, []).unwrap();
    transaction.prepare(None).unwrap();
    drop(transaction);

    for (wait, cached) in
        [(grace - Duration::from_nanos(1), None), (Duration::from_nanos(1), Some(3))]
    {
        clock.advance(wait);
        assert_eq!(cache.get_or_load("price", [], || found(3)), Ok(3));
        assert_eq!(cache.get("price"), cached);
    }
}

#[test]
fn drop_of_a_savepoint_rolls_back_every_cache() {
    let (prices, names) = (Cache::new(10), Cache::new(10));
    let transaction = prices.begin();
    transaction.put("price", 2, []).unwrap();
    let savepoint = transaction.savepoint().unwrap();
    transaction.put("price", 3, []).unwrap();
    transaction.join(&names).put("name", "tea", []).unwrap();
    drop(savepoint);
    transaction.commit().unwrap();
    assert_eq!((prices.get("price"), names.get("name")), (Some(2), None));
}

#[test]
fn commit_over_caches_of_different_types_changes_them_together() {
    let (prices, names) = (priced(Cache::new(10)), Cache::new(10));
    names.put("name", "tea", []).unwrap();
    let transaction = prices.begin();
    let on_names = transaction.join(&names);
    transaction.put("price", 2, []).unwrap();
    on_names.put("name", "coffee", []).unwrap();
    let both = || (prices.get("price"), names.get("name"));
    assert_eq!(both(), (Some(1), Some("tea")));

    on_names.prepare(None).unwrap();
    assert_eq!(both(), (None, None));
    assert_eq!(transaction.invalidate("price"), Err(Error::Prepared));
    transaction.commit().unwrap();
    assert_eq!(both(), (Some(2), Some("coffee")));
    assert_eq!(on_names.get("name"), Err(Error::Finished));
    assert_eq!(on_names.rollback(), Err(Error::Finished));
}

#[test]
fn get_or_load_stores_only_if_nothing_was_written() {
    let cache = Cache::new(10);
    let confirmed = || {
        confirm_no_writes();
        found(1)
    };
    let transaction = cache.begin();
    transaction.get_or_load("unasked", [], || found(1)).unwrap();
    transaction.get_or_load("confirmed", [], confirmed).unwrap();
    transaction.invalidate("other").unwrap();
    transaction.get_or_load("after staging", [], confirmed).unwrap();
    transaction.commit().unwrap();
    assert_eq!(
        ["unasked", "confirmed", "after staging"].map(|key| cache.contains(key)),
        [false, true, false]
    );
}

#[test]
fn get_or_load_takes_its_loaders_reads_into_the_transaction() {
    let cache = priced(Cache::new(10));
    let transaction = cache.begin();
    transaction.put("price", 2, []).unwrap();
    let total = || found(cache.get("price").unwrap() + cache.get_or_load("tax", [], || found(10))?);
    assert_eq!(transaction.get_or_load("total", [], total), Ok(12));
    assert_eq!(["price", "tax", "total"].map(|key| cache.get(key)), [Some(1), None, None]);
}

#[test]
fn fill_with_a_ticket_from_elsewhere_stores_nothing() {
    let (cache, other) = (Cache::new(10), Cache::<u32>::new(10));
    assert_eq!(cache.fill("key", 1, &other.ticket(), []), Err(Error::ForeignTicket));

    let transaction = cache.begin_with(TransactionOptions::new().read_only(true));
    let ticket = transaction.ticket().unwrap();
    assert_eq!(transaction.fill("key", 1, &cache.ticket(), [], Writes::None), Ok(false));
    assert_eq!(transaction.fill("key", 1, &ticket, [], Writes::None), Ok(true));
    transaction.commit().unwrap();
    assert_eq!(cache.fill("late", 1, &ticket, []), Ok(false));
}
