//! Callers that wait for each other's loads.

use shuttle::sync::atomic::{AtomicU32, Ordering::SeqCst};
use unstale_core::Error;

use super::{check, race, read_through, settings};
use crate::raw::{Engine, Scope};

/// Three callers miss one key, and the first `failures` loaders fail.
fn share(failures: u32) {
    let (cache, loads, errors) = (Engine::new(settings(1)), AtomicU32::new(0), AtomicU32::new(0));
    let loader = |_: Scope<'_>| {
        if loads.fetch_add(1, SeqCst) < failures { Err(Error::Finished) } else { Ok(7) }
    };
    let read = || match read_through(&cache, "key", &[], Scope::default(), loader) {
        Ok(value) => assert_eq!(value, 7),
        Err(_) => drop(errors.fetch_add(1, SeqCst)),
    };
    race(&[&read, &read, &read]);
    assert_eq!((loads.load(SeqCst), errors.load(SeqCst)), (failures + 1, failures));
    assert_eq!(cache.get("key"), Ok(7));
}

#[test]
fn load_is_shared() {
    check(|| share(0));
}

#[test]
fn load_that_fails_is_taken_over() {
    check(|| share(1));
}

/// Each thread loads one key, whose loader needs the next thread's.
fn circle(keys: &[&str]) {
    let cache = Engine::new(settings(1));
    let load = |position: usize| {
        let next = keys[(position + 1) % keys.len()];
        let loader = |scope: Scope<'_>| read_through(&cache, next, &[], scope, |_| Ok(7));
        assert_eq!(read_through(&cache, keys[position], &[], Scope::default(), loader), Ok(7));
    };
    let racers: [&(dyn Fn() + Sync); 3] = [&|| load(0), &|| load(1), &|| load(2)];
    race(&racers[..keys.len()]);
}

#[test]
fn two_loaders_that_need_each_other_end() {
    check(|| circle(&["a", "b"]));
}

#[test]
fn three_loaders_in_a_circle_end() {
    check(|| circle(&["a", "b", "c"]));
}
