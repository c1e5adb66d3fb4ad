//! The time of a hit, and of a mix of reads and evicting writes.
//!
//! The contenders take turns within each round, so that a noisy moment hits them all.

use std::hint::black_box;
use std::time::Instant;

use unstale::{Cache, row};

use crate::{Outcome, key, plot, traces};

const HOT_KEYS: usize = 1_000;
const MANY_KEYS: usize = 1_000_000;
const SKEW: f64 = 0.99;
const OPERATIONS: usize = 1_000_000;
const ROUNDS: usize = 7;

/// A key and its row's id. Each request has its own string, as one that was just built would.
type Request = (String, usize);
type Contender<'a> = (&'a str, &'a dyn Fn() -> f64);

fn requests(ids: impl IntoIterator<Item = usize>) -> Vec<Request> {
    ids.into_iter().map(|id| (key(id), id)).collect()
}

/// Nanoseconds for each operation on each of `threads` threads, the loop included.
fn time(requests: &[Request], threads: usize, act: impl Fn(usize, &Request) + Sync) -> f64 {
    let passes = OPERATIONS.div_ceil(requests.len());
    let work = |thread: usize| {
        // Threads start at different keys, so that they do not move in step.
        let (before, after) = requests.split_at(thread * requests.len() / threads);
        let start = Instant::now();
        for part in std::iter::repeat_n([after, before], passes).flatten() {
            part.iter().enumerate().for_each(|(turn, request)| act(turn, black_box(request)));
        }
        start.elapsed().as_secs_f64() * 1e9 / (passes * requests.len()) as f64
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a worker failed")).sum::<f64>()
            / threads as f64
    })
}

/// Prints and returns each contender's best time. The ratios are to the first's.
fn contest<const N: usize>(title: &str, contenders: [Contender<'_>; N]) -> [f64; N] {
    let mut best = [f64::INFINITY; N];
    for _ in 0..ROUNDS {
        for (best, (_, run)) in best.iter_mut().zip(&contenders) {
            *best = best.min(run());
        }
    }
    println!("\nRust: {title}, best of {ROUNDS}");
    for ((name, _), nanos) in contenders.iter().zip(best) {
        println!("  {name:<40}{nanos:>8.1} ns{:>8.2}x", nanos / best[0]);
    }
    best
}

pub fn hits() -> Outcome {
    time_hits(HOT_KEYS, "hot", &requests(0..HOT_KEYS), &[1, 2])?;
    let mut points = Vec::new();
    for keys in [1_000, 10_000, 100_000, MANY_KEYS] {
        let threads: &[_] = if keys == MANY_KEYS { &[1, 2] } else { &[1] };
        let requests = requests(traces::zipf(keys, SKEW, 2 * OPERATIONS));
        let [quick, ours, _, moka] = time_hits(keys, "Zipf", &requests, threads)?[0];
        points.push((keys, [ours, quick, moka]));
    }
    let title = "One hit on one thread, Zipf-distributed keys";
    plot::lines("hit-time", title, ["Keys", "ns"], ["unstale", "quick_cache", "moka"], &points)
}

fn time_hits(
    keys: usize,
    kind: &str,
    requests: &[Request],
    thread_counts: &[usize],
) -> Outcome<Vec<[f64; 4]>> {
    // Room to spare, since quick_cache bounds each of its shards.
    let capacity = (2 * keys).max(10_000);
    let quick = quick_cache::sync::Cache::new(capacity);
    let moka = moka::sync::Cache::new(capacity as u64);
    let (idle, busy) = (Cache::new(capacity), Cache::new(capacity));
    (0..keys).for_each(|id| quick.insert(key(id), id));
    (0..keys).for_each(|id| moka.insert(key(id), id));
    for cache in [&idle, &busy] {
        (0..keys).try_for_each(|id| cache.put(&key(id), id, [row("item", id)]))?;
    }
    let prepare = |id| {
        let transaction = busy.begin();
        transaction.invalidate_tags([row("item", keys + id)])?;
        transaction.prepare(None).map(|()| transaction)
    };
    let _prepared = (0..1_000).map(prepare).collect::<Result<Vec<_>, _>>()?;

    let hit = |value: Option<usize>| _ = black_box(value.expect("every read is a hit"));
    let run = |&threads| {
        contest(
            &format!("one hit among {keys} {kind} keys, {threads} thread(s)"),
            [
                ("quick_cache", &|| time(requests, threads, |_, (key, _)| hit(quick.get(key)))),
                ("unstale", &|| time(requests, threads, |_, (key, _)| hit(idle.get(key)))),
                ("unstale, 1,000 commits under way", &|| {
                    time(requests, threads, |_, (key, _)| hit(busy.get(key)))
                }),
                ("moka", &|| time(requests, threads, |_, (key, _)| hit(moka.get(key)))),
            ],
        )
    };
    Ok(thread_counts.iter().map(run).collect())
}

/// Every tenth operation stores its key, and the cache holds only some of the keys.
pub fn evictions() -> Outcome {
    for (keys, capacity) in [(2 * HOT_KEYS, HOT_KEYS), (MANY_KEYS, MANY_KEYS / 20)] {
        let requests = requests(traces::zipf(keys, SKEW, 2 * OPERATIONS));
        let quick = quick_cache::sync::Cache::new(capacity);
        let (bare, tagged) = (Cache::new(capacity), Cache::new(capacity));
        // The phase moves on each round, so that other keys are written and evictions go on.
        let rounds = std::cell::Cell::new(0);
        let phase = || rounds.replace(rounds.get() + 1) / 3 % 10;
        for threads in [1, 2] {
            let of_quick = |phase| {
                time(&requests, threads, |turn, (key, id)| match turn % 10 == phase {
                    true => quick.insert(key.clone(), *id),
                    false => _ = black_box(quick.get(key)),
                })
            };
            let of_ours = |phase, cache: &Cache<usize>, is_tagged| {
                time(&requests, threads, |turn, (key, id)| match turn % 10 == phase {
                    true if is_tagged => cache.put(key, *id, [row("item", *id)]).expect("a put"),
                    true => cache.put(key, *id, []).expect("a put"),
                    false => _ = black_box(cache.get(key)),
                })
            };
            contest(
                &format!("90% reads of {keys} Zipf keys, room for {capacity}, {threads} thread(s)"),
                [
                    ("quick_cache", &|| of_quick(phase())),
                    ("unstale", &|| of_ours(phase(), &bare, false)),
                    ("unstale, making a row tag for each put", &|| of_ours(phase(), &tagged, true)),
                ],
            );
        }
        let stats = bare.stats();
        let writes = (stats.hits + stats.misses) / 9;
        println!("  {}% of the writes evicted", 100 * stats.evictions / writes);
    }
    Ok(())
}
