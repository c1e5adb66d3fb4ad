//! Each limit is an error that leaves the cache and the transaction usable.

use futures_lite::future::block_on;
use unstale::{Cache, Error, Tag, Writes, depends_on, row};

use crate::support::{assert_usable, found, unwanted};

const KIB_64: usize = 64 << 10;

fn rows(count: u32) -> Vec<Tag> {
    (0..count).map(|id| row("item", id)).collect()
}

/// Tries every way to store an entry.
fn assert_refused(key: &str, tags: &[Tag], error: &Error) {
    let cache = Cache::new(10);
    let transaction = cache.begin();
    let (tags, ticket) = (|| tags.to_vec(), transaction.ticket().unwrap());
    let errors = [
        cache.put(key, 1, tags()).err(),
        cache.fill(key, 1, &cache.ticket(), tags()).err(),
        cache.get_or_load(key, tags(), unwanted).err(),
        cache.get_or_load(key, [], || depends_on(tags()).map(|()| 1)).err(),
        block_on(cache.get_or_load_async(key, tags(), || async { unwanted() })).err(),
        transaction.put(key, 1, tags()).err(),
        transaction.fill(key, 1, &ticket, tags(), Writes::None).err(),
        transaction.get_or_load(key, tags(), unwanted).err(),
    ];
    assert_eq!(errors, [(); 8].map(|()| Some(error.clone())));
    assert!(error.is_limit() && cache.is_empty());

    transaction.put("price", 2, []).unwrap();
    transaction.commit().unwrap();
    assert_eq!(cache.get("price"), Some(2));
    assert_usable(&cache);
}

#[test]
fn store_of_a_long_key_is_refused() {
    assert_refused(&"k".repeat(KIB_64 + 1), &[], &Error::KeyTooLong { bytes: KIB_64 + 1 });
}

#[test]
fn store_with_a_long_tag_is_refused() {
    let tag = Tag::named(&"t".repeat(KIB_64 + 1));
    assert_refused("key", &[tag], &Error::TagTooLong { bytes: KIB_64 + 1 });
}

#[test]
fn store_with_too_many_tags_is_refused() {
    assert_refused("key", &rows(10_001), &Error::TooManyTags);
}

#[test]
fn store_at_every_limit_is_accepted() {
    let (cache, long) = (Cache::new(10), "x".repeat(KIB_64));
    let mut tags = rows(9_999);
    tags.push(Tag::named(&long));
    assert_eq!(cache.get_or_load(&long, tags, || found(1)), Ok(1));
    assert_eq!(cache.get(&long), Some(1));
    cache.invalidate_tags([Tag::named(&long)]);
    assert!(cache.is_empty());
}

#[test]
fn savepoint_past_a_thousand_is_refused() {
    let cache = Cache::new(10);
    let transaction = cache.begin();
    let savepoints: Vec<_> = (0..1_000).map(|_| transaction.savepoint().unwrap()).collect();
    assert_eq!(transaction.savepoint().err(), Some(Error::TooManySavepoints));
    transaction.put("price", 2, []).unwrap();
    savepoints.into_iter().rev().for_each(|savepoint| savepoint.release().unwrap());
    transaction.commit().unwrap();
    assert_eq!(cache.get("price"), Some(2));
}

#[test]
fn invalidate_past_every_limit_still_takes_effect() {
    let (cache, long) = (Cache::new(10), "x".repeat(KIB_64 + 1));
    for tags in [rows(100_001), vec![row("item", &long)], vec![Tag::named(&long)]] {
        cache.put("price", 1, [row("item", 100_000)]).unwrap();
        cache.invalidate_tags(tags);
        assert_eq!(cache.get("price"), None);
    }
    cache.invalidate(&long);
    assert_eq!(cache.get(&long), None);
    assert_usable(&cache);
}

#[test]
fn put_past_the_weight_bound_evicts() {
    let cache = Cache::builder().max_weight(10, |_, text: &String| text.len() as u64).build();
    ["a", "b", "c"].iter().for_each(|key| cache.put(key, key.repeat(4), []).unwrap());
    assert_eq!((cache.len(), cache.contains("c")), (2, true));
}

#[test]
fn close_leaves_calls_working_and_stores_nothing() {
    let cache = Cache::new(10);
    cache.put("before", 1, []).unwrap();
    cache.close();
    let transaction = cache.begin();
    transaction.clear().unwrap();
    transaction.put("staged", 1, []).unwrap();
    transaction.commit().unwrap();
    cache.put("after", 1, []).unwrap();
    assert_eq!(cache.get_or_load("before", [], || found(2)), Ok(2));
    assert!(cache.is_empty());
}
