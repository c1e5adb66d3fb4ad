//! Dropped handles end what they stood for, and give their memory back.

use unstale_wasmtime::{CacheOptions, Host, Lookup, Tag, TransactionOptions};

use crate::support::{Stage, host, open, small};

/// Runs `cycle` a little to reach a steady state, then `cycles` times more.
#[track_caller]
fn assert_flat(host: &Host, cycles: u32, mut cycle: impl FnMut()) {
    (0..100).for_each(|_| cycle());
    let steady = host.memory_used();
    (0..cycles).for_each(|_| cycle());
    assert_eq!((host.memory_used(), host.traps()), (steady, 0));
}

#[test]
fn a_million_dropped_transactions_leave_memory_flat() {
    let host = host();
    let cache = open(&host);
    assert_flat(&host, 1_000_000, || drop(cache.begin(TransactionOptions::empty()).unwrap()));
}

/// A leak of 16 bytes in each cycle would take more than a 64 KiB page.
#[test]
fn every_other_handle_leaves_memory_flat() {
    let host = host();
    assert_flat(&host, 5_000, || {
        let cache = open(&host);
        let transaction = host.begin(TransactionOptions::empty());
        let (joined, _savepoint) = (transaction.join(&cache), transaction.savepoint().unwrap());
        let Ok(Lookup::Miss(load)) = joined.get_or_load("a", &[], None) else { panic!("a hit") };
        load.join(&joined).ticket().unwrap();
        joined.put("b", b"1", &[Tag::row("item", [1])], None).unwrap();
        transaction.prepare(Some("shop:7")).unwrap();
        transaction.commit().unwrap();
        cache.close();
    });
}

#[test]
fn a_cache_evicts_before_it_fills_the_instance() {
    let host = Stage::new(small()).host;
    let cache = open(&host);
    for key in 0..200 {
        cache.put(&key.to_string(), &[0; 100_000], &[], None).unwrap();
    }
    assert_eq!((cache.stats().entries, host.traps()), (20, 0));
}

#[test]
fn inherited_tags_count_towards_max_bytes() {
    let options = CacheOptions { max_bytes: Some(100_000), ..CacheOptions::default() };
    let cache = host().open("c", options);
    let tags: Vec<_> = (0..1_000).map(|id| Tag::row("item", [id])).collect();
    cache.put("list", b"1", &tags, None).unwrap();
    let Ok(Lookup::Miss(load)) = cache.get_or_load("sum", &[], None) else { panic!("a hit") };
    assert!(load.join(&cache).get("list").unwrap().is_some());
    load.finish(b"1").unwrap();
    assert_eq!((cache.stats().entries, cache.stats().evictions), (1, 1));
}

#[test]
fn dropping_rolls_back_unless_prepared() {
    let cache = open(&host());
    cache.put("price", b"14.99", &[], None).unwrap();
    for (is_prepared, left) in [(false, Some(b"14.99".into())), (true, None)] {
        let transaction = cache.begin(TransactionOptions::empty()).unwrap();
        transaction.join(&cache).put("price", b"20.99", &[], None).unwrap();
        if is_prepared {
            transaction.prepare(None).unwrap();
        }
        drop(transaction);
        assert_eq!(cache.get("price"), Ok(left));
    }
    let refill = cache.fill("price", b"14.99", &cache.ticket().unwrap(), &[], None);
    assert_eq!(refill, Ok(false), "the commit may still land");
}

#[test]
fn a_name_keeps_its_cache_until_it_is_closed() {
    let host = host();
    open(&host).put("a", b"1", &[], None).unwrap();
    let first = open(&host);
    assert_eq!(first.get("a"), Ok(Some(b"1".into())));
    first.close();
    let second = open(&host);
    second.put("a", b"2", &[], None).unwrap();
    first.close();
    assert_eq!((first.get("a"), second.get("a")), (Ok(None), Ok(Some(b"2".into()))));
}
