//! The Redis feed beside a bare XADD and XREAD, and what each node costs the server.

#[path = "../tests/redis/server.rs"]
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use server::{Client, LONG, Server};
use unstale::raw::core::bus::Notice;
use unstale::raw::{Event, Peer, Subscriber};
use unstale::{Cache, row};

const ROUNDS: usize = 1_000;
const BURST: usize = 20_000;
/// Long enough for every reader to block again.
const REST: Duration = Duration::from_micros(300);

/// Reports the moment at which the last of its readers has a message.
struct Finish {
    readers: usize,
    arrivals: AtomicUsize,
    line: Sender<Instant>,
}

impl Finish {
    fn new(readers: usize) -> (Arc<Self>, Receiver<Instant>) {
        let (line, times) = channel();
        (Arc::new(Self { readers, arrivals: 0.into(), line }), times)
    }

    fn arrive(&self) {
        if (self.arrivals.fetch_add(1, SeqCst) + 1).is_multiple_of(self.readers) {
            let _ = self.line.send(Instant::now());
        }
    }
}

/// Subscribed after the cache, so the entry is gone by the time that it hears.
impl Subscriber for Finish {
    fn handle(&self, _: Event<'_>) {}

    fn hear(&self, step: Peer, _: &Notice) {
        if matches!(step, Peer::Apply) {
            self.arrive();
        }
    }
}

fn read_bare(mut client: Client, finish: &Finish) {
    let mut cursor = "0".to_owned();
    for _ in 0..ROUNDS {
        cursor = client.call(&format!("XREAD COUNT 1 BLOCK 0 STREAMS bare {cursor}")).remove(1);
        finish.arrive();
    }
}

fn median_us(mut spans: Vec<Duration>) -> f64 {
    spans.sort();
    spans[spans.len() / 2].as_secs_f64() * 1e6
}

/// The server's processor time over `work`, in microseconds.
fn cpu_us(client: &mut Client, work: impl FnOnce()) -> f64 {
    let mut used = || client.info("used_cpu_sys") + client.info("used_cpu_user");
    let before = used();
    work();
    (used() - before) * 1e6
}

fn measure(nodes: usize) {
    let server = Server::start();
    let (mut client, mut monitor) = (server.client(), server.client());
    let ((evicted, evictions), (read, reads)) = (Finish::new(nodes - 1), Finish::new(nodes - 1));
    let node = |is_peer| {
        let feed = server.settings().connect().unwrap();
        let cache: Cache<u32> = Cache::builder().feed(&feed).build();
        cache.sync(LONG).unwrap();
        if is_peer {
            feed.hub().subscribe(&(evicted.clone() as _));
            let (client, read) = (server.client(), read.clone());
            thread::spawn(move || read_bare(client, &read));
        }
        cache
    };
    let (writer, peers) = (node(false), Vec::from_iter((1..nodes).map(|_| node(true))));
    let idle = cpu_us(&mut monitor, || sleep(Duration::from_secs(2))) / 2.0;

    let (mut feed, mut bare, mut prepares) = (Vec::new(), Vec::new(), Vec::new());
    let (append, mut cpu) = (format!("XADD bare * m {}", "x".repeat(64)), 0.0);
    let rest = REST * nodes.div_ceil(8) as u32;
    for _ in 0..ROUNDS {
        for peer in &peers {
            peer.fill("k", 1, &peer.ticket(), [row("item", 1)]).unwrap();
        }
        cpu += cpu_us(&mut monitor, || {
            let transaction = writer.begin();
            transaction.invalidate_tags([row("item", 1)]).unwrap();
            let began = Instant::now();
            transaction.prepare(None).unwrap();
            prepares.push(began.elapsed());
            // The database's COMMIT would go here.
            sleep(rest);
            let began = Instant::now();
            transaction.commit().unwrap();
            feed.push(evictions.recv().unwrap() - began);
            sleep(REST);
        });
        cpu -= cpu_us(&mut monitor, || ());
        assert!(peers.iter().all(|peer| peer.stats().entries == 0));
        // The same rest, since waking an idle core is much of either trip.
        sleep(rest);
        let began = Instant::now();
        client.call(&append);
        bare.push(reads.recv().unwrap() - began);
        sleep(REST);
    }
    let batched = cpu_us(&mut monitor, || {
        (0..BURST).for_each(|id| writer.invalidate_tags([row("item", id as u64)]));
        evictions.iter().take(BURST).for_each(drop);
    });
    let (feed, bare, nodes) = (median_us(feed), median_us(bare), nodes as f64);
    println!(
        "{nodes:5} {feed:8.0} {bare:8.0} {:6.2}x {:8.0} {:10.0} {:10.1} {:10.2}",
        feed / bare,
        median_us(prepares),
        idle / nodes,
        cpu / (2 * ROUNDS) as f64 / nodes,
        batched / BURST as f64 / nodes,
    );
}

fn main() {
    println!("Median µs from a commit to the last node's eviction; Redis's processor µs per node");
    println!("nodes  unstale     bare   ratio  prepare  idle, 1 s lone entry in a burst");
    [2, 4, 16, 64].into_iter().for_each(measure);
}
