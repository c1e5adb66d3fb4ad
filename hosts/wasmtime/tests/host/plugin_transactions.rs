//! A plugin's call inside the host's transaction.

use std::time::Duration;

use unstale_wasmtime::{Host, HostOptions, Tag, Transaction, TransactionOptions};

use crate::puppet::Actor;
use crate::support::{Stage, host};

const NOT_CACHED: &str = "open c
                          get-or-load c price 14.99 row(item,10003) -> loaded
                          get c price -> miss";
const CACHED: &str = "get-or-load c price 20.99 row(item,10003) -> loaded
                      get c price -> 20.99";

fn changing_a_row(host: &Host) -> Transaction {
    let transaction = host.begin(TransactionOptions::empty());
    transaction.invalidate_everywhere(&[Tag::row("item", [10003])]).unwrap();
    transaction
}

#[test]
fn a_put_waits_for_the_hosts_commit() {
    for (commits, after) in [(true, "get c price -> 20.99"), (false, "get c price -> 14.99")] {
        let host = host();
        let mut plugin = Actor::new(&host, "pricing");
        plugin.play("open c\n put c price 14.99");
        let transaction = host.begin(TransactionOptions::empty());
        plugin.play_in(&transaction, "put c price 20.99");
        plugin.play("get c price -> 14.99");
        plugin.play_in(&transaction, "get c price -> 20.99");
        transaction.prepare(None).unwrap();
        plugin.play("get c price -> miss");
        if commits { transaction.commit() } else { transaction.rollback() }.unwrap();
        plugin.play(after);
    }
}

#[test]
fn a_load_is_stored_only_if_the_transaction_is_read_only() {
    let host = host();
    let mut plugin = Actor::new(&host, "pricing");
    let reads = "open c\n get-or-load c price 14.99 -> loaded";
    plugin.play_in(&host.begin(TransactionOptions::empty()), reads);
    plugin.play_in(&host.begin(TransactionOptions::READ_ONLY | TransactionOptions::JOINED), reads);
    plugin.play_in(&host.begin(TransactionOptions::READ_ONLY), reads);
    plugin.play("get c price -> 14.99");
}

#[test]
fn a_plugin_cannot_commit_around_the_host() {
    let host = host();
    let transaction = host.begin(TransactionOptions::empty());
    Actor::new(&host, "pricing").play_in(&transaction, "open c\n begin c t1 -> error transaction");
}

#[test]
fn plugins_in_one_transaction_keep_their_own_puts() {
    let host = host();
    let transaction = host.begin(TransactionOptions::empty());
    Actor::new(&host, "first").play_in(&transaction, "open c\n put c price 20.99");
    Actor::new(&host, "second").play_in(&transaction, "open c\n get c price -> miss");
}

#[test]
fn the_hosts_staged_change_is_fenced_in_every_plugin() {
    let host = host();
    let mut plugin = Actor::new(&host, "pricing");
    plugin.play("open c\n put c price 14.99 row(item,10003)\n put c other 1");
    let transaction = changing_a_row(&host);
    plugin.play_in(&transaction, "get c price -> miss");
    plugin.play("get c price -> 14.99");
    transaction.prepare(None).unwrap();
    plugin.play(&format!("{NOT_CACHED}\n get c other -> 1"));
    transaction.commit().unwrap();
    plugin.play(CACHED);
}

#[test]
fn a_cache_that_is_opened_during_a_commit_is_fenced_too() {
    let host = host();
    let transaction = changing_a_row(&host);
    transaction.prepare(None).unwrap();
    let mut plugin = Actor::new(&host, "pricing");
    plugin.play(NOT_CACHED);
    transaction.commit().unwrap();
    plugin.play(CACHED);
}

#[test]
fn a_cache_that_is_opened_after_an_unknown_outcome_waits_out_the_grace() {
    let Stage { host, clock, .. } = Stage::new(HostOptions::default());
    changing_a_row(&host).abandon().unwrap();
    let mut plugin = Actor::new(&host, "pricing");
    plugin.play(NOT_CACHED);
    clock.advance(Duration::from_secs(30));
    plugin.play(CACHED);
}

#[test]
fn a_snapshot_does_not_fill_a_cache_that_missed_a_later_change() {
    let changes: [fn(&Host); 2] = [
        |host| changing_a_row(host).commit().unwrap(),
        |host| host.invalidate_everywhere(&[Tag::row("item", [10003])]),
    ];
    for change in changes {
        let host = host();
        let snapshot = host.begin(TransactionOptions::READ_ONLY);
        change(&host);
        let mut plugin = Actor::new(&host, "pricing");
        plugin.play_in(&snapshot, NOT_CACHED);
        plugin.play(CACHED);
    }
}

#[test]
fn a_finished_or_foreign_transaction_is_refused_before_the_call() {
    let (host, other_host) = (host(), host());
    let finished = host.begin(TransactionOptions::empty());
    finished.commit().unwrap();
    let foreign = other_host.begin(TransactionOptions::empty());
    let mut plugin = Actor::new(&host, "pricing");
    for (transaction, words) in [(finished, "has ended"), (foreign, "belongs to another host")] {
        let error = plugin.attempt(Some(&transaction), "open c").unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
