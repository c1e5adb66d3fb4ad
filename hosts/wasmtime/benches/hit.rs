//! The cost of a hit through the component, beside component calls that do nothing.
//!
//! The contenders take turns within each round, so that a noisy moment hits them all.

#![allow(missing_docs, reason = "the generated bindings are public")]

use std::hint::black_box;
use std::path::Path;
use std::time::Instant;

use unstale_wasmtime::{
    CacheComponent, CacheOptions, Host, HostOptions, Plugin, PluginLimits, Tag,
};
use wasmtime::component::{Component, Linker};
use wasmtime::{Result, Store};

const HOT_KEYS: usize = 1_000;
const PASSES: u32 = 100;
const ROUNDS: usize = 15;

wasmtime::component::bindgen!({
    path: ["../../wit", "tests/plugin/puppet.wit"],
    world: "unstale:test/puppet",
});

fn each_key(keys: &[String], mut call: impl FnMut(&str)) {
    (0..PASSES).flat_map(|_| keys).for_each(|key| call(black_box(key)));
}

fn main() -> Result<()> {
    let built =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/wasm32-unknown-unknown/wasm");
    let component = CacheComponent::from_file(built.join("unstale_component.wasm"))?;
    let host = Host::new(&component, HostOptions::default())?;
    let cache = host.open("c", CacheOptions::default());
    let keys: Vec<String> = (0..HOT_KEYS).map(|id| format!("item:{id}")).collect();
    for (id, key) in (0..).zip(&keys) {
        cache.put(key, &[0; 8], &[Tag::row("item", [id])], None)?;
    }

    let mut linker = Linker::new(host.engine());
    unstale_wasmtime::add_to_linker(&mut linker)?;
    let mut orders = keys.iter().map(|key| format!("put c {key} 12345678")).collect::<Vec<_>>();
    orders.push("open c".into());
    let orders = std::sync::Mutex::new(orders);
    linker.root().func_wrap("next-order", move |_, _: (Option<String>,)| {
        Ok((orders.lock().unwrap().pop(),))
    })?;
    let puppet = Component::from_file(host.engine(), built.join("puppet_plugin.wasm"))?;
    let puppet = PuppetPre::new(linker.instantiate_pre(&puppet)?)?;

    // The calls that do nothing go through a bare store, with none of this crate's work.
    let mut store = Store::new(host.engine(), host.plugin_context("bare", PluginLimits::default()));
    store.set_epoch_deadline(u32::MAX.into());
    let bare = puppet.instantiate(&mut store)?;
    let stub = bare.unstale_test_stub().blank();
    let blank = stub.call_constructor(&mut store)?;
    let store = std::cell::RefCell::new(store);
    let context = host.plugin_context("reader", PluginLimits::default());
    let mut plugin = Plugin::new(context, move |store| puppet.instantiate(store))?;
    plugin.call(|store, puppet| puppet.call_obey(store))?;

    let mut contenders: [(&str, &mut dyn FnMut()); 4] = [
        ("empty call, with the signature of get", &mut || {
            let store = &mut *store.borrow_mut();
            each_key(&keys, |key| drop(black_box(stub.call_get(&mut *store, blank, key).unwrap())));
        }),
        ("empty call, no arguments", &mut || {
            let store = &mut *store.borrow_mut();
            each_key(&keys, |_| bare.call_nothing(&mut *store).unwrap());
        }),
        ("hit, from the host", &mut || {
            each_key(&keys, |key| assert!(black_box(cache.get(key).unwrap()).is_some()));
        }),
        ("hit, from a plugin", &mut || {
            let hits = plugin.call(|store, puppet| puppet.call_read(store, &keys, PASSES));
            assert_eq!(hits.unwrap(), PASSES * HOT_KEYS as u32);
        }),
    ];
    let mut best = [f64::INFINITY; 4];
    for _ in 0..ROUNDS {
        for (best, (_, run)) in best.iter_mut().zip(&mut contenders) {
            let start = Instant::now();
            run();
            *best =
                best.min(start.elapsed().as_nanos() as f64 / f64::from(PASSES) / HOT_KEYS as f64);
        }
    }
    println!(
        "\nWasm: one call among {HOT_KEYS} keys, best of {ROUNDS}, as a ratio to each empty call"
    );
    for ((name, _), nanos) in contenders.iter().zip(best) {
        println!("  {name:<40}{nanos:>8.1} ns{:>8.2}x{:>8.2}x", nanos / best[0], nanos / best[1]);
    }
    Ok(())
}
