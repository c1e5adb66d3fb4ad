//! The Postgres feed beside a bare replication reader, and a hit with a feed beside one without.

mod bare;
#[path = "../../tests/postgres/server.rs"]
mod server;

use std::hint::black_box;
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::{Duration, Instant};

use bare::BareReader;
use server::{ITEM, LONG, Server, run, value};
use unstale::raw::{Event, Subscriber};
use unstale::{Cache, Feed, row};
use unstale_feeds::PostgresFeed;

/// The two sides take turns, so that a busy spell on the machine falls on both.
const TURNS: usize = 5;
const COMMITS_PER_TURN: usize = 600;
const PGBENCH_SECONDS: &str = "10";

/// Runs the parts that are named, or all of them.
fn main() {
    let named: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let parts: [(&str, fn()); 3] = [
        ("hit", hit),
        ("latency", || ["fsync=off", "fsync=on"].into_iter().for_each(latency)),
        ("pgbench", pgbench),
    ];
    for (name, part) in parts {
        if named.is_empty() || named.iter().any(|word| word == name) {
            part();
        }
    }
}

fn follow(server: &Server, tables: &[&str]) -> (Feed, Cache<u64>) {
    let feed = PostgresFeed::new(&server.url, tables.iter().copied()).connect().unwrap();
    let cache = Cache::builder().feed(&feed).build();
    cache.sync(LONG).unwrap();
    (feed, cache)
}

fn await_no_reader(server: &Server) {
    server.until("not exists (select from pg_replication_slots)");
}

fn hit() {
    const ROUNDS: u32 = 1000;
    let server = Server::start(ITEM);
    let caches = [Cache::builder().build(), follow(&server, &["item"]).1];
    let keys: Vec<_> = (0..1000).map(|id| format!("price:{id}")).collect();
    for cache in &caches {
        keys.iter().zip(0..).for_each(|(key, id)| cache.put(key, id, [row("item", id)]).unwrap());
    }
    let mut best = [f64::MAX; 2];
    for _ in 0..31 {
        for (cache, best) in caches.iter().zip(&mut best) {
            let began = Instant::now();
            for _ in 0..ROUNDS {
                keys.iter().for_each(|key| assert!(black_box(cache.get(key)).is_some()));
            }
            *best = best.min((began.elapsed() / ROUNDS).as_nanos() as f64 / keys.len() as f64);
        }
    }
    let [plain, fed] = best;
    println!(
        "hit: {fed:.1} ns with a feed, {plain:.1} ns without: {:.2}x (target 1.3x)",
        fed / plain
    );
}

/// Subscribed after the cache, so it hears of a change once the cache has applied it.
struct Stopwatch(Sender<Instant>);

impl Subscriber for Stopwatch {
    fn handle(&self, event: Event<'_>) {
        if let Event::Changes(..) = event {
            let _ = self.0.send(Instant::now());
        }
    }
}

/// Times from sending COMMIT to each arrival. `around` wraps each transaction.
fn time_commits(
    server: &Server,
    arrivals: &Receiver<Instant>,
    around: impl Fn(&mut dyn FnMut()),
) -> Vec<Duration> {
    let (mut client, mut times) = (server.client(), Vec::new());
    for _ in 0..COMMITS_PER_TURN {
        around(&mut || {
            value(&mut client, "begin; update item set price = price + 1 where id = 1");
            thread::sleep(Duration::from_millis(1));
            let sent = Instant::now();
            value(&mut client, "commit");
            times.push(arrivals.recv_timeout(LONG).unwrap() - sent);
        });
    }
    times
}

fn latency(fsync: &str) {
    let server = Server::start_with(&[fsync], ITEM);
    let (mut fed, mut bare) = (Vec::new(), Vec::new());
    for _ in 0..TURNS {
        let (sender, arrivals) = channel();
        let (feed, cache) = follow(&server, &["item"]);
        let stopwatch: Arc<dyn Subscriber> = Arc::new(Stopwatch(sender.clone()));
        feed.hub().subscribe(&stopwatch);
        fed.extend(time_commits(&server, &arrivals, |commit| {
            cache.put("price", 0, [row("item", 1)]).unwrap();
            commit();
            assert!(cache.is_empty());
        }));
        feed.close();
        await_no_reader(&server);

        let reader = BareReader::start(server.port, sender).unwrap();
        bare.extend(time_commits(&server, &arrivals, |commit| commit()));
        drop(reader);
        await_no_reader(&server);
    }
    fed.sort();
    bare.sort();
    for percent in [50, 99] {
        let [fed, bare] =
            [&fed, &bare].map(|times| times[times.len() * percent / 100].as_secs_f64() * 1e6);
        println!(
            "commit to eviction, {fsync}, p{percent}: {fed:.0} µs, bare reader {bare:.0} µs: {:.2}x (target 2x)",
            fed / bare
        );
    }
}

fn pgbench() {
    let server = Server::start("");
    run(Command::new("pgbench").args(["--initialize", "--scale=4", &server.url]));
    let transactions_per_second = || {
        let arguments = [
            "--client=4",
            "--protocol=prepared",
            "--no-vacuum",
            "--time",
            PGBENCH_SECONDS,
            &server.url,
        ];
        let report = run(Command::new("pgbench").args(arguments));
        let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
        rate.unwrap().parse::<f64>().unwrap()
    };

    let (feed, cache) =
        follow(&server, &["pgbench_accounts", "pgbench_branches", "pgbench_tellers"]);
    let mut oldest_proof = Duration::ZERO;
    let fed = thread::scope(|scope| {
        let writers = scope.spawn(transactions_per_second);
        while !writers.is_finished() {
            cache.get("anything");
            oldest_proof = oldest_proof.max(cache.stats().feed_lag.unwrap());
            thread::sleep(Duration::from_millis(5));
        }
        writers.join().unwrap()
    });
    let ended = Instant::now();
    cache.sync(LONG).unwrap();
    let (behind, bypassed) = (ended.elapsed(), cache.stats().bypassed);
    feed.close();
    await_no_reader(&server);

    let _reader = BareReader::start(server.port, channel().0).unwrap();
    let bare = transactions_per_second();
    println!(
        "pgbench: {fed:.0} tps with the feed, {bare:.0} with a bare reader: {:.2}x",
        fed / bare
    );
    println!(
        "  oldest proof {oldest_proof:.0?} (max_lag 1s), {bypassed} reads bypassed, caught up {behind:.1?} after the end"
    );
}
