//! The bounds on entries and weight, and which entries stay.

use fastrand::Rng;
use unstale_core::{Config, Item, Miss, Refusal};

use crate::support::Rig;

fn weighing(weight: u64) -> Item<'static, u32> {
    Item { weight, ..Item::new(weight as u32) }
}

/// True for a hit.
fn read_through(rig: &Rig, key: &str) -> bool {
    rig.value(key).inspect_err(|_| rig.store(key, Item::new(1))).is_ok()
}

#[test]
fn store_keeps_the_entry_bound_across_shards() {
    for (max_entries, shards) in [(1, 8), (3, 8), (100, 1), (100, 16)] {
        let rig = Rig::with(Config { max_entries, shards, ..Config::default() });
        for stored in 1..=300 {
            rig.store(&stored.to_string(), Item::new(1));
            rig.check().unwrap();
            assert_eq!(rig.len(&rig.now), stored.min(max_entries));
            assert_eq!(rig.value(&stored.to_string()), Ok(1));
        }
        assert_eq!(rig.stats(&rig.now).evictions, 300 - max_entries as u64);
    }
}

#[test]
fn store_keeps_the_weight_bound_across_shards() {
    let rig = Rig::with(Config { max_weight: 1_000, shards: 8, ..Config::default() });
    let mut rng = Rng::with_seed(0);
    for _ in 0..3_000 {
        let (key, weight) = (rng.u8(..).to_string(), rng.u64(..=1_000) >> rng.u32(..8));
        rig.store(&key, weighing(weight));
        assert_eq!(rig.value(&key), Ok(weight as u32));
        let mut total = 0;
        let add = |weight: &u32| {
            total += weight;
            if total <= 1_000 { Ok(()) } else { Err(total) }
        };
        rig.visit(add).unwrap();
    }
}

#[test]
fn store_of_huge_weights_does_not_overflow_their_sum() {
    let rig = Rig::with(Config { max_entries: 100_000, ..Config::default() });
    (0..70_000).for_each(|key| rig.store(&key.to_string(), weighing(u64::MAX >> 16)));
    assert!(rig.stats(&rig.now).evictions > 0);
    assert_eq!(rig.redeem("more", weighing(u64::MAX), &rig.take_ticket()), Err(Refusal::TooLarge));
}

#[test]
fn put_heavier_than_the_cache_drops_only_the_old_value() {
    let rig = Rig::with(Config { max_weight: 10, ..Config::default() });
    rig.store("a", weighing(1));
    rig.store("b", weighing(1));
    rig.put("a", weighing(11), None, &rig.now).unwrap();
    assert_eq!((rig.value("a"), rig.value("b")), (Err(Miss::Absent), Ok(1)));
}

#[test]
fn store_without_room_for_any_entry_is_refused() {
    let rig = Rig::with(Config { max_entries: 0, ..Config::default() });
    assert_eq!(rig.redeem("a", Item::new(1), &rig.take_ticket()), Err(Refusal::TooLarge));
}

#[test]
fn scan_leaves_the_hot_entries() {
    for shards in [1, 4] {
        let rig = Rig::with(Config { max_entries: 1_000, shards, ..Config::default() });
        let hot_hits = || (0..500).filter(|key| read_through(&rig, &format!("hot {key}"))).count();
        let scan = |name| {
            (0..20_000).for_each(|key| assert!(!read_through(&rig, &format!("{name} {key}"))))
        };
        scan("before");
        let warming: Vec<_> = (0..6).map(|_| hot_hits()).collect();
        scan("after");
        let hits = hot_hits();
        assert!(hits >= 475, "{hits} of 500 survived, after {warming:?}");
    }
}

/// The percentage of `keys` that hit.
fn hit_ratio(rig: &Rig, name: &str, keys: impl Iterator<Item = usize>) -> f64 {
    let hits: Vec<bool> = keys.map(|key| read_through(rig, &format!("{name} {key}"))).collect();
    rig.check().unwrap();
    100.0 * hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

/// Each key twice, 500 requests apart, and never again. At best half of them hit.
fn pure_recency(requests: usize) -> impl Iterator<Item = usize> {
    (0..requests).map(|turn| turn / 2 + turn % 2 * 250)
}

#[test]
fn loop_larger_than_the_cache_keeps_what_fits() {
    let rig = Rig::with(Config { max_entries: 1_000, ..Config::default() });
    let ratio = hit_ratio(&rig, "loop", (0..1_250).cycle().take(12_500));
    assert!(ratio > 71.0, "{ratio}%, where the best is 72% and least-recently-used has none");
}

#[test]
fn loop_that_came_round_before_the_cache_filled_is_not_taken_for_recency() {
    let rig = Rig::with(Config { max_entries: 1_000, ..Config::default() });
    let ratio = hit_ratio(&rig, "loop", (0..900).chain((0..1_250).cycle().take(6_250)));
    assert!(ratio > 66.0, "{ratio}%, where the best is 68.5%");
}

#[test]
fn pure_recency_hits_as_least_recently_used_would() {
    let rig = Rig::with(Config { max_entries: 1_000, ..Config::default() });
    let ratio = hit_ratio(&rig, "recency", pure_recency(60_000));
    assert!(ratio > 49.3, "{ratio}%, where the best is 49.6%");
}

#[test]
fn policy_follows_traffic_between_recency_and_a_loop() {
    let rig = Rig::with(Config { max_entries: 1_000, ..Config::default() });
    let looping = || (0..1_250).cycle().take(25_000);
    for round in ["first", "second"] {
        let recency = hit_ratio(&rig, round, pure_recency(30_000));
        assert!(recency > 44.0, "{round} recency: {recency}%");
        hit_ratio(&rig, &format!("{round} loop"), looping());
        let settled = hit_ratio(&rig, &format!("{round} loop"), looping());
        assert!(settled > 76.0, "{round} loop: {settled}%, where the best is 80%");
    }
}

#[test]
fn favourites_that_went_cold_make_way() {
    let rig = Rig::with(Config { max_entries: 1_000, ..Config::default() });
    let mut rng = Rng::with_seed(0);
    for phase in 0..5 {
        let keys = std::iter::repeat_with(|| rng.usize(..800)).take(16_000);
        let ratio = hit_ratio(&rig, &phase.to_string(), keys);
        assert!(ratio > 85.0, "phase {phase}: {ratio}%, where the best is 95%");
    }
}

#[test]
fn scan_longer_than_the_policys_clock_leaves_it_able_to_learn() {
    let rig = Rig::with(Config { max_entries: 100, ..Config::default() });
    hit_ratio(&rig, "old", (0..90).cycle().take(2_000));
    hit_ratio(&rig, "scan", 0..60_000);
    let ratio = hit_ratio(&rig, "new", (0..90).cycle().take(2_000));
    assert!(ratio > 85.0, "{ratio}%");
}
