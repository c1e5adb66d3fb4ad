//! How many slow loads are rejected by changes to other rows of their table.

use std::thread;
use std::time::{Duration, Instant};

use unstale::{Cache, Error, row};

use crate::{Outcome, key};

const LOADERS: usize = 100;
const LOADS_EACH: usize = 30;
const LOAD_TIME: Duration = Duration::from_millis(100);
const BETWEEN_CHANGES: Duration = Duration::from_micros(100);

pub fn run() -> Outcome {
    let cache = &Cache::new(10_000);
    let load = move |id| {
        let slowly = || {
            thread::sleep(LOAD_TIME);
            Ok::<_, Error>(())
        };
        cache.get_or_load(&key(id), [row("item", id)], slowly).expect("a load failed");
    };
    let (start, mut changes) = (Instant::now(), 0);
    thread::scope(|scope| {
        let spawn = |n| scope.spawn(move || (n * LOADS_EACH..(n + 1) * LOADS_EACH).for_each(load));
        let loaders: Vec<_> = (0..LOADERS).map(spawn).collect();
        while !loaders.iter().all(|loader| loader.is_finished()) {
            cache.invalidate_tags([row("item", LOADERS * LOADS_EACH + changes as usize)]);
            changes += 1;
            thread::sleep((BETWEEN_CHANGES * changes).saturating_sub(start.elapsed()));
        }
    });
    let (stats, rate) = (cache.stats(), f64::from(changes) / start.elapsed().as_secs_f64());
    println!("\nLoads of {LOAD_TIME:?} beside {rate:.0} unrelated invalidations a second");
    println!("  {} of {} fills were rejected", stats.rejected_fills, stats.loads);
    Ok(())
}
