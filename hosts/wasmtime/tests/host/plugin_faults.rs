//! A plugin that traps, runs too long, takes too much or leaks leaves no work and no fence behind.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use unstale_wasmtime::{Host, PluginError, PluginLimits, TransactionOptions};

use crate::puppet::{Actor, Cue};
use crate::support::{host, open};

/// Each way for a call to fail, and what its error says.
const FAULTS: [(&str, &str); 4] = [
    ("trap", "the plugin \"pricing\" failed: wasm trap"),
    ("spin", "the plugin \"pricing\" ran past its deadline of 1.5s"),
    ("eat-memory", "bytes of memory and its limit is 67108864"),
    ("hoard-handles", "it holds over 2000 cache handles"),
];
const STAGE: &str = "begin c t1\n put t1 price 20.99\n put t1 new 1";
const UNFENCED: &str = "open c\n get-or-load c new 2 -> loaded\n get c new -> 2";

fn filled(host: &Host, fault: &str) -> Actor {
    let mut limits = PluginLimits::default();
    if fault == "spin" {
        limits.deadline = Duration::from_millis(1500);
    }
    let mut plugin = Actor::with_limits(host, "pricing", limits);
    plugin.play("open c\n put c price 14.99");
    plugin
}

#[test]
fn a_failed_call_drops_its_part_of_the_hosts_transaction() {
    for (fault, words) in FAULTS {
        let host = host();
        let (mut plugin, own) = (filled(&host, fault), open(&host));
        let transaction = host.begin(TransactionOptions::empty());
        transaction.join(&own).put("order", b"7", &[], None).unwrap();
        plugin.play_in(&transaction, "put c earlier 1");

        let script = format!("put c price 20.99\n put c new 1\n clear c\n {fault}");
        let error = plugin.attempt(Some(&transaction), &script).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        assert_eq!(matches!(error, PluginError::TimedOut { .. }), fault == "spin");

        transaction.commit().unwrap();
        assert_eq!(own.get("order"), Ok(Some(b"7".into())));
        plugin.play(&format!("{UNFENCED}\n get c price -> 14.99\n get c earlier -> 1"));
    }
}

#[test]
fn a_failed_call_leaves_no_fence_of_its_own() {
    for (fault, _) in FAULTS {
        let mut plugin = filled(&host(), fault);
        plugin.attempt(None, &format!("{STAGE}\n prepare t1\n {fault}")).unwrap_err();
        // Its COMMIT may have run, so the old price must not come back either.
        plugin.play(&format!("{UNFENCED}\n get c price -> miss"));
    }
}

#[test]
fn a_leaked_transaction_ends_with_the_call() {
    for (last, price) in [("savepoint t1 s1", "14.99"), ("prepare t1", "miss")] {
        let mut plugin = filled(&host(), "");
        plugin.play(&format!("{STAGE}\n {last}"));
        plugin.play(&format!(
            "commit t1 -> error transaction
             put t1 new 1 -> error transaction
             join t1 c again
             put again new 1 -> error transaction
             {UNFENCED}
             get c price -> {price}"
        ));
    }
}

#[test]
fn a_leaked_load_or_ticket_stores_nothing_later() {
    let mut plugin = filled(&host(), "");
    plugin.play("load c total l1 -> loading\n ticket c k1");
    plugin.play(
        "finish l1 29.98 -> error transaction
         fill c total 29.98 k1 -> error transaction
         in l1 get c total -> miss
         cancel l1
         drop-handles",
    );
}

#[test]
fn a_panic_in_a_host_function_is_cleaned_up_after() {
    let mut plugin = filled(&host(), "");
    let mut cues = Vec::from(["begin c t1", "clear t1", "prepare t1"].map(Cue::from));
    cues.push(Cue::Meanwhile(Box::new(|| panic!("a fault in the host"))));
    assert!(catch_unwind(AssertUnwindSafe(|| plugin.perform(None, cues))).is_err());
    let (results, _) = plugin.perform(None, []);
    assert_eq!(results, ["ok"; 3]);
    plugin.play(UNFENCED);
}

#[test]
fn the_deepest_nesting_of_loads_does_not_trap_the_cache() {
    let host = host();
    let nested =
        (1..1990).map(|depth| format!("in l{} load c k{depth} l{depth} -> loading\n", depth - 1));
    Actor::new(&host, "pricing")
        .play(&format!("open c\n load c k0 l0 -> loading\n{}", String::from_iter(nested)));
    assert_eq!(host.traps(), 0);
}
