//! Handles and futures cross threads.

use std::thread;

use futures_lite::future::block_on;
use unstale::{Cache, Error, Savepoint, Tag, Ticket, Transaction};

use crate::support::found;

const _: fn() = || {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Cache<u32>, Transaction<u32>, Savepoint, Ticket, Tag, Error)>();
};

#[test]
fn get_or_load_async_moves_to_another_thread() {
    let cache = Cache::new(10);
    let transaction = cache.begin();
    let outside = cache.get_or_load_async("a", [], || async { found(1) });
    let inside = transaction.get_or_load_async("b", [], || async { found(2) });
    let both = thread::scope(|scope| scope.spawn(|| (block_on(outside), block_on(inside))).join());
    assert_eq!(both.unwrap(), (Ok(1), Ok(2)));
}

#[test]
fn put_from_many_threads_keeps_the_bound() {
    let cache = Cache::new(8_192);
    thread::scope(|scope| {
        for thread in 0..4 {
            let cache = &cache;
            scope.spawn(move || {
                (0..5_000).for_each(|key| cache.put(&format!("{thread}/{key}"), key, []).unwrap())
            });
        }
    });
    cache.engine().core().check().unwrap();
    let stats = cache.stats();
    assert_eq!(stats.entries as u64 + stats.evictions, 20_000);
    assert!((8_168..=8_192).contains(&stats.entries), "{stats:?}");
}
