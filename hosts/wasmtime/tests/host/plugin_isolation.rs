//! Each plugin has its own key space, and the host's changes reach them all.

use unstale_wasmtime::{FeedOptions, HostOptions, PluginLimits, Tag};

use crate::puppet::{Actor, Cue};
use crate::support::{Stage, host, open};

const FILL: &str = "open c
                    put c price 14.99 row(item,10003)
                    put c order 29.98 row(order,7)";

#[test]
fn a_plugin_cannot_read_or_change_another_cache_of_the_same_name() {
    let host = host();
    let mut first = Actor::new(&host, "first");
    first.play(FILL);
    open(&host).put("price", b"host", &[], None).unwrap();
    Actor::new(&host, "second").play(
        "open c
         get c price -> miss
         put c price 0
         ticket c k1
         fill c new 0 k1 -> stored
         invalidate c order table(item)
         clear c
         close c",
    );
    first.play("get c price -> 14.99\n get c order -> 29.98\n get c new -> miss");
    assert_eq!(open(&host).get("price"), Ok(Some(b"host".into())));
}

#[test]
fn names_of_plugins_and_caches_do_not_run_together() {
    let host = host();
    Actor::new(&host, "a/b").play("open c\n put c price 14.99");
    Actor::new(&host, "a").play("open b/c\n get b/c price -> miss");
    Actor::new(&host, "a/b").play("open c\n get c price -> 14.99");
}

#[test]
fn a_plugin_cannot_fence_another() {
    let host = host();
    let mut first = Actor::new(&host, "first");
    first.play(FILL);
    let served = "get c price -> 14.99\n get-or-load c new 1 -> loaded\n get c new -> 1";
    let mut cues = ["open c", "begin c t1", "clear t1", "prepare t1"]
        .map(Cue::from)
        .into_iter()
        .collect::<Vec<_>>();
    cues.extend([Cue::Meanwhile(Box::new(move || first.play(served))), "abandon t1".into()]);
    let (results, ending) = Actor::new(&host, "second").perform(None, cues);
    assert!(ending.is_ok() && results == ["ok"; 5], "{results:?}");
    Actor::new(&host, "third").play("open c\n get-or-load c new 1 -> loaded\n get c new -> 1");
}

#[test]
fn a_change_that_the_host_pushes_reaches_every_plugin() {
    let host = host();
    let feed = host.feed(FeedOptions { max_lag: None, skip_own: true });
    let mut plugins = ["first", "second"].map(|name| Actor::new(&host, name));
    let pushes: [&dyn Fn(); 3] = [
        &|| host.invalidate_everywhere(&[Tag::row("item", [10003])]),
        &|| host.invalidate_everywhere(&[Tag::Table("item".into())]),
        &|| feed.apply(&[Tag::row("public.item", ["10003"])], None),
    ];
    for push in pushes {
        plugins.iter_mut().for_each(|plugin| plugin.play(FILL));
        push();
        plugins
            .iter_mut()
            .for_each(|plugin| plugin.play("get c price -> miss\n get c order -> 29.98"));
    }
    feed.gap();
    plugins.iter_mut().for_each(|plugin| plugin.play("get c order -> miss"));
}

#[test]
fn a_lease_covers_a_plugin_that_starts_later() {
    let Stage { host, clock, .. } = Stage::new(HostOptions::default());
    let feed = host.feed(FeedOptions { max_lag: Some(1000), skip_own: true });
    feed.renew(host.now());
    let mut plugin = Actor::new(&host, "pricing");
    plugin.play(&format!("{FILL}\n get c price -> 14.99"));
    clock.advance(std::time::Duration::from_millis(1001));
    plugin.play("get c price -> miss");
}

#[test]
fn a_plugin_stays_within_its_bounds() {
    let limits =
        PluginLimits { max_caches: 2, max_entries: 2, max_bytes: 1000, ..PluginLimits::default() };
    let mut plugin = Actor::with_limits(&host(), "pricing", limits);
    plugin.play(
        "open c max-entries=100
         open d
         open e -> error limit
         put c a 1
         put c b 1
         put c e 1
         stats c entries -> 2
         put d a {1001*x} -> error limit
         get-or-load d a {1001*x} -> error limit
         put d a {600*x}
         put d b {600*x}
         stats d entries -> 1
         close d
         drop-handles
         open e",
    );
}

#[test]
fn a_call_stages_only_so_much_and_loses_no_invalidation() {
    let limits = PluginLimits { max_bytes: 1000, ..PluginLimits::default() };
    let mut plugin = Actor::with_limits(&host(), "pricing", limits);
    plugin.play(
        "open c
         put c price 14.99
         begin c t1
         put t1 a {600*x}
         put t1 b {600*x} -> error limit
         invalidate t1 price {600*k}
         commit t1
         get c price -> miss
         load c total l1 -> loading
         depends-on l1 tag({600*t}) -> error limit
         finish l1 29.98
         get c total -> miss",
    );
    plugin.play("begin c t2\n put t2 b {600*x}\n commit t2\n stats c entries -> 1");
}
