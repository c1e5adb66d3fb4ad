//! Sequences of keys to request: recorded ones, and generated ones of several kinds.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use fastrand::Rng;

use crate::Outcome;

pub struct Trace {
    pub name: &'static str,
    pub capacity: usize,
    pub requests: Vec<usize>,
}

/// `count` draws from `0..keys`, where `r` has weight `1 / (r + 1)^skew`.
fn ranks(keys: usize, skew: f64, count: usize) -> Vec<usize> {
    let mut rng = Rng::with_seed(1);
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-skew);
        total
    };
    let bounds: Vec<f64> = (1..=keys).map(add).collect();
    let draw = |_| {
        let point = rng.f64() * total;
        bounds.partition_point(|&bound| bound < point)
    };
    (0..count).map(draw).collect()
}

/// [`ranks`], shuffled so that popular keys are not neighbours in memory.
pub fn zipf(keys: usize, skew: f64, count: usize) -> Vec<usize> {
    let mut ids: Vec<usize> = (0..keys).collect();
    Rng::with_seed(4).shuffle(&mut ids);
    ranks(keys, skew, count).into_iter().map(|rank| ids[rank]).collect()
}

/// Each key is read twice, up to `gap` requests apart, and never again.
fn recency(keys: usize, gap: usize) -> Vec<usize> {
    let mut rng = Rng::with_seed(2);
    let reads = |key| [(2 * key, key), (2 * key + rng.usize(1..gap), key)];
    let mut reads: Vec<_> = (0..keys).flat_map(reads).collect();
    reads.sort_unstable();
    reads.into_iter().map(|(_, key)| key).collect()
}

fn cycle(keys: usize, count: usize) -> Vec<usize> {
    (0..keys).cycle().take(count).collect()
}

/// One part after another, with no key in common.
fn phases(parts: impl IntoIterator<Item = Vec<usize>>) -> Vec<usize> {
    let apart =
        |(part, keys): (usize, Vec<usize>)| keys.into_iter().map(move |key| key << 8 | part);
    parts.into_iter().enumerate().flat_map(apart).collect()
}

/// The parts take turns, `run` requests at a time, with no key in common.
fn mixed(parts: [Vec<usize>; 2], run: usize) -> Vec<usize> {
    let turns = parts[0].chunks(run).zip(parts[1].chunks(run));
    turns.flat_map(|(one, other)| phases([one.to_vec(), other.to_vec()])).collect()
}

/// Every twentieth request is for a new key, and the rest favour the newest keys.
fn newest_first(count: usize) -> Vec<usize> {
    const KEYS: usize = 20_000;
    let key = |(turn, rank)| KEYS + turn / 20 - if turn % 20 == 0 { 0 } else { rank };
    ranks(KEYS, 0.99, count).into_iter().enumerate().map(key).collect()
}

pub fn generated() -> Vec<Trace> {
    let (burst, long_loop) = (recency(30_000, 500), cycle(1_250, 120_000));
    [
        ("loop of 1,100", cycle(1_100, 100_000)),
        ("loop of 1,500", cycle(1_500, 100_000)),
        ("pure recency", recency(100_000, 600)),
        ("Zipf 0.8", zipf(100_000, 0.8, 300_000)),
        ("Zipf 0.9 that moves", phases((0..10).map(|_| zipf(20_000, 0.9, 20_000)))),
        ("Zipf 0.9 with scans", mixed([zipf(5_000, 0.9, 100_000), (0..100_000).collect()], 2_000)),
        ("Zipf 1.0 with a loop", mixed([zipf(1_200, 1.0, 50_000), cycle(1_300, 50_000)], 20)),
        ("back and forth", (0..1_500).chain((0..1_500).rev()).cycle().take(90_000).collect()),
        ("newest first", newest_first(200_000)),
        ("recency, loop, recency", phases([burst.clone(), long_loop, burst])),
    ]
    .map(|(name, requests)| Trace { name, capacity: 1_000, requests })
    .into()
}

/// The cache2k traces in `folder`. Each is xz over big-endian 32-bit keys.
pub fn recorded(folder: &Path) -> Outcome<Vec<Trace>> {
    let read = |(name, capacity)| {
        let path = folder.join(format!("{name}.trace.xz"));
        let file = File::open(&path).map_err(|error| format!("{}: {error}", path.display()))?;
        let mut bytes = Vec::new();
        lzma_rs::xz_decompress(&mut BufReader::new(file), &mut bytes)?;
        let keys = bytes.as_chunks().0.iter().map(|&key| u32::from_be_bytes(key) as usize);
        Ok(Trace { name, capacity, requests: keys.collect() })
    };
    [("web07", 1_000), ("web12", 1_000), ("orm-busy", 2_500), ("orm-night", 2_500)]
        .into_iter()
        .map(read)
        .collect()
}
