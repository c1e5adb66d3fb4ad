//! Bad input gets an error that names its cause, and leaves everything usable.

use std::fs;

use unstale_wasmtime::{
    CacheComponent, CacheOptions, Error, ErrorKind, Host, HostOptions, Lookup, Tag,
    TransactionOptions,
};
use wasmtime::Config;

use crate::puppet::Actor;
use crate::support::{COMPONENT, Direct, Stage, built, host, open, small};

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = result.err().expect("the call is refused");
    assert!(error.kind == kind && error.message.contains(words), "{error:?}");
}

#[test]
fn loading_a_wrong_file_says_what_is_wrong() {
    let whole = fs::read(built("unstale_component")).unwrap();
    let plugin = fs::read(built("puppet_plugin")).unwrap();
    let cases: [(&[u8], _); 7] = [
        (b"", "it is not WebAssembly"),
        (b"<html>Not found</html>", "it is not WebAssembly"),
        (b"\0asm\x01\0\0\0", "not a component"),
        (&whole[..whole.len() / 2], "it is cut short"),
        (&whole[..whole.len() - 1], "it is cut short"),
        (&whole[..8], "it does not export unstale:cache/caching@0.1.0"),
        (&plugin, "it imports what the cache does not"),
    ];
    for (bytes, words) in cases {
        assert_refused(CacheComponent::new(bytes, Config::new()), ErrorKind::Other, words);
    }
    let missing = CacheComponent::from_file("no/such.wasm");
    assert_refused(missing, ErrorKind::Other, "from no/such.wasm: it cannot be read");
}

#[test]
fn starting_with_too_little_memory_names_the_limit() {
    let options = HostOptions { memory_limit: 1000, ..HostOptions::default() };
    assert_refused(Host::new(&COMPONENT, options), ErrorKind::Other, "its limit is 1000");
}

#[test]
fn a_finished_transaction_says_so() {
    let cache = open(&host());
    let transaction = cache.begin(TransactionOptions::empty()).unwrap();
    let joined = transaction.join(&cache);
    transaction.commit().unwrap();
    assert_refused(transaction.commit(), ErrorKind::Transaction, "the transaction has ended");
    assert_refused(transaction.invalidate_everywhere(&[]), ErrorKind::Transaction, "has ended");
    drop(transaction);
    assert_refused(joined.put("a", b"1", &[], None), ErrorKind::Transaction, "has ended");
    assert_eq!(cache.get("a"), Ok(None));
}

#[test]
fn a_finished_load_or_savepoint_says_so() {
    Direct::new(HostOptions::default()).play(
        "open c
         load c price l1 -> loading
         finish l1 14.99
         finish l1 20.99 -> error transaction
         depends-on l1 tag(late) -> error transaction
         get c price -> 14.99
         begin c t1
         savepoint t1 s1
         release s1
         rollback-to s1 -> error transaction",
    );
}

#[test]
fn a_ticket_from_another_cache_or_host_says_so() {
    let (host, other_host) = (host(), host());
    let cache = open(&host);
    for other in [host.open("other", CacheOptions::default()), open(&other_host)] {
        let filled = cache.fill("a", b"1", &other.ticket().unwrap(), &[], None);
        assert_refused(filled, ErrorKind::Ticket, "the ticket belongs to another cache");
    }
    assert_eq!(cache.fill("a", b"1", &cache.ticket().unwrap(), &[], None), Ok(true));
}

#[test]
fn an_oversized_value_says_so() {
    let host = host();
    let (cache, value) = (open(&host), vec![7; (16 << 20) + 1]);
    let words = "the value is 16777217 bytes long and the limit is 16777216";
    assert_refused(cache.put("a", &value, &[], None), ErrorKind::Limit, words);
    let ticket = cache.ticket().unwrap();
    assert_refused(cache.fill("a", &value, &ticket, &[], None), ErrorKind::Limit, words);
    let Ok(Lookup::Miss(load)) = cache.get_or_load("a", &[], None) else { panic!("a hit") };
    assert_refused(load.finish(&value), ErrorKind::Limit, words);

    cache.put("a", &value[1..], &[], None).unwrap();
    assert!(cache.get("a").unwrap().is_some_and(|stored| stored == value[1..]));
    assert_eq!(host.traps(), 0);
}

#[test]
fn arguments_beyond_the_memory_limit_never_reach_the_instance() {
    let host = Stage::new(small()).host;
    let (cache, huge) = (open(&host), "x".repeat(9 << 20));
    let tags = [Tag::Named(huge.clone())];
    let words = "this host's limit is 2097152";
    cache.put("kept", b"1", &[], None).unwrap();
    assert_refused(cache.put("a", huge.as_bytes(), &[], None), ErrorKind::Limit, words);
    assert_refused(cache.get(&huge), ErrorKind::Limit, words);
    assert_refused(cache.get_or_load("a", &tags, None), ErrorKind::Limit, words);

    let Ok(Lookup::Miss(load)) = cache.get_or_load("a", &[], None) else { panic!("a hit") };
    assert_refused(load.depends_on(&tags), ErrorKind::Limit, words);
    assert_eq!(load.finish(b"1"), Ok(false), "it lacks a dependency");
    assert_eq!(cache.get("kept"), Ok(Some(b"1".into())));

    cache.invalidate(&[], &tags).unwrap();
    assert_eq!(cache.get("kept"), Ok(None), "the invalidation widens to a clear");
    assert_eq!(host.traps(), 0);
}

#[test]
fn the_handles_of_a_closed_cache_work_and_store_nothing() {
    let script = "open c
        put c price 14.99
        close c
        get-or-load c price 20.99 -> loaded
        put c price 20.99
        get c price -> miss";
    Direct::new(HostOptions::default()).play(script);
    Actor::new(&host(), "pricing").play(script);
}
