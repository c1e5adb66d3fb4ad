//! The share of requests that hit, from a cold start, storing each key that misses.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use crate::traces::{self, Trace};
use crate::{Outcome, key, plot};

const CONTENDERS: [&str; 4] = ["unstale", "LRU", "quick_cache", "moka"];

/// In the order of `CONTENDERS`.
fn percentages(requests: &[usize], capacity: usize) -> [f64; 4] {
    let keys: Vec<String> = requests.iter().map(|&id| key(id)).collect();
    let replay = |hits: &mut dyn FnMut(&String) -> bool| {
        100.0 * keys.iter().filter(|key| hits(key)).count() as f64 / keys.len() as f64
    };
    let ours = unstale::Cache::new(capacity);
    let mut lru = lru::LruCache::new(NonZeroUsize::new(capacity).expect("no capacity is zero"));
    let mut quick = quick_cache::unsync::Cache::new(capacity);
    let moka = moka::sync::Cache::new(capacity as u64);
    [
        replay(&mut |key| {
            ours.get(key).ok_or_else(|| ours.put(key, (), []).expect("a key is too long")).is_ok()
        }),
        replay(&mut |key| lru.put(key.clone(), ()).is_some()),
        replay(&mut |key| {
            quick.get(key).copied().ok_or_else(|| quick.insert(key.clone(), ())).is_ok()
        }),
        replay(&mut |key| {
            let entry = moka.entry_by_ref(key).or_insert(());
            // Otherwise it holds more than its capacity.
            moka.run_pending_tasks();
            !entry.is_fresh()
        }),
    ]
}

pub fn run() -> Outcome {
    let mut all = match std::env::var_os("TRACES").map(PathBuf::from) {
        Some(folder) if folder.is_dir() => traces::recorded(&folder)?,
        _ => {
            println!("\nSkipping the recorded traces: TRACES does not name a folder");
            Vec::new()
        }
    };
    all.extend(traces::generated());

    println!("\nHit ratio in percent, and unstale's lead over the best of the others");
    println!("  {:<24}{:>9}{}", "", "capacity", CONTENDERS.map(|n| format!("{n:>13}")).concat());
    let mut leads = Vec::new();
    for Trace { name, capacity, requests } in &all {
        let ratios = percentages(requests, *capacity);
        let lead = ratios[0] - ratios[1..].iter().copied().fold(0.0, f64::max);
        let cells = ratios.map(|ratio| format!("{ratio:>13.2}")).concat();
        println!("  {name:<24}{capacity:>9}{cells}{lead:>+9.2}");
        leads.push(lead);
    }
    println!("  mean lead {:+.2}", leads.iter().sum::<f64>() / leads.len() as f64);

    let Some(Trace { requests, .. }) = all.last() else { return Ok(()) };
    let capacities = [125, 250, 500, 750, 1_000, 1_200];
    plot::lines(
        "hit-ratio",
        "Pure recency, then a loop of 1,250 keys, then pure recency",
        ["Capacity", "Hit ratio (%)"],
        CONTENDERS,
        &capacities.map(|capacity| (capacity, percentages(requests, capacity))),
    )
}
