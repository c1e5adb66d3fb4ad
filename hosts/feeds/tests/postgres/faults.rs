//! P5 under load: whatever befalls the feed, no hit is staler than `max_lag`, and hits resume.
//!
//! The test writes ever higher prices and notes when each commit returned. A second process, so
//! that it can be stopped, reads through a cache and reports the last moment at which it began a
//! read that hit each price. Both use the wall clock.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};
use std::{env, thread};

use postgres::{Client, NoTls};
use unstale::{Cache, row};
use unstale_feeds::PostgresFeed;

use crate::proxy::Proxy;
use crate::server::{ITEM, Server, eventually};
use crate::support::Frozen;

const MAX_LAG: Duration = Duration::from_millis(400);
const READER: &str = "UNSTALE_TEST_READER";
const IDS: [i32; 3] = [1, 2, 3];

/// A time for each pair of an item and a price.
type Times = Mutex<BTreeMap<(i32, i32), Duration>>;

fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap()
}

/// A connection that comes back after a restart.
struct Database<'a>(&'a str, Option<Client>);

impl Database<'_> {
    fn price(&mut self, sql: &str, id: i32) -> Result<i32, Box<dyn std::error::Error>> {
        let connected = self.1.take().map_or_else(|| Client::connect(self.0, NoTls), Ok);
        let mut client = connected.inspect_err(|_| thread::sleep(Duration::from_millis(10)))?;
        let price = client.query_one(sql, &[&id])?.get(0);
        self.1 = Some(client);
        Ok(price)
    }
}

fn read_until_killed(feed_url: &str, url: &str) -> ! {
    let feed = PostgresFeed::new(feed_url, ["item"]).max_lag(MAX_LAG).connect().unwrap();
    let cache: Cache<i32> = Cache::builder().feed(&feed).build();
    let mut database = Database(url, None);
    loop {
        for id in IDS {
            let (key, began) = (id.to_string(), now());
            if let Some(price) = cache.get(&key) {
                // This fails, and so ends the process, if the test has gone.
                println!("hit {id} {price} {} {}", began.as_micros(), cache.stats().gaps);
            } else {
                println!("miss");
                let load = || database.price("select price from item where id = $1", id);
                let _ = cache.get_or_load(&key, [row("item", id)], load);
            }
        }
        thread::sleep(Duration::from_micros(200));
    }
}

struct Load {
    server: Server,
    proxy: Proxy,
    reader: Child,
    commits: Times,
    hits: Arc<Times>,
    /// The time of the latest hit, and the count of gaps by then.
    latest: Arc<Mutex<(Duration, u64)>>,
    done: AtomicBool,
}

impl Load {
    fn write(&self) {
        let mut database = Database(&self.server.url, None);
        for id in IDS.into_iter().cycle().take_while(|_| !self.done.load(SeqCst)) {
            if let Ok(price) = database
                .price("update item set price = price + 1 where id = $1 returning price", id)
            {
                self.commits.lock().unwrap().insert((id, price), now());
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    #[track_caller]
    fn await_hit(&self, least_gaps: u64) {
        let began = now();
        eventually("a hit", || {
            let (time, gaps) = *self.latest.lock().unwrap();
            time > began && gaps >= least_gaps
        });
    }

    /// Returns once commits have gone on for well over `max_lag`.
    fn await_commits(&self) {
        let until = now() + 2 * MAX_LAG;
        eventually("commits", || self.commits.lock().unwrap().values().any(|&time| time > until));
    }

    fn check(&self) {
        let (hits, commits) = (self.hits.lock().unwrap(), self.commits.lock().unwrap());
        for (&(id, price), &began) in hits.iter() {
            if let Some((_, &replaced)) = commits.range((id, price + 1)..(id + 1, 0)).next() {
                let staleness = began.saturating_sub(replaced);
                assert!(
                    staleness <= MAX_LAG,
                    "price {price} of item {id} was served {staleness:?} late"
                );
            }
        }
    }
}

/// Runs `fault` against a busy reader. In the reader's process, it is the reader.
fn under_load(fault: impl FnOnce(&Load)) {
    if let Some((feed_url, url)) =
        env::var(READER).ok().as_deref().and_then(|urls| urls.split_once(' '))
    {
        read_until_killed(feed_url, url);
    }
    let server = Server::start(ITEM);
    let proxy = Proxy::new(&server);
    let mut reader = Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env(READER, format!("{} {}", proxy.url, server.url))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let reports = BufReader::new(reader.stdout.take().unwrap());
    let (hits, latest) = (Arc::<Times>::default(), Arc::<Mutex<_>>::default());
    let load = Load {
        server,
        proxy,
        reader,
        commits: Times::default(),
        hits: hits.clone(),
        latest: latest.clone(),
        done: false.into(),
    };
    thread::spawn(move || {
        for line in reports.lines().map_while(Result::ok) {
            let numbers: Vec<u64> = line.split(' ').filter_map(|word| word.parse().ok()).collect();
            if let [id, price, began, gaps] = numbers[..] {
                let began = Duration::from_micros(began);
                hits.lock().unwrap().insert((id as i32, price as i32), began);
                *latest.lock().unwrap() = (began, gaps);
            }
        }
    });

    struct Finish<'a>(&'a Load);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.done.store(true, SeqCst);
        }
    }
    thread::scope(|scope| {
        let _finish = Finish(&load);
        scope.spawn(|| load.write());
        load.await_hit(0);
        fault(&load);
        load.await_commits();
        load.await_hit(0);
    });
    load.check();
    load.server.until("count(*) = 1 from pg_replication_slots");
}

impl Drop for Load {
    fn drop(&mut self) {
        let _ = self.reader.kill();
        let _ = self.reader.wait();
    }
}

#[test]
fn connections_are_killed() {
    under_load(|load| {
        for (kind, gaps) in ["walsender", "client backend", "walsender"].into_iter().zip(1..) {
            load.server.sql(&format!(
                "select pg_terminate_backend(pid) from pg_stat_activity
                 where application_name = 'unstale' and backend_type = '{kind}'"
            ));
            load.await_hit(gaps);
        }
    });
}

#[test]
fn server_restarts_and_crashes() {
    under_load(|load| {
        for (mode, gaps) in ["fast", "immediate"].into_iter().zip(1..) {
            load.server.control(&["restart", "-m", mode]);
            load.await_hit(gaps);
        }
    });
}

#[test]
fn replication_connection_stalls_silently() {
    under_load(|load| {
        load.proxy.stall(1);
        load.await_hit(1);
    });
}

#[test]
fn both_connections_stall_silently() {
    under_load(|load| {
        load.proxy.stall(2);
        load.await_hit(1);
    });
}

#[test]
fn process_is_stopped_and_resumed() {
    under_load(|load| {
        for _ in 0..4 {
            let frozen = Frozen::new(&load.reader.id().to_string());
            load.await_commits();
            drop(frozen);
            load.await_hit(0);
        }
    });
}
