//! The bytes that a full cache has asked the allocator for, spare capacity included.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use unstale::{Cache, row};

use crate::{Outcome, key};

const ENTRIES: usize = 1_000_000;

thread_local! {
    /// For each thread, so that counting does not slow the timed parts.
    static HELD: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn count(gained: usize, lost: usize) {
    HELD.set(HELD.get().wrapping_add(gained).wrapping_sub(lost));
}

// SAFETY: every call goes to the system's allocator unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: the caller keeps the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size, layout.size());
        // SAFETY: the caller keeps the same contract.
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// What `build` returns, and the bytes that it holds.
pub fn weigh<T>(build: impl FnOnce() -> Outcome<T>) -> Outcome<(T, usize)> {
    let before = HELD.get();
    let built = build()?;
    Ok((built, HELD.get().wrapping_sub(before)))
}

/// Ids of one length, and twice as many as fit, so that the policy's history is there too.
fn ids() -> std::ops::Range<usize> {
    ENTRIES..3 * ENTRIES
}

/// Bytes for each entry beyond its value and the text of its key.
fn overhead<T>(key: fn(usize) -> String, build: impl FnOnce() -> Outcome<T>) -> Outcome<f64> {
    let (_, bytes) = weigh(build)?;
    Ok(bytes as f64 / ENTRIES as f64 - (key(ENTRIES).len() + size_of::<usize>()) as f64)
}

fn ours(key: fn(usize) -> String, ttl: Duration, is_tagged: bool) -> Outcome<f64> {
    overhead(key, || {
        let cache = Cache::builder().max_entries(ENTRIES).ttl(ttl).build();
        ids().try_for_each(|id| match is_tagged {
            true => cache.put(&key(id), id, [row("item", id)]),
            false => cache.put(&key(id), id, []),
        })?;
        Ok(cache)
    })
}

pub fn run() -> Outcome {
    let plain = ours(key, Duration::MAX, false)?;
    let long_key = |id| format!("tenant:0042:catalogue:item:{id}:price");
    let quick = overhead(key, || {
        let cache = quick_cache::sync::Cache::new(ENTRIES);
        ids().for_each(|id| cache.insert(key(id), id));
        Ok(cache)
    })?;
    let moka = overhead(key, || {
        let cache = moka::sync::Cache::new(ENTRIES as u64);
        ids().for_each(|id| cache.insert(key(id), id));
        cache.run_pending_tasks();
        Ok(cache)
    })?;
    println!("\nBytes for each of {ENTRIES} entries, beyond the value and the key's text");
    for (name, bytes) in [
        ("unstale, 12-byte keys", plain),
        ("unstale, with a lifespan", ours(key, Duration::from_secs(3_600), false)?),
        ("unstale, 40-byte keys", ours(long_key, Duration::MAX, false)?),
        ("a link to a row tag, its text included", ours(key, Duration::MAX, true)? - plain),
        ("quick_cache, 12-byte keys", quick),
        ("moka, 12-byte keys", moka),
    ] {
        println!("  {name:<40}{bytes:>8.1}");
    }
    Ok(())
}
