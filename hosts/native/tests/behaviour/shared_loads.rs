//! Concurrent misses share one load, and nobody is left waiting.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll::Pending, Poll::Ready, Wake, Waker};
use std::thread;

use futures_lite::future::block_on;
use unstale::{Cache, Error, TransactionOptions};

use crate::support::{Gate, found, poll, unwanted};

struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn get_or_load_on_many_threads_loads_once() {
    let (cache, arrived) = (Cache::new(10), AtomicUsize::new(0));
    let loader = || {
        while arrived.load(SeqCst) < 8 {
            thread::yield_now();
        }
        found(1)
    };
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                arrived.fetch_add(1, SeqCst);
                assert_eq!(cache.get_or_load("key", [], loader), Ok(1));
            });
        }
    });
    assert_eq!((cache.stats().loads, cache.stats().hits), (1, 7));
}

#[test]
fn get_or_load_async_waits_and_is_woken() {
    let (cache, gate, wakes) = (Cache::new(10), Gate::default(), Arc::new(Wakes(0.into())));
    let mut leader = Box::pin(cache.get_or_load_async("key", [], || gate.then(found(1))));
    let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { unwanted() }));
    assert_eq!((poll(&mut leader), poll(&mut waiter)), (Pending, Pending));
    // It has moved to another task.
    let waker = Waker::from(Arc::clone(&wakes));
    assert_eq!(waiter.as_mut().poll(&mut Context::from_waker(&waker)), Pending);

    gate.open();
    assert_eq!(poll(&mut leader), Ready(Ok(1)));
    assert!(wakes.0.load(SeqCst) > 0);
    assert_eq!(poll(&mut waiter), Ready(Ok(1)));
}

#[test]
fn get_or_load_async_waits_for_a_thread() {
    let (cache, meeting) = (Cache::new(10), Barrier::new(2));
    let loader = || {
        meeting.wait();
        meeting.wait();
        found(1)
    };
    thread::scope(|scope| {
        scope.spawn(|| cache.get_or_load("key", [], loader));
        meeting.wait();
        let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
        let first = poll(&mut waiter);
        meeting.wait();
        assert_eq!(first, Pending);
        assert_eq!(block_on(waiter), Ok(1));
    });
}

#[test]
fn get_or_load_never_waits_for_a_future() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let mut leader = Box::pin(cache.get_or_load_async("key", [], || gate.then(found(1))));
    assert_eq!(poll(&mut leader), Pending);
    assert_eq!(cache.get_or_load("key", [], || found(2)), Ok(2));
}

#[test]
fn get_or_load_async_after_a_cancelled_leader_has_one_successor() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let read = |value| {
        Box::pin(cache.get_or_load_async("key", [], {
            let gate = &gate;
            move || gate.then(found(value))
        }))
    };
    let (mut leader, mut second, mut third) = (read(1), read(2), read(3));
    assert_eq!([&mut leader, &mut second, &mut third].map(poll), [const { Pending }; 3]);
    drop(leader);
    assert_eq!([&mut second, &mut third].map(poll), [const { Pending }; 2]);
    gate.open();
    assert_eq!([&mut second, &mut third].map(poll), [const { Ready(Ok(2)) }; 2]);
    assert_eq!(cache.stats().loads, 2);
}

#[test]
fn get_or_load_async_keeps_an_error_from_its_waiters() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let mut leader =
        Box::pin(cache.get_or_load_async("key", [], || gate.then(Err(Error::Finished))));
    let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
    assert_eq!((poll(&mut leader), poll(&mut waiter)), (Pending, Pending));
    gate.open();
    assert_eq!((poll(&mut leader), poll(&mut waiter)), (Ready(Err(Error::Finished)), Ready(Ok(2))));
}

#[test]
fn get_or_load_async_after_a_change_replaces_the_leader() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let mut leader = Box::pin(cache.get_or_load_async("key", [], || gate.then(found(1))));
    let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { unwanted() }));
    assert_eq!((poll(&mut leader), poll(&mut waiter)), (Pending, Pending));

    cache.invalidate("key");
    let mut later = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
    assert_eq!((poll(&mut later), poll(&mut waiter)), (Ready(Ok(2)), Ready(Ok(2))));
    gate.open();
    assert_eq!((poll(&mut leader), cache.get("key")), (Ready(Ok(1)), Some(2)));
}

#[test]
fn get_or_load_async_after_three_fruitless_waits_loads_alone() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let mut waiter = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
    let polls = [(); 4].map(|()| {
        let mut leader = Box::pin(cache.get_or_load_async("key", [], || gate.then(found(1))));
        assert_eq!(poll(&mut leader), Pending);
        poll(&mut waiter)
    });
    assert_eq!(polls, [Pending, Pending, Pending, Ready(Ok(2))]);
}

#[test]
fn get_or_load_async_in_a_transaction_is_not_shared() {
    let (cache, gate) = (Cache::new(10), Gate::default());
    let transaction = cache.begin_with(TransactionOptions::new().read_only(true));
    let mut inside = Box::pin(transaction.get_or_load_async("key", [], || gate.then(found(1))));
    let mut outside = Box::pin(cache.get_or_load_async("key", [], || async { found(2) }));
    assert_eq!((poll(&mut inside), poll(&mut outside)), (Pending, Ready(Ok(2))));
}
