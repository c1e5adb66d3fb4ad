//! No application code runs under a lock, so all of it can use the cache (rule 13).

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Wake, Waker};
use std::time::Duration;

use unstale::raw::core::Miss;
use unstale::raw::{Caller, Scope, Turn};
use unstale::{Cache, EntryOptions, ManualClock, Savepoint, Transaction, row};

use crate::support::found;

/// Runs a function when it is dropped.
struct OnDrop(Box<dyn Fn() + Send + Sync>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Wake for OnDrop {
    fn wake(self: Arc<Self>) {}
}

type Hooked = Cache<Arc<OnDrop>>;
type HookedTransaction = Transaction<Arc<OnDrop>>;

fn inert() -> Arc<OnDrop> {
    Arc::new(OnDrop(Box::new(|| ())))
}

/// Fails unless `call` drops the value that it is given, whose drop needs each lock of the cache
/// and of the transaction.
fn assert_drops(call: impl FnOnce(&Hooked, &HookedTransaction, Arc<OnDrop>, &ManualClock)) {
    let (clock, drops) = (ManualClock::new(), Arc::new(AtomicUsize::new(0)));
    let cache: Hooked = Cache::builder().max_entries(1).clock(clock.clone()).build();
    let transaction = cache.begin();
    let held = (cache.clone(), transaction.join(&cache), Arc::clone(&drops));
    let value = OnDrop(Box::new(move || {
        let (cache, transaction, drops) = &held;
        cache.invalidate_tags([row("other", 1)]);
        drop(transaction.savepoint());
        drops.fetch_add(1, SeqCst);
    }));
    call(&cache, &transaction, Arc::new(value), &clock);
    assert_eq!(drops.load(SeqCst), 1);
}

#[test]
fn drop_of_a_stored_value_can_use_the_cache() {
    let removals: [fn(&Hooked, &ManualClock); 8] = [
        |cache, _| cache.put("key", inert(), []).unwrap(),
        |cache, _| cache.put("evicts it", inert(), []).unwrap(),
        |cache, _| cache.invalidate("key"),
        |cache, _| cache.invalidate_tags([row("item", 1)]),
        |cache, _| cache.invalidate_where(|_, _| true),
        |cache, _| cache.clear(),
        |cache, _| cache.close(),
        |cache, clock| {
            clock.advance(Duration::from_secs(1));
            assert!(cache.is_empty());
        },
    ];
    for remove in removals {
        assert_drops(|cache, _, value, clock| {
            let options = EntryOptions::from([row("item", 1)]).ttl(Duration::from_secs(1));
            cache.put("key", value, options).unwrap();
            remove(cache, clock);
        });
    }
}

#[test]
fn drop_of_a_refused_value_can_use_the_cache() {
    assert_drops(|cache, _, value, _| {
        let ticket = cache.ticket();
        cache.clear();
        assert_eq!(cache.fill("key", value, &ticket, []), Ok(false));
    });
    assert_drops(|_, transaction, value, _| {
        transaction.prepare(None).unwrap();
        transaction.put("key", value, []).unwrap_err();
    });
}

#[test]
fn drop_of_a_staged_value_can_use_the_cache_and_the_transaction() {
    let endings: [fn(HookedTransaction, Savepoint); 5] = [
        |_, savepoint| savepoint.rollback().unwrap(),
        |transaction, _| transaction.rollback().unwrap(),
        |transaction, _| transaction.abandon().unwrap(),
        |transaction, _| transaction.clear().and(transaction.commit()).unwrap(),
        |transaction, savepoint| {
            transaction.invalidate_tags((0..100_000).map(|id| row("item", id))).unwrap();
            savepoint.release().unwrap();
        },
    ];
    for end in endings {
        assert_drops(|cache, transaction, value, _| {
            let savepoint = transaction.savepoint().unwrap();
            transaction.put("key", value, []).unwrap();
            end(transaction.join(cache), savepoint);
        });
    }
}

#[test]
fn invalidate_where_with_a_predicate_that_uses_the_cache_ends() {
    let cache = Cache::new(10);
    [1, 2].iter().for_each(|value| cache.put(&value.to_string(), *value, []).unwrap());
    let inner = cache.clone();
    cache.invalidate_where(move |_, &value| {
        inner.get_or_load("limit", [], || found(1)).unwrap() < value
    });
    assert_eq!(["1", "2", "limit"].map(|key| cache.get(key)), [Some(1), None, None]);
}

#[test]
fn subscribe_after_the_load_drops_its_waker_outside_the_lock() {
    let cache = Cache::<u32>::new(10);
    let turn = || {
        cache.engine().after_miss(
            "key",
            &[],
            Miss::Absent,
            Scope::default(),
            &Caller::asynchronous(),
        )
    };
    let (leader, Ok(Turn::Wait(waiter))) = (turn(), turn()) else { panic!("nobody waits") };
    drop(leader);
    let waiter = Arc::new(waiter);
    let again = Arc::clone(&waiter);
    let waker = OnDrop(Box::new(move || assert!(again.block(Duration::ZERO))));
    assert!(!waiter.subscribe(Waker::from(Arc::new(waker))));
}
