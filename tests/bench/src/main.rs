//! The cost of a hit in the Rust crate, beside quick_cache and moka.
//!
//! The contenders take turns within each round, so that a noisy moment hits them all.

use std::hint::black_box;
use std::time::Instant;

use unstale::{Cache, Error, row};

const CAPACITY: usize = 10_000;
const HOT_KEYS: usize = 1_000;
const PASSES: usize = 1_000;
const ROUNDS: usize = 15;

/// Nanoseconds for each read on each of `threads` threads, the loop included.
fn time(keys: &[String], threads: usize, read: impl Fn(&str) -> Option<u64> + Sync) -> f64 {
    let work = |thread: usize| {
        // Threads start at different keys, so that they do not move in step.
        let (before, after) = keys.split_at(thread * keys.len() / threads);
        let start = Instant::now();
        for _ in 0..PASSES {
            for part in [after, before] {
                for key in part {
                    black_box(read(black_box(key)).expect("every read is a hit"));
                }
            }
        }
        start.elapsed().as_secs_f64() * 1e9 / (PASSES * keys.len()) as f64
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a reader failed")).sum::<f64>()
            / threads as f64
    })
}

fn main() -> Result<(), Error> {
    let keys: Vec<String> = (0..HOT_KEYS).map(|id| format!("item:{id}")).collect();
    let quick = quick_cache::sync::Cache::<String, u64>::new(CAPACITY);
    let moka = moka::sync::Cache::<String, u64>::new(CAPACITY as u64);
    let (idle, busy) = (Cache::<u64>::new(CAPACITY), Cache::<u64>::new(CAPACITY));
    for (id, key) in (0..).zip(&keys) {
        quick.insert(key.clone(), id);
        moka.insert(key.clone(), id);
        idle.put(key, id, [row("item", id)])?;
        busy.put(key, id, [row("item", id)])?;
    }
    let prepare = |id| {
        let transaction = busy.begin();
        transaction.invalidate_tags([row("item", HOT_KEYS + id)])?;
        transaction.prepare(None).map(|()| transaction)
    };
    let _prepared = (0..1_000).map(prepare).collect::<Result<Vec<_>, _>>()?;

    for threads in [1, 2] {
        let contenders: [(&str, &dyn Fn() -> f64); 4] = [
            ("quick_cache get", &|| time(&keys, threads, |key| quick.get(key))),
            ("unstale get", &|| time(&keys, threads, |key| idle.get(key))),
            ("unstale get, 1,000 commits under way", &|| time(&keys, threads, |key| busy.get(key))),
            ("moka get", &|| time(&keys, threads, |key| moka.get(key))),
        ];
        let mut best = [f64::INFINITY; 4];
        for _ in 0..ROUNDS {
            for (best, (_, run)) in best.iter_mut().zip(&contenders) {
                *best = best.min(run());
            }
        }
        println!("\nRust, {threads} thread(s): one hit among {HOT_KEYS} keys, best of {ROUNDS}");
        for ((name, _), nanos) in contenders.iter().zip(best) {
            println!("  {name:<40}{nanos:>8.1} ns{:>8.2}x", nanos / best[0]);
        }
    }
    Ok(())
}
