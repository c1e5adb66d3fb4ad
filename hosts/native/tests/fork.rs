//! A forked child starts with an empty cache and fresh locks (rule 14).

#![cfg(unix)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::thread;

use unstale::{Cache, Error};

/// Whether `child` ends without a panic in a forked process.
fn passes_in_child(child: impl FnOnce()) -> bool {
    // SAFETY: the child uses only the allocator, which libc keeps usable, and the cache under test.
    let process = unsafe { libc::fork() };
    assert!(process >= 0, "the fork failed");
    if process == 0 {
        // SAFETY: no memory is involved. The alarm ends a child that waits for a lost lock.
        unsafe { libc::alarm(120) };
        let failed = catch_unwind(AssertUnwindSafe(child)).is_err();
        // SAFETY: it ends the child without running the parent's handlers.
        unsafe { libc::_exit(failed.into()) };
    }
    let mut status = -1;
    // SAFETY: `status` is a valid place to write to, and `process` is this one's child.
    unsafe { libc::waitpid(process, &mut status, 0) };
    status == 0
}

fn load(cache: &Cache<u32>, key: &str, value: u32) -> Option<u32> {
    assert_eq!(cache.get_or_load(key, [], || Ok::<_, Error>(value)), Ok(value));
    cache.get(key)
}

#[test]
fn fork_leaves_entries_locks_loads_and_transactions_to_the_parent() {
    let (cache, meeting) = (Cache::new(10), Barrier::new(2));
    cache.put("old", 1, []).unwrap();
    let (ticket, transaction) = (cache.ticket(), cache.begin());
    transaction.put("staged", 1, []).unwrap();
    transaction.prepare(None).unwrap();

    let pause = || {
        meeting.wait();
        meeting.wait();
        Ok::<_, Error>(())
    };
    let passed = thread::scope(|scope| {
        // At the fork, this thread leads a load and holds a shard's lock.
        scope.spawn(|| {
            cache
                .get_or_load("loading", [], || cache.engine().core().visit(|_| pause()).map(|()| 1))
        });
        meeting.wait();
        let passed = passes_in_child(|| {
            assert!(cache.is_empty());
            assert_eq!(cache.fill("filled", 1, &ticket, []), Ok(false));
            assert_eq!(transaction.get("staged"), Err(Error::Finished));
            assert_eq!(["old", "staged", "loading"].map(|key| load(&cache, key, 2)), [Some(2); 3]);
            assert!(passes_in_child(|| assert_eq!(load(&cache, "old", 3), Some(3))));
        });
        meeting.wait();
        passed
    });

    assert!(passed);
    transaction.commit().unwrap();
    assert_eq!(["old", "staged", "loading"].map(|key| cache.get(key)), [Some(1); 3]);
}
