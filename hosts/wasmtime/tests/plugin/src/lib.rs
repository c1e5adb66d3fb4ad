//! A plugin that runs the steps of scenarios, and misbehaves on request.

#![cfg(target_arch = "wasm32")]
#![allow(missing_docs, reason = "the generated bindings are public")]

#[path = "../../host/surface.rs"]
mod surface;

use std::cell::RefCell;
use std::hint::black_box;
use std::mem::forget;

use exports::unstale::test::stub;
use surface::Names;
use unstale::cache::caching as api;

wit_bindgen::generate!({
    path: ["../../../../wit", "puppet.wit"],
    world: "unstale:test/puppet",
    generate_all,
});

thread_local! {
    /// It lasts from call to call, so whatever a call does not end is leaked.
    static NAMES: RefCell<Names> = RefCell::default();
}

struct Puppet;

export!(Puppet);

impl Guest for Puppet {
    fn obey() {
        let mut result = None;
        while let Some(order) = next_order(result.as_deref()) {
            result = Some(NAMES.with_borrow_mut(|names| follow(&order, names)));
        }
    }

    fn nothing() {}

    fn read(keys: Vec<String>, passes: u32) -> u32 {
        let cache = api::Cache::open("c", surface::DEFAULTS).unwrap();
        let reads = (0..passes).flat_map(|_| &keys);
        reads.filter(|key| cache.get(key).unwrap().is_some()).count() as u32
    }
}

impl stub::Guest for Puppet {
    type Blank = Self;
}

impl stub::GuestBlank for Puppet {
    fn new() -> Self {
        Self
    }

    fn get(&self, _: String) -> Result<Option<Vec<u8>>, String> {
        Ok(Some(vec![0; 8]))
    }
}

fn follow(order: &str, names: &mut Names) -> String {
    match order {
        "trap" => panic!("as ordered"),
        "spin" => loop {
            black_box(());
        },
        "eat-memory" => loop {
            forget(black_box(Vec::<u8>::with_capacity(1 << 20)));
        },
        "hoard-handles" => loop {
            forget(api::Cache::open("hoard", surface::DEFAULTS));
        },
        "drop-handles" => *names = Names::default(),
        step => {
            let scenario = unstale_conformance::parse("order", &format!("scenario One\n{step}"));
            return names.run(&scenario.unwrap()[0].lines[0].step, api::Cache::open).to_string();
        }
    }
    "ok".into()
}
