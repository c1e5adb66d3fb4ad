//! The cache's own instance traps, and the host carries on.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use unstale_wasmtime::{HostOptions, Lookup, Tag, TransactionOptions};

use crate::puppet::Actor;
use crate::support::{Direct, Stage, open, small, trap};

#[track_caller]
fn play_around_a_trap(before: &str, after: &str) {
    let mut direct = Direct::new(small());
    direct.play(before);
    trap(&direct.stage.host);
    direct.play(after);
    assert_eq!(direct.stage.host.traps(), 1);
}

#[test]
fn caches_start_empty_with_their_settings() {
    play_around_a_trap(
        "open c ttl=1000
         open closed
         close closed
         put c price 14.99",
        "get c price -> miss
         get-or-load c price 20.99 -> loaded
         get c price -> 20.99
         advance 1000
         get c price -> miss
         put closed a 1
         get closed a -> miss",
    );
}

#[test]
fn earlier_tickets_and_loads_are_void() {
    play_around_a_trap(
        "open c
         ticket c k1
         load c total l1 -> loading",
        "fill c price 14.99 k1 -> refused
         put c other 1
         in l1 invalidate c other
         depends-on l1 tag(sale)
         finish l1 29.98
         stats c entries -> 0",
    );
}

#[test]
fn an_open_transaction_fences_every_cache_until_it_ends() {
    for ending in ["commit", "rollback"] {
        play_around_a_trap(
            "open c
             begin c t1
             savepoint t1 s1
             invalidate t1 price",
            &format!(
                "open later
                 put t1 price 20.99
                 release s1
                 get-or-load c price 14.99 -> loaded
                 get-or-load later price 14.99 -> loaded
                 load c total l1 -> loading
                 prepare t1
                 put t1 late 1 -> error transaction
                 get c price -> miss
                 get later price -> miss
                 {ending} t1
                 commit t1 -> error transaction
                 finish l1 29.98
                 stats c entries -> 0
                 get-or-load c price 20.99 -> loaded
                 get c price -> 20.99"
            ),
        );
    }
}

#[test]
fn an_unknown_outcome_is_still_held() {
    let held = "get-or-load c price 14.99 -> loaded
                get c price -> miss
                advance 30000
                get-or-load c price 20.99 -> loaded
                get c price -> 20.99";
    let prepared = "open c\n begin c t1\n invalidate t1 price\n prepare t1";
    play_around_a_trap(&format!("{prepared}\n abandon t1"), held);
    play_around_a_trap(prepared, &format!("abandon t1\n {held}"));
}

#[test]
fn feeds_keep_their_leases() {
    play_around_a_trap(
        "open c max-lag=1000
         open suspended max-lag=1000
         renew c
         renew suspended
         suspend suspended
         advance 600",
        "put suspended a 1
         get suspended a -> miss
         put c price 14.99 row(item,10003)
         get c price -> 14.99
         advance 401
         get c price -> miss
         renew c
         get c price -> 14.99
         apply c row(item,10003)
         get c price -> miss",
    );
}

#[test]
fn a_plugin_keeps_its_handles() {
    let host = Stage::new(small()).host;
    let mut plugin = Actor::new(&host, "pricing");
    plugin.play("open c\n put c price 14.99");
    trap(&host);
    plugin.play("get c price -> miss\n put c price 20.99\n get c price -> 20.99");
}

fn hurried() -> HostOptions {
    HostOptions { deadline: Duration::ZERO, ..HostOptions::default() }
}

#[test]
fn the_deadline_of_a_call_does_not_stop_a_host_starting() {
    // So many that ticks fall in some of them.
    for _ in 0..2_000 {
        assert_eq!(Stage::new(hurried()).host.traps(), 0);
    }
}

#[test]
fn a_call_past_the_deadline_is_a_trap() {
    let host = Stage::new(hurried()).host;
    let cache = open(&host);
    let tags: Vec<_> = (0..50_000).map(|id| Tag::row("item", [id])).collect();
    // The instance spends most of this loop in one long call, so a tick soon falls in one.
    let has_trapped = (0..1_000).any(|_| {
        cache.invalidate(&[], &tags).unwrap();
        host.traps() > 0
    });
    assert!(has_trapped);
}

#[test]
fn readers_see_nothing_stale_while_a_writer_commits_through_traps() {
    let host = Stage::new(small()).host;
    let (cache, database, rows) = (open(&host), AtomicU64::new(0), [Tag::row("item", [1])]);
    let read = || {
        let at_least = database.load(SeqCst);
        match cache.get_or_load("price", &rows, None).unwrap() {
            Lookup::Hit(bytes) => {
                assert!(u64::from_le_bytes(bytes.try_into().unwrap()) >= at_least)
            }
            Lookup::Miss(load) => _ = load.finish(&database.load(SeqCst).to_le_bytes()).unwrap(),
        }
    };
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for version in 1..=200 {
                let transaction = host.begin(TransactionOptions::empty());
                transaction.invalidate_everywhere(&rows).unwrap();
                transaction.prepare(None).unwrap();
                if version % 20 == 1 {
                    trap(&host);
                }
                read();
                database.store(version, SeqCst);
                read();
                transaction.commit().unwrap();
                read();
                read();
            }
        });
        while !writer.is_finished() {
            read();
            thread::yield_now();
        }
    });
    assert!(cache.stats().hits > 0);
}
